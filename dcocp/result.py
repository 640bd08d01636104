"""What a solve returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import firedrake as fd
from mpi4py import MPI
from numpy.typing import ArrayLike

from dcocp.aliases import Expression, FileName, Json, Nest
from dcocp.dc.history import History
from dcocp.files import paraview, storage
from dcocp.space.nests import leaves
from dcocp.table import Summary
from dcocp.tape.hooks import untaped

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dcocp.plot.fields import Scene

FUNCTIONS = ("control", "state", "_region")
GLOBAL = "global minimum"
CAUTION = "A FAR BETTER CHOICE MAY EXIST."  # in the message of a critical point that may be far above the minimum


@dataclass(frozen=True, repr=False, eq=False)
class Result(Summary):
    """The outcome of `ControlProblem.solve`. Later solves never change it.

    Attributes
    ----------
    control : Function
        The best control found; a list or dict of them if the problem's `space` is one.
    state : Function, list, dict or None
        What the model returns beside its cost, solved afresh at `control`.
    objective, misfit : float
        f and F at `control`.
    status : str
        "converged", "max_iterations", "stalled", "stopped", "interrupted", "time_limit", "failed", "unbounded",
        "infeasible" or "mismatch"; in a checkpoint, also "running".
    verified : bool or None
        True if a plain run of the model confirmed F's value and slope at `control`, False if it disagreed (the
        status is then "mismatch"), and None if it could not be asked.
    message : str
        What the status means here, and what to do.
    optimality : str
        "global minimum" where convexity or branch and bound proves that. Otherwise what is known, what to try, and
        how the search for a better choice has ended.
    lower_bound : float
        No control of the discrete problem has a lower f. It is the best bound that this solve came across, or minus
        infinity if nothing is proved, as when F is not convex.
    stationarity : float
        ||u - T(u)|| / ||u||, where T is the projection formula. It is zero at critical points.
    support : float
        The share of the measure on which the control is not zero.
    violation : list of float
        For each constraint, its largest excess over a bound, in its own units.
    multipliers : list
        For each constraint, a number or a density in the quantity's shape. It is positive at an upper bound, and f
        falls by that much, or by its integral, for each unit that the bound rises.
    iterations, pde_solves : int
        Outer iterations, and linear solves with the PDE's operator or its adjoint.
    solvers : list of str
        The methods that solved its subproblems, in the order of first use: "tao", "active set", "interior point" and
        "branch and bound". It is empty if the start needed none, and for a file of an older format.
    history : dict of columns
        iteration, f, f_w, step, eps, gap, sigma, inner_iterations, pde_solves and time. Row 0 is the start.
    replay_reason : str or None
        Why steps of the tape were replayed, or None if all were compiled.
    settings : dict of str
        The problem's and the method's settings, in words.
    """

    control: Nest[fd.Function]
    state: Nest[fd.Function] | None
    objective: float
    misfit: float
    status: str
    message: str
    optimality: str
    stationarity: float
    support: float
    iterations: int
    pde_solves: int
    history: History
    replay_reason: str | None
    settings: dict[str, str]
    _region: dict[str, fd.Function]
    verified: bool | None = None
    violation: list[float] = field(default_factory=list)
    multipliers: list[Nest[fd.Function | float]] = field(default_factory=list)
    _activity: list[str] = field(default_factory=list)  # of each constraint, in words
    _unverified: str = "it was saved before that was done"  # why, if verified is None
    lower_bound: float = -math.inf
    _seconds: float = 0.0  # the solve's whole time; the history ends with the last finished iteration
    solvers: list[str] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        """Whether `control` is a critical point, to within the tolerance."""
        return self.status == "converged"

    def _facts(self) -> dict[str, str]:
        seconds = max(self.history.time[-1], self._seconds)
        status = self.status if self.converged else f"{self.status}. {self.message}"
        iterations = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        return {
            "status": f"converged, but only locally. {CAUTION}" if CAUTION in self.message else status,
            "verified": verification(self.verified, self._unverified),
            "optimality": self.optimality,
            "objective": f"{self.objective:.12g}",
            "misfit": f"{self.misfit:.6g}",
            "support": f"{self.support:.1%}",
            **({"constraints": "; ".join(self._activity)} if self._activity else {}),
            "stationarity": f"{self.stationarity:.1e}",
            "work": f"{iterations}, {self.pde_solves} PDE solves, {seconds:.2f} s",
            **({"subproblems": "by " + ", then ".join(self.solvers)} if self.solvers else {}),
            "derivatives": derivatives(self.replay_reason),
        }

    @untaped()
    def plot(
        self,
        axes: "Axes | Sequence[Axes] | None" = None,
        *,
        fields: dict[str, Nest[Expression]] | None = None,
        times: ArrayLike | None = None,
    ) -> "Figure":
        """Plot the controls, the states, any more fields, and the convergence.

        Where a control is zero, it is grey. Where a constraint on a field is active, it is outlined in green.
        Under MPI every rank must call this, and each gets the whole picture.

        Parameters
        ----------
        axes : matplotlib.axes.Axes or sequence of them, optional
            The panels are drawn into these, in that order, as far as they last. By default, in a new figure.
        fields : dict, optional
            More to draw, by name, such as ``{"target": target}``. Each is a ``Function``, a UFL expression, or a list
            with one for each time step. It shares the colours of a control or state of about its size.
        times : array_like, optional
            The time at which each step ends, for the axes and titles. The initial time may come first. Lists of
            different lengths are aligned at their ends. By default, steps are counted.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dcocp.plot.figures import overview

        return overview(self._scene(fields, times), self.history, axes)

    @untaped()
    def animate(
        self, *, fields: dict[str, Nest[Expression]] | None = None, times: ArrayLike | None = None
    ) -> "FuncAnimation":
        """Play the time steps of the controls and the states, or 100 evenly spaced ones if there are more.

        The animation plays in a notebook, and its ``save("name.gif")`` needs no other program.
        Under MPI every rank must call this; any one of them can then save it.

        Parameters
        ----------
        fields, times : optional
            As in `plot`.

        Returns
        -------
        matplotlib.animation.FuncAnimation
        """
        from dcocp.plot.animation import film

        return film(self._scene(fields, times))

    def _scene(self, extras: dict[str, Nest[Expression]] | None, times: ArrayLike | None) -> "Scene":
        from dcocp.plot.fields import Scene

        return Scene(self.control, self.state, self._region, self.multipliers, extras, times)

    @untaped()
    def save(self, path: FileName) -> None:
        """Write the whole result, with its meshes, to an HDF5 file that `load` reads. The write is atomic.

        Parameters
        ----------
        path : str or Path
        """
        storage.write(storage.destination("path", path, self.control), *contents(self))

    @untaped()
    def export(self, path: FileName, *, times: ArrayLike | None = None) -> None:
        """Write the control and the state for ParaView. This needs the ``vtk`` extra.

        Parameters
        ----------
        path : str or Path
            A name that ends in ``.pvd``.
        times : array_like, optional
            As in `plot`. By default, ParaView's times are 0, 1, 2 and so on.
        """
        paraview.write(storage.destination("path", path, self.control), self.control, self.state, times)


