"""Prints the tables of docs/performance.md. Each case runs in a process of its own, one after the other."""

import argparse
import json
import math
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Found = dict[str, Any]
EQUAL = 1e-6  # L-BFGS-B has dcocp's objective when this share of the decrease is left
PATIENCE, LEAST_SECONDS = 10, 20  # and it is cut off after so many times dcocp's time, but no sooner than this


def run(name: str, n: int, /, ranks: int = 1, **options: Any) -> Found:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, str(Path(__file__).with_name("cases.py")), name, str(n), json.dumps(options)]
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    printed = subprocess.run(command, env=os.environ | as_root, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    line(*columns)
    line(*["---"] * len(columns))


def compare(title: str) -> None:
    head(title, "Case", "Seconds", "Time ratio", "PDE solves", "Peak GB", "Memory ratio", "Difference in f")


def row(label: str, found: Found, base: Found) -> None:
    difference = f"{abs(found['f'] / base['f'] - 1):.0e}" if found.get("f") and found is not base else ""
    times = f"{found['seconds']:.2f}", f"{found['seconds'] / base['seconds']:.3g}"
    line(label, *times, found["solves"] or "", f"{found['GB']:.2f}", f"{found['GB'] / base['GB']:.2f}", difference)


def rivals() -> None:
    compare("Against other ways to solve Example 1")
    for n in (128, 256):
        ours = run("example", n, repeats=5)
        row(f"**dcocp, n = {n}**", ours, ours)
        row("dcocp, verify=False", run("example", n, repeats=5, verify=False), ours)
        row("floor", run("floor", n, repeats=5, solves=ours["solves"]), ours)
        row("dcocp, model with a solver object", run("solver_object", n, repeats=5), ours)
        row("pyadjoint script", run("rival", n, repeats=2, script="pyadjoint_script"), ours)
        row("the same, factor kept", run("rival", n, repeats=2, script="pyadjoint_script", keep_factor=True), ours)
        if n == 128:
            row("dcocp by replay", run("example", n, repeats=2, replay=True), ours)
        if n == 128 and find_spec("cvxpy"):
            row("CVXPY with Clarabel", run("rival", n, script="cvxpy_script"), ours)


def refinement() -> None:
    columns = "Seconds", "In assembly, factorisation and solves", "Peak GB", "PDE solves", "PDE solves at alpha = 2e-4"
    head("Example 1 under refinement", "n", "Controls", *columns)
    for n in (32, 64, 128, 256, 512, 1024):
        found = run("example", n, repeats=3 if n < 1024 else 1)
        harder = run("example", n, alpha=2e-4)["solves"] if n < 1024 else ""
        line(
            n,
            f"{2 * n**2:,}",
            f"{found['seconds']:.2f}",
            f"{found['kernels']:.0%}",
            f"{found['GB']:.2f}",
            found["solves"],
            harder,
        )


def compiled() -> None:
    compare("Compiled against replay")
    for name, n in (("semilinear", 64), ("heat", 32)):
        fast = run("demo", n, repeats=3, name=name)
        row(f"**{name}, n = {n}**", fast, fast)
        row("by replay", run("demo", n, name=name, replay=True), fast)


def applications() -> None:
    columns = "Seconds", "In plain runs", "Building, in plain runs", "PDE solves", "Times its floor", "L-BFGS-B's time"
    head("Applications", "Case", *columns)
    sizes = {"dirichlet": 64, "averages": 32, "heat": 32, "reaction": 48, "waves": 40}
    for name, n in (sizes | {"smooth": 64, "spikes": 64, "singular": 50}).items():
        size = {"enough": 2.64e-4} if name == "waves" else {}
        ours = run("application", n, name=name, size=size)
        floor = run("application_floor", n, name=name, solves=ours["solves"], factorisations=ours["factorisations"])
        enough = size.get("enough", ours["f"] + EQUAL * (ours["first"] - ours["f"]))
        seconds = max(PATIENCE * ours["seconds"], LEAST_SECONDS)
        rival = run("pyadjoint_alone", n, name=name, size=size, enough=enough, seconds=seconds)
        ratio = f"{rival['seconds'] / ours['seconds']:.0f}"
        line(
            f"{name}, n = {n}",
            f"{ours['seconds']:.2f}",
            *(f"{ours[key] / ours['plain']:.1f}" for key in ("seconds", "building")),
            ours["solves"],
            f"{ours['seconds'] / floor['seconds']:.1f}",
            ratio if rival["f"] <= enough else f"over {ratio}",
        )


def time_loops() -> None:
    compare("Longer time loops")
    short = run("application", 32, name="heat", size={"steps": 100})
    row("**heat, 100 steps**", short, short)
    row("1,000 steps", run("application", 32, name="heat", size={"steps": 1000}) | {"f": None}, short)
    head("Larger time loops, for three iterations", "Case", "Seconds", "In plain runs", "PDE solves", "Peak GB")
    for name, n, steps in (("waves", 100, 500), ("reaction", 128, 100)):
        found = run("application", n, name=name, size={"steps": steps}, max_iterations=3)
        times = f"{found['seconds']:.0f}", f"{found['seconds'] / found['plain']:.1f}"
        line(f"{name}, n = {n}, {steps} steps", *times, found["solves"], f"{found['GB']:.2f}")


def levels() -> None:
    sizes = 32, 64, 128, 256
    head("PDE solves under refinement", "Case", *(f"n = {n}" for n in sizes))
    line("smooth", *(run("application", n, name="smooth", size={})["solves"] for n in sizes))
    for constraint in ("", "integral", "state"):
        found = (run("plain_l1", n, alpha=1e-4, bound=30, constraint=constraint, tol=1e-5) for n in sizes)
        line(f"L1 with a limit on the {constraint}" if constraint else "L1", *(each["solves"] for each in found))


def constraints() -> None:
    compare("Constraints, for plain L1 at n = 128 and alpha = 1e-4")
    settings = {"alpha": 1e-4, "bound": 30, "tol": 1e-5}
    free = run("plain_l1", 128, repeats=3, **settings)
    row("**no constraint**", free, free)
    row("integral of u = 2", run("plain_l1", 128, repeats=3, constraint="integral", **settings) | {"f": None}, free)
    limited = run("plain_l1", 128, repeats=2, constraint="state", **settings)
    row("**y <= 0.1**", limited, limited)
    if find_spec("cvxpy"):
        row("CVXPY with Clarabel", run("rival", 128, script="limited_state", alpha=1e-4, bound=30, limit=0.1), limited)


def rol() -> None:
    if not find_spec("pyrol"):
        return
    head("PDE solves until f is within 1e-9, for plain L1 at n = 64", "alpha", "Bounds", "dcocp", "ROL")
    for alpha, bound in ((1e-4, 30), (1e-6, 30), (1e-6, math.inf)):
        settings = {"alpha": alpha, "bound": bound}
        settings["enough"] = run("plain_l1", 64, **settings)["f"] + 1e-9
        theirs = run("rival", 64, script="rol_script", **settings)
        solves = theirs["solves"] if theirs["f"] <= settings["enough"] else f"over {theirs['solves']}"
        line(f"{alpha:g}", bound, run("plain_l1", 64, **settings)["solves"], solves)


def accuracy() -> None:
    compare("Adaptive against tight Fixed accuracy, at n = 128")
    for number in (1, 2):
        # With this eps, Fixed just reaches tol.
        fixed = {1: 1e-15, 2: 1e-14}[number]
        for inner in ("Tao()", "ActiveSet()"):
            adaptive = run("paper", 128, repeats=5, number=number, method=f"dict(inner={inner})")
            row(f"**Example {number}, {inner}**", adaptive, adaptive)
            for label, options in (("Fixed", ""), ("Fixed, no extrapolation", "extrapolation=None")):
                method = f"dict(inner={inner}, accuracy=Fixed({fixed}), {options})"
                row(label, run("paper", 128, repeats=5, number=number, method=method), adaptive)


def choices() -> None:
    compare("Other choices, for Example 1 at n = 256 and alpha = 2e-4")
    default = run("example", 256, repeats=3, alpha=2e-4)
    row("**defaults**", default, default)
    rules = [f"extrapolation={rule}" for rule in ("None", "Nesterov()", "HeavyBall()", "Boost()")]
    for option in [*rules, "inner=ActiveSet()", *(f"inner=Tao('{kind}')" for kind in ("tron", "bncg", "blmvm"))]:
        row(f"`{option}`", run("example", 256, repeats=3, alpha=2e-4, method=f"dict({option})"), default)
    cold = run("example", 512, repeats=2)
    row("**n = 512, alpha = 1e-3**", cold, cold)
    row("started from n = 128", run("coarse_start", 512, repeats=2), cold)


def three_dimensions() -> None:
    head("3D with GAMG", "Controls", "Ranks", "Seconds", "Time ratio", "PDE solves", "Peak GB", "Memory ratio", "f")
    small = run("demo", 26, repeats=2, name="cube")
    for n, ranks in ((26, 1), (56, 1), (56, 2)):
        found = small if n == 26 else run("demo", n, ranks, name="cube")
        ratios = [f"{found[key] / small[key]:.1f}" for key in ("seconds", "GB")]
        line(
            f"{6 * n**3:,}",
            ranks,
            f"{found['seconds']:.1f}",
            ratios[0],
            found["solves"],
            f"{found['GB']:.2f}",
            ratios[1],
            f"{found['f']:.12g}",
        )


if __name__ == "__main__":
    every = rivals, rol, refinement, compiled, applications, time_loops, constraints, levels, accuracy, choices
    tables = {table.__name__: table for table in (*every, three_dimensions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    chosen = parser.parse_args().tables or list(tables)
    if unknown := set(chosen) - set(tables):
        parser.error(f"there is no table called {min(unknown)}")
    for name in chosen:
        tables[name]()
