"""The record of a run."""

from collections.abc import Iterable, Sequence
from math import nan
from typing import NamedTuple

import numpy as np

from dcocp.table import Table


class Record(NamedTuple):
    """One iteration. Row 0 is the start, which has no step.

    Attributes
    ----------
    iteration : int
        k + 1.
    f, f_w : float
        f(u^{k+1}) and f(w^k).
    step : float
        ||u^{k+1} - w^k||.
    eps, gap : float
        The accuracy that Step 4 settled on, and the bound that was proved on the subproblem's error.
    sigma : float
        sigma_g + sigma_h.
    inner_iterations : int
        Iterations of the subproblem's solver.
    pde_solves, time
        Linear solves and seconds since the start.
    """

    iteration: int
    f: float
    f_w: float
    step: float
    eps: float
    gap: float
    sigma: float
    inner_iterations: int
    pde_solves: int
    time: float

    @classmethod
    def at_start(cls, f: float, pde_solves: int) -> "Record":
        return cls(0, f, nan, nan, nan, nan, nan, 0, pde_solves, 0.0)


class History(Table):
    """The fields of `Record` as columns: ``history.f``, ``history["step"]``, ``pandas.DataFrame(history)``."""

    formats = {"f": "#.12g", "f_w": "#.12g", "time": ".3f"} | dict.fromkeys(["step", "eps", "gap", "sigma"], ".1e")
    max_rows = 60

    @classmethod
    def of(cls, records: Iterable[Sequence[float]]) -> "History":
        return cls(zip(Record._fields, map(np.array, zip(*records, strict=True)), strict=True))
