"""Newton's equations for a point of the central path. See `central_path.py` for the symbols.

They change each cone's K^T z by e + S dv. With H for the Hessian of the Lagrangian G + <z', q>, that leaves

    (H + a + shift + sum S + J^T S' J) dx = -r - sum e - J^T e'.

A linear solver gives an estimate of dx and of dq = J dx, and CG refines it. Both raise `Indefinite` if the matrix is.
S' is huge, and would magnify any error of the solver in the PDEs. So S' acts on the solver's own dq, and the true J dx
differs from that by a drift, which the next step removes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.subproblem.central_path import CentralPath, NewtonStep
from dcocp.subproblem.cg import ConjugateGradients
from dcocp.subproblem.coupled import with_variation
from dcocp.subproblem.smooth_parts import PathPoint, Preconditioner, SmoothPart

CG_SHARE_OF_GAP = 1e-2  # of the gap: the part that CG's residual may add to it
CG_FLOOR = 1e-14  # of the step's squared energy norm: below it CG sees only round-off in the stiff directions
MOST_REFINEMENTS = 200

# If the solver iterates: its errors in energy, beside the sum of the pairs' products. They may all lie at a few of a
# million pairs, which then shorten the step.
ESTIMATES_ERROR = 1e-4
STEPS_ERROR = 1e-7
LUMPING_ERROR = 1e-2  # the same for the CG that refines it; that only leaves a residual
ITERATED_SHARE_OF_GAP = 0.25  # in place of CG_SHARE_OF_GAP, since each step of CG is then a whole solve

Targets = dict[str, Any]


def targets_for(path: CentralPath, mu: float, predictor: NewtonStep | None = None) -> Targets:
    """Return each cone's right-hand side for the point mu, with the second-order term of a predictor step."""
    return {name: cone.target(mu, predictor and predictor.cones[name]) for name, cone in path.cones.items()}


class NewtonEquations:
    """The matrix at one point. It serves any path that differs from that point's in its residuals alone."""

    def __init__(self, path: CentralPath, G: SmoothPart, shift: float = 0.0, strictness: float = 1.0) -> None:
        """`strictness` is a factor on the error that an iterating solver may leave in a step."""
        self._strictness = strictness
        """`G` gives H. The shift is in the metric."""
        local = path.psi.local
        self.G = G
        self.shift = shift
        self._on_x = path.on_x
        self._movable = path.movable
        self._psi = with_variation(replace(local, a=local.a + shift * path.metric.m), path.psi.variation)
        self._stiffness = sum((cone.diagonal() for cone in path.on_q.values()), np.zeros_like(path.point.q))
        self._precondition = self._factorised()

    def _factorised(self) -> Preconditioner:
        return self.G.preconditioner(self._psi, self._on_x, self._movable, self._stiffness)

    def estimate(self, path: CentralPath, targets: Targets) -> NewtonStep:
        """Return the step that the linear solver gives. It lacks the change of the gradient."""
        b, offset = _right_hand_side(path, targets)
        dx, dq = self._precondition(b, -offset, ESTIMATES_ERROR * _products(path))
        return _substituted(path, targets, PathPoint(dx, np.zeros_like(dx), dq), dq)

    def refined(self, path: CentralPath, targets: Targets, estimate: NewtonStep, gap: float) -> NewtonStep:
        """Improve an estimate by CG, until its residual adds little to a duality gap of this size."""
        G = self.G
        preconditioners = G.preconditioners
        a = self._psi.local.a
        b, offset = _right_hand_side(path, targets)
        n = len(b)
        iterates = preconditioners.is_iterative
        error = self._strictness * STEPS_ERROR * _products(path)

        def local(p: Array) -> Array:
            return a * p + sum(cone.hessian(p) for cone in self._on_x.values())

        def products(p: Array, offset: Nodal = 0.0) -> tuple[Array, Array]:
            """p holds dx and dq. J^T e' and J^T S' dq nearly cancel, so they are added before the sweep."""
            Hp, Jp = G.product(p[:n], lambda _: offset + self._stiffness * p[n:])
            return np.append(Hp, Jp), self._movable * (Hp + local(p[:n]))

        def precondition(r: Array) -> Array:
            return np.append(*self._precondition(r, None, error))

        d = np.append(*(self._precondition(b, -offset, error) if iterates else (estimate.change.x, estimate.change.q)))
        change, whole = products(d, offset)
        cg = ConjugateGradients(path.metric, products, d, change, b - whole)
        share = ITERATED_SHARE_OF_GAP if iterates else CG_SHARE_OF_GAP
        energy = LUMPING_ERROR * _products(path) if iterates else CG_FLOOR * path.space.inner(local(d[:n]), d[:n])
        enough = np.sqrt(2 * path.metric.modulus(a) * share * gap), energy
        if not cg.run(precondition, preconditioners.patience(G.constraints is not None), *enough):
            if preconditioners.strengthen():
                self._precondition = self._factorised()
            cg.run(precondition, MOST_REFINEMENTS, *enough)
        return _substituted(path, targets, PathPoint(cg.d[:n], cg.Hd[:n], cg.Hd[n:]), cg.d[n:])


def _products(path: CentralPath) -> float:
    """Return their sum. With no pairs, the other parts of the gap take its place."""
    return path.mu * path.total or path.gap


def _right_hand_side(path: CentralPath, targets: Targets) -> tuple[Array, Array]:
    """Return -r - sum e, and e'."""
    b = -path.residual - sum(cone.offset(targets[name]) for name, cone in path.on_x.items())
    offset = sum((cone.offset(targets[name]) for name, cone in path.on_q.items()), np.zeros_like(path.point.q))
    return path.movable * b, offset


def _substituted(path: CentralPath, targets: Targets, change: PathPoint, dq: Array) -> NewtonStep:
    steps = {name: cone.step(targets[name], change.x) for name, cone in path.on_x.items()}
    steps |= {name: cone.step(targets[name], dq) for name, cone in path.on_q.items()}
    primal, dual = (path.space.max([0.0, *(step.inverse_lengths[i] for step in steps.values())]) for i in (0, 1))
    return NewtonStep(change, steps, 1 / primal if primal else np.inf, 1 / dual if dual else np.inf, change.q - dq)
