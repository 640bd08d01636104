"""One solve of a control problem from its start to its result, and the checks of a problem."""
