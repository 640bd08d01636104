"""Runs demos at a small size in one process. Usage: run_demos.py FOLDER NAME..."""

import json
import runpy
import sys
from pathlib import Path

from firedrake import COMM_WORLD

DEMOS = Path(__file__).parent.parent / "demos"
SIZES = {"cube": 5, "actuators": 4, "heat": 8, "bang_off_bang": 24, "convection_diffusion": 6, "paper_tables": 16}
SIZES |= {"heat_sink": 6, "waveform": 6}


def run(name, folder):
    """Return the demo's global variables."""
    arguments, sys.argv = sys.argv, [name, "-n", str(SIZES.get(name, 12)), "--output", str(folder)]
    try:
        return runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
    finally:
        sys.argv = arguments


def numbers(variables):
    """Return the figures that a demo found, and check that its solves converged."""
    results = [*variables.get("results", {}).values(), *variables.get("path", []), *variables.get("sweep", {}).values()]
    results += [variables["result"]] if "result" in variables else []
    assert all(result.converged for result in results)
    found = [result.objective for result in results] + [*variables.get("sizes_in_l2", [])]
    found += [float(row["E_2"]) for rows in variables.get("tables", {}).values() for row in rows]
    return found + [error for pair in variables.get("measured", []) for error in pair]


if __name__ == "__main__":
    found = {name: numbers(run(name, sys.argv[1])) for name in sys.argv[2:]}
    if COMM_WORLD.rank == 0:
        print("\n" + json.dumps(found))
