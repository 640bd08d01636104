"""Watching a run: the progress bar, the log, and Ctrl-C."""

import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from dcocp.dc.history import Record
from dcocp.space import Space

logger = logging.getLogger("dcocp")


@contextmanager
def reporter(space: Space, progress: bool | None) -> Iterator[Callable[[Record], None]]:
    """Yield a function that logs an iteration and shows it in a bar, on the first rank only."""
    first, bar = space.comm.rank == 0, None
    if first and (_is_watched() if progress is None else progress):
        bar = _bar(delay=0 if progress else 0.3)

    def report(record: Record) -> None:
        text = f"f={record.f:.10g}, step={record.step:.1e}, eps={record.eps:.1e}"
        if first:
            logger.info("iteration %d: %s, PDE solves=%d", record.iteration, text, record.pde_solves)
        if bar is not None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(record.iteration - bar.n)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _bar(delay: float) -> Any:
    from tqdm import tqdm

    # The text bar needs no widget extension. Notebooks would paint stderr red.
    stream = sys.stdout if _in_notebook() else sys.stderr
    layout = "I-ADCA: iteration {n} [{elapsed}{postfix}]"
    return tqdm(bar_format=layout, file=stream, leave=False, delay=delay, mininterval=delay, miniters=1)


class CtrlC:
    """Holds back a first Ctrl-C, which would break off inside PETSc or a file write. A second does not wait."""

    def __init__(self, space: Space) -> None:
        self.space, self._pressed, self._heeded = space, False, False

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
        return self.space.any(self._pressed)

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
