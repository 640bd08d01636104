import json

import every_feature
import on_ranks
import pytest
from helpers import ROOT, launch


def on_two_ranks(task, folder):
    return json.loads(launch(ROOT / "tests/on_ranks.py", task, folder, ranks=2).splitlines()[-1])


@pytest.mark.slow
def test_one_and_two_ranks_agree_and_read_each_others_files(tmp_path):
    (one := tmp_path / "one").mkdir(), (two := tmp_path / "two").mkdir()
    serial, parallel = on_ranks.solve_and_save(one), on_two_ranks("solve_and_save", two)
    for found in (parallel, on_ranks.load_and_resume(two), on_two_ranks("load_and_resume", one)):
        for name in found:
            assert found[name] == pytest.approx(serial[name], rel=1e-9), name


@pytest.mark.slow
def test_dead_vectors_do_not_pile_up_on_two_ranks(tmp_path):
    # Each solve makes about 20 temporary vectors.
    assert on_two_ranks("memory_growth", tmp_path) < 300


@pytest.mark.slow
def test_errors_and_interrupts_reach_every_rank(tmp_path):
    (tmp_path / "truncated.h5").write_bytes((ROOT / "tests/data/version_1.h5").read_bytes()[:5000])
    assert on_two_ranks("fail_together", tmp_path) == ["interrupted", "stopped"]


@pytest.mark.slow
def test_models_are_read_right_and_faults_are_found_on_two_ranks(tmp_path):
    assert on_two_ranks("judge_together", tmp_path) == ["mismatch", "mismatch"]


@pytest.mark.slow
def test_one_and_two_ranks_prove_the_same_bounds(tmp_path):
    assert on_two_ranks("bounds", tmp_path) == pytest.approx(on_ranks.bounds(tmp_path), rel=1e-6)


@pytest.mark.slow
def test_one_and_two_ranks_make_the_same_choices(tmp_path):
    assert on_two_ranks("choices", tmp_path) == pytest.approx(on_ranks.choices(tmp_path), rel=1e-7)


@pytest.mark.slow
def test_one_and_two_ranks_make_the_same_exchanges(tmp_path):
    assert on_two_ranks("exchanges", tmp_path) == pytest.approx(on_ranks.exchanges(tmp_path), rel=1e-6)


@pytest.mark.slow
def test_sum_up_rounding_keeps_each_running_sum_on_any_ranks(tmp_path):
    assert on_two_ranks("summed_up", tmp_path) == on_ranks.summed_up(tmp_path) <= 0.5


def test_constraints_agree_and_resume_on_other_ranks(tmp_path):
    assert on_ranks.constrained(tmp_path) == pytest.approx(on_two_ranks("constrained", tmp_path), rel=1e-5)


@pytest.mark.slow
def test_groups_and_total_variations_agree_and_resume_on_other_ranks(tmp_path):
    assert on_ranks.structured(tmp_path) == pytest.approx(on_two_ranks("structured", tmp_path), rel=1e-8)


@pytest.mark.slow
def test_every_feature_agrees_on_one_two_and_four_ranks(tmp_path):
    serial = every_feature.numbers(tmp_path)
    for ranks in (2, 4):
        parallel = json.loads(launch(ROOT / "tests/every_feature.py", tmp_path, ranks=ranks).splitlines()[-1])
        for name, numbers in serial.items():
            assert parallel[name] == pytest.approx(numbers, rel=1e-6), (name, ranks)
