"""Prints the tables of docs/performance.md. Each case runs in a process of its own, one after the other."""

import argparse
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Found = dict[str, Any]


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
    difference = f"{abs(found['f'] / base['f'] - 1):.0e}" if "f" in found and found is not base else ""
    times = f"{found['seconds']:.2f}", f"{found['seconds'] / base['seconds']:.3g}"
    line(label, *times, found["solves"] or "", f"{found['GB']:.2f}", f"{found['GB'] / base['GB']:.2f}", difference)


def rivals() -> None:
    compare("Against other ways to solve Example 1")
    for n in (128, 256):
        ours = run("example", n, repeats=5)
        row(f"**dcocp, n = {n}**", ours, ours)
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
    tables = {table.__name__: table for table in (rivals, refinement, compiled, accuracy, choices, three_dimensions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    chosen = parser.parse_args().tables or list(tables)
    if unknown := set(chosen) - set(tables):
        parser.error(f"there is no table called {min(unknown)}")
    for name in chosen:
        tables[name]()
