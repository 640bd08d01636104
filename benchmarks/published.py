"""Prints a table of dcocp's values and times beside recorded values and Ipopt's, for published_problems.py."""

import argparse
import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from time import process_time
from typing import TYPE_CHECKING

from table import ENVIRONMENT, Found, line, shown

if TYPE_CHECKING:
    from published_problems import Posed

CHECKOUT = Path(__file__).resolve().parents[1]
WARMING_ITERATIONS = 20  # enough for a small solve to need every kernel
WARMING_SECONDS = 20
GRACE = 600  # wall-clock seconds for compiling, building and verifying, before a row's process is ended
PATIENCE = 4  # wall-clock seconds for each CPU second of the limit, since the machine may be busy


# One row, in a process of its own


@contextmanager
def cut_off_after(seconds: float) -> Iterator[None]:
    """Press Ctrl-C after so much CPU time. A solve then ends with its best control, in every release."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def warm(posed: "Posed") -> None:
    problem = posed.problem()
    start = posed.starts(problem)[0]
    with cut_off_after(WARMING_SECONDS):
        problem.solve(start, max_iterations=WARMING_ITERATIONS, progress=False)


def by_dcocp(posed: "Posed", limit: float) -> list[Found]:
    """Return what each start gives. They share the limit equally."""
    began = process_time()
    problem = posed.problem()
    building = process_time() - began
    starts = posed.starts(problem)
    found = []
    for start in starts:
        began = process_time()
        with cut_off_after(limit / len(starts)):
            result = problem.solve(start, progress=False)
        seconds = process_time() - began
        status = "cut off" if result.status == "interrupted" else result.status
        if result.converged and not result.verified:
            status = "not verified"
        work = {"work": result.pde_solves, "seconds": seconds, "building": building}
        found.append({"f": result.objective, "status": status} | work)
    return found


def together(found: list[Found]) -> Found:
    """Join a row's starts: the worst value, and the sum of the work."""
    sums = {key: sum(each[key] for each in found) for key in ("work", "seconds")}
    faults = [each["status"] for each in found if each["status"] != "converged"]
    status = faults[0] if faults else "converged"
    if faults and len(found) > 1:
        status += f" ({len(found) - len(faults)} of {len(found)} converged)"
    return found[0] | sums | {"f": max(each["f"] for each in found), "status": status}


def measure(name: str, solver: str, limit: float) -> Found:
    from published_problems import ROWS

    logging.getLogger("dcocp").setLevel(logging.ERROR)  # the table has the status
    row = ROWS[name]
    if solver == "ipopt":
        from published_ipopt import by_ipopt

        return together(by_ipopt(row, limit))
    warm(row.pose(row.small))
    return together(by_dcocp(row.pose(row.size), limit))


# The table


def run(name: str, solver: str, limit: float, checkout: Path = CHECKOUT) -> Found:
    """Measure a row with the dcocp of this checkout. A crash or a hang costs only that row."""
    command = [sys.executable, __file__, name, "--only", solver, "--limit", str(limit)]
    paths = [str(checkout), *filter(None, [ENVIRONMENT.get("PYTHONPATH")])]
    environment = ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(paths)}
    try:
        ended = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, timeout=GRACE + PATIENCE * limit
        )
    except subprocess.TimeoutExpired:
        return {"status": "no answer"}
    if ended.returncode:
        return {"status": "crashed"}
    return json.loads([row for row in ended.stdout.splitlines() if row.startswith("{")][-1])


def value(found: Found) -> str:
    return f"{found['f']:.9g}" if "f" in found else ""


def timing(found: Found) -> str:
    """Return the seconds, and the status unless it is a success."""
    status = "" if found["status"] == "converged" else found["status"]
    return ", ".join(filter(None, [shown(found.get("seconds")), status]))


def ratio(theirs: Found, ours: Found) -> str:
    """Only a solve that has converged has a time. One that was cut off would have taken longer."""
    if ours["status"] != "converged":
        return ""
    if theirs["status"] == "converged":
        return shown(theirs["seconds"] / ours["seconds"])
    if theirs["status"] == "cut off":
        return "over " + shown(theirs["seconds"] / ours["seconds"])
    return ""


def print_table(names: list[str], limit: float, with_ipopt: bool, beside: Path | None) -> None:
    from published_problems import ROWS

    columns = ["Row", "Recorded", "dcocp's f", "Status", "PDE solves", "Seconds", "Building"]
    if beside:
        columns += ["The other's f", "Its PDE solves", "Its seconds", "Time ratio"]
    if with_ipopt:
        columns += ["Ipopt's f", "Its iterations", "Its seconds"]
    line(*columns)
    line(*["---"] * len(columns))
    for name in names:
        ours = run(name, "dcocp", limit)
        cells = [f"`{name}`", f"{ROWS[name].recorded:.10g}", value(ours)]
        cells += map(ours.get, ("status", "work", "seconds", "building"))
        if beside:
            theirs = run(name, "dcocp", limit, beside)
            cells += [value(theirs), theirs.get("work"), timing(theirs), ratio(theirs, ours)]
        if with_ipopt:
            rival = run(name, "ipopt", limit) if ROWS[name].is_continuous else None
            cells += [value(rival), rival.get("work"), timing(rival)] if rival else [""] * 3
        line(*cells)


def main(words: list[str]) -> None:
    from published_problems import ROWS  # late, since `table` must see the environment before MPI does

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; all by default")
    parser.add_argument("--limit", type=float, default=120, help="CPU seconds for a row's solve; 120 by default")
    parser.add_argument("--beside", type=Path, metavar="PATH", help="another checkout of dcocp, to time as well")
    parser.add_argument("--no-ipopt", action="store_true", help="leave Ipopt out, even if it is installed")
    parser.add_argument("--only", choices=["dcocp", "ipopt"], help="run this solver alone and here, and print JSON")
    arguments = parser.parse_args(words)
    names = arguments.rows or list(ROWS)
    if unknown := set(names) - set(ROWS):
        parser.error(f"there is no row called {min(unknown)}")
    if not 0 < arguments.limit < float("inf"):
        parser.error("--limit must be a positive number of seconds")
    if arguments.beside and not (arguments.beside / "dcocp" / "__init__.py").is_file():
        parser.error(f"{arguments.beside} is no checkout of dcocp")
    has_ipopt = find_spec("casadi") is not None
    if not (has_ipopt or arguments.no_ipopt or arguments.only == "dcocp"):
        print("Ipopt is skipped. It comes with CasADi: ./run -m pip install casadi", file=sys.stderr)
    if not arguments.only:
        print_table(names, arguments.limit, has_ipopt and not arguments.no_ipopt, arguments.beside)
    elif has_ipopt or arguments.only == "dcocp":
        for name in names:
            print(json.dumps({"row": name} | measure(name, arguments.only, arguments.limit)), flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    del sys.argv[1:]  # PETSc would take them for its own
    main(words)
