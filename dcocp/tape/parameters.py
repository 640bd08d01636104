"""The data that a model gets as keywords, and that can change after it has been taped: checked and copied."""

import numbers
from collections.abc import Collection
from typing import Any, Self

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dcocp.aliases import FunctionSpace, Mesh, Nest
from dcocp.compiler.algebra import copied, standalone
from dcocp.compiler.structure import space_key
from dcocp.errors import instance, kind_of
from dcocp.space.entries import entries_of, is_real, with_values
from dcocp.space.nests import leaves, mapped, nested
from dcocp.space.values import shaped

DISTURBANCE = 0.02, 0.05  # a range, relative to each value: more could leave the values that the model can bear
WAVES = [(1.7, 2.9, 4.1), (23.0, -37.0, 31.0)]  # across the mesh; saved files hold moments, so this is their format


class Parameters:
    """Private copies of the values, which never change.

    Attributes
    ----------
    flat : list of Function
        All of them, in order.
    names : list of str
        The parameter to which each of those belongs.
    """

    def __init__(self, values: dict[str, Nest[fd.Function]]) -> None:
        self.values = values
        self.flat: list[fd.Function] = leaves(values)
        self.names = [name for name, value in values.items() for _ in leaves(value)]

    @classmethod
    def of(cls, given: object, mesh: Mesh) -> Self:
        """Check and copy the user's argument. Numbers become Real functions on the mesh."""
        values: dict[str, Nest[fd.Function]] = {}
        for name, value in _as_dict(given).items():
            instance("A name in parameters", name, str, "the name of the model's keyword argument")
            if _is_list(value):
                values[name] = [_first(f"{_label(name)}[{i}]", name, part, mesh) for i, part in enumerate(value)]
            else:
                values[name] = _first(_label(name), name, value, mesh)
        return cls(values)

    def __bool__(self) -> bool:
        return bool(self.values)

    def replaced(self, given: object) -> "Parameters":
        """Check and copy the user's changes."""
        values = dict(self.values)
        for name, value in _as_dict(given).items():
            if name not in values:
                known = f"It has {', '.join(map(repr, values))}." if values else "It has none."
                raise ValueError(
                    f"{_label(name)} is not a parameter of this problem. {known} To add one, build a ControlProblem "
                    "from a model function, with parameters={name: value}."
                )
            values[name] = _next(_label(name), values[name], value)
        return Parameters(values)

    def arguments(self) -> dict[str, Nest[fd.Function]]:
        """Return copies for one run of the model, which may overwrite them."""
        return dict(mapped(lambda p: copied(p, p.function_space(), p.name()), self.values))

    def disturbed(self, names: Collection[str], sign: int) -> "Parameters":
        """Return these parameters, with all values of some raised or lowered a little, each by its own share."""

        def one(seed: int, p: fd.Function) -> fd.Function:
            values = entries_of(p)
            shares = sign * np.random.default_rng([seed, p.comm.rank]).uniform(*DISTURBANCE, len(values))
            is_zero = not p.comm.allreduce(bool(values.any()), MPI.LOR)
            return with_values(p.function_space(), shares if is_zero else (1 + shares) * values, p.name())

        pairs = enumerate(zip(self.names, self.flat, strict=True))
        return Parameters(nested(self.values, [one(i, p) if name in names else p for i, (name, p) in pairs]))

    def moments(self) -> dict[str, list[list[float]]]:
        """Return a few numbers for each Function p that no partition changes, by which a checkpoint knows it.

        They are the integrals of p cos(k . x) for the wave vectors k, and last the size of those sums' terms.
        """
        weights: dict[FunctionSpace, list[np.ndarray]] = {}

        def one(p: fd.Function) -> list[float]:
            V = p.function_space()
            if V not in weights:
                weights[V] = _waves(V)
            values = entries_of(p)
            own = [*(wave @ values for wave in weights[V]), sum(abs(wave) @ abs(values) for wave in weights[V])]
            return list(p.comm.allreduce(np.array(own)).tolist())

        parts = {name: [part for p in leaves(value) for part in p.subfunctions] for name, value in self.values.items()}
        return {name: list(map(one, own)) for name, own in parts.items()}


