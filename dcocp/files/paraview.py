"""Export for ParaView."""

import re
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

import firedrake as fd
from numpy.typing import ArrayLike

from dcocp.aliases import Array, Mesh, Nest
from dcocp.files.ranks import on_first_rank
from dcocp.space.entries import is_real
from dcocp.space.nests import named_steps
from dcocp.space.times import step_edges
from dcocp.space.values import discontinuous, evaluable

# Firedrake pastes names into its XML as they are, and encodes that as ASCII.
UNSAFE = re.compile(r'[^ -~]|[<>&"]')


def write(path: Path, control: Nest[fd.Function], state: Nest[fd.Function], times: ArrayLike | None) -> None:
    """Write one .pvd file for each mesh. Lists become time steps, aligned at their ends."""
    if path.suffix != ".pvd":
        raise ValueError(f"path is {str(path)!r}. ParaView needs a name that ends in .pvd.")
    if find_spec("vtkmodules") is None:
        raise ImportError("Export to ParaView needs the vtk package. Run: pip install vtk")
    named = named_steps(control, state)
    edges = None if times is None else step_edges(times, [len(steps) for _, steps in named])
    by_mesh: dict[Mesh, dict[str, list[fd.Function]]] = {}
    for name, steps in named:
        by_mesh.setdefault(steps[0].function_space().mesh(), {})[UNSAFE.sub(_reference, name)] = steps
    for i, (mesh, fields) in enumerate(by_mesh.items()):
        _write_steps(path.with_stem(f"{path.stem}_{i}") if i else path, mesh, fields, edges)


def _reference(character: re.Match[str]) -> str:
    """Return the XML for a character. Most control characters have none, and become spaces."""
    return f"&#{ord(character[0])};" if character[0] >= " " or character[0] in "\t\n\r" else " "


def _write_steps(path: Path, mesh: Mesh, fields: dict[str, list[fd.Function]], edges: Array | None) -> None:
    # The .pvd file lists the data files, which take their names from its own.
    plain = path.with_name(UNSAFE.sub(lambda character: quote(character[0]), path.name))
    file = fd.VTKFile(str(plain), comm=mesh.comm)
    length = max(map(len, fields.values()))
    for step in range(length):
        now = (_arrays(name, steps[max(step - length, -len(steps))]) for name, steps in fields.items())
        file.write(*(u for arrays in now for u in arrays), time=step if edges is None else float(edges[step - length]))
    on_first_rank(mesh.comm, lambda: plain.replace(path))


def _arrays(name: str, u: fd.Function) -> list[fd.Function]:
    """Return what is written for a Function. Each number of a Real one becomes a constant field."""
    V = u.function_space()
    if not is_real(V):
        u = evaluable(u)
        return [fd.Function(u.function_space(), val=u.dat, name=name)]
    P = discontinuous(V.mesh(), ())
    numbers = enumerate(u.dat.data_ro)
    return [fd.Function(P, name=f"{name} {i}" if V.value_shape else name).assign(x) for i, x in numbers]
