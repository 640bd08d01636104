"""Signs of life from long work, for a progress bar that the working code need not know of."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def beat(work: str) -> None:
    """Say that one more piece of this kind of work has begun. This is not collective."""
    if listener := _listener.get():
        listener(work)


@contextmanager
def heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
