"""Random models from Firedrake's idioms, judged by plain runs. Usage: random_models.py FIRST_SEED LAST_SEED

A model is a chain: control -> transfer -> solves, perhaps in a loop -> transfer -> cost. Numbers that vary are
Constants, so that the models share their kernels.
"""

import functools
import random
import sys
import traceback
from collections import Counter
from functools import cached_property

import numpy as np
from firedrake import *
from ufl import FormSum

import dcocp
from dcocp.checks.verify import verify
from dcocp.space import Control

SOLVERS = {
    "default": {},
    "lu": {"ksp_type": "preonly", "pc_type": "lu"},
    "nested": {"ksp": {"type": "gmres", "rtol": 1e-13}, "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "shifted": {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "lu", "pc_factor_shift_type": "nonzero"},
    "jacobi": {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_gmres_restart": 200, "pc_type": "jacobi"},
    "matfree": {"mat_type": "matfree", "ksp_type": "fgmres", "ksp_rtol": 1e-13, "pc_type": "none"},
}  # fmt: skip
TIGHT = {"ksp_type": "preonly", "pc_type": "lu"}


@functools.cache
def spaces():
    mesh = UnitSquareMesh(3, 3)
    x, z = SpatialCoordinate(mesh)
    mesh = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.4, 1, 0))], [7])
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    points = FunctionSpace(VertexOnlyMesh(mesh, [(0.3, 0.4), (0.8, 0.55), (0.5, 0.9)]), "DG", 0)
    return {
        "V": V,
        "U": U,
        "R": FunctionSpace(mesh, "R", 0),
        "points": points,
        "submesh": FunctionSpace(Submesh(mesh, 2, 7), "DG", 0),
        "other mesh": FunctionSpace(UnitSquareMesh(2, 2), "CG", 1),
        "half": FunctionSpace(RectangleMesh(2, 2, 0.5, 1), "CG", 1),
        "vector": VectorFunctionSpace(mesh, "CG", 1),
        "mixed": V * V,
        "left": SubDomainData(SpatialCoordinate(mesh)[0] < 0.4),
    }


class Pin(DirichletBC):
    """Fixes the nodes near a point, and has a signature of its own."""

    def __init__(self, V, g, point):
        self.point = point
        super().__init__(V, g, "on_boundary")

    @cached_property
    def nodes(self):
        return np.flatnonzero(abs(spaces()["V"].mesh().coordinates.dat.data_ro_with_halos - self.point).max(1) < 0.2)

    def reconstruct(self, field=None, V=None, g=None, **_):
        return Pin(self.function_space(), self._original_arg if g is None else g, self.point)


