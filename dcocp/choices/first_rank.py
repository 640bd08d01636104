"""The first rank searches. Whenever it needs the others, to ask for Ctrl-C or to solve the PDE, it tells them so."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from dcocp import pulse
from dcocp.aliases import T

NAME = "branch and bound"  # in `Result.solvers`


class LedByTheFirstRank:
    """The base of a search. `poll` is collective, and may raise KeyboardInterrupt."""

    def __init__(self, comm: MPI.Comm, poll: Callable[[], None]) -> None:
        self._comm = comm
        self._poll = poll

    def _led(self, work: Callable[[], None]) -> None:
        """Have the first rank do this, until it is done or `poll` raises."""
        if self._comm.rank == 0:
            try:
                with suppress(KeyboardInterrupt):
                    work()
            finally:
                self._comm.bcast(None)
        else:
            while request := self._comm.bcast(None):
                with suppress(KeyboardInterrupt):  # the first rank has it too
                    getattr(self, request[0])(*request[1:])

    def _together(self, method: Callable[..., T], *arguments: Any) -> T:
        """From the first rank, call one of the search's methods on all."""
        self._comm.bcast((method.__name__, *arguments))
        return method(*arguments)

    def _pause(self) -> None:
        pulse.beat(NAME)
        self._together(self._heed)

    def _heed(self) -> None:
        self._poll()
