"""Export for ParaView."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd

from dcocp.space.nests import series
from dcocp.space.values import evaluable


def write(path: Path, control: Any, state: Any) -> None:
    """Write one .pvd file for each mesh. Lists become time steps, aligned at their ends."""
    if path.suffix != ".pvd":
        raise ValueError(f"path is {str(path)!r}. ParaView needs a name that ends in .pvd.")
    if find_spec("vtkmodules") is None:
        raise ImportError("Export to ParaView needs the vtk package. Run: pip install vtk")
    by_mesh: dict[Any, dict[str, list[Any]]] = {}
    for name, steps in series(control, state):
        by_mesh.setdefault(steps[0].function_space().mesh(), {})[name] = steps
    for i, (mesh, fields) in enumerate(by_mesh.items()):
        file = fd.VTKFile(str(path.with_stem(f"{path.stem}_{i}") if i else path), comm=mesh.comm)
        length = max(map(len, fields.values()))
        for step in range(length):
            now = {name: evaluable(steps[max(step - length, -len(steps))]) for name, steps in fields.items()}
            file.write(*(fd.Function(u.function_space(), val=u.dat, name=name) for name, u in now.items()), time=step)
