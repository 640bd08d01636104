"""Writes docs/api.md from the docstrings."""

import inspect
import re
from pathlib import Path
from typing import Any

import dcocp

PAGE = Path(__file__).parent.parent / "docs/api.md"
PENALTIES = [name for name in dcocp.__all__ if dcocp.Penalty in getattr(getattr(dcocp, name), "__mro__", ())[1:]]
GROUPS = {
    "Problems and results": "ControlProblem Constraint elliptic Result load",
    "Penalties": " ".join([*sorted(PENALTIES), "Penalty"]),
    "Step 1: extrapolation": "Anderson Nesterov HeavyBall Boost Extrapolation",
    "Step 3: the subproblem": "Tao ActiveSet",
    "Step 4: accuracy": "Adaptive Fixed",
    "Any DC program": "iadca DCProblem",
}
MEMBERS = {
    kind: [name for name in vars(kind) if name[0] != "_" and name not in getattr(kind, "__dataclass_fields__", ())]
    for kind in (dcocp.ControlProblem, dcocp.Result)
}
MEMBERS[dcocp.Penalty] = ["weight", "h", "subgradient", "value"]  # the others are for dcocp's own rooms
MEMBERS[dcocp.Extrapolation] = ["propose"]


def signature(thing: Any) -> str:
    if thing is dcocp.Result or isinstance(thing, property):
        return ""
    parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    names = {"measure": "dx", "comm": "COMM_WORLD"}
    text = str(
        inspect.Signature([p.replace(annotation=p.empty, default=names.get(p.name, p.default)) for p in parameters])
    )
    return re.sub(r"(Anderson|Adaptive|Tao)\(.*?\)", r"\1()", re.sub(r"'(dx|COMM_WORLD)'", r"\1", text))


def entry(name: str, thing: Any, level: str) -> str:
    return f"{level} `{name}`\n\n```text\n{name}{signature(thing)}\n\n{inspect.getdoc(thing)}\n```\n"


def page() -> str:
    assert sorted(" ".join(GROUPS.values()).split()) == sorted(dcocp.__all__)
    parts = ["# API reference\n\nThis page is made from the docstrings by `scripts/api_reference.py`.\n"]
    for title, names in GROUPS.items():
        parts.append(f"## {title}\n")
        for name in names.split():
            parts.append(entry(name, thing := getattr(dcocp, name), "###"))
            members = MEMBERS.get(thing, [])
            parts += [entry(f"{name}.{member}", getattr(thing, member), "####") for member in members]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
