"""Saved results."""

import dataclasses
import math
import os
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas
import pytest
from firedrake import *
from helpers import ROOT, Plate, distance, example, values
from run_demos import actuators, boundary_control, heat, pollution, two_controls

import dcocp
from dcocp.files import storage
from dcocp.space.nests import leaves, mapped


def fingerprint(u):
    x = SpatialCoordinate(u.function_space().mesh().unique())
    return u.name(), u.ufl_element(), round(float(assemble(inner(u, u) * (1 + x[0] + x[len(x) - 1] ** 2) * dx)), 9)


BUILDS = {
    "one function": lambda folder: example(1, 8),
    "no state": lambda folder: Plate().problem(lambda u: assemble((u - 1) ** 2 * dx)),
    "time steps": lambda folder: heat.build(6),
    "vector and mixed": lambda folder: actuators.build(3),
    "named controls": lambda folder: two_controls.build(6),
    "boundary": lambda folder: boundary_control.build(6),
    "sensors": lambda folder: pollution.build(6, folder),
}


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.quick_cases(2)
def test_a_result_comes_back_whole(name, tmp_path):
    problem = BUILDS[name](tmp_path)
    result = problem.solve()
    result.save(str(tmp_path / "result.h5"))
    spaces = [u.function_space() for u in leaves([result.control, result.state]) if u is not None]
    assert (tmp_path / "result.h5").stat().st_size < storage.most_bytes(spaces, {})
    loaded = dcocp.load(tmp_path / "result.h5")
    for field in dataclasses.fields(result):
        old, new = getattr(result, field.name), getattr(loaded, field.name)
        if field.name == "history":
            pandas.testing.assert_frame_equal(pandas.DataFrame(old), pandas.DataFrame(new), check_exact=True)
        elif field.name in ("control", "state", "_region") and old is not None:
            assert mapped(fingerprint, new) == mapped(fingerprint, old)
        else:
            assert new == old
    assert problem.objective(loaded) == pytest.approx(result.objective, rel=1e-12)
    assert len(loaded.plot().axes) == len(result.plot().axes)
    loaded.save(tmp_path / "result.h5")
    assert dcocp.load(tmp_path / "result.h5").objective == result.objective

    result.export(tmp_path / "result.pvd")
    assert (tmp_path / "result.pvd").read_text().count("<DataSet") == (3 if name == "time steps" else 1)


def extruded_square():
    return ExtrudedMesh(UnitIntervalMesh(3), 3)


NODAL = {
    "equispaced DG1": lambda: FunctionSpace(UnitSquareMesh(3, 3), "DG", 1, variant="equispaced"),
    "vector DG1": lambda: VectorFunctionSpace(UnitSquareMesh(3, 3), "DG", 1, variant="equispaced"),
    "equispaced DQ2": lambda: FunctionSpace(UnitSquareMesh(3, 3, quadrilateral=True), "DQ", 2, variant="equispaced"),
    "Lobatto DG3": lambda: FunctionSpace(UnitIntervalMesh(3), "DG", 3, variant="gll"),
    "DG1": lambda: FunctionSpace(UnitSquareMesh(3, 3), "DG", 1),
    "broken CG1": lambda: FunctionSpace(UnitSquareMesh(3, 3), BrokenElement(FiniteElement("CG", triangle, 1))),
    "DG1 by CG1": lambda: FunctionSpace(
        extruded_square(),
        TensorProductElement(FiniteElement("DG", interval, 1, variant="equispaced"), FiniteElement("CG", interval, 1)),
    ),
    "extruded Q1": lambda: FunctionSpace(extruded_square(), "CG", 1),
    "CR": lambda: FunctionSpace(UnitSquareMesh(3, 3), "CR", 1, variant="point"),
    "KMV": lambda: FunctionSpace(UnitSquareMesh(3, 3), "KMV", 2),
    "Quadrature": lambda: FunctionSpace(
        UnitSquareMesh(3, 3), FiniteElement("Quadrature", triangle, 2, quad_scheme="default")
    ),
    "sphere": lambda: FunctionSpace(UnitIcosahedralSphereMesh(0), "DG", 1, variant="equispaced"),
    "periodic DG1": lambda: FunctionSpace(PeriodicUnitSquareMesh(3, 3), "DG", 1, variant="equispaced"),
    "periodic CG1": lambda: FunctionSpace(PeriodicUnitSquareMesh(3, 3), "CG", 1),
    "points": lambda: FunctionSpace(VertexOnlyMesh(UnitSquareMesh(2, 2), [[0.1, 0.2], [0.5, 0.5], [1, 0]]), "DG", 0),
}


