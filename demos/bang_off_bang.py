"""With alpha = 0 the control takes three values only: the two bounds and zero.

This is Example 7.1 of Wachsmuth and Wachsmuth (2011), with its sign corrected. The exact control is -30 on
(1/12, 5/12) and 30 on (7/12, 11/12), and f = 10 + 4 pi^4. Take n a multiple of 12.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitIntervalMesh(n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    (x,) = SpatialCoordinate(mesh)
    # The exact state: each jump of the control adds a parabola. The slope makes y(1) = 0.
    jumps = [(1 / 12, -30), (5 / 12, 30), (7 / 12, 30), (11 / 12, -30)]
    state = sum(jump / 2 * (x * (1 - at) ** 2 - max_value(x - at, 0) ** 2) for at, jump in jumps)
    model = dcocp.elliptic(V, state - 4 * pi**2 * sin(2 * pi * x))
    return dcocp.ControlProblem(model, U, alpha=0, penalty=dcocp.L1(0.5), bounds=(-30, 30))


if __name__ == "__main__":
    options = arguments(__doc__, n=120)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "bang_off_bang.png")
