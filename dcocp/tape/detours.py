"""Calls that Firedrake cannot tape, turned into equal ones that it can. Each function wraps one of its methods."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

FiredrakeMethod = Callable[..., Any]


def cofunction_in_place(method: FiredrakeMethod) -> FiredrakeMethod:
    """b += c becomes b.assign(assemble(b + c))."""
    operation = getattr(operator, method.__name__.replace("__i", "__"))

    def wrapper(self: fd.Cofunction, other: Any) -> fd.Cofunction:
        if not pyadjoint.annotate_tape():
            return method(self, other)
        return self.assign(fd.assemble(other * self if operation is operator.mul else operation(self, other)))

    return wrapper


def condition(apply: FiredrakeMethod) -> FiredrakeMethod:
    """Beneath its wrapper, which hides it from the tape, bc.apply is an assignment on a subset."""

    def wrapper(self: fd.DirichletBC, r: fd.Function, *args: Any, **kwargs: Any) -> Any:
        plain = pyadjoint.annotate_tape() and isinstance(r, fd.Function) and "annotate" not in kwargs
        return (inspect.unwrap(apply) if plain else apply)(self, r, *args, **kwargs)

    return wrapper


def constant_from_a_list(assign: FiredrakeMethod) -> FiredrakeMethod:
    def wrapper(self: fd.Constant, value: Any, *args: Any, **kwargs: Any) -> Any:
        return assign(self, np.array(value, float) if isinstance(value, list | tuple) else value, *args, **kwargs)

    return wrapper


def interpolator(assemble: FiredrakeMethod) -> FiredrakeMethod:
    def wrapper(self: fd.interpolation.Interpolator, tensor: Any = None, *args: Any, **kwargs: Any) -> Any:
        if not pyadjoint.annotate_tape() or self.rank != 1 or args or any(kwargs.values()):
            return assemble(self, tensor, *args, **kwargs)
        return fd.assemble(self.ufl_interpolate, tensor=tensor)

    return wrapper


def projector(project: FiredrakeMethod) -> FiredrakeMethod:
    def wrapper(self: Any) -> fd.Function:
        if not pyadjoint.annotate_tape():
            return project(self)
        return self.target.project(self.source, bcs=self.bcs, form_compiler_parameters=self.form_compiler_parameters)

    return wrapper


def number_in_ufl(new: FiredrakeMethod, as_function: Callable[[pyadjoint.AdjFloat], fd.Function | None]) -> Any:
    """UFL would make a literal of a computed number, as in y - assemble(y * dx). A Real function keeps the link."""

    def wrapper(cls: type, value: float) -> Any:
        taped = pyadjoint.annotate_tape() and isinstance(value, pyadjoint.AdjFloat)
        function = as_function(value) if taped else None
        return new(cls, value) if function is None else function

    return staticmethod(wrapper)
