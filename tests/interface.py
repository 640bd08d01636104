"""dcocp's public interface as plain data. `./run tests/interface.py NAME` saves that of a release."""

import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np
from firedrake import FunctionSpace, UnitIntervalMesh

import dcocp

FOLDER = Path(__file__).parent / "data/released"
OF_A_PENALTY = ["weight", "h", "subgradient", "value"]  # its other members are for dcocp's own rooms
INTERNAL = {"formats", "max_rows", "of", "at_start"}  # of tables and records
# For the arguments that have no default.
EXAMPLES = {
    "beta": 1.0,
    "theta": 0.5,
    "p": 0.5,
    "share": 0.5,
    "values": [0, 1],
    "eps": 0.1,
    "smoothing": 0.1,
    "over": "time",
    "penalty": dcocp.L1(1),
}
SPECIAL = {
    "Concave": {"p": np.tanh, "slope": lambda t: np.cosh(t) ** -2},
    "Constraint": {"upper": 1},
    "DCProblem": {"sigma_g": 1},
    "SupportBudget": {"share": 0.5},
}


def default(value):
    if value is inspect.Parameter.empty:
        return None
    return repr(value) if isinstance(value, str | int | float | tuple | None) else type(value).__name__


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name != "self"]


def returned():
    """Return one of each kind of object that the user gets back."""
    mesh = UnitIntervalMesh(4)
    model = dcocp.elliptic(FunctionSpace(mesh, "CG", 1), 1)
    problem = dcocp.ControlProblem(model, FunctionSpace(mesh, "DG", 0), alpha=1e-2, penalty=dcocp.L1(1e-3))
    records = []
    result = problem.solve(callback=lambda record, _: records.append(record))
    path = problem.path([1e-3])
    program = dcocp.DCProblem(
        f=lambda u: u @ u, subgradient=lambda w, eps: 0 * w, minimiser=lambda v, eps, start: v / 2, sigma_g=2
    )
    return {
        "ControlProblem": problem,
        "Result": result,
        "History": result.history,
        "Record": records[0],
        "Path": path,
        "PathTable": path.table,
        "Certificate": problem.certify(result),
        "Check": problem.check(),
        "KKTResidual": problem.kkt_residual(result),
        "DCResult": dcocp.iadca(program, np.ones(1)),
    }


def members(thing):
    inherited = {name for kind in (dict, tuple) if isinstance(thing, kind) for name in dir(kind)}
    columns = list(thing) if isinstance(thing, dict) else []
    return [name for name in dir(thing) if name[0] != "_" and name not in inherited | INTERNAL] + columns


def kept_arguments(kind):
    """Return an object of a class of settings, and those of its arguments that it has as attributes."""
    parameters = inspect.signature(kind).parameters.values()
    required = {p.name: EXAMPLES.get(p.name, abs) for p in parameters if p.default is p.empty}
    thing = kind(**required | SPECIAL.get(kind.__name__, {}))
    return thing, [p.name for p in parameters if hasattr(thing, p.name)]


def flags(script):
    source = script.read_text()
    if "arguments(__doc__" in source:
        source += (script.resolve().parent / "common.py").read_text()
    return [[flag, "FLAG", "None"] for flag in re.findall(r'add_argument\(\s*"(-[-\w]+)"', source)]


def interface():
    """Return each public name, with its arguments or with None if it is not called."""
    found, objects = {}, {name: (thing, members(thing)) for name, thing in returned().items()}
    for name in dcocp.__all__:
        thing = getattr(dcocp, name)
        found[name] = None if name == "Result" else signature(thing)
        if name == "Penalty":
            objects[name] = dcocp.L1(1), OF_A_PENALTY
        elif inspect.isclass(thing) and name not in objects:
            objects[name] = kept_arguments(thing)
    for name, (thing, own) in objects.items():
        for member in own:
            value = getattr(thing, member)
            found[f"{name}.{member}"] = signature(value) if inspect.ismethod(value) else None
    root = Path(dcocp.__file__).parent.parent
    for script in sorted([*root.glob("demos/*.py"), *root.glob("paper/*.py")]):
        if script.name != "common.py" and flags(script):
            found[str(script.relative_to(root))] = flags(script)
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(arguments)}" for name, arguments in interface().items()]
    (FOLDER / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
