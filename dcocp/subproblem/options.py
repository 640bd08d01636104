"""The inner solvers that users choose between, and their options."""

import logging
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from petsctools import OptionsManager, flatten_parameters

from dcocp.aliases import Options
from dcocp.errors import count, instance
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.fallbacks import Fallbacks, ladder
from dcocp.subproblem.interior import goes_first
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver, Minimise
from dcocp.subproblem.tao_method import TaoOptions

logger = logging.getLogger("dcocp")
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

    On each side of zero the L1 term is linear. So TAO gets a smooth problem on a box, with each node held
    to one side, and starts again when nodes need to cross. Unknowns are scaled by the square root of the
    lumped mass, which makes TAO's inner product that of L2. For a convex quadratic F, its CG runs on an SR1
    approximation of the Hessian while that predicts well.

    TAO does not solve every subproblem. A `Group`, or one that proves ill-conditioned, goes to the method of
    `ActiveSet`. `TV`, most constraints, and a nonconvex F on which TAO is slow or fails, go to an interior point
    method. `Result.solvers` says which ran.

    Parameters
    ----------
    type : str
        "bnls", "bntr", "bntl", "tron", "bncg", "blmvm" or "bqnls". The default is Newton's method, "bnls".
    options : dict, optional
        PETSc options, such as ``{"tao_monitor": None}``. TAO's own tolerances and limits play no part.
        Options that have no effect get a warning.
    max_iterations : int
        The limit for one subproblem, and for each of those methods.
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
            options = TaoOptions(smooth.space, manager.options_prefix, list(given))
            is_default = self.type == Tao.type
            yield Fallbacks(smooth, ladder(smooth, options, is_default), self.max_iterations).minimise
        idle = [*([] if is_default else [f"type={self.type!r}"]), *given]
        if idle and smooth.solvers and "tao" not in smooth.solvers and smooth.space.comm.rank == 0:
            logger.warning(
                "Tao's options: %s had no effect, because the %s method solved all subproblems. TAO takes no Group "
                "or TV, and leaves most constraints to the interior point method.",
                ", ".join(idle),
                " and the ".join(smooth.solvers),
            )

    def needs_damping(self, smooth: Smooth, psi: Psi) -> bool:
        """Say whether the first subproblem has to be easy."""
        return self.type != Tao.type or not goes_first(smooth, psi)


@dataclass(frozen=True)
class ActiveSet(InnerSolver):
    """The paper's inner solver: Newton's method for u = T(grad F(u)), where T is the projection formula.

    The plain method can cycle when alpha is small. Here each step gets an exact line search on the dual
    function, which is concave, so it converges from any start. A non-quadratic F is replaced by its
    second-order expansion, again and again, with a line search on the subproblem. `TV` gets an interior point method.

    Parameters
    ----------
    max_iterations : int
        The limit on Newton steps for one subproblem.
    """

    max_iterations: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_iterations", count("max_iterations", self.max_iterations, at_least=1))

    def prepared(self, smooth: Smooth) -> AbstractContextManager[Minimise]:
        """Return the solver for one run."""
        return nullcontext(Fallbacks(smooth, ladder(smooth, None), self.max_iterations).minimise)
