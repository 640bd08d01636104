"""A Function's entries as a flat array in which each counts once, as they do in PETSc's vectors.

Every rank has a copy of a Real function, but only the first holds its entries. The nodes that a restricted space
fixes come last in a Function, and are no entries.
"""

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, FunctionSpace, Mask


def is_real(V: FunctionSpace) -> bool:
    return bool(V.ufl_element().family() == "Real") and not is_mixed(V)


def is_mixed(V: FunctionSpace) -> bool:
    return type(V.ufl_element()) is fd.MixedElement


def count(V: FunctionSpace) -> int:
    """Return the number of this rank's entries, in a space that is not mixed."""
    nodes = V.comm.rank == 0 if is_real(V) else V.node_set.size - V.node_set.constrained_size
    return int(V.block_size * nodes)


def split_entries(V: FunctionSpace, values: Array | Mask) -> list[Array]:
    """Return the entries of each part of a space, which has one part unless it is mixed."""
    return np.split(np.ravel(values), np.cumsum([count(W) for W in V])[:-1])


def entries_of(u: fd.Function) -> Array:
    """Return a copy of this rank's entries."""
    parts = zip(u.function_space(), u.dat, strict=True)
    return np.concatenate([np.ravel(part.data_ro)[: count(V)] for V, part in parts])


def has_fixed_values(u: fd.Function) -> bool:
    """Say whether a function is not zero at the nodes that its restricted space fixes."""
    parts = [(V, part) for V, part in zip(u.function_space(), u.dat, strict=True) if V.boundary_set]
    return any(V.comm.allreduce(int(np.ravel(part.data_ro)[count(V) :].any())) for V, part in parts)


def with_values(V: FunctionSpace, values: Array | Mask, name: str | None = None) -> fd.Function:
    """Return a new Function with these entries on this rank."""
    function = fd.Function(V, name=name)
    for W, part, own in zip(V, function.dat, split_entries(V, values), strict=True):
        if is_real(W):
            part.data_wo.reshape(-1)[:] = W.comm.bcast(own)
        else:
            part.data_wo.reshape(-1)[: count(W)] = own
    return function


def sharing_values(V: FunctionSpace, values: Array, name: str) -> fd.Function:
    """Return a new Function that holds this very array, or a copy if it needs more room, as for a halo."""
    # All ranks alike, even one with no halo: a copy is collective.
    if is_mixed(V) or is_real(V) or V.boundary_set or V.comm.size > 1:
        return with_values(V, values, name)
    return fd.Function(V, val=values, name=name)
