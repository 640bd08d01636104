"""Controls and states come as a Function, a list of time steps, or a dict of either."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd

from dcocp.aliases import Nest


def leaves(nest: Nest[Any]) -> list[Any]:
    """Flatten a thing, a list of things, or a dict of either."""
    if isinstance(nest, dict | list | tuple):
        return [leaf for part in (nest.values() if isinstance(nest, dict) else nest) for leaf in leaves(part)]
    return [nest]


def mapped(function: Callable[[Any], Any], nest: Nest[Any]) -> Any:
    """Apply a function to each leaf, keeping the lists and dicts."""
    if isinstance(nest, dict):
        return {key: mapped(function, part) for key, part in nest.items()}
    return [mapped(function, part) for part in nest] if isinstance(nest, list | tuple) else function(nest)


def nested(like: Nest[Any], flat: Sequence[Any]) -> Any:
    """Undo `leaves`."""
    remaining = iter(flat)
    return mapped(lambda _: next(remaining), like)


def named_steps(control: Nest[fd.Function], state: Nest[fd.Function]) -> list[tuple[str, list[fd.Function]]]:
    """Return each field of the controls and states, with a name of its own, as a list of time steps."""
    found: dict[str, list[fd.Function]] = {}
    for role, nest in (("control", control), ("state", {} if state is None else state)):
        for name, part in nest.items() if isinstance(nest, dict) else [(role, nest)]:
            steps = leaves(part)
            name = f"{role} {name}" if str(name) in found else str(name)
            if steps and len(steps[0].function_space()) > 1:
                found |= {f"{name} {i}": [u.sub(i) for u in steps] for i in range(len(steps[0].function_space()))}
            elif steps:
                found[name] = steps
    return list(found.items())
