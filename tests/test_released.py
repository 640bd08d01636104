"""Every call that a release took must still be taken, and mean the same. Names and optional arguments may be added."""

import json

import pytest
from interface import FOLDER, interface

RELEASES = ["c3a9db0", "93b9017", "e111c70"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# What may take the place of each kind of argument.
WIDER = {"POSITIONAL_ONLY": "POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY": "POSITIONAL_OR_KEYWORD"}


@pytest.fixture(scope="module")
def today():
    return interface()


def breaks(old, new):
    """Yield the ways in which a call with the old arguments fails with the new ones, or changes its meaning."""
    places = {name: i for i, (name, _, _) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name not in places:
            yield f"{name} is gone"
            continue
        _, new_kind, new_default = new[places[name]]
        if new_kind not in (kind, WIDER.get(kind)):
            yield f"{name} is now {new_kind}"
        if kind in POSITIONAL and places[name] != i:
            yield f"{name} has moved"
        if default not in (None, new_default):
            yield f"{name} was {default} by default, and is {new_default}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_interface_still_stands(today, release):
    released = json.loads((FOLDER / f"{release}.json").read_text())
    assert not [name for name in released if name not in today]
    assert not [name for name in released if (released[name] is None) != (today[name] is None)]
    assert not [f"{name}: {fault}" for name, old in released.items() for fault in breaks(old or [], today[name] or [])]


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not list(breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]))
    for new in [a], [b, a], [a, [*b[:2], "2"]], [a, ["b", "KEYWORD_ONLY", "1"]], [a, b, ["c", "KEYWORD_ONLY", None]]:
        assert list(breaks([a, b], new))
