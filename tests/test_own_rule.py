"""A user's own rule for Step 1."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from firedrake import *
from helpers import distance, example, values

import dcocp


@dataclass
class Rule(dcocp.Extrapolation):
    point: object
    memory: int = 2

    def propose(self, k, latest):
        return self.point(k, latest)


def polyak(k, latest):
    return latest[1] + 0.3 * (latest[1] - latest[0])


def halving():
    """g = |u|^2 and h = |u|^2 / 2, so each step halves w."""
    return dcocp.DCProblem(lambda u: u @ u / 2, lambda w, eps: w, lambda v, eps, start: v / 2, sigma_g=2)


@pytest.mark.parametrize("memory", [1, 2, 4])
def test_it_gets_copies_of_the_latest_iterates(memory):
    seen, iterates = {}, [np.ones(1)]

    def note(k, latest):
        seen[k] = [u.item() for u in latest]
        latest[-1] *= 0.8
        return latest[-1]

    dcocp.iadca(
        halving(), [1.0], extrapolation=Rule(note, memory), max_iterations=7, callback=lambda _, u: iterates.append(u)
    )
    expected = np.cumprod([1] + [0.5] * (memory - 1) + [0.4] * (8 - memory))
    assert np.concatenate(iterates) == pytest.approx(expected, rel=1e-14)
    assert seen == {k: [u.item() for u in iterates[k + 1 - memory : k + 1]] for k in range(memory - 1, 7)}


def test_polyaks_rule_written_by_a_user_is_heavy_ball():
    problem = example(1, 8, 1e-3, 0.1)
    own, built_in, plain = (problem.solve(extrapolation=rule) for rule in (Rule(polyak), dcocp.HeavyBall(0.3), None))
    assert own.converged and own.history.f_w[1:] == pytest.approx(built_in.history.f_w[1:], rel=1e-9)
    assert own.history.f[2] != plain.history.f[2] and own.objective == pytest.approx(plain.objective)


@pytest.mark.parametrize("factor", [-3, 1e6, np.nan])
def test_a_bad_point_is_never_taken(factor):
    problem = example(1, 8, 1e-3, 0.1)
    result = problem.solve(extrapolation=Rule(lambda k, latest: factor * latest[0], memory=1))
    assert result.converged and (result.history.f_w[1:] <= result.history.f[:-1]).all()
    assert distance(result.control, problem.solve(extrapolation=None).control) < 1e-6


def test_a_resumed_solve_hands_it_the_same_iterates(tmp_path):
    def solve(**options):
        seen = {}
        rule = Rule(lambda k, latest: polyak(k, seen.setdefault(k, latest)[1:]), memory=3)
        return seen, example(1, 8, 1e-3, 0.1).solve(extrapolation=rule, **options)

    whole, _ = solve()
    _, cut = solve(checkpoint=tmp_path / "run.h5", max_iterations=4)
    resumed, _ = solve(checkpoint=tmp_path / "run.h5")
    assert min(resumed) == 4 and np.array(resumed[4]) == pytest.approx(np.array(whole[4]), abs=1e-10)
    assert resumed[4][-1] == pytest.approx(values(cut.control), abs=1e-10)


def test_a_sum_of_functions_will_do():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    program = dcocp.DCProblem(
        lambda u: norm(u) ** 2 / 2, lambda w, eps: w, lambda v, eps, start: start.assign(v / 2), sigma_g=2
    )
    result = dcocp.iadca(program, Function(V).assign(1), extrapolation=Rule(polyak), max_iterations=2)
    assert values(result.u) == pytest.approx((0.5 - 0.3 * 0.5) / 2)


@pytest.mark.parametrize(
    "rule, message",
    [
        (dcocp.Extrapolation(), r"has no propose\(self, k, latest\)"),
        (Rule(polyak, memory=0), "extrapolation.memory is 0"),
        (Rule(polyak, memory=2.0), "extrapolation.memory is 2.0"),
    ],
)
def test_a_rule_that_could_not_run_is_refused_at_once(rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        example(1, 8).solve(extrapolation=rule, max_iterations=0)


@pytest.mark.parametrize("point, said", [(None, "a NoneType"), (np.ones(1), "a ndarray of shape (1,)")])
def test_a_wrong_point_is_named(point, said):
    rule, message = Rule(lambda k, latest: point), f"Rule.propose's point is {said}. Return"
    result = example(1, 8).solve(extrapolation=rule)
    assert result.status == "failed" and message in result.message
    with pytest.raises(TypeError, match=re.escape(message)):
        dcocp.iadca(halving(), np.ones(2), extrapolation=rule)
