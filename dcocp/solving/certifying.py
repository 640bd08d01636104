"""A certificate for a control that the user brings, with or without constraints."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dcocp.checks import verify as verification
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.certificate import Certificate, Proof, certify
from dcocp.relaxation.claims import obstacle
from dcocp.solving import choosing
from dcocp.solving.feasibility import Feasibility
from dcocp.solving.limits import Limits
from dcocp.solving.multipliers import Multipliers
from dcocp.solving.outcome import verify_all
from dcocp.space import Control
from dcocp.tape.functional import Functional

NEARLY_MET = 1e-5  # relative to its size: a control that violates a constraint by more gets no certificate


def certificate(
    F: Functional, regulariser: Regulariser, limits: Limits, u: Control, known: float | None, verify: bool
) -> Certificate:
    """Certify a control within its bounds. `known` is the relaxation's bound, if it has been solved already."""

    def prove() -> Proof:
        sparsest = Control(regulariser.layout, regulariser.sparsest())
        rule = Multipliers(Feasibility(F, regulariser, limits, NEARLY_MET, sparsest), regulariser) if limits else None
        found = choosing.start(F, regulariser, rule, sparsest)
        return Proof(found.lower_bound, None if limits else found.witness)

    if not limits:
        return certify(
            F, regulariser, u, known, prove, partial(verification.verify, F, regulariser) if verify else None
        )

    solves = F.solves
    F.reset()
    feasibility = Feasibility(F, regulariser, limits, NEARLY_MET, u)
    reason = obstacle(F.plus(Multipliers(feasibility, regulariser).first_term), regulariser)
    violations = feasibility.violations(u)
    for i in np.flatnonzero(violations)[:1]:
        reason = f"the control violates {limits.each[i].name} by {violations[i]:.3g}"
    if reason:
        return Certificate(F.value(u) + regulariser.value(u.values), -math.inf, reason, F.solves - solves)
    spent = F.solves - solves
    found = certify(F, regulariser, u, known, prove, partial(verify_all, feasibility, regulariser) if verify else None)
    return replace(found, pde_solves=spent + found.pde_solves)
