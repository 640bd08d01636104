"""Watching a run: the progress bar and the log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dcocp import pulse
from dcocp.dc.history import Record
from dcocp.result import Result
from dcocp.space import Space

logger = logging.getLogger("dcocp")
BAR_DELAY = 0.3  # seconds; a quicker solve shows no bar unless one is asked for


class ProgressBar:
    """Shows the latest iteration, and counts the pieces of work since."""

    def __init__(self, space: Space, bar: Any) -> None:
        self._first = space.comm.rank == 0
        self._bar = bar
        self._facts: list[str] = []
        self._work = ""
        self._count = 0

    def iteration(self, record: Record) -> None:
        text = f"f={record.f:.10g}, step={record.step:.1e}, eps={record.eps:.1e}"
        if self._first:
            logger.info("iteration %d: %s, PDE solves=%d", record.iteration, text, record.pde_solves)
        if self._bar is not None:
            self._facts = [text]
            self._count = 0
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(record.iteration - self._bar.n)

    def beat(self, work: str) -> None:
        if self._bar is not None:
            self._work, self._count = work, self._count + 1 if work == self._work else 1
            self._bar.set_postfix_str(", ".join([*self._facts, f"{work} {self._count}"]), refresh=False)
            self._bar.update(0)


@contextmanager
def progress(space: Space, wanted: bool | None, title: str = "I-ADCA: iteration {n}") -> Iterator[ProgressBar]:
    """Show a bar while the block runs, on the first rank only."""
    bar = None
    if space.comm.rank == 0 and (_is_watched() if wanted is None else wanted):
        bar = _bar(title, delay=0 if wanted else BAR_DELAY)
    try:
        shown = ProgressBar(space, bar)
        with pulse.heard_by(shown.beat):
            yield shown
    finally:
        if bar is not None:
            bar.close()


def log_ending(space: Space, result: Result) -> None:
    if space.comm.rank == 0:
        logger.log(logging.INFO if result.converged else logging.WARNING, "%s: %s", result.status, result.message)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _bar(title: str, delay: float) -> Any:
    from tqdm import tqdm

    # The text bar needs no widget extension. Notebooks would paint stderr red.
    stream = sys.stdout if _in_notebook() else sys.stderr
    layout = title + " [{elapsed}{postfix}]"
    return tqdm(bar_format=layout, file=stream, leave=False, delay=delay, mininterval=delay, miniters=0)
