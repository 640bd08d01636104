"""A checkpointed solve, for test_recovery.py to kill. Usage: killed_solve.py FILE"""

import sys

from helpers import example

example(1, 16, 1e-4).solve(checkpoint=sys.argv[1])
