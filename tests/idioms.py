"""Models in the ways that people write them. The judge is the model itself, run by plain Firedrake."""

from functools import cached_property

import irksome
import numpy as np
from firedrake import *
from helpers import Plate, assert_solves_the_model

import dcocp
from dcocp.space import Control

IDIOMS = {}


def idiom(space="U", **settings):
    def register(function):
        IDIOMS[function.__name__] = function, space, settings
        return function

    return register


def state(p, load, bcs=None, **options):
    y = Function(p.V)
    solve(p.a == load, y, bcs or p.bc, **options)
    return y


def heat(p):
    return 0.01 * p.a + TrialFunction(p.V) * p.v * dx


class Pin(DirichletBC):
    def __init__(self, V, g, point):
        self.point = point
        super().__init__(V, g, "on_boundary")

    @cached_property
    def nodes(self):
        x = self.function_space().mesh().coordinates.dat.data_ro_with_halos
        return np.flatnonzero(abs(x - self.point).max(axis=1) < 1e-9)


class Doubled(DirichletBC):
    def apply(self, r, u=None):
        super().apply(r, u)
        r.dat.data[self.node_set.owned_indices] *= 2


@idiom()
def two_pins_on_one_operator(p, u):
    return p.cost(state(p, u * p.v * dx, Pin(p.V, 0, (0.5, 0.5))) - state(p, u * p.v * dx, Pin(p.V, 0.1, (0, 0.25))))[0]


@idiom()
def condition_with_its_own_apply(p, u):
    return p.cost(state(p, u * p.v * dx, Doubled(p.V, 0.1, 1)))


@idiom()
def condition_that_is_set_and_homogenised(p, u):
    bc = DirichletBC(p.V, 1, 1)
    bc.set_value(p.x[1])
    first = state(p, u * p.v * dx, bc)
    bc.homogenize()
    return p.cost(first + state(p, first * p.v * dx, bc))[0]


@idiom("V")
def stepping_in_place(p, u):
    y = Function(p.V).interpolate(u)
    for _ in range(2):
        solve(heat(p) == y * p.v * dx, y, p.bc)
    return p.cost(y)


@idiom()
def moving_boundary_data(p, u):
    y, g = Function(p.V), Constant(0)
    inlet = DirichletBC(p.V, g, 1)
    for k in range(2):
        g.assign(k + 1.0)
        solve(heat(p) == (y + u) * p.v * dx, y, inlet)
    return p.cost(y)


@idiom("V")
def boundary_data_in_the_control(p, u):
    return p.cost(state(p, u * p.v * dx, [DirichletBC(p.V, 2 * u + p.x[1], 1), DirichletBC(p.V, u, (2, 3))]))


@idiom()
def irksomes_default_stepper(p, u):
    y, t, dt = Function(p.V).assign(p.target), Constant(0), Constant(0.05)
    form = (irksome.Dt(y) - u) * p.v * dx + action(p.a, y)
    stepper = irksome.TimeStepper(form, irksome.RadauIIA(2), t, dt, y, bcs=DirichletBC(p.V, t + p.x[1], 1))
    for _ in range(3):
        stepper.advance()
        t.assign(float(t) + float(dt))
    return p.cost(y)


@idiom()
def capped_quadrature(p, u):
    return assemble(exp(5 * state(p, u * p.v * dx)) * dx(metadata={"max_quadrature_degree": 1}))


@idiom()
def quadrature_in_assemble(p, u):
    miss = state(p, u * p.v * dx) - sin(9 * p.x[0])
    return assemble(miss**2 * dx, form_compiler_parameters={"quadrature_degree": 1})


@idiom()
def global_quadrature(p, u):
    """Firedrake's cache of kernels ignores this setting, so these forms must stand in no other test."""
    parameters["form_compiler"]["quadrature_degree"] = 2
    try:
        return assemble((state(p, u * exp(3.01 * p.x[0]) * p.v * dx) - sin(9.01 * p.x[0])) ** 2 * dx)
    finally:
        parameters["form_compiler"]["quadrature_degree"] = "auto"


@idiom()
def equal_forms_on_two_subsets(p, u):
    left, right = (dx(subdomain_data=SubDomainData(side)) for side in (p.x[0] < 0.5, p.x[0] > 0.5))
    return p.cost(state(p, u * p.v * left) - 2 * state(p, u * p.v * right))[0]


