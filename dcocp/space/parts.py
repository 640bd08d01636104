"""The fields of the user's `space`, which are a dict's entries and a mixed space's parts, and a setting for each."""

import math
from collections.abc import Hashable
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from dcocp.aliases import FunctionSpace, Nest
from dcocp.errors import instance
from dcocp.space.entries import is_mixed, is_real
from dcocp.space.nests import leaves

FieldPath: TypeAlias = tuple[str | int, ...]  # a field's key in the dict, then its place in the mixed space


def kind(V: FunctionSpace) -> Hashable:
    """Return what the time steps of one control have in common."""
    return is_mixed(V), *((W.value_shape, is_real(W)) for W in V)


def fields_of(space: Nest[FunctionSpace]) -> dict[FieldPath, Nest[FunctionSpace]]:
    """Return each field's space, or its list of spaces."""
    if isinstance(space, dict) and not (space and all(isinstance(key, str) for key in space)):
        raise ValueError("space is a dict that is empty or has keys that are not strings. Name each control.")
    found: dict[FieldPath, Nest[FunctionSpace]] = {}
    for path, own in {(key,): own for key, own in space.items()}.items() if isinstance(space, dict) else [((), space)]:
        in_time = isinstance(own, list | tuple)
        steps = list(own) if in_time else [own]
        for V in steps:
            instance("space", V, fd.functionspaceimpl.WithGeometry, "a FunctionSpace, or a list or dict of them")
        if not steps:
            raise ValueError("space is an empty list. Pass one FunctionSpace for each time step.")
        if len(set(map(kind, steps))) > 1:
            raise ValueError("space lists spaces of different shapes or kinds. For several controls pass a dict.")
        if not is_mixed(steps[0]):
            found[path] = own
            continue
        parts = {id(V): [W.collapse() for W in V] for V in {id(V): V for V in steps}.values()}
        for i in range(len(steps[0])):
            found[(*path, i)] = [parts[id(V)][i] for V in steps] if in_time else parts[id(own)][i]
    return found


def field_name(path: FieldPath) -> str | None:
    """Return the name in pictures and summaries, or None for the only field."""
    words = ["control"] * (not path or isinstance(path[0], int)) + list(map(str, path))
    return " ".join(words) if path else None


def subscripted(name: str, path: FieldPath) -> str:
    return name + "".join(f"[{key!r}]" for key in path)


def settings(name: str, setting: Any, space: Nest[FunctionSpace], *default: Any) -> list[Any]:
    """Return a setting for each field. A dict sets them by key, and may leave some out if there is a default."""
    if isinstance(space, dict):
        given = _by_key(name, setting, list(space), default) if isinstance(setting, dict) else [setting] * len(space)
        pairs = zip(space, given, strict=True)
        return [part for key, own in pairs for part in settings(f"{name}[{key!r}]", own, space[key], *default)]
    W = leaves(space)[0]
    if not is_mixed(W):
        if isinstance(setting, dict):
            raise TypeError(f"{name} is a dict, but there is one control. Pass the value itself.")
        return [setting]
    if isinstance(setting, dict):
        names = [V.name for V in W]
        by_place = {names.index(key) if names.count(key) == 1 else key: own for key, own in setting.items()}
        return _by_key(name, by_place, list(range(len(W))), default)
    in_time = isinstance(space, list | tuple)
    if name.startswith("bounds") and _is_list(setting):  # the pair is no list of steps or parts
        return list(zip(*(_shares(name, side, W, in_time) for side in setting), strict=True))
    return _shares(name, setting, W, in_time)


def _by_key(name: str, setting: dict[Any, Any], keys: list[Any], default: tuple[Any, ...]) -> list[Any]:
    wrong = [key for key in setting if key not in keys] + [key for key in keys if key not in setting and not default]
    if wrong:
        raise ValueError(f"{name} has a missing or unknown key, {wrong[0]!r}. The controls are {keys}.")
    return [setting.get(key, *default) for key in keys]


def _is_list(data: Any) -> bool:
    return isinstance(data, list | tuple | np.ndarray) and getattr(data, "ndim", 1) > 0 and len(data) > 0


def _shares(name: str, data: Any, W: FunctionSpace, in_time: bool) -> list[Any]:
    """Return each part's share of data for a whole mixed space."""
    if _is_list(data) and in_time:
        return list(zip(*(_shares(name, step, W, False) for step in data), strict=True))
    if _is_list(data):
        if len(data) != len(W):
            raise ValueError(f"{name} has {len(data)} entries. Pass one, or one for each of {len(W)} parts.")
        return list(data)
    if not isinstance(data, Expr) or data.ufl_shape != W.value_shape:
        return [data] * len(W)
    if isinstance(data, fd.Function) and is_mixed(data.function_space()) and len(data.subfunctions) == len(W):
        return list(data.subfunctions)
    firsts = np.cumsum([0, *(V.value_size for V in W)])
    return [reshaped(data, int(first), V.value_shape) for V, first in zip(W, firsts, strict=False)]


def reshaped(vector: Expr, first: int, shape: tuple[int, ...]) -> Expr:
    """Return the tensor that is made of a vector's components, from the `first` on."""
    if not shape:
        return vector[first]
    return fd.as_tensor([reshaped(vector, first + i * math.prod(shape[1:]), shape[1:]) for i in range(shape[0])])


def spaces_of(controls: list[fd.Function], given: list[Any]) -> Nest[FunctionSpace]:
    """Nest the spaces of a tape's controls: as time steps, unless they differ in kind or the settings name them."""
    first = controls[0].function_space()
    keys = {key for setting in given if isinstance(setting, dict) for key in setting}
    of_parts = is_mixed(first) and keys <= {*range(len(first)), *(W.name for W in first)}
    named = any(isinstance(setting, dict) for setting in given) and not of_parts
    if not named and len({kind(u.function_space()) for u in controls}) == 1:
        return [u.function_space() for u in controls] if len(controls) > 1 else first
    spaces = {u.name(): u.function_space() for u in controls}
    if len(spaces) < len(controls):
        raise ValueError("rf has two controls of one name. Give each Function its own, with name=.")
    return spaces
