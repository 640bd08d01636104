"""A name means one thing: no class, alias or tolerance is defined twice."""

import ast
from collections import defaultdict

from helpers import ROOT

PACKAGE = ROOT / "dcocp"
FILES = sorted(PACKAGE.rglob("*.py"))


def definitions(path):
    """Yield the classes of a file, and the names that it assigns at its top level."""
    tree = ast.parse(path.read_text())
    yield from (node.name for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            stored = [part for part in ast.walk(node) if isinstance(getattr(part, "ctx", None), ast.Store)]
            yield from (part.id for part in stored if isinstance(part, ast.Name))


def repeated(is_chosen):
    places = defaultdict(list)
    for path in FILES:
        for name in definitions(path):
            places[name.lstrip("_")].append(str(path.relative_to(PACKAGE)))
    return {name: found for name, found in places.items() if len(found) > 1 and len(name) > 1 and is_chosen(name)}


def test_no_class_or_alias_stands_twice():
    assert not repeated(lambda name: name[0].isupper() and not name.isupper())


def test_no_constant_stands_twice():
    """One that means the same belongs in tolerances.py, and one that does not needs another name."""
    assert not repeated(str.isupper)
