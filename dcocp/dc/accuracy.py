"""Step 4: how accurately Steps 2 and 3 are solved."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from dcocp.errors import number

UNDERFLOW = 1e-300  # an eps below this is 0, so that Step 4 ends


class Accuracy(ABC):
    """A rule for eps."""

    @abstractmethod
    def first(self, scale: float) -> float:
        """Return eps_0, given a typical size of f."""

    @abstractmethod
    def tighten(self, eps: float, gap: float, wanted: float) -> float | None:
        """Return a smaller eps to try, or None to accept the step. `gap` is the error that was proved."""

    def request(self, eps: float) -> float:
        """Return the accuracy to ask of the oracles."""
        return eps


@dataclass(frozen=True)
class Adaptive(Accuracy):
    """The paper's rule: shrink eps until eps <= (sigma_g + sigma_h) / 32 ||u^{k+1} - w^k||^2.

    Parameters
    ----------
    gamma : float
        In (0, 1). Each retry multiplies eps by gamma, or by less where the proved gap shows that
        gamma would change nothing.
    eps0 : float, optional
        The first eps, in the units of f. By default it follows the size of f at the start.
    theta : float, optional
        In (0, 1): the Polyak-Lojasiewicz exponent, for the variant in the paper's rate theorem.
        Both oracles are then asked for min(eps, eps^(1/theta)).
    """

    gamma: float = 0.1
    eps0: float | None = None
    theta: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", number("gamma", self.gamma, above=0, below=1))
        if self.eps0 is not None:
            object.__setattr__(self, "eps0", number("eps0", self.eps0, above=0))
        if self.theta is not None:
            object.__setattr__(self, "theta", number("theta", self.theta, above=0, below=1))

    def first(self, scale: float) -> float:
        """Return eps_0."""
        return self.eps0 or scale

    def tighten(self, eps: float, gap: float, wanted: float) -> float | None:
        """Return the next eps, or None if this one is small enough."""
        if eps <= wanted:
            return None
        tighter = min(self.gamma * eps, max(wanted / 2, self.gamma * gap))
        return tighter if tighter > UNDERFLOW else 0.0

    def request(self, eps: float) -> float:
        """Return the accuracy to ask of the oracles."""
        return eps if self.theta is None or eps >= 1 else eps ** (1 / self.theta)


@dataclass(frozen=True)
class Fixed(Accuracy):
    """The same eps in every iteration, with no Step 4.

    Parameters
    ----------
    eps : float
        In the units of f. 0 asks for exact answers, which for a control problem means down to round-off.
    """

    eps: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", number("eps", self.eps, at_least=0))

    def first(self, scale: float) -> float:
        """Return eps."""
        return self.eps

    def tighten(self, eps: float, gap: float, wanted: float) -> None:
        """Accept every step."""
