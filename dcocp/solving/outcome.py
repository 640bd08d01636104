"""What a result says of its constraints."""

from dataclasses import replace

import numpy as np

from dcocp.aliases import Array
from dcocp.checks.verify import Verdict, verify
from dcocp.penalties.regulariser import Regulariser
from dcocp.result import Result
from dcocp.solving.feasibility import Feasibility
from dcocp.solving.lagrangians import Lagrangian
from dcocp.solving.limits import Limit, Limits
from dcocp.space import Control
from dcocp.tape.functional import Functional

LEAST_SHARE = 1e-3  # nearer to none or to all, a percentage would round to those


def with_constraints(
    result: Result, F: Functional, limits: Limits, u: Control, multipliers: Array, rest: float
) -> Result:
    """Return the result with the cost F alone in its objective, of which `rest` is the regulariser's part."""
    misfit = F.value(u)
    violation = limits.largest(abs(limits.excess(F.quantities(u)))).tolist()
    parts = [multipliers[limit.part] for limit in limits.each]
    return replace(
        result,
        objective=misfit + rest,
        misfit=misfit,
        violation=violation,
        multipliers=[limit.space.nest(part, "multiplier") for limit, part in zip(limits.each, parts, strict=True)],
        _activity=list(map(_activity, limits.each, parts, violation)),
    )


def _activity(limit: Limit, multipliers: Array, violation: float) -> str:
    space = limit.space
    excess = f", violated by {violation:.1e}" if violation else ""
    if not space.any(multipliers):
        return f"{limit.name} is not active{excess}"
    if space.size == 1:
        return f"{limit.name} is active, with multiplier {space.integral(multipliers):.6g}{excess}"
    share = space.integral(multipliers != 0) / space.volume
    mass = space.integral(abs(multipliers))
    count = int(space.sum(np.count_nonzero(multipliers)))
    is_legible = space.is_field and (LEAST_SHARE <= share <= 1 - LEAST_SHARE or count == space.size)
    where = f"{share:.1%}" if is_legible else f"{count:,} of {space.size:,} values"
    return f"{limit.name} is active on {where}, with a multiplier of mass {mass:.6g}{excess}"


def verify_all(feasibility: Feasibility, regulariser: Regulariser, u: Control) -> Verdict:
    """Verify a Lagrangian in which each quantity, active or not, weighs as much as the cost."""
    F = feasibility.F
    limits = feasibility.limits
    items = limits.items
    u = u.copy()
    q = F.quantities(u)
    size = abs(F.value(u)) or 1.0
    # A quantity that is zero by cancellation has only its response to the control for a scale.
    scales = np.maximum(items.integrals(abs(q)), items.volumes * feasibility.responses(F.metric.norm(u.values)))
    weights = items.spread(size / np.where(scales > 0, scales, 1) / limits.siblings)
    random = np.random.default_rng(limits.comm.rank).uniform(0.5, 1.5, len(q))
    probe = F.plus(Lagrangian(limits, random * weights, q))
    return verify(probe, regulariser, probe.evaluate(u))
