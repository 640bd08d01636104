"""The tolerances that more than one room needs. Each is relative to the sum of the sizes of a value's terms."""

ROUND_OFF = 1e-13  # what arithmetic alone leaves in a long sum, with a margin
SOLVED_ROUND_OFF = 1e-11  # the same for a value that has passed through a direct PDE solve
CONDITION = 100  # a linear solver's relative residual may cause this much more error in a value
AGREEMENT = 1e-8  # the difference between the tape and the user's model, if all solvers are exact
LOOSEST_AGREEMENT = 1e-4  # no solver's tolerance lets a larger difference confirm anything
SAFETY_FACTOR = 10  # between an error that is expected, and one that shows a fault


def relative_error(residual: float) -> float:
    """Return that of a value which rests on linear solves with this relative residual."""
    return max(SOLVED_ROUND_OFF, CONDITION * residual)


def agreement(tolerance: float, residual: float) -> float:
    """Return how far the tape may be from the model, given the user's solvers' tolerance and dcocp's residual."""
    return max(AGREEMENT, SAFETY_FACTOR * tolerance, CONDITION * residual)
