"""Prints the tables of docs/performance.md, as that page holds them. Each one's time goes to standard error."""

import argparse
import json
import math
import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

Found = dict[str, Any]
ENVIRONMENT = os.environ | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}  # before MPI's own
EQUAL = 1e-6  # the race with L-BFGS-B ends when this share of the decrease is left
PATIENCE, LEAST_SECONDS = 8, 8  # it is cut off after so many times dcocp's time, but no sooner than this
APPLICATIONS = [  # name, n and steps
    ("dirichlet", 64, None),
    ("averages", 32, None),
    ("smooth", 64, None),
    ("spikes", 64, None),
    ("singular", 50, None),
    ("double_pipe", 24, None),
    ("heat", 32, 300),
    ("reaction", 48, 100),
    ("waves", 40, 250),
]
ENOUGH = {"waves": 2.64e-4, "double_pipe": 41.0572}  # an inversion and a design are stopped at this f
LIMITED = {"alpha": 1e-4, "bound": 30}
PEERS = [("PIQP", "piqp", "piqp"), ("Ipopt", "ipopt", "casadi")]  # name, method of LimitedState, and package
LIMITS = [  # name, n and steps
    ("budget", 64, None),
    ("cube", 20, None),
    ("heat", 32, 50),
    ("small_alpha", 32, 50),
    ("fixed_heaters", 32, 50),
    ("multigrid", 32, None),
]
KINDS = [(name, 32, 32) for name in ("convection", "half_seen", "edge_flux", "cubic", "groups", "tv_in_time")]
KINDS += [("face_flux", 32, None), ("elasticity", 12, None)]
GROWTH = [("heat", 32, 50), ("heat", 64, 50), ("heat", 32, 500), ("multigrid", 26, None), ("multigrid", 56, None)]
CONSTRAINTS = {"": "no constraint", "integral": "integral of u = 2", "state": "y <= 0.1"}


def run(case: str, n: int, /, **options: Any) -> Found:
    from cases import measure  # late, so that --help need not wait for Firedrake

    return measure(case, n, **options)


def run_alone(case: str, n: int, /, ranks: int = 1, **options: Any) -> Found:
    """Run in a new process, whose peak memory is then the case's."""
    return script("cases.py", case, n, json.dumps(options), ranks=ranks)


