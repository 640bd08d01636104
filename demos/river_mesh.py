"""Writes an unstructured mesh of a winding river, in Gmsh's format."""

from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

INLET, BANKS, OUTLET, FACTORIES, WATER = 1, 2, 5, 3, 4


def write(path: Path, n: int) -> None:
    """Mesh 0 < x < 3, |y - 0.2 sin(2 x)| < 0.5, with n cells across. The cells in 0.3 < x < 1.5 are FACTORIES."""
    x, y = (a.ravel() for a in np.meshgrid(np.linspace(0, 3, 3 * n + 1), np.linspace(-0.5, 0.5, n + 1)))
    inside = (x > 0) & (x < 3) & (abs(y) < 0.5)
    x, y = (x, y) + inside * np.random.default_rng(1).uniform(-0.3, 0.3, (2, len(x))) / n
    triangulation = Delaunay(np.c_[x, y])
    triangles, edges = triangulation.simplices, triangulation.convex_hull
    middle = x[edges].mean(axis=1)
    edge_tags = np.select([middle == 0, middle == 3], [INLET, OUTLET], BANKS)
    cell_tags = np.where(abs(x[triangles].mean(axis=1) - 0.9) < 0.6, FACTORIES, WATER)

    with open(path, "w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(x)}\n")
        np.savetxt(file, np.c_[1 : len(x) + 1, x, y + 0.2 * np.sin(2 * x)], "%d %.17g %.17g 0")
        file.write(f"$EndNodes\n$Elements\n{len(edges) + len(triangles)}\n")
        numbers = np.split(np.arange(1, len(edges) + len(triangles) + 1), [len(edges)])
        np.savetxt(file, np.c_[numbers[0], edge_tags, edge_tags, edges + 1], "%d 1 2 %d %d %d %d")
        np.savetxt(file, np.c_[numbers[1], cell_tags, cell_tags, triangles + 1], "%d 2 2 %d %d %d %d %d")
        file.write("$EndElements\n")