NO_PARAMETERS = Parameters({})


def _waves(V: FunctionSpace) -> list[np.ndarray]:
    """Return this rank's entries of the integral of each basis function against some waves."""
    mesh = V.mesh()
    if is_real(V):
        return [np.cos(wave[0] * np.arange(len(entries_of(fd.Function(V))))) for wave in WAVES]
    extent = mesh.comm.allreduce(abs(mesh.coordinates.dat.data_ro).max(initial=0), MPI.MAX) or 1.0
    x = fd.SpatialCoordinate(mesh)
    v = fd.TestFunction(V)
    found = []
    for wave in WAVES:
        phase = fd.dot(fd.Constant(np.array(wave[: len(x)]) / extent), x)
        terms = [v[index] * fd.cos(phase + i) for i, index in enumerate(np.ndindex(V.value_shape))]
        if V.ufl_element().family() == "HDiv Trace":
            form = sum(terms) * fd.ds + fd.avg(sum(terms)) * fd.dS
        else:
            form = sum(terms) * fd.dx
        found.append(entries_of(fd.assemble(form)))
    return found


def _as_dict(given: object) -> dict[str, Any]:
    return {} if given is None else instance("parameters", given, dict, 'a dict, such as {"start": y0}')


def _label(name: str) -> str:
    return f"parameters[{name!r}]"


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | fd.Constant) or (isinstance(value, np.ndarray) and value.ndim == 0)


def _first(label: str, name: str, value: Any, mesh: Mesh) -> fd.Function:
    if _is_number(value):
        V = shaped(fd.FunctionSpace(mesh, "R", 0), getattr(value, "ufl_shape", ()))
    else:
        cure = "a Function, a number, or a list of them. For an expression, pass Function(V).interpolate(...)"
        V = instance(label, value, fd.Function, cure).function_space()
    return _next(label, fd.Function(standalone(V), name=name), value)


def _next(label: str, old: fd.Function | list[fd.Function], value: Any) -> Any:
    """Return a copy of the value, which must be like the old one."""
    if isinstance(old, list):
        if not _is_list(value) or len(value) != len(old):
            found = f"a list of {len(value)}" if _is_list(value) else kind_of(value)
            raise ValueError(f"{label} is {found}. Pass a list of {len(old)}, as when the problem was built.")
        return [_next(f"{label}[{i}]", *pair) for i, pair in enumerate(zip(old, value, strict=True))]

    V = old.function_space()
    if is_real(V) and _is_number(value):
        _require_shape(label, getattr(value, "ufl_shape", ()), V)
        new = fd.Function(V, name=old.name())
        new.dat.data_wo[...] = value.dat.data_ro if isinstance(value, fd.Constant) else float(value)
    else:
        cure = "a number" if is_real(V) and not V.value_shape else "a Function in its space V"
        other = "" if is_real(V) else ", such as Function(V).interpolate(...)"
        W = instance(label, value, fd.Function, cure + other).function_space()
        _require_shape(label, W.value_shape, V)
        if is_real(V) and not is_real(W):
            raise ValueError(
                f"{label} is a field, but the problem was built with a number there. Pass a number, or build the "
                "problem with a Function in the field's space."
            )
        if space_key(W) != space_key(V):
            here = "on another mesh" if W.ufl_element() == V.ufl_element() else f"in {W.ufl_element()}"
            raise ValueError(
                f"{label} lives {here}, but the problem was built with it in {V.ufl_element()}. "
                "Interpolate it into that space first: Function(V).interpolate(value)."
            )
        new = copied(value, V, old.name())
    if V.comm.allreduce(not np.isfinite(entries_of(new)).all(), MPI.LOR):
        raise ValueError(f"{label} holds NaN or infinity. Replace those values.")
    return new


def _require_shape(label: str, shape: tuple[int, ...], V: FunctionSpace) -> None:
    if shape != V.value_shape:
        raise ValueError(f"{label} has shape {shape}. Pass shape {V.value_shape}, as when the problem was built.")
