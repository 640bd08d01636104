"""F by replay of the tape: for any model."""

from typing import Any

import numpy as np
import pyadjoint

from dcocp.models import blocks
from dcocp.models.recording import Recording
from dcocp.space import Array
from dcocp.space.values import with_values


class Replay:
    """Evaluates a recording with pyadjoint. Arrays hold each control's nodal values; derivatives are dual."""

    point: Any = None  # kept for the Model
    factorisations = 0  # they happen inside Firedrake, unseen

    def __init__(self, recording: Recording) -> None:
        self.recording, self.solves = recording, 0
        self._sweep = sum(map(blocks.is_solve, recording.blocks))
        self._tape = pyadjoint.Tape(list(recording.blocks))
        controls = [pyadjoint.Control(variable.output) for variable in recording.controls]
        for control, variable in zip(controls, recording.controls, strict=True):
            control.block_variable = variable
        cost = pyadjoint.AdjFloat(0.0)
        cost.block_variable = recording.cost
        self._rf = pyadjoint.ReducedFunctional(cost, controls, tape=self._tape)

    def reset(self) -> None:
        """Replay keeps nothing from one evaluation to the next."""

    def forward(self, controls: list[Array]) -> float:
        self.solves += self._sweep
        with pyadjoint.set_working_tape(self._tape):
            return self.recording.scale * float(self._rf(self._functions(controls)))

    def adjoint(self) -> list[Array]:
        self.solves += self._sweep
        return self._arrays(self._rf.derivative())

    def hessian(self, directions: list[Array]) -> list[Array]:
        self.solves += 2 * self._sweep
        try:
            return self._arrays(self._rf.hessian(self._functions(directions)))
        except (AttributeError, TypeError, ValueError, AssertionError) as error:
            # Several of Firedrake's blocks have a gradient but break on second derivatives.
            raise NotImplementedError("The tape has no Hessian.") from error

    def state(self) -> Any:
        return self.recording.read_state()

    def _functions(self, arrays: list[Array]) -> list[Any]:
        return list(
            map(with_values, [variable.output.function_space() for variable in self.recording.controls], arrays)
        )

    def _arrays(self, duals: list[Any]) -> list[Array]:
        return [self.recording.scale * np.ravel(dual.dat.data_ro) for dual in duals]