def darcy(p, u, drag=1.0):
    W = FunctionSpace(p.mesh, "RT", 1) * p.U
    (s, y), (r, q) = TrialFunctions(W), TestFunctions(W)
    left = (Constant(drag) * inner(s, r) - y * div(r) - div(s) * q) * dx
    return left, -u / Constant(drag) * q * dx, Function(W), (inner(s, r) + div(s) * div(r) + y * q) * dx


@idiom()
def si_units(p, u):
    left, right, w, _ = darcy(p, u, 1e11)
    solve(left == right, w)
    return p.cost(w[2])[0]


@idiom()
def newton_with_fields_in_different_units(p, u):
    w, (v, q) = Function(W := p.V * p.V), TestFunctions(W)
    y, c = w[0] / Constant(1e9), w[1] / Constant(1e-6)
    residual = (inner(grad(y), grad(v)) + (y - 1) * v + inner(grad(c), grad(q)) + (c + 50 * c**3 - u / 9) * q) * dx
    solve(residual == 0, w, solver_parameters={"snes_rtol": 1e-13, "snes_stol": 0})
    return p.cost(c * y)[0]


@idiom()
def preconditioning_form_in_a_solver_object(p, u):
    left, right, w, riesz = darcy(p, u)
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-12, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    options |= {"fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "jacobi"}
    LinearVariationalSolver(LinearVariationalProblem(left, right, w, aP=riesz), solver_parameters=options).solve()
    return p.cost(w[2])[0]


@idiom()
def factor_as_preconditioner(p, u):
    left, right, w, _ = darcy(p, u)
    options = {"ksp_type": "fgmres", "ksp_rtol": 1e-13, "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
    options |= {"pc_factor_shift_type": "inblocks", "pc_factor_shift_amount": 1e-3}
    solve(left == right, w, solver_parameters=options)
    return p.cost(w[2])[0]


@idiom()
def picards_jacobian(p, u):
    """It is symmetric, and the true one is not."""
    y = Function(p.V)
    J = (1 + 9 * y**2) * inner(grad(TrialFunction(p.V)), grad(p.v)) * dx
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "snes_rtol": 1e-12, "snes_stol": 0}
    solve(action(J, y) - u * p.v * dx == 0, y, p.bc, J=J, solver_parameters=options)
    return p.cost(y)


@idiom("V")
def form_plus_cofunction(p, u):
    return p.cost(state(p, u * p.v * dx + assemble(p.x[0] * p.v * dx)))


@idiom()
def cofunction_in_a_solver_object(p, u):
    y = Function(p.V)
    LinearVariationalSolver(LinearVariationalProblem(p.a, u * p.v * dx + assemble(p.v * ds), y, p.bc)).solve()
    return p.cost(y)


@idiom()
def cofunction_in_a_residual(p, u):
    y = Function(p.V)
    solve(action(p.a, y) + 99 * y**3 * p.v * dx - assemble(u * p.v * dx) == 0, y, p.bc)
    return p.cost(y)


@idiom()
def assembled_matrix(p, u):
    y, solver = Function(p.V), LinearSolver(assemble(p.a, bcs=DirichletBC(p.V, 0.1, 1)))
    solver.solve(y, assemble(u * p.v * dx))
    solve(assemble(heat(p)), y, assemble(y * p.v * dx))
    return p.cost(y)


@idiom(lambda p: FunctionSpace(VertexOnlyMesh(p.mesh, [(0.7, 0.7), (0.3, 0.4)]), "DG", 0))
def point_loads(p, u):
    return p.cost(state(p, assemble(interpolate(p.v, assemble(u * TestFunction(u.function_space()) * dx)))))


@idiom()
def jump_into_a_continuous_space(p, u):
    return p.cost(state(p, Function(p.V).interpolate(u) * p.v * dx))


@idiom()
def gradient_into_a_continuous_space(p, u):
    return p.cost(Function(p.V).interpolate(state(p, (u + 5) * p.v * dx).dx(0)))


@idiom()
def interpolation_on_a_subset(p, u):
    y = state(p, u * p.v * dx)
    left, z = SubDomainData(p.x[0] < 0.5), Function(p.V).assign(y)
    return p.cost(z.interpolate(3 * y + 1, subset=left) + y.interpolate(2 * y, subset=left))[0]


def submesh(p):
    p.__init__(mesh=RelabeledMesh(p.mesh, [Function(p.U).interpolate(conditional(p.x[0] < 0.5, 1, 0))], [7]))
    return FunctionSpace(Submesh(p.mesh, 2, 7), "DG", 0)


@idiom(submesh)
def control_on_a_submesh(p, u):
    assigned, interpolated = (Function(p.U).assign(1) for _ in range(2))
    return p.model(assigned.assign(u, allow_missing_dofs=True) + interpolated.interpolate(u, allow_missing_dofs=True))


@idiom()
def changes_in_place_and_components(p, u):
    total, w = Function(p.V).assign(p.target, annotate=False), Function(VectorFunctionSpace(p.mesh, "CG", 1))
    total += p.state(u + 30)
    total *= 0.5
    w.sub(1).assign(total)
    return errornorm(p.target, w.sub(1)) ** 2 + assemble(inner(w, w) * dx)


@idiom()
def a_mean_in_a_real_function(p, u):
    y = p.state(u)
    mean = Function(FunctionSpace(p.mesh, "R", 0)).assign(assemble(y * dx))
    return p.cost(state(p, 2 * assemble(p.v * dx) + (u + 9 * mean * y) * p.v * dx))


@idiom(lambda p: VectorFunctionSpace(p.mesh, "DG", 0))
def null_space_without_its_transpose(p, force):
    W = VectorFunctionSpace(p.mesh, "CG", 2) * p.V
    null = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=p.mesh.comm)])
    options = {"mat_type": "nest", "ksp_type": "fgmres", "ksp_rtol": 1e-8, "snes_rtol": 1e-10, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "full", "ksp_atol": 1e-14}
    options["fieldsplit_0"] = {"ksp_type": "preonly", "pc_type": "lu"}
    options["fieldsplit_1"] = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.MassInvPC"}
    lid = [DirichletBC(W.sub(0), 0, (1, 2, 3)), DirichletBC(W.sub(0), as_vector([4 * p.x[0] * (1 - p.x[0]), 0]), 4)]
    w = Function(W)
    (y, c), (r, q) = split(w), TestFunctions(W)
    residual = (inner(grad(y), grad(r)) / 10 + inner(grad(y) * y - force, r) - c * div(r) - q * div(y)) * dx
    solve(residual == 0, w, lid, solver_parameters=options, nullspace=null)
    return assemble(inner(y, y) * dx)


