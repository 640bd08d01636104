"""Ctrl-C, SIGTERM, the time limit and errors, at a moment that suits all ranks."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI

PATIENCE = 10.0  # seconds that a rank with an error waits to hear the same from the others, before it ends the job


@contextmanager
def quorum(comm: MPI.Comm) -> Iterator[Callable[[], bool]]:
    """Yield a test, for a rank that has met an error, of whether all ranks have. Only then can they go on together."""
    own = comm.Dup()

    def is_unanimous() -> bool:
        request = own.Ibarrier()
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(1e-3)
        return True

    yield is_unanimous
    own.Free()  # not after an error, which this rank may have had alone


class OutOfTime(KeyboardInterrupt):
    """Ends a piece of work as Ctrl-C does."""


class Stop:
    """The requests to end a solve early, as all ranks agree on them.

    It holds back a first Ctrl-C, which would break off inside PETSc or a file write. A second does not wait.
    """

    def __init__(self, comm: MPI.Comm, time_limit: float = math.inf) -> None:
        self.comm = comm
        self._deadline = time.monotonic() + time_limit
        self._terminated = False
        self._pressed = False
        self._reserve: float | None = None  # set inside `interruptible`
        self._ours = False  # whether the signal's handler is this object's

    def __enter__(self) -> Self:
        in_main = threading.current_thread() is threading.main_thread()
        self._ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._ours:
            signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        if self._ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *_: object) -> None:
        if self._pressed:
            raise KeyboardInterrupt
        self._pressed = True

    @contextmanager
    def holding_back_sigterm(self) -> Iterator[None]:
        """Take SIGTERM, which a scheduler sends at its time limit, for Ctrl-C. After the block it ends the process."""
        in_main = threading.current_thread() is threading.main_thread()
        previous = signal.getsignal(signal.SIGTERM)
        is_ours = in_main and previous is not signal.SIG_IGN
        if is_ours:
            signal.signal(signal.SIGTERM, self._terminate)
        try:
            yield
        finally:
            if is_ours:
                signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
        if self.comm.allreduce(self._terminated, MPI.LOR):  # so no rank ends before the file is whole
            self._terminated = False
            signal.raise_signal(signal.SIGTERM)
            if previous in (None, signal.SIG_DFL):  # a container's first process is immune to that signal
                raise SystemExit(128 + signal.SIGTERM)

    def _terminate(self, *_: object) -> None:
        self._terminated = True
        self._pressed = True

    @property
    def pressed(self) -> bool:
        """Whether any rank has had Ctrl-C."""
        return bool(self.comm.allreduce(self._pressed, MPI.LOR))

    @property
    def seconds_left(self) -> float:
        """Until the time limit, on the rank that has fewest."""
        return float(self.comm.allreduce(self._deadline - time.monotonic(), MPI.MIN))

    @property
    def is_requested(self) -> bool:
        """Whether any rank has had Ctrl-C, or is out of time."""
        return self._is_due(0.0)

    def _is_due(self, reserve: float) -> bool:
        return bool(self.comm.allreduce(self._pressed or time.monotonic() >= self._deadline - reserve, MPI.LOR))

    def poll(self) -> None:
        """Raise KeyboardInterrupt on every rank, if a stop is requested inside `interruptible`."""
        if self._reserve is not None and self._is_due(self._reserve):
            raise KeyboardInterrupt if self.pressed else OutOfTime

    @contextmanager
    def interruptible(self, reserve: float = 0.0) -> Iterator[None]:
        """Let a request end this block early, or the time limit so many seconds before it comes.

        Other work is needed for any result, and is finished first.
        """
        before = self._reserve
        self._reserve = reserve
        try:
            yield
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            self._pressed = True
        finally:
            self._reserve = before
