"""Ctrl-C, at a moment that suits all ranks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI


class CtrlC:
    """Holds back a first Ctrl-C, which would break off inside PETSc or a file write. A second does not wait."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self._pressed, self._heeded = comm, False, False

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

    @property
    def pressed(self) -> bool:
        """Whether any rank has had Ctrl-C."""
        return bool(self.comm.allreduce(self._pressed, MPI.LOR))

    def poll(self) -> None:
        """Raise KeyboardInterrupt on every rank, if Ctrl-C has been pressed and is being heeded."""
        if self._heeded and self.pressed:
            raise KeyboardInterrupt

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Let Ctrl-C end this block early. Other work is needed for any result, and is finished first."""
        self._heeded = True
        try:
            yield
        except KeyboardInterrupt:
            self._pressed = True
        finally:
            self._heeded = False
