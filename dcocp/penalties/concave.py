"""A folded penalty from a user's two functions, and the check that they are what they have to be."""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array, Expression, Nest, Nodal
from dcocp.errors import function
from dcocp.penalties.folded import Folded

SIZES = np.append(0, np.geomspace(1e-12, 1e12, 24_001))  # at which the functions are checked, 0.23 % apart
# The relative round-off that the user's functions may have. More would let a wrong formula pass.
P_NOISE = 1e-12
SLOPE_NOISE = 1e-9


class Concave(Folded):
    """The integral of beta p(|u|), for your own concave p that rises from p(0) = 0.

    The two functions are all that the relaxation and its certificate need. They are checked against each other, and
    for concavity, at 24,000 sizes from 1e-12 to 1e12.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    p, slope : callable
        ``p(t)`` and its derivative ``slope(t)``, for each entry of a NumPy array of sizes t >= 0. The slope at 0 is
        finite. At a kink, give the slope to the right.
    """

    def __init__(self, beta: Nest[Expression], p: Callable[[Array], Array], slope: Callable[[Array], Array]) -> None:
        super().__init__(beta)
        self.p = function("p", p, "p(t) of a NumPy array")
        self.slope = function("slope", slope, "slope(t) of one")
        _check(_sampled("p", p), _sampled("slope", slope))

    def _p(self, t: Nodal) -> Nodal:
        return _applied(self.p, t)

    def _slope(self, t: Nodal) -> Nodal:
        return _applied(self.slope, t)


def _applied(f: Callable[[Array], Array], t: Nodal) -> Array:
    """The user's function sees only flat arrays of its own, and may return one number for all."""
    flat = np.array(t, dtype=float).ravel()
    return np.broadcast_to(np.asarray(f(flat), dtype=float), flat.shape).reshape(np.shape(t))


def _sampled(name: str, f: Callable[[Array], Array]) -> Array:
    try:
        with np.errstate(all="ignore"):
            values = _applied(f, SIZES)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} does not map a NumPy array to one like it. Use np.where, not if. {error}") from error
    _refuse(~np.isfinite(values), f"{name} is NaN or infinite", "Make it finite; in place of t**0.5, see Lp.")
    return values


def _check(p: Array, slope: Array) -> None:
    # A p such as log(1 + t) has the round-off of its typical value, also where it is tiny.
    halved = np.flatnonzero(slope <= slope[0] / 2)
    noise = P_NOISE * (abs(p) + abs(p[halved[0]] if len(halved) else slope[0]))
    if abs(p[0]) > noise[0]:
        raise ValueError(f"p(0) is {p[0]:g}. Subtract that, so that p(0) = 0.")
    widths = np.diff(SIZES)
    chords = np.diff(p) / widths
    blur = 2 * noise[1:] / widths
    _refuse(chords < -blur, "p falls", "Pass a p that rises or stays level.")
    _refuse(np.diff(chords) > blur[:-1] + blur[1:], "p is not concave", "Pass a p whose slope never rises.")
    blur += SLOPE_NOISE * abs(slope[0])
    wrong = (chords > slope[:-1] + blur) | (chords < slope[1:] - blur) | (slope[:-1] < 0)
    _refuse(wrong, "slope is not the derivative of p", "Check both formulas.")


def _refuse(wrong: np.ndarray, fault: str, cure: str) -> None:
    if wrong.any():
        raise ValueError(f"{fault} near t = {SIZES[wrong.argmax()]:.3g}. {cure}")
