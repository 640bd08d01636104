"""The public face of the loop, for DC programs that are not control problems."""

from collections.abc import Callable
from dataclasses import dataclass

from dcocp.dc import loop, vectors
from dcocp.dc.accuracy import Accuracy, Adaptive
from dcocp.dc.extrapolation import Anderson, Extrapolation
from dcocp.dc.history import History, Record
from dcocp.dc.method import Method
from dcocp.dc.program import DCProblem
from dcocp.dc.vectors import Vector
from dcocp.errors import function, instance
from dcocp.table import Summary


@dataclass(frozen=True, repr=False, eq=False)
class DCResult(Summary):
    """What `iadca` found. `u` is the best iterate; the other names mean what they do in `Result`."""

    u: Vector
    objective: float
    converged: bool
    status: str
    message: str
    iterations: int
    history: History

    def _facts(self) -> dict[str, str]:
        return {
            "status": f"{self.status}. {self.message}",
            "objective": f"{self.objective:.12g}",
            "iterations": str(self.iterations),
        }


def iadca(
    dc_problem: DCProblem,
    u0: Vector,
    *,
    tol: float = 1e-8,
    max_iterations: int = 500,
    extrapolation: Extrapolation | None = Anderson(),
    accuracy: Accuracy = Adaptive(),
    stopping: str = "relative",
    callback: Callable[[Record, Vector], bool | None] | None = None,
) -> DCResult:
    """Find a critical point of g - h, where the subdifferentials of g and h meet, by I-ADCA.

    Each iteration chooses w with f(w) <= f(u), takes an eps-subgradient v of h at w, and moves to an
    eps-minimiser of g - <v, .>. While eps is too large for the step, it asks again for both.

    Parameters
    ----------
    dc_problem : DCProblem
    u0 : array_like or Function
        The start, where f is finite. It is not changed.
    tol, max_iterations, extrapolation, accuracy, stopping, callback
        As in `ControlProblem.solve`.

    Returns
    -------
    DCResult
        With ``u``, ``objective``, ``converged``, ``status``, ``message``, ``iterations`` and ``history``.
    """
    instance("dc_problem", dc_problem, DCProblem, "DCProblem(f, subgradient, minimiser, sigma_g=...)")
    method = Method(tol, max_iterations, extrapolation, accuracy, stopping)
    if callback is not None:
        function("callback", callback, "callback(record, u)")
    iterates = loop.start(dc_problem, method, vectors.copy(u0))

    def observe() -> bool:
        return bool(callback and callback(iterates.records[-1], vectors.copy(iterates.u)))

    status, message, _ = loop.run(loop.iterations(dc_problem, method, iterates), method, iterates, observe)
    u, f = (iterates.u, iterates.records[-1].f) if status == "converged" else iterates.lowest()
    return DCResult(u, f, status == "converged", status, message, iterates.k, History.of(iterates.records))
