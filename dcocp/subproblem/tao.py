"""The default inner solver: TAO's bound-constrained methods, and their options."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from petsctools import OptionsManager, flatten_parameters

from dcocp.aliases import Options
from dcocp.errors import count, instance
from dcocp.subproblem import active_set
from dcocp.subproblem.dispatch import by_kind
from dcocp.subproblem.driver import Driver
from dcocp.subproblem.interior import InteriorPoint
from dcocp.subproblem.newton_steps import NewtonSteps
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver, Minimise
from dcocp.subproblem.tacking import Tacking

NEWTON = {"tao_bnk_init_type": "constant", "tao_bnk_pc_type": "none"}
TYPES: dict[str, Options] = {
    "bnls": NEWTON,
    "bntr": NEWTON,
    "bntl": NEWTON,
    "tron": {"pc_type": "none"},
    "bncg": {},
    "blmvm": {},
    "bqnls": {},
}
# The duality gap decides when TAO and its CG stop. TAO would apply these first, so it never sees them.
LIMITS = re.compile(r"tao_(g[art]tol|c[ar]tol|steptol|fmin|max_it|max_funcs)|(tao_bnk_)?ksp_([ar]tol|divtol|max_it)")


@dataclass(frozen=True)
class Tao(InnerSolver):
    """Solve the subproblem with PETSc's TAO, until its duality gap is at most eps.

    For a convex quadratic F, CG runs on a learnt approximation of the Hessian while that predicts well.
    On each side of zero the L1 term is linear. So TAO gets a smooth problem on a box, with each node held
    to one side, and starts again when nodes need to cross. Unknowns are scaled by the square root of the
    lumped mass, which makes TAO's inner product that of L2. Once a subproblem proves ill-conditioned, the
    rest of the solve is preconditioned by the Hessian's sparse part, or takes the steps of `ActiveSet`.
    No box can hold the kinks of a `Group` or of `TV`: they get those steps, and an interior point method.

    Parameters
    ----------
    type : str
        "bnls", "bntr", "bntl", "tron", "bncg", "blmvm" or "bqnls". The default is Newton's method, "bnls".
    options : dict, optional
        PETSc options, such as ``{"tao_monitor": None}``. TAO's own tolerances and limits play no part.
        Options that have no effect get a warning.
    max_iterations : int
        The limit for one subproblem.
    """

    type: str = "bnls"
    options: Options | None = None
    max_iterations: int = 300

    def __post_init__(self) -> None:
        options = {} if self.options is None else instance("options", self.options, dict, "a dict of PETSc options")
        options = flatten_parameters(options)
        kind = options.pop("tao_type", self.type)
        if str(kind).lower() not in TYPES:
            raise ValueError(f"The TAO type {kind!r} is unknown, or takes no bounds. Use one of {', '.join(TYPES)}.")
        object.__setattr__(self, "type", kind.lower())
        object.__setattr__(self, "options", options)
        object.__setattr__(self, "max_iterations", count("max_iterations", self.max_iterations, at_least=1))

    @contextmanager
    def prepared(self, smooth: Smooth) -> Iterator[Minimise]:
        """Create TAO's objects, for all the subproblems of one run."""
        given = self.options or {}
        passed = {key: value for key, value in given.items() if not LIMITS.fullmatch(key.lower())}
        manager = OptionsManager({"tao_type": self.type, **TYPES[self.type], **passed}, None)
        with manager.inserted_options():
            driver = Driver(smooth.space, manager.options_prefix, list(given))
            try:
                tacking = Tacking(driver, smooth, limit := self.max_iterations, patient=self.type != Tao.type)
                grouped = partial(active_set.minimise, NewtonSteps(smooth), limit)
                yield by_kind(tacking.minimise, grouped, InteriorPoint(smooth, limit))
            finally:
                driver.release()
