"""A sweep over beta."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dcocp.result import Result
from dcocp.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PathTable(Table):
    formats = {"beta": ".4g", "objective": ".8g", "lower_bound": ".8g", "misfit": ".6g"}


class Path(Sequence[Result]):
    """The results of `ControlProblem.path`, in the order they were solved.

    Attributes
    ----------
    betas : list of float
    table : dict of columns
        beta, objective, misfit, support, iterations, pde_solves, status and lower_bound.
        ``pandas.DataFrame`` takes it.
    """

    def __init__(self, betas: list[float], results: list[Result]) -> None:
        self.betas, self._results = betas, results
        names = ("objective", "misfit", "support", "iterations", "pde_solves", "status", "lower_bound")
        self.table = PathTable(
            beta=np.array(betas), **{name: np.array([getattr(r, name) for r in results]) for name in names}
        )

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: Any) -> Any:
        return self._results[index]

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table._repr_html_()

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Plot the misfit F against the support, with each point's beta.

        Parameters
        ----------
        axes : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from dcocp.plot.figures import trade_off

        return trade_off(self.table, axes)


def sweep(betas: list[float], solve: Callable[[float, Result | None], Result]) -> Path:
    """Call solve(beta, the previous result) for each beta, until Ctrl-C."""
    results: list[Result] = []
    with suppress(KeyboardInterrupt):
        for beta in betas:
            results.append(solve(beta, results[-1] if results else None))
            if results[-1].status == "interrupted":
                break
    return Path(betas[: len(results)], results)