class Recipe:
    """One model. Its choices are drawn at the first run, and then repeated."""

    def __init__(self, seed):
        self.random, self.choices = random.Random(seed), {}
        self.S = spaces()
        self.V, self.U, self.mesh = self.S["V"], self.S["U"], self.S["V"].mesh()
        self.x = SpatialCoordinate(self.mesh)
        self.data = Function(self.V).interpolate(sin(3 * self.x[0]) + self.x[1])
        self.space = self.S[self.pick("control", "U", "V", "V", "submesh", "points")]
        self.size = self.pick("size of the control", 1.0, 1.0, 1e-7, 1e6)

    def pick(self, name, *options):
        if name not in self.choices:
            self.choices[name] = self.random.choice(options)
        return self.choices[name]

    def __call__(self, u):
        u = Function(u.function_space()).assign(u / Constant(self.size))
        if self.space == self.S["submesh"]:
            way = self.pick("from the submesh", "assign", "interpolate")
            u = getattr(Function(self.U).assign(0.5), way)(u, allow_missing_dofs=True)
        if self.space == self.S["points"]:
            y, load = Function(self.V), interpolate(TestFunction(self.V), u * TestFunction(self.space) * dx)
            t, v = TrialFunction(self.V), TestFunction(self.V)
            solve((inner(grad(t), grad(v)) + t * v) * dx == assemble(load), y)
            u = y
        source = self.transfer("before", u if u.function_space() == self.V else self.continuous(u))
        y = self.transfer("after", getattr(self, self.pick("PDE", *["scalar"] * 5, "system", "neumann"))(source))
        return self.pick("size of the cost", 1.0, 1e-9, 1e8) * self.cost(y), y

    def continuous(self, u):
        if self.pick("to CG1", "interpolate", "project") == "project":
            return project(u, self.V, solver_parameters=TIGHT)
        return Function(self.V).interpolate(u)

    def transfer(self, when, y):
        V, S, z = self.V, self.S, Function(self.V).assign(self.data)
        match self.pick(when, *[""] * 4, *TRANSFERS):
            case "sum":
                z.assign(Constant(0.5) * y - z / 3 + 1)
            case "in place":
                z += y
                z *= 0.7
                z -= 2 * y
            case "interpolation in place":
                z.interpolate(z + y * self.x[0])
            case "nonlinear":
                z.interpolate(sin(y) + y * z)
            case "gradient":
                z.interpolate(y + y.dx(0) ** 2 / 9)
            case "subset of cells":
                z.interpolate(3 * y, subset=S["left"])
            case "subset of nodes":
                z.assign(2 * y).assign(y + self.data, subset=DirichletBC(V, 0, 1).node_set)
            case "applied condition":
                DirichletBC(V, 0.3, 2).apply(z.assign(y))
            case "other mesh":
                z.interpolate(Function(S["other mesh"]).interpolate(y))
            case "smaller mesh":
                z.assign(y).interpolate(Function(S["half"]).interpolate(2 * y), allow_missing_dofs=True)
            case "supermesh":
                z.interpolate(project(y, S["other mesh"], solver_parameters=TIGHT))
            case "projection":
                z.project(
                    y * exp(self.x[0]), solver_parameters=TIGHT, form_compiler_parameters={"quadrature_degree": 2}
                )
            case "component":
                w = Function(S["vector"]).assign(1)
                w.sub(1).assign(y)
                z.assign(w.sub(1) + w.sub(0))
            case "field":
                w = Function(S["mixed"]).assign(1)
                w.sub(0).assign(y)
                z.interpolate(w[0] + w[1])
            case "mean":
                mean = Function(S["R"]).assign(assemble(y * dx))
                z.assign(y + mean * self.data)
            case "riesz":
                b = assemble(y * TestFunction(V) * dx, bcs=DirichletBC(V, 0, 3))
                b += assemble(self.data * TestFunction(V) * dx)
                solve(TrialFunction(V) * TestFunction(V) * dx == b, z)
            case _:
                return y
        return z

    def conditions(self, V, source, time):
        match self.pick(
            "conditions", "", "zero", "moving", "expression", "function", "two", "pin", "control", "in control"
        ):
            case "zero":
                return [DirichletBC(V, 0, "on_boundary")]
            case "moving":
                return [DirichletBC(V, time, 1)]
            case "expression":
                return [DirichletBC(V, time * self.x[1], (1, 2))]
            case "function":
                return [DirichletBC(V, Function(V).assign(self.data), 3)]
            case "two":
                return [DirichletBC(V, 1, 1), DirichletBC(V, Function(V).assign(source), 3), DirichletBC(V, time, 2)]
            case "pin" if V is self.V:
                return [Pin(V, 0.2, (0.33, 0.66))]
            case "control":
                return [DirichletBC(V, Function(V).assign(source), (1, 4))]
            case "in control":
                return [DirichletBC(V, time * source + source**2 / 9, 4)]
        return []

    def scalar(self, source):
        V, y, time = self.V, Function(self.V).assign(self.data), Constant(1)
        t, v, unit = TrialFunction(V), TestFunction(V), Constant(self.pick("unit", 1, 1e-9, 1e12))
        way = self.pick("way", "a == L", "F == 0", "linear object", "nonlinear object", "ksponly", "matrix")
        bcs, options = self.conditions(V, source, time), dict(SOLVERS[self.pick("solver", "default", *SOLVERS)])
        old = y if way in ("a == L", "linear object", "matrix") and self.pick("in place", 0, 1) else Function(V)
        measure, compiler = self.pick("quadrature", *[(dx, {})] * 4, *QUADRATURES)
        k = [time, exp(source / 5), conditional(self.x[0] > 0.43, time, 2)][self.pick("coefficient", 0, 0, 1, 2)]
        a = unit * (k * inner(grad(t), grad(v)) + (t + t.dx(0) / 3) * v) * measure
        L = unit * (old + source) * v * measure
        match self.pick("load", "", "", "cofunction", "assembled"):
            case "cofunction":
                L = L + assemble(unit * self.data * v * ds)
            case "assembled":
                L = L + 2 * assemble(unit * source * v * dx)
        if isinstance(L, FormSum):
            options.pop("mat_type", None)  # Firedrake has no matrix-free derivative of a sum with a Cofunction
        keywords = {"solver_parameters": options}
        Jp = a + unit * t * v * dx if options.get("pc_type") == "jacobi" and self.pick("Jp", 0, 1) else None
        if way in ("F == 0", "nonlinear object", "ksponly"):
            F = (action(a, y) + unit * y**3 * v * measure if self.pick("cubic", 0, 0, 1) else action(a, y)) - L
            J = a if self.choices["cubic"] == 0 and self.pick("J", 0, 1) else None
            options |= {"snes_type": "ksponly"} if way == "ksponly" else {"snes_rtol": 1e-12, "snes_atol": 0}
            problem = NonlinearVariationalProblem(F, y, bcs, J=J, Jp=Jp, form_compiler_parameters=compiler)
            step = NonlinearVariationalSolver(problem, **keywords).solve
            if way == "F == 0":
                step = functools.partial(
                    solve, F == 0, y, bcs, J=J, Jp=Jp, form_compiler_parameters=dict(compiler), **keywords
                )
        elif way == "linear object":
            step = LinearVariationalSolver(LinearVariationalProblem(a, L, y, bcs, Jp, compiler), **keywords).solve
        elif way == "matrix":
            options.pop("mat_type", None)

            def step():
                solve(assemble(a, bcs=bcs), y, assemble(L), **keywords)
        else:
            step = functools.partial(solve, a == L, y, bcs, Jp=Jp, form_compiler_parameters=dict(compiler), **keywords)
        for i in range(self.pick("steps", 1, 1, 3)):
            time.assign(1 + i / 2)
            step()
            if old is not y:
                old.assign(y)
        return y

    def system(self, source):
        """Two fields in very different units, or a field and a Real multiplier."""
        real = self.pick("multiplier", 0, 0, 1)
        W, unit = self.V * self.S["R"] if real else self.S["mixed"], Constant(self.pick("second unit", 1, 1e-10, 1e10))
        w, (v, q) = Function(W), TestFunctions(W)
        y, p = split(w)
        if real:
            F, bcs = (inner(grad(y), grad(v)) + (y + p - source) * v + (y - 0.2) * q) * dx, []
            options = {
                "mat_type": "matfree",
                "ksp_type": "gmres",
                "ksp_rtol": 1e-13,
                "pc_type": "none",
                "snes_rtol": 1e-12,
            }
        else:
            p, bcs, options = (
                p / unit,
                self.conditions(W.sub(0), source, Constant(1)),
                {"snes_rtol": 1e-13, "snes_stol": 0},
            )
            cubic = self.pick("cubic", 0, 1) * p**3
            F = (inner(grad(y), grad(v)) + (y - source) * v + inner(grad(p), grad(q)) + (p + cubic - y) * q) * dx
        solve(F == 0, w, bcs, solver_parameters=options)
        return w.sub(0) if real else Function(self.V).assign(w.sub(0) + w.sub(1) / unit)

    def neumann(self, source):
        y, t, v = Function(self.V).assign(self.pick("level", 0, 2)), TrialFunction(self.V), TestFunction(self.V)
        constants = VectorSpaceBasis(constant=True, comm=self.mesh.comm)
        null = {"nullspace": constants} | ({"transpose_nullspace": constants} if self.pick("transpose", 0, 1) else {})
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
        solve(inner(grad(t), grad(v)) * dx == source * v.dx(0) * dx, y, solver_parameters=options, **null)
        return y

    def cost(self, y):
        miss = y - self.data
        match self.pick(
            "cost", "square", "norm", "capped", "rule", "region", "points", "averages", "ratio", "pairing", "inside"
        ):
            case "norm":
                return errornorm(self.data, y) ** 2
            case "capped":
                return assemble(cos(miss) * dx(metadata={"max_quadrature_degree": 1}))
            case "rule":
                return assemble(miss**4 * dx, form_compiler_parameters={"quadrature_degree": 1})
            case "region":
                return assemble(miss**2 * dx(7) + sin(miss) * dx) + assemble(miss**2 * ds(2))
            case "points":
                return assemble(assemble(interpolate(miss, self.S["points"])) ** 2 * dx)
            case "averages":
                return (assemble(y * dx(7)) - 1) ** 2 + 2 * (assemble(y * ds(4)) - 0.5) ** 2
            case "ratio":
                return np.sqrt(assemble(miss**2 * dx)) / (1 + assemble(y * dx) ** 2)
            case "pairing":
                return assemble(action(assemble(miss * TestFunction(self.V) * dx), y))
            case "inside":
                return assemble(interpolate(miss, self.U) ** 2 * dx)
        return assemble(miss**2 * dx)


