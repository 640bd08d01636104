"""Which quantities are proved convex or concave. Each proof is held against midpoints, by plain Firedrake."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate

import dcocp
from dcocp import Constraint


@pytest.fixture(scope="module")
def plate():
    return Plate(2)


def at_nodes(p, expression, family="DG", degree=0, **options):
    return Function(FunctionSpace(p.mesh, family, degree, **options)).interpolate(expression)


def slope(p, y):
    return at_nodes(p, dot(grad(y), grad(y)))


CONVEX, CONCAVE, NEITHER = (True, False), (False, True), (False, False)
QUANTITIES = {
    "an integral": (lambda p, u, y: assemble(u**2 * dx), CONVEX),
    "a list": (lambda p, u, y: [assemble(u**4 * dx), assemble(y * dx), assemble(exp(y) * dx)], CONVEX),
    "a sum": (lambda p, u, y: 2 * assemble(u**2 * dx) - assemble((1 - y * y) * dx) / 3, CONVEX),
    "a weighted energy": (lambda p, u, y: assemble(inner((1 + p.x[0] ** 2) * grad(y), grad(y)) * dx), CONVEX),
    "a norm": (lambda p, u, y: norm(y - 1), CONVEX),
    "a function of an integral": (lambda p, u, y: assemble(u**2 * dx) ** 1.5 + np.exp(assemble(y**2 * dx)), CONVEX),
    "a field": (lambda p, u, y: slope(p, y), CONVEX),
    "a continuous field": (lambda p, u, y: at_nodes(p, u**2 + y**2, "CG", 2), CONVEX),
    "a smoothed length": (lambda p, u, y: at_nodes(p, sqrt(dot(grad(y), grad(y)) + 1)), CONVEX),
    "a vector": (
        lambda p, u, y: Function(VectorFunctionSpace(p.mesh, "DG", 0)).interpolate(as_vector([u**2, y])),
        CONVEX,
    ),
    "a sum of fields": (lambda p, u, y: Function(p.U).assign(2 * slope(p, y) - u), CONVEX),
    "the integral of a field": (lambda p, u, y: assemble(slope(p, y) ** 2 * dx), CONVEX),
    "a negated field": (lambda p, u, y: Function(p.U).assign(u - slope(p, y)), CONCAVE),
    "a logarithm": (lambda p, u, y: assemble(ln(3 - u**2) * dx), CONCAVE),
    "a difference": (lambda p, u, y: assemble(u**2 * dx) - 1e3 * assemble(y**2 * dx), NEITHER),
    "a cube": (lambda p, u, y: at_nodes(p, u**3), NEITHER),
    "a double well": (lambda p, u, y: assemble((at_nodes(p, u**2) - 1) ** 2 * dx), NEITHER),
    "a weight of both signs": (lambda p, u, y: at_nodes(p, (p.x[0] - 0.5) * u**2), NEITHER),
    "a basis of both signs": (lambda p, u, y: at_nodes(p, at_nodes(p, y**4, "DG", 1), "CG", 1), NEITHER),
    "moments": (lambda p, u, y: at_nodes(p, at_nodes(p, y**2, "CG", 2, variant="integral")), NEITHER),
    "the slope of a convex field": (lambda p, u, y: at_nodes(p, at_nodes(p, y**2, "CG", 1).dx(0)), NEITHER),
    "the root of a square less one": (lambda p, u, y: assemble(sqrt((u + 3) ** 2 - 1) * dx), NEITHER),
}


def flat(quantity):
    parts = quantity if isinstance(quantity, list) else [quantity]
    return np.concatenate([np.ravel(q.dat.data_ro if isinstance(q, Function) else float(q)) for q in parts])


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.quick_cases(4)
def test_a_quantity_is_convex_where_it_is_proved_so(plate, name):
    quantity, expected = QUANTITIES[name]
    problem = plate.problem(constraints=[Constraint(lambda u, y: quantity(plate, u, y), upper=1)], bounds=(-1, 1))
    shapes = problem._functional._shapes
    assert (all(shape.convex for shape in shapes), all(shape.concave for shape in shapes)) == expected

    def plain(values):
        u = Function(plate.U, val=values)
        return flat(quantity(plate, u, plate.state(u)))

    for a, b in np.random.default_rng(0).uniform(-1, 1, (3, 2, plate.U.dim())):
        excess = (plain(a) + plain(b)) / 2 - plain((a + b) / 2)
        assert not expected[0] or excess.min() > -1e-12
        assert not expected[1] or excess.max() < 1e-12


LIMITS = {
    "an integral": lambda U: Constraint(lambda u, y: assemble(u**2 * dx), upper=1),
    "a concave integral": lambda U: Constraint(lambda u, y: assemble((1 - u**2) * dx), lower=0),
    "a list": lambda U: Constraint(lambda u, y: [assemble(u**2 * dx), assemble(u**4 * dx)], upper=[1, 9]),
    "a field": lambda U: Constraint(lambda u, y: Function(U).interpolate(u**2), upper=1),
}


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.quick_cases(1)
def test_a_convex_limit_gets_a_certificate_and_a_proof_of_infeasibility(name):
    U = FunctionSpace(UnitIntervalMesh(3), "DG", 0)
    problem = dcocp.ControlProblem(
        lambda u: assemble((u - 3) ** 2 * dx), U, alpha=0, bounds=(-5, 5), constraints=[LIMITS[name](U)]
    )
    # The minimum is at u = 1.
    assert problem.certify(problem.solve()).lower_bound == pytest.approx(4, rel=1e-4)
    beyond = problem.replace(bounds=(2, 5)).solve()
    assert beyond.status == "infeasible"
    assert "near this one" not in beyond.message


@pytest.mark.parametrize(
    "make",
    [
        lambda: UnitIntervalMesh(2),
        lambda: UnitCubeMesh(1, 1, 1, hexahedral=True),
        lambda: ExtrudedMesh(UnitSquareMesh(1, 1), 1),
    ],
    ids=["intervals", "hexahedra", "prisms"],
)
@pytest.mark.slow
def test_real_and_linear_weights_have_a_sign_on_any_cell(make):
    mesh = make()
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    weight, number = Function(V).interpolate(SpatialCoordinate(mesh)[0]), Function(R)

    def model(u):
        return assemble(number * weight * Function(V).interpolate(u**2) * dx)

    for value in (2, -2):
        number.assign(value)
        problem = dcocp.ControlProblem(model, V, alpha=1, bounds=(0, 1))
        assert ("not known to be convex" not in repr(problem)) == (value > 0)