def script(name: str, *arguments: object, ranks: int = 1, **environment: str) -> Found:
    launcher = ["mpiexec", "-n", str(ranks), *["--oversubscribe"] * (ranks > os.cpu_count())] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name(name)), *map(str, arguments)]
    printed = subprocess.run(command, env=ENVIRONMENT | environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads([row for row in printed.stdout.splitlines() if row.startswith("{")][-1])


def line(*cells: object) -> None:
    print("| " + " | ".join(map(shown, cells)) + " |", flush=True)


def shown(cell: object) -> str:
    """Times vary too much for more than two digits."""
    if isinstance(cell, float):
        return f"{cell:,.0f}" if cell >= 9.95 else f"{cell:#.2g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell or "")


def head(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    line(*columns)
    line(*["---"] * len(columns))


def compare(title: str) -> None:
    head(title, "Case", "Seconds", "Time ratio", "PDE solves", "f")


def row(label: str, found: Found, base: Found) -> None:
    f = f"{found['f']:.10f}" if "f" in found else ""
    label = f"**{label}**" if found is base else label
    line(label, found["seconds"], found["seconds"] / base["seconds"], found["solves"], f)


def rivals() -> None:
    compare("Against other ways")
    for n in (128, 256):
        ours = run("example", n, repeats=3)
        row(f"dcocp, n = {n}", ours, ours)
        row("`verify=False`", run("example", n, repeats=3, verify=False), ours)
        row("floor", run("example_floor", n, repeats=3, solves=ours["solves"]), ours)
        if n == 128:
            row("dcocp by replay", run("example", n, replay=True), ours)
            row("pyadjoint script", run("rival", n, script="pyadjoint_script"), ours)
        row("pyadjoint script, factor kept", run("rival", n, script="pyadjoint_script", keep_factor=True), ours)


def rol() -> None:
    if not find_spec("pyrol"):
        return
    head("Against ROL", "alpha", "Bounds", "dcocp's PDE solves", "ROL's")
    for alpha, bound in ((1e-4, 30), (1e-6, 30), (1e-6, math.inf)):
        settings = {"alpha": alpha, "bound": bound}
        settings["enough"] = run("plain_l1", 64, **settings)["f"] + 1e-9
        theirs = run("rival", 64, script="rol_script", **settings)
        solves = theirs["solves"] if theirs["f"] <= settings["enough"] else f"over {theirs['solves']:,}"
        ours = run("plain_l1", 64, **settings)["solves"]
        line(f"{alpha:.0e}".replace("e-0", "e-"), f"±{bound}" if bound < math.inf else "none", ours, solves)


def applications() -> None:
    columns = "In plain runs", "Of those, building", "Verifying", "PDE solves", "Iterating, over its floor"
    head("Applications", "Case", "Seconds", *columns, "L-BFGS-B's time ratio")
    for name, n, steps in APPLICATIONS:
        case, repeats = {"name": name, "steps": steps}, 1 if steps else 2
        plain = run("plain_run", n, repeats=repeats, **case)["seconds"]
        ours = run("application", n, repeats=repeats, enough=ENOUGH.get(name, -math.inf), **case)
        seconds, work = ours["seconds"], {key: ours[key] for key in ("solves", "factorisations")}
        floor = run("application_floor", n, lumped=name == "waves", **work)["seconds"] if steps else math.nan
        enough = ENOUGH.get(name, ours["f"] + EQUAL * (ours["first"] - ours["f"]))
        iterating = ours["trace"][-1][1]
        equal = seconds - iterating + next((time for f, time in ours["trace"] if f <= enough), iterating)
        rival = run("pyadjoint_alone", n, enough=enough, seconds=max(PATIENCE * equal, LEAST_SECONDS), **case)
        line(
            label(name, n, steps),
            seconds,
            *(part / plain for part in (seconds, ours["building"], seconds - ours["building"] - iterating)),
            ours["solves"],
            iterating / floor if steps else "",
            ("" if rival["f"] <= enough else "over ") + shown(rival["seconds"] / equal),
        )


def label(name: str, n: int, steps: int | None) -> str:
    return f"`{name}`, n = {n}" + (f", {steps:,} steps" if steps else "")


def time_loops() -> None:
    head("Time loops", "Case", "Seconds", "Of those, building", "PDE solves", "Peak GB")
    whole, begun = {}, {"enough": math.inf, "verify": False}
    cases = (
        ("heat", 32, 100, whole),
        ("heat", 32, 1000, whole),
        ("waves", 100, 500, begun),
        ("reaction", 128, 100, begun),
    )
    for name, n, steps, options in cases:
        found = run_alone("application", n, name=name, steps=steps, **options)
        assert found["compiled"]
        case = label(name, n, steps) + (": one iteration, not verified" if options else "")
        line(case, *(found[key] for key in ("seconds", "building", "solves", "GB")))


def constraints() -> None:
    compare("Constraints")
    free, integral, state = (run("plain_l1", 128, repeats=2, constraint=kind, **LIMITED) for kind in CONSTRAINTS)
    row(CONSTRAINTS[""], free, free)
    row(CONSTRAINTS["integral"], integral, free)
    row(CONSTRAINTS["state"], state, free)


def peers() -> None:
    head("Against interior point codes", "Case", "Seconds", "Time ratio", "Newton steps", "f")

    def report(name: str, found: Found, ours: Found) -> None:
        line(name, found["seconds"], found["seconds"] / ours["seconds"], found["steps"], f"{found['f']:.10f}")

    for n in (128, 256):
        ours = run("plain_l1", n, repeats=2, constraint="state", **LIMITED)
        report(f"**dcocp, n = {n}**", ours, ours)
        for name, solver, package in PEERS:
            if find_spec(package):
                report(name, run("peer", n, solver=solver, limit=0.1, **LIMITED), ours)


def limits() -> None:
    _with_and_without("With and without a limit on the state", LIMITS)


def kinds() -> None:
    _with_and_without("Other kinds, all at once", KINDS)


def _with_and_without(title: str, cases: list[tuple[str, int, int | None]]) -> None:
    unit = run("limited", 32, repeats=3, name="heat", steps=50, constrained=False)["seconds"]
    columns = "Units without", "Units with", "Time ratio", "PDE solves without", "PDE solves with"
    head(f"{title}; a unit is {shown(unit)} s", "Case", *columns)
    for name, n, steps in cases:
        free = run("limited", n, name=name, steps=steps, constrained=False)
        held = run("limited", n, name=name, steps=steps)
        figures = held["seconds"] / unit, held["seconds"] / free["seconds"], held["solves"]
        units, ratio, solves = ("over " * held["cut off"] + shown(figure) for figure in figures)
        line(label(name, n, steps), free["seconds"] / unit, units, ratio, free["solves"], solves)


def growth() -> None:
    columns = "Seconds", "Over the free solve", "Sweeps", "Peak GB", "Of those, the limit's"
    head("All at once, as the size grows", "Case", *columns)
    for name, n, steps in GROWTH:
        free, held = (run_alone("limited", n, name=name, steps=steps, constrained=each) for each in (False, True))
        assert not held["cut off"]
        sweeps = held["solves"] // (2 * (steps or 1))
        ratio = held["seconds"] / free["seconds"]
        line(label(name, n, steps), held["seconds"], ratio, sweeps, held["GB"], held["GB"] - free["GB"])
    two = run_alone("limited", n, name=name, ranks=2)
    case = f"The same on 2 ranks: {held['seconds'] / two['seconds']:.2f} times faster"
    line(case, two["seconds"], "", two["solves"] // 2, two["GB"], "")


def small() -> None:
    head("Small problems with a constraint", "Case", "Seconds", "PDE solves", "f")

    def report(name: str, found: Found) -> None:
        line(name, found["seconds"], found["solves"], f"{found['f']:.9g}")

    for name, n in (("barely_feasible", 4), ("energy", 6), ("turbines", 12)):
        report(label(name, n, None), run("limited", n, name=name))
    report("`turbines` by SLSQP with finite differences", run("slsqp", 12))


def memory() -> None:
    """The second size has ten times the unknowns of the first."""
    columns = "Peak GB", "Of those, the problem's", "Without the limit", "The PDE's factorisation alone"
    head("Memory with a limit on the state", "Case", "Controls", *columns)
    for n in (128, 405):
        held = run_alone("plain_l1", n, constraint="state", **LIMITED)
        free = run_alone("plain_l1", n, **LIMITED)
        floor = run_alone("example_floor", n, solves=1)
        line(f"n = {n}", 2 * n**2, held["GB"], *(found["GB"] - found["idle GB"] for found in (held, free, floor)))


def structure() -> None:
    compare("Groups and total variation")
    for case, n, over in (("two plates", 128, "components"), ("heat", 32, "time")):
        plain = run("grouped", n, over=over, plain=True)
        row(f"{case}, `L1`", plain, plain)
        row(f'`Group(L1, "{over}")`', run("grouped", n, over=over, plain=False), plain)
    ours = run("variation", 128)
    row("`TV`", ours, ours)
    if find_spec("cvxpy"):
        row("CVXPY with Clarabel", run("rival", 128, script="total_variation", alpha=1e-5, beta=1e-4, bound=30), ours)


def levels() -> None:
    sizes = 32, 64, 128, 256
    head("PDE solves under refinement", "Case", *(f"n = {n}" for n in sizes))
    line("`smooth`", *(run("application", n, name="smooth")["solves"] for n in sizes))
    for kind, words in CONSTRAINTS.items():
        found = [run("plain_l1", n, constraint=kind, **LIMITED) for n in sizes]
        line(f"L1, {words}", *(each["solves"] for each in found))
        if kind == "state":
            line("its Newton steps", *(each["steps"] for each in found))
    line("`TV`", *(run("variation", n)["solves"] for n in sizes))


def choices() -> None:
    compare("Other choices")
    default = run("example", 128, repeats=3, alpha=2e-4)
    row("defaults", default, default)
    rules = [f"extrapolation={rule}" for rule in ("None", "Nesterov()", "HeavyBall()", "Boost()")]
    solvers = [f"inner={solver}" for solver in ("ActiveSet()", 'Tao("tron")', 'Tao("bncg")', 'Tao("blmvm")')]
    for method in ("accuracy=Fixed(1e-15)", *rules, *solvers):
        row(f"`{method}`", run("example", 128, repeats=3, alpha=2e-4, method=method), default)


def large() -> None:
    head("Large problems", "Case", "Controls", "Seconds", "PDE solves", "Peak GB")
    keys = "seconds", "solves", "GB"
    for n in (256, 512, 1024):
        line(f"2D, n = {n}", 2 * n**2, *map(run_alone("example", n).get, keys))
    cubes = {n: run_alone("cube", n) for n in (26, 56)}
    for n, found in cubes.items():
        line(f"3D, n = {n}", 6 * n**3, *map(found.get, keys))
    two = run_alone("cube", 56, ranks=2)
    speed_up = cubes[56]["seconds"] / two["seconds"]
    line(f"3D, n = 56, 2 ranks: {speed_up:.2f} times faster", 6 * 56**3, *map(two.get, keys))


def ranks() -> None:
    head("Arrays on each rank", "Solve", "MB on 1 rank", "Most MB on one of 4", "Share")
    with TemporaryDirectory() as folder:
        for case, n in (("checkpointed", 256), ("resumed", 256), ("TV", 96), ("relaxed", 96)):
            one, four = (script("ranks.py", case, n, folder, ranks=count)["MB"] for count in (1, 4))
            line(f"{case}, n = {n}", one, four, f"{four / one:.0%}")


def messages() -> None:
    """Open MPI counts the collectives, and PETSc the rest. The difference of two runs leaves out the building."""
    columns = "PDE solves", "Collectives", "Of those, dcocp's", "Their kB", "Halo messages", "Their kB"
    head("Messages from a rank in one iteration", "Case", *columns)
    for n in (26, 56):
        first, last = (sent(n, iterations) for iterations in (1, 4))
        solves, *counts = ((b - a) / 3 for a, b in zip(first, last, strict=True))
        line(f"3D, n = {n}", solves, *counts)


def sent(n: int, iterations: int) -> list[float]:
    with TemporaryDirectory() as folder:
        settings = {"enable": "2", "enable_output": "3", "filename": f"{folder}/log"}
        environment = {f"OMPI_MCA_pml_monitoring_{name}": value for name, value in settings.items()}
        found = script("ranks.py", "iterations", n, iterations, ranks=2, **environment)
        log = Path(folder, "log.0.prof").read_text()
    assert found["iterations"] == iterations

    def traffic(start: str) -> tuple[int, float]:
        size, count = re.findall(start + r"\t(\d+) bytes\t(\d+) msgs", log)[0]
        return int(count), int(size) / 1e3

    collectives = traffic("\nC\t0\t1")[0]
    own, kilobytes = traffic("MPI_COMM_WORLD\t.*\n.*\n.*\nA2A\t0")
    return [found["solves"], collectives, own, kilobytes, found["messages"] / 2, found["kB"] / 2]


def again() -> None:
    columns = "Steps", "Seconds a step", "Time ratio", "PDE solves a step", "GB in the first half", "In the second"
    head("Solving again", "Case", *columns)
    replaced = script("feedback.py", 1000)
    rebuilt = script("feedback.py", 200, "rebuild")
    for name, steps, found in (("**`replace`**", 1000, replaced), ("a new problem", 200, rebuilt)):
        memory = (f"{found[key]:.3f}" for key in ("first GB", "second GB"))
        line(name, steps, found["seconds"], found["seconds"] / replaced["seconds"], found["solves"], *memory)


if __name__ == "__main__":
    every = [rivals, rol, applications, time_loops]
    every += [constraints, peers, limits, kinds, growth, small, memory]
    every += [structure, levels, choices, again]
    every += [large, ranks, messages]
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    chosen = parser.parse_args().tables or list(tables)
    if unknown := set(chosen) - set(tables):
        parser.error(f"there is no table called {min(unknown)}")
    for name in chosen:
        began = sum(os.times()[:4])
        tables[name]()
        print(f"{name} took {sum(os.times()[:4]) - began:.0f} CPU seconds", file=sys.stderr)