@idiom()
def solver_with_a_callback(p, u):
    y, seen = Function(p.V), []
    problem = NonlinearVariationalProblem(action(p.a, y) - u * p.v * dx, y, p.bc)
    NonlinearVariationalSolver(problem, pre_function_callback=seen.append).solve()
    return p.cost(y)


@idiom()
def computed_numbers_in_expressions(p, u):
    y = p.state(u)
    y.assign(y - assemble(y * dx))
    y *= 1 + assemble(u * dx) / 99
    return p.cost(y / (1 + assemble(y**2 * dx)) + p.state(assemble(u * dx) * p.x[0]))[0]


@idiom()
def objects_that_interpolate_and_project(p, u):
    y, cells, wind = Function(p.V), Function(p.U), Constant((1, 0))
    interpolator, projector = get_interpolator(interpolate(y, p.U)), Projector(cells, Function(p.V))
    wind.assign([1, 0.5])
    y.assign(p.state(wind[1] * u))
    interpolator.assemble(tensor=cells)
    return p.cost(projector.project())


def build(name):
    function, space, settings = IDIOMS[name]
    plate = Plate(4)
    space = space(plate) if callable(space) else getattr(plate, space)
    return (lambda u: function(plate, u)), space, settings


def assert_is_compiled_and_solved(name):
    model, space, settings = build(name)
    problem = dcocp.ControlProblem(model, space, alpha=1e-3, **settings)
    result = problem.solve()
    assert result.converged and result.verified and result.replay_reason is None, result
    assert_solves_the_model(model, result, 1e-3)


def assert_the_system_inverts_the_hessian(name):
    F = dcocp.ControlProblem(*build(name)[:2], alpha=0)._functional
    u, r, chance = np.random.default_rng(0).random((3, len(F.layout.weights)))
    u, free = Control(F.layout, u), chance < 0.8
    d = F.newton_system(u).factorise(1e-6, free)(r)
    assert F.layout.norm(free * (F.hessian(u, d, gauss_newton=True) + 1e-6 * d - r)) < 1e-6 and not d[~free].any()
