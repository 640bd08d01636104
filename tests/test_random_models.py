"""Seeded random models against plain runs. `./run tests/random_models.py 0 1999` is the long form."""

import pytest
import random_models


@pytest.mark.parametrize("seed", range(16))
def test_a_random_model_is_read_right(seed):
    assert random_models.judge(seed) == "right"
