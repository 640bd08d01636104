"""An application as pyadjoint alone solves it: L-BFGS-B on the positive and negative parts of the control."""

import time
from contextlib import suppress

import numpy as np
from applications import Application
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, continue_annotation, pause_annotation, set_working_tape
from scipy import optimize
from ufl.algorithms.map_integrands import map_integrands


def minimise(application: Application, enough: float, seconds: float) -> float:
    """Return the best f found, as soon as it is at most `enough`, or after so many CPU seconds.

    It has the good tricks: variables scaled to the L2 norm, and a tape on which Firedrake keeps its factors.
    """
    deadline, spaces = time.process_time() + seconds, application.spaces()
    set_working_tape(Tape())
    continue_annotation()
    controls, trials = [Function(U) for U in spaces], [Function(U) for U in spaces]
    reduced = ReducedFunctional(application.run(controls), [Control(u) for u in controls])
    pause_annotation()
    set_working_tape(Tape())

    v, measure = TestFunction(spaces[0]), application.measure  # a time loop's is a form, which holds its step
    lumped = v * measure if isinstance(measure, Measure) else map_integrands(lambda density: density * v, measure)
    weights = np.tile(assemble(lumped).dat.data_ro, len(spaces))
    (nodes,), (lower, upper) = weights.nonzero(), application.bounds
    signs = np.array([1, -1] if lower < 0 else [1])[:, None]
    root, flat, best = np.sqrt(weights[nodes]), np.zeros_like(weights), np.inf
    scale = 1 / (application.alpha or application.beta)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        if best < np.inf and time.process_time() > deadline:
            raise TimeoutError
        parts = x.reshape(len(signs), -1) / root
        flat[nodes] = (signs * parts).sum(0)
        for trial, values in zip(trials, np.split(flat, len(spaces)), strict=True):
            trial.dat.data[:] = values
        f = float(reduced(trials)) + (root**2 * (application.alpha / 2 * parts + application.beta) * parts).sum()
        best = min(best, f)
        if best <= enough:
            raise TimeoutError
        slope = np.concatenate([part.dat.data_ro for part in reduced.derivative()])[nodes] / root
        return scale * f, scale * (signs * slope + root * (application.alpha * parts + application.beta)).ravel()

    box = optimize.Bounds(0, (np.where(signs > 0, upper, -lower) * root).ravel())
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    with suppress(TimeoutError):
        optimize.minimize(objective, np.zeros_like(box.ub), method="L-BFGS-B", jac=True, bounds=box, options=options)
    return best