@pytest.mark.parametrize("name", NODAL)
@pytest.mark.quick_cases(2)
def test_a_loaded_control_keeps_every_nodal_value(name, tmp_path):
    U = NODAL[name]()
    rough = Function(U)
    rough.dat.data[:] = np.random.default_rng(0).normal(size=rough.dat.data.shape)
    problem = dcocp.ControlProblem(
        lambda u: assemble(inner(u - rough, u - rough) * dx(degree=2)), U, alpha=1, penalty=dcocp.L1(1), bounds=(-1, 1)
    )
    result = problem.solve(rough, max_iterations=0, checkpoint=tmp_path / "result.h5")
    loaded = dcocp.load(tmp_path / "result.h5")
    assert problem.objective(loaded) == result.objective
    for again in (
        problem.solve(loaded, max_iterations=0),
        problem.solve(checkpoint=tmp_path / "result.h5", max_iterations=0),
    ):
        assert np.array_equal(values(again.control), np.clip(values(rough), -1, 1))


@pytest.mark.parametrize("degree", [0, 1])
def test_a_node_on_a_jump_takes_the_value_in_its_own_cell(degree):
    def stairs(n):
        U = FunctionSpace(UnitSquareMesh(n, n), "DG", 1, variant="equispaced")
        x, z = SpatialCoordinate(U.mesh())
        high = Function(FunctionSpace(U.mesh(), "DG", 0)).interpolate(conditional(x > 0.5, 3, 1))
        return Function(U).interpolate(high * z) if degree else high, U

    (coarse, _), (fine, U) = stairs(2), stairs(4)
    start = dcocp.ControlProblem(lambda u: assemble(u**2 * dx), U, alpha=1).solve(coarse, max_iterations=0).control
    assert values(start) == pytest.approx(values(Function(U).interpolate(fine)), abs=1e-13)


NAMES = ["débit", "a<b> & c", "'single' \"double\"", "$a_$", "in/out\\", "%s {0} &amp;"]


