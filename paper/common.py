"""What the paper's scripts share: its two examples, the command line, and printing and saving on one rank."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from firedrake import *
from firedrake.petsc import PETSc

import dcocp

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def arguments(description: str, n: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-n", type=int, default=n, help=f"cells along a side (default {n})")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for pictures (default output)")
    options = parser.parse_args()
    for name in ("-n", "--output"):  # PETSc reads the command line too, and would warn of these
        PETSc.Options().delValue(name)
    if options.n < 2:
        parser.error("-n must be at least 2")
    options.output.mkdir(parents=True, exist_ok=True)
    return options


def show(*things: object) -> None:
    if COMM_WORLD.rank == 0:
        print(*things, sep="\n\n", end="\n\n", flush=True)


def save(figure: "Figure", path: Path) -> None:
    from matplotlib import pyplot

    if COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=110)
        print(f"Saved {path}")
    pyplot.close(figure)


def paper_example(number: int, n: int, alpha: float, beta_share: float) -> tuple[dcocp.ControlProblem, Function]:
    """Return the paper's Example 1 or 2 with beta = beta_share * beta_c, and its target."""
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, y = SpatialCoordinate(mesh)
    if number == 1:
        target, source, bound = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6), 0, 20
    else:
        target = Function(V).interpolate(sin(4 * pi * x) * cos(8 * pi * y) * exp(2 * x))
        source, bound = Function(V).interpolate(10 * cos(8 * pi * x) * cos(8 * pi * y)), 40
    problem = dcocp.ControlProblem(dcocp.elliptic(V, target, source=source), U, alpha=alpha, bounds=(-bound, bound))
    return problem.replace(penalty=dcocp.L1MinusL2(beta_share * problem.critical_beta())), target


def table(rows: list[dict[str, object]]) -> str:
    """Lay out rows of already formatted cells under their keys."""
    lines = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
