"""A sweep over beta."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from dcocp.errors import count
from dcocp.result import Result
from dcocp.table import Table
from dcocp.tape.hooks import untaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PathTable(Table):
    formats = {"beta": ".3e", "objective": "#.8g", "lower_bound": "#.8g", "misfit": "#.6g", "support": ".1%"}


class Path(Sequence[Result]):
    """The results of `ControlProblem.path`, in the order they were solved. A search for a misfit has its choice last.

    Attributes
    ----------
    betas : list of float
    table : dict of columns
        beta, objective, misfit, support, iterations, pde_solves, status and lower_bound.
        ``pandas.DataFrame`` takes it.
    """

    def __init__(self, betas: list[float], results: list[Result], target: float | None = None, note: str = "") -> None:
        """`target` is the misfit that was sought, and `note` says how that went."""
        self.betas = betas
        self._target = target
        self._note = note
        self._results = results
        names = ("objective", "misfit", "support", "iterations", "pde_solves", "status", "lower_bound")
        self.table = PathTable(
            beta=np.array(betas), **{name: np.array([getattr(r, name) for r in results]) for name in names}
        )

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: Any) -> Any:
        return self._results[index]

    def __repr__(self) -> str:
        return f"{self.table!r}\n{self._note}".rstrip()

    def _repr_html_(self) -> str:
        return self.table._repr_html_() + (f"<p>{escape(self._note)}</p>" if self._note else "")

    @untaped()
    def plot(self, axes: "Axes | Sequence[Axes] | None" = None, *, controls: int = 0) -> "Figure":
        """Plot the misfit F against the support, with each point's beta, and some of the controls.

        After a search for a misfit, it is drawn against beta, with the target as a line.

        Parameters
        ----------
        axes : matplotlib.axes.Axes or sequence of them, optional
            The panels are drawn into these, in order, as far as they last. By default, in a new figure.
        controls : int
            How many results to show the controls of, with supports that are evenly spread and not zero. They share
            their colours. Under MPI every rank must then call this.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dcocp.plot.fields import Scene
        from dcocp.plot.figures import trade_off

        supports = self.table.support
        shown = min(count("controls", controls), len(self))
        left = np.flatnonzero(supports > 0).tolist() or list(range(len(self)))
        chosen = []
        for wanted in np.linspace(supports[left].min(), supports[left].max(), min(shown, len(left))) if shown else []:
            chosen.append(left.pop(int(abs(supports[left] - wanted).argmin())))
        scenes = {i: Scene(self[i].control, None, self[i]._region, []) for i in sorted(chosen)}
        return trade_off(self.table, self._target, scenes, axes)


def sweep(betas: list[float], solve: Callable[[float, Result | None], Result]) -> Path:
    """Call solve(beta, the previous result) for each beta, until Ctrl-C or the time limit."""
    results: list[Result] = []
    with suppress(KeyboardInterrupt):
        for beta in betas:
            results.append(solve(beta, results[-1] if results else None))
            if results[-1].status in ("interrupted", "time_limit"):
                break
    return Path(betas[: len(results)], results)
