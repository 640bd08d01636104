"""Seeded random models against plain runs. `./run tests/random_models.py 0 1999` is the long form."""

import pytest
import random_models

HARD = [
    703,  # a tiny control, and a cost of round-off at zero
    1399,  # a sharply curved cost
    1643,  # a huge control, and a cost of round-off at zero
]


@pytest.mark.parametrize("seed", [*range(16), *HARD])
@pytest.mark.quick_cases(2)
def test_a_random_model_is_read_right(seed):
    assert random_models.judge(seed) == "right"
