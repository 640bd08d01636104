"""Watching a run: the progress bar and the log."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dcocp.dc.history import Record
from dcocp.result import Result
from dcocp.space import Space

logger = logging.getLogger("dcocp")
BAR_DELAY = 0.3  # seconds; a quicker solve shows no bar unless one is asked for


@contextmanager
def progress(space: Space, wanted: bool | None) -> Iterator[Callable[[Record], None]]:
    """Yield a function that logs an iteration and shows it in a bar, on the first rank only."""
    first, bar = space.comm.rank == 0, None
    if first and (_is_watched() if wanted is None else wanted):
        bar = _bar(delay=0 if wanted else BAR_DELAY)

    def show(record: Record) -> None:
        text = f"f={record.f:.10g}, step={record.step:.1e}, eps={record.eps:.1e}"
        if first:
            logger.info("iteration %d: %s, PDE solves=%d", record.iteration, text, record.pde_solves)
        if bar is not None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(record.iteration - bar.n)

    try:
        yield show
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


def _bar(delay: float) -> Any:
    from tqdm import tqdm

    # The text bar needs no widget extension. Notebooks would paint stderr red.
    stream = sys.stdout if _in_notebook() else sys.stderr
    layout = "I-ADCA: iteration {n} [{elapsed}{postfix}]"
    return tqdm(bar_format=layout, file=stream, leave=False, delay=delay, mininterval=delay, miniters=1)