def test_names_stay_text(tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    plate, states = Plate(mesh=UnitSquareMesh(4, 4, name="tôle <1>/a")), [f"y {name}" for name in NAMES]

    def model(u):
        cost, y = plate.model(sum(u.values()))
        return cost, dict.fromkeys(states, y)

    problem = plate.problem(model, dict.fromkeys(NAMES, plate.U))
    problem.solve(checkpoint=tmp_path / "é & <.h5").save(tmp_path / "é & <.h5")
    result = dcocp.load(tmp_path / "é & <.h5")
    assert [u.name() for u in result.control.values()] == list(result.control) == NAMES and list(result.state) == states
    assert problem.objective(result) == pytest.approx(result.objective, rel=1e-12)
    shown = "".join(ElementTree.fromstring(f"<p>{problem._repr_html_()}</p>").itertext())
    assert all(f"{name}: 0.001" in shown for name in NAMES)

    figure = result.plot()
    figure.canvas.draw()
    assert [axes.get_title().removesuffix(" (grey: zero)") for axes in figure.axes[:-1]] == NAMES + states

    result.export(tmp_path / "é & <.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / ElementTree.parse(tmp_path / "é & <.pvd").find(".//DataSet").get("file")))
    reader.Update()
    for name, u in (result.control | result.state).items():
        assert reader.GetOutput().GetPointData().GetArray(name).GetRange()[1] == pytest.approx(values(u).max())


def test_paraview_gets_the_values(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    result = example(1, 8).solve()
    result.export(tmp_path / "result.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    for name in ("control", "state"):
        written = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name))
        assert written.max() == pytest.approx(values(getattr(result, name)).max())


def test_a_whole_mixed_state(tmp_path):
    plate = Plate(4)

    def model(u):
        w = Function(plate.V * plate.U)
        w.sub(0).assign(plate.state(u))
        return plate.cost(w[0])[0], w

    result = plate.problem(model).solve()
    result.save(tmp_path / "result.h5")
    assert fingerprint(dcocp.load(tmp_path / "result.h5").state) == fingerprint(result.state)
    assert len(result.plot().axes) == 4


def test_a_version_1_file_opens_and_resumes(tmp_path):
    """The fixture is Example 1 at n = 4 after three iterations. Every release has to pass this."""
    path = tmp_path / "version_1.h5"
    path.write_bytes((ROOT / "tests/data/version_1.h5").read_bytes())
    problem, old = Plate(4).problem(), dcocp.load(path)
    assert (old.status, old.iterations, old.settings["alpha"]) == ("max_iterations", 3, "0.001")
    assert old.objective == pytest.approx(problem.objective(old.control), rel=1e-12) == old.history.f[3]
    assert (old.verified, old.lower_bound, old.violation, old.multipliers) == (None, -float("inf"), [], [])
    assert norm(old.state) == pytest.approx(norm(Plate(mesh=old.control.function_space().mesh()).state(old.control)))
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged and list(resumed.history.f[:4]) == list(old.history.f)
    assert distance(resumed.control, problem.solve().control) < 1e-7


def test_a_version_1_file_resumes_in_the_middle_of_a_budget(tmp_path):
    """The fixture was written after six iterations and two stages. The figures are from the run that wrote it."""
    plate, path = Plate(4), tmp_path / "run.h5"
    path.write_bytes((ROOT / "tests/data/version_1_budget.h5").read_bytes())
    problem = plate.problem(
        lambda u: plate.model(u * (1 + plate.x[1] / 7)), penalty=dcocp.SupportBudget(0.25), alpha=1e-4
    )
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged and resumed.iterations == 27 and resumed.support == 0.25
    expected = [0.013165705812733831, 0.013310068379849552, 0.01528695758092884]
    assert resumed.history.f[[7, 8, 27]] == pytest.approx(expected, rel=1e-10)


def limited():
    state, total = (lambda u, y: y), (lambda u, y: assemble(u * dx))
    return Plate(4).problem(constraints=[dcocp.Constraint(state, upper=0.01), dcocp.Constraint(total, 1, 1)])


def test_a_version_2_file_opens_and_resumes(tmp_path):
    """The fixture is `limited` after three iterations. Every release has to pass this."""
    path = tmp_path / "version_2.h5"
    path.write_bytes((ROOT / "tests/data/version_2.h5").read_bytes())
    old, whole = dcocp.load(path), (problem := limited()).solve()
    assert (old.status, old.iterations, old.verified) == ("max_iterations", 3, True)
    assert old.lower_bound < whole.objective and old.objective == pytest.approx(problem.objective(old), rel=1e-12)
    assert old.violation == pytest.approx([old.state.dat.data_ro.max() - 0.01, abs(assemble(old.control * dx) - 1)])
    assert norm(old.multipliers[0]) > 0 and old.multipliers[1] < 0
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged and list(resumed.history.f[:4]) == list(old.history.f)
    assert distance(resumed.control, whole.control) < 1e-6


def two_fields():
    plate = Plate(4)
    return plate.problem(
        lambda u: plate.model(u["heat"] + 10 * u["fan"] * plate.x[0]),
        {"heat": plate.U, "fan": plate.V},
        alpha={"heat": 1e-3, "fan": 1e-1},
        constraints=[dcocp.Constraint(lambda u, y: y, upper=0.01)],
    )


@pytest.mark.parametrize(
    "name, objective, solvers",
    [
        ("version_2_fields", 0.017972193096926402, []),
        ("version_3", 0.01806948056179304, ["tao"]),
        ("version_4", 0.01806948056179304, ["tao"]),
    ],
)
def test_a_file_of_two_fields_opens_and_resumes(name, objective, solvers, tmp_path):
    """The fixtures are `two_fields` after three iterations. From version 3 they hold the scales of the fields."""
    path = tmp_path / "run.h5"
    path.write_bytes((ROOT / f"tests/data/{name}.h5").read_bytes())
    problem = two_fields()
    old = dcocp.load(path)
    assert (old.status, old.iterations, old.objective, old.solvers) == ("max_iterations", 3, objective, solvers)
    assert problem.objective(old) == pytest.approx(objective, rel=1e-12)
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged
    assert list(resumed.history.f[:4]) == list(old.history.f)
    assert resumed.objective == pytest.approx(problem.solve().objective, rel=1e-8)


def test_files_that_cannot_be_read(tmp_path):
    good, bad = tmp_path / "good.h5", tmp_path / "bad.h5"
    example(1, 8).solve().save(good)
    whole = good.read_bytes()

    def newer():
        bad.write_bytes(whole)
        with h5py.File(bad, "r+") as file:
            file["dcocp"].attrs["version"] = storage.VERSION + 1

    def firedrakes():
        with CheckpointFile(str(bad), "w") as file:
            file.save_mesh(UnitIntervalMesh(2))

    cases = [
        (lambda n=n: bad.write_bytes(whole[:n]), "truncated or damaged. Copy it again")
        for n in (0, 5, 100, len(whole) // 2, -1)
    ]
    cases += [
        (lambda: bad.write_text("x,y\n1,2\n3,4\n"), "not a dcocp result. Pass a file"),
        (firedrakes, "not a dcocp result"),
        (newer, f"format {storage.VERSION + 1}.*Upgrade dcocp"),
    ]
    for make, message in cases:
        make()
        before = bad.read_bytes()
        with pytest.raises(ValueError, match=f"path .*{message}"):
            dcocp.load(bad)
        with pytest.raises(ValueError, match=f"checkpoint .*{message}"):
            example(1, 8).solve(checkpoint=bad)
        assert bad.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="path .* is not a file"):
        dcocp.load(tmp_path / "absent.h5")
    with pytest.raises(ValueError, match="is a saved result, and would be overwritten"):
        example(1, 8).solve(checkpoint=good)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    result = example(1, 8).solve()
    result.save(tmp_path / "result.h5")
    clash = dataclasses.replace(result, state=Plate(3).target, objective=math.pi)
    with pytest.raises(ValueError, match="two meshes.*a name of its own"):
        clash.save(tmp_path / "result.h5")
    assert os.listdir(tmp_path) == ["result.h5"] and dcocp.load(tmp_path / "result.h5").objective == result.objective