TRANSFERS = (
    "sum", "in place", "interpolation in place", "nonlinear", "gradient", "subset of cells", "subset of nodes",
    "applied condition", "other mesh", "smaller mesh", "supermesh", "projection", "component", "field", "mean", "riesz",
)  # fmt: skip
QUADRATURES = (dx(degree=1), {}), (dx, {"quadrature_degree": 1}), (dx, {"max_quadrature_degree": 1})


def derivative_at_zero(f, h=1e-4):
    """Central differences of fourth order. Those of second order miss the slope of a sharply curved cost."""
    return (8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h))) / (12 * h)


def judge(seed):
    """Return "right", or why the model was refused or does not run. A wrong answer raises."""
    model, random = Recipe(seed), np.random.default_rng([seed, COMM_WORLD.rank])
    u, d = model.size * random.uniform(-0.5, 1, (2, model.space.node_set.size))

    def plain(values):
        function = Function(model.space)
        function.dat.data_wo[:] = values
        return model(function)

    try:
        (cost, state), slope = plain(u), derivative_at_zero(lambda t: plain(u + t * d)[0])
    except Exception as error:
        return f"Firedrake itself fails: {type(error).__name__}"
    try:
        problem = dcocp.ControlProblem(model, model.space, alpha=0)
    except dcocp.errors.Refusal as refusal:
        return f"refused: {refusal}"
    F, layout = problem._functional, problem._functional.layout
    at = F.evaluate(Control(layout, u))
    size, choices = layout.integral(abs(at.gradient * d)), model.choices
    assert abs(at.misfit - cost) <= 1e-9 * (abs(cost) + size), ("value", at.misfit, cost, choices)
    assert abs(layout.inner(at.gradient, d) - slope) <= 1e-6 * size + 1e-8 * abs(cost), ("slope", choices)
    assert errornorm(F.state(at), Function(model.V).assign(state)) <= 1e-9 * norm(state), ("state", choices)
    action, bend = F.hessian(at, d), derivative_at_zero(lambda t: F.gradient(at.like(u + t * d)))
    assert layout.norm(action - bend) <= 1e-5 * (layout.norm(bend) + layout.norm(at.gradient)), ("Hessian", choices)
    assert (verdict := verify(F, problem._regulariser, at)) == (True, "", None), (verdict, choices)
    return "right" if F.compiled else f"right, with replay because {F.reason}"


if __name__ == "__main__":
    outcomes = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            outcome = judge(seed)
        except Exception:
            outcome = "WRONG"
            print(seed, traceback.format_exc(limit=-4), flush=True)
        if outcome != "right":
            print(seed, outcome, flush=True)
        outcomes[outcome[:120]] += 1
    for outcome, count in outcomes.most_common():
        print(count, outcome)
    sys.exit("WRONG" in outcomes)
