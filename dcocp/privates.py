"""The one way to the private names of Firedrake and pyadjoint, so that a renamed one is loud."""

import inspect
import warnings
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

TESTED = {"firedrake": "2026.10", "pyadjoint-ad": "2026.10"}


class UnsupportedFiredrake(RuntimeError):
    """Firedrake or pyadjoint lacks something that dcocp relies on."""


def private(owner: object, name: str) -> Any:
    """Return an attribute that is no part of its owner's public interface."""
    try:
        return getattr(owner, name)
    except AttributeError:
        raise _lacking(owner, name) from None


def has_private(owner: object, name: str, setter: Callable[..., Any]) -> bool:
    """Say whether an owner has an attribute that `setter` gives to only some. A renamed one must not pass for none."""
    if name not in inspect.unwrap(setter).__code__.co_names:
        raise _lacking(owner, name)
    return name in vars(owner)


def _lacking(owner: object, name: str) -> UnsupportedFiredrake:
    return UnsupportedFiredrake(
        f"dcocp needs {getattr(owner, '__name__', type(owner).__name__)}.{name}, which this Firedrake "
        f"({version('firedrake')}) lacks. Use Firedrake {TESTED['firedrake']}, or upgrade dcocp."
    )


def set_private(owner: object, **values: object) -> None:
    """Overwrite private attributes. Creating one would have no effect, so they must exist."""
    for name, value in values.items():
        private(owner, name)
        setattr(owner, name, value)


def warn_if_untested() -> None:
    for package, tested in TESTED.items():
        if (found := version(package)).split(".")[:2] != tested.split("."):
            warnings.warn(
                f"dcocp is tested with {package} {tested}, not {found}. Keep verify=True, and run check().",
                stacklevel=3,
            )
