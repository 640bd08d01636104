import matplotlib
import pyadjoint
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def clean_tape():
    """No test, and so no call of dcocp's, may leave annotation on or a block on the caller's tape."""
    with pyadjoint.set_working_tape() as tape:
        yield
        assert not pyadjoint.annotate_tape()
        assert pyadjoint.get_working_tape() is tape
        assert not tape.get_blocks()
    pyplot.close("all")
