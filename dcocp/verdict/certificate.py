"""How far a control can be from the global minimum."""

from dataclasses import dataclass

from dcocp.table import Summary


@dataclass(frozen=True, repr=False)
class Certificate(Summary):
    """A proved bound on the discrete problem's global minimum.

    Attributes
    ----------
    objective : float
        f at the certified control.
    lower_bound : float
        No feasible control has a lower f. It is minus infinity if nothing could be proved.
    reason : str or None
        Why nothing could be proved.
    pde_solves : int
        What the certificate cost.
    verified : bool or None
        As in `Result`. If the model disagrees, nothing is proved.
    """

    objective: float
    lower_bound: float
    reason: str | None
    pde_solves: int
    verified: bool | None = None

    @property
    def gap(self) -> float:
        """The most by which any control could lower f."""
        return self.objective - self.lower_bound

    def _facts(self) -> dict[str, str]:
        if self.reason:
            return {"objective": f"{self.objective:.10g}", "lower bound": f"none is proved, because {self.reason}"}
        return {
            "objective": f"{self.objective:.10g}",
            "lower bound": f"{self.lower_bound:.10g}",
            "gap": f"{self.gap:.2e}",
            "PDE solves": str(self.pde_solves),
            "verified": "yes, by a run of the model itself" if self.verified else "no",
        }
