"""Runs a copy of a demo at a small size, alone in an empty folder. Usage: run_demos.py FOLDER NAME"""

import contextlib
import json
import logging
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD

import dcocp

DEMOS = Path(__file__).parent.parent / "demos"
SIZE = 8
SIZES = {
    "cube": 4,
    "actuators": 4,
    "blowing": 4,
    "sphere": 2,
    "heat": 6,
    "bang_off_bang": 24,
    "convection_diffusion": 6,
    "heat_sink": 6,
    "waveform": 5,
    "fixed_actuators": 6,
    "conductivity": 4,
}
# Round-off picks one of this problem's many minima: at once from the demo's start, which is exactly at its limit, and
# later by breaking its symmetry. These iterations are free of both.
EARLY = {"heat_sink": {"initial": 0.35, "tol": 1e-6, "max_iterations": 4}}


@contextlib.contextmanager
def _command_line(*arguments):
    before, sys.argv = sys.argv, list(map(str, arguments))
    try:
        yield
    finally:
        sys.argv = before
        logging.getLogger("dcocp").setLevel(logging.NOTSET)


class Demo:
    """A demo as a source of problems for other tests."""

    def __init__(self, name):
        self.script = DEMOS / f"{name}.py"

    def variables(self, n, folder="output"):
        """Run the demo up to its line ``result = ...``."""
        source, variables = self.script.read_text().partition("\nresult = ")[0], {}
        with _command_line(self.script, "-n", n, "--output", folder):
            exec(compile(source, self.script, "exec"), variables)
        return variables

    def build(self, n, folder="output"):
        return self.variables(n, folder)["problem"]


actuators, bang_off_bang, boundary_control = map(Demo, ["actuators", "bang_off_bang", "boundary_control"])
heat, pollution, two_controls = map(Demo, ["heat", "pollution", "two_controls"])


def run(name, folder):
    """Return the demo's global variables. The paper's scripts share a module, so they run where they are."""
    script, folder = DEMOS / f"{name}.py", Path(folder) / name
    if COMM_WORLD.rank == 0:
        folder.mkdir(parents=True)
        shutil.copy(script, folder)
    COMM_WORLD.barrier()
    with contextlib.chdir(folder), _command_line(script, "-n", SIZES.get(name, SIZE), "--output", "pictures"):
        return runpy.run_path(str(script) if script.is_symlink() else script.name, run_name="__main__")


def _results(thing):
    if isinstance(thing, dict | list | tuple | dcocp.path.Path):
        return [found for part in (thing.values() if isinstance(thing, dict) else thing) for found in _results(part)]
    return [thing] if isinstance(thing, dcocp.Result) else []


def numbers(name, folder):
    """Run a demo, check that its solves converged, and return the figures that it found."""
    variables = run(name, folder)
    results = _results([variables.get(key) for key in ("result", "results", "path", "sweep")])
    assert all(result.converged for result in results)
    found = [result.objective for result in results] + [*variables.get("sizes_in_l2", [])]
    if name in EARLY:
        found = [*variables["problem"].solve(**EARLY[name]).history.f]
    if "result" in variables and "figure" in variables:  # each rank has the whole picture
        panel = variables["figure"].axes[0]
        drawn = [np.size(each.get_array()) for each in panel.collections[:1]] + [len(panel.patches)]
        assert len(set(COMM_WORLD.allgather(size := sum(drawn + [len(line.get_xdata()) for line in panel.lines])))) == 1
        found.append(size)
    found += [float(row["E_2"]) for rows in variables.get("tables", {}).values() for row in rows]
    return found + [error for pair in variables.get("errors_by_size", []) for error in pair]


if __name__ == "__main__":
    found = numbers(sys.argv[2], sys.argv[1])
    if COMM_WORLD.rank == 0:
        print("\n" + json.dumps(found))
