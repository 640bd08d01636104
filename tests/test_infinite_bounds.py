"""A bound that is infinite on part of the domain."""

import os

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, state, values

import dcocp


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_literal_inf_gives_no_warning():
    """Only compiling would warn, so the edge is a literal that no cache holds. It lies between the same nodes."""
    plate = Plate(4)
    edge = 0.51 + int.from_bytes(os.urandom(4)) / 2**32 / 20
    cap, floor = (conditional(plate.x[0] < edge, limit, far) for limit, far in ((0.01, np.inf), (0, -np.inf)))
    problem = plate.problem(alpha=1e-4, bounds=(floor, None), constraints=[dcocp.Constraint(state, upper=cap)])
    result = problem.solve()
    y, inside = values(result.state), values(Function(plate.V).interpolate(plate.x[0])) < edge
    assert result.converged and y[inside].max() == pytest.approx(0.01) and values(result.control).min() < 0
    assert result.plot(fields={"cap": cap}).axes[2].get_title() == "cap"
