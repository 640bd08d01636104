"""The import rules that docs/development.md lists."""

import ast
import graphlib
import re

import pytest
from helpers import ROOT

ANYONE_MAY_IMPORT = {
    "aliases",
    "direct_solver",
    "elements",
    "errors",
    "interrupts",
    "privates",
    "pulse",
    "table",
    "threads",
    "tolerances",
}
# From the bottom up. A room may import those that it names, and whatever they may import but the private ones.
USES = {
    **dict.fromkeys([*ANYONE_MAY_IMPORT, "dc", "space", "compiler", "elliptic", "constraint"], set()),
    **dict.fromkeys(["penalties", "files", "plot"], {"space"}),
    "tape": {"compiler", "space"},
    "subproblem": {"penalties"},
    "result": {"dc", "tape", "files", "plot"},
    "path": {"result", "plot"},
    "checks": {"subproblem", "tape"},
    "beta": {"subproblem", "result"},
    "constraints": {"constraint", "subproblem", "tape"},
    "checker": {"constraints"},
    "relaxation": {"checker"},
    "choices": {"checker"},
    "state": {"dc", "relaxation"},
    "stages": {"state"},
    "start": {"stages", "choices"},
    "verdict": {"stages", "checks", "result"},
    "solving": {"start", "verdict"},
    "problem": {"solving", "beta", "path"},
}
PRIVATE = {"compiler", "plot"}
MAY_IMPORT = {}
for name, used in USES.items():
    MAY_IMPORT[name] = used.union(*(MAY_IMPORT[other] - PRIVATE for other in used))
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "dcocp").rglob("*.py"))
}


def imported(node):
    """Return the modules that a file imports when it runs, also inside its functions."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        return {name if (name := f"{node.module}.{alias.name}") in FILES else node.module for alias in node.names}
    return set().union(*map(imported, ast.iter_child_nodes(node)))


IMPORTS = {module: imported(ast.parse(path.read_text())) for module, path in FILES.items() if module != "dcocp"}


def room(module):
    return module.partition(".")[2].partition(".")[0]


def importers(pattern):
    """Return the rooms that import a module whose name begins so."""
    return {room(module) for module, names in IMPORTS.items() if any(re.match(pattern, name) for name in names)}


@pytest.mark.parametrize("name", sorted(set(map(room, IMPORTS))))
def test_a_room_imports_only_what_it_may(name):
    allowed = MAY_IMPORT[name] | ANYONE_MAY_IMPORT | {name}
    pairs = [(module, other) for module in IMPORTS if room(module) == name for other in IMPORTS[module]]
    assert not [(module, other) for module, other in pairs if other in FILES and room(other) not in allowed]


def test_imports_run_one_way():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_each_library_has_its_room():
    assert importers(r"pyadjoint|firedrake\.adjoint") == {"tape"}
    assert importers("matplotlib") == {"plot"}
    assert importers("clarabel") == {"choices"}
    assert importers("pyop2") == {"privates"}
    assert [module for module, path in FILES.items() if "op2" in path.read_text().replace('"pyop2"', "")] == [
        "dcocp.privates"
    ]
    assert importers("h5py") == {"files"}


def test_no_other_room_knows_a_particular_penalty():
    assert importers(r"dcocp\.penalties\.(?!base$|profile$|regulariser$|terms$)") == {"penalties"}


def test_no_test_file_is_imported():
    """What they share belongs in helpers.py, or in a module of its own."""
    for path in (ROOT / "tests").glob("*.py"):
        assert not re.search(r"^\s*(from|import) test_", path.read_text(), re.MULTILINE), path