def contents(result: Result) -> tuple[dict[str, Nest[fd.Function]], Json]:
    """Return the Functions, and the facts that JSON can hold."""
    facts = {own.name: getattr(result, own.name) for own in fields(result) if own.name not in FUNCTIONS}
    # Each multiplier is all Functions or all numbers.
    facts["multipliers"] = [x if isinstance(leaves(x)[0], float) else None for x in result.multipliers]
    densities = [None if isinstance(leaves(x)[0], float) else x for x in result.multipliers]
    facts["history"] = {name: column.tolist() for name, column in result.history.items()}
    return {name.lstrip("_"): getattr(result, name) for name in FUNCTIONS} | {"multipliers": densities}, facts


def verification(verified: bool | None, reason: str) -> str:
    words = {True: "yes, by a run of the model itself", False: "no: the model disagrees"}
    return f"could not be verified, because {reason}" if verified is None else words[verified]


def derivatives(replay_reason: str | None) -> str:
    return "compiled from the tape" if replay_reason is None else f"by replay of the tape, because {replay_reason}"


@untaped()
def load(path: FileName, comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a result that `Result.save` or ``solve(checkpoint=...)`` wrote, on any number of ranks.

    Parameters
    ----------
    path : str or Path
    comm : mpi4py.MPI.Comm
        The communicator for the meshes in the file.

    Returns
    -------
    Result
        Its Functions live on new meshes. Its control can start another solve.
    """
    functions, facts = storage.read(storage.as_path("path", path), comm)
    history = History.of(zip(*facts.pop("history").values(), strict=True))
    facts.update({name: functions[name.lstrip("_")] for name in FUNCTIONS}, history=history)
    pairs = zip(facts.pop("multipliers", []), functions.get("multipliers", []), strict=True)
    return Result(**facts, multipliers=[density if numbers is None else numbers for numbers, density in pairs])
