"""A `State` as the entries of a file, and back. The names here are those of format 4."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array, Json
from dcocp.checker.tangent import Witness
from dcocp.constraints.feasibility import Sensitivity
from dcocp.constraints.lagrangians import Lagrangian, Multipliers
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.stopping import CONVERGED, Ending
from dcocp.relaxation.solver import RelaxedPoint
from dcocp.solving.fingerprint import Entries
from dcocp.space import Control
from dcocp.stages.scaling import blocks_of, metric_of
from dcocp.state import Progress, State, Task, Work
from dcocp.subproblem.sr1 import LowRank

OF_THE_ITERATES = ("eps", "largest", "limit", "restarted")


def entries(task: Task, state: State) -> Entries:
    # The bound of a total variation rests on its dual variable, which lives on edges and is not saved.
    witness = None if task.regulariser.variation else state.witness
    facts: Json = {
        "steps": list(state.steps),
        "is_from_relaxation": state.is_from_relaxation,
        "holds_support": state.holds_support,
        "has_lost_proof": state.has_lost_proof or witness is not state.witness or bool(state.bound and not state.steps),
    }
    arrays = {"u": state.u.values}
    columns = {}
    if state.metric and isinstance(state.metric.m, np.ndarray):
        arrays["metric"] = state.metric.m
    if state.incumbent is not None and state.incumbent is not state.u:
        arrays["incumbent"] = state.incumbent.values
    facts["u_is_incumbent"] = state.incumbent is state.u
    if state.hessian:
        arrays["memory"] = state.hessian.factors.T
        facts |= {"memory_error": state.hessian.error, "memory_modulus": state.hessian.modulus}
    if state.relaxed:
        arrays["relaxed"] = state.relaxed.values
        facts["relaxed"] = {"rho": state.relaxed.rho, "lambdas": state.relaxed.lambdas}
    if witness:
        arrays["witness"] = witness.u.values
        columns["witness"] = witness.multipliers
        facts["witness"] = witness.parameters
    if state.ending and state.ending.witness:
        columns["ray"] = state.ending.witness.multipliers
        facts["culprits"] = state.ending.message
    if state.sensitivity:
        facts["sensitivity"] = _listed(state.sensitivity._asdict(), without="at_origin")
        columns["at_origin"] = state.sensitivity.at_origin
    if state.multipliers:
        facts["multipliers"] = _listed(state.multipliers._asdict(), without="y")
        columns["multipliers"] = state.multipliers.y
    found = Entries(facts, arrays, columns)
    return found | _of_the_progress(state.progress) if state.progress else found


def _listed(fields: Json, without: str) -> Json:
    return {name: np.asarray(value).tolist() for name, value in fields.items() if name != without}


def _of_the_progress(progress: Progress) -> Entries:
    iterates = progress.iterates
    n = len(iterates.u.values)
    trail = [point.values for step in iterates.trail for point in (step.w, step.u)]
    facts = {name: getattr(iterates, name) for name in OF_THE_ITERATES}
    facts |= {"records": [np.array(record).tolist() for record in iterates.records]}
    facts |= {"rho": progress.rho, "curvature": progress.curvature, "betas": progress.betas}
    arrays = {"trail": np.reshape(trail, (len(trail), n)).T}
    arrays |= {"reached": progress.reached.values} if progress.reached else {}
    return Entries({"progress": facts}, arrays, {})


def state_of(task: Task, saved: Entries, result: Json) -> State:
    """Return the state, given the facts of the file's result too. Every control is put within this problem's bounds."""
    r = task.regulariser
    facts, arrays, columns = saved

    def control(values: Array) -> Control:
        return Control(r.layout, r.clip(values))

    u = control(arrays["u"])
    if r.jumps and facts["steps"] == []:
        u = control(r.admitted(u.values))
    state = State(
        u,
        steps=tuple(facts["steps"] or ()),
        is_from_relaxation=facts["is_from_relaxation"],
        holds_support=facts["holds_support"],
        has_lost_proof=facts["has_lost_proof"],
        incumbent=control(arrays["incumbent"]) if "incumbent" in arrays else u if facts["u_is_incumbent"] else None,
        solvers=tuple(result.get("solvers", ())),
        earlier=Work(result["pde_solves"], facts["seconds"]),
    )
    if "metric" in arrays or len(blocks_of(r)) == 1:
        state = replace(state, metric=metric_of(r, arrays.get("metric", 1.0)))
    if "memory" in arrays:
        state = replace(state, hessian=LowRank(arrays["memory"].T, facts["memory_error"], facts["memory_modulus"]))
    if "relaxed" in arrays:
        state = replace(state, relaxed=RelaxedPoint(r.clip(arrays["relaxed"]), **facts["relaxed"]))
    if "witness" in arrays:
        state = replace(state, witness=Witness(control(arrays["witness"]), columns["witness"], facts["witness"]))
    if "sensitivity" in facts:
        state = replace(
            state, sensitivity=Sensitivity(**_arrayed(facts["sensitivity"]), at_origin=columns["at_origin"])
        )
    if "multipliers" in facts:
        state = replace(state, multipliers=Multipliers(columns["multipliers"], **_arrayed(facts["multipliers"])))
    return replace(state, progress=_progress(u, facts["progress"], arrays, control)) if "progress" in facts else state


def ending_of(task: Task, saved: Entries, result: Json) -> Ending | None:
    """Return the ending that the file proposes, if the solve had come to one that more work would not change."""
    if "ray" in saved.columns:
        return Ending("infeasible", saved.facts["culprits"], Lagrangian(task.constraints, saved.columns["ray"]))
    return CONVERGED if result["status"] == "converged" else None


def _arrayed(fields: Json) -> Json:
    return {name: np.array(value) if isinstance(value, list) else value for name, value in fields.items()}


def _progress(u: Control, facts: Json, arrays: dict[str, Array], control: Callable[[Array], Control]) -> Progress:
    kinds = Record.__annotations__.values()
    records = [Record(*(kind(x) for kind, x in zip(kinds, row, strict=True))) for row in facts["records"]]
    points = list(map(u.like, np.ascontiguousarray(arrays["trail"].T)))
    trail = list(map(Step, points[::2], points[1::2]))
    iterates = Iterates(u, records=records, trail=trail, **{name: facts[name] for name in OF_THE_ITERATES})
    reached = control(arrays["reached"]) if "reached" in arrays else None
    return Progress(iterates, facts["rho"], facts["curvature"], facts["betas"], reached)
