"""Bad input that shows only in the data, and so may show on one rank alone."""

from firedrake import *
from helpers import Plate

import dcocp

NAN = float("nan")


def never(u):
    raise AssertionError("The model ran before the arguments were checked.")


def one_nan(V):
    """NaN in a corner only, so that under MPI one rank sees it and the other does not."""
    x = SpatialCoordinate(V.mesh())
    return Function(V, name="spoilt").interpolate(conditional(x[0] + x[1] < 0.4, Constant(NAN), 0))


def neumann(p, u, **options):
    y = Function(p.V)
    solve(p.a == u * p.v * dx, y, **options)
    return p.cost(y)


# The cases that depend on data. test_mpi.py runs them on two ranks too.
DATA = {
    "crossed bounds": (
        lambda p: p.problem(never, bounds=(0, p.x[0] + p.x[1] - 0.3)),
        "bounds are crossed.*lower <= upper",
    ),
    "NaN bound": (lambda p: p.problem(never, bounds=(one_nan(p.U), 1)), "bounds is NaN.*Pass finite"),
    "NaN reference": (lambda p: p.problem(never, reference=one_nan(p.U)), "reference is NaN.*Pass finite"),
    "NaN initial": (lambda p: p.problem().solve(one_nan(p.U)), "initial is NaN.*Pass finite"),
    "NaN target": (lambda p: p.problem(dcocp.elliptic(p.V, one_nan(p.V))), "'spoilt' holds NaN. Replace"),
    "NaN source": (lambda p: p.problem(dcocp.elliptic(p.V, 0, source=one_nan(p.U))), "'spoilt' holds NaN. Replace"),
    "negative weight": (
        lambda p: p.problem(never, penalty=dcocp.L1(p.x[0] + p.x[1] - 0.3)),
        "beta is negative.*at least 0",
    ),
    "bound on another mesh": (
        lambda p: p.problem(never, bounds=(0, Plate(3).target)),
        "bounds lives on another mesh. Interp",
    ),
    "reference on another mesh": (
        lambda p: p.problem(never, reference=Plate(3).x[0]),
        "reference lives on another mesh",
    ),
    "target on another mesh": (
        lambda p: dcocp.elliptic(p.V, Plate(3).target),
        "target lives on another mesh.*Interpolate",
    ),
    "measure on another mesh": (lambda p: p.problem(never, measure=dx(Plate(3).mesh)), "measure lives on another mesh"),
    "model on two meshes": (
        lambda p: p.problem(lambda u: Plate(3).model(u)),
        "model mixes data from two meshes.*interpolate",
    ),
    "empty measure": (lambda p: p.problem(never, measure=dx(7)), "measure covers no node.*Check its tag"),
    "empty boundary": (lambda p: p.problem(never, p.V, measure=ds(7)), "measure covers no node"),
    "unconnected": (
        lambda p: p.problem(lambda u: p.cost(2 * p.target)[0]),
        "cost does not depend on the control. Build",
    ),
    "singular": (lambda p: p.problem(lambda u: neumann(p, u)), "singular.*DirichletBC, or a nullspace"),
    "singular for CG": (
        lambda p: p.problem(lambda u: neumann(p, u), solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"}),
        "singular.*DirichletBC, or a nullspace",
    ),
    "singular with a source": (
        lambda p: p.problem(lambda u: neumann(p, u + 1)),
        "singular.*DirichletBC, or a nullspace",
    ),
    "impossible budget": (
        lambda p: p.problem(never, penalty=dcocp.SupportBudget(0.1), bounds=(p.x[0] - 0.5, 1)),
        "bounds exclude zero.*Relax",
    ),
    "infeasible certificate": (lambda p: p.problem().certify(100 * p.x[0]), "result breaks this problem's bounds"),
    "missing folder": (
        lambda p: p.problem().solve(checkpoint="absent/run.h5"),
        "checkpoint .* Name a file in a folder",
    ),
}
