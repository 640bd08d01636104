"""A private, frozen copy of the part of a tape that leads from the control to the cost and the state."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from dcocp.models import blocks
from dcocp.space.nests import leaves, mapped


@dataclass
class Recording:
    """Blocks and variables that belong to one problem alone."""

    blocks: list[Any]  # from the controls to the cost
    epilogue: list[Any]  # what only the state needs
    controls: list[BlockVariable]
    cost: BlockVariable
    scale: float
    state: Any  # variables, nested as the model returned them
    mesh_moves: bool
    doubtful: bool  # whether the tape may have missed a step that is invisible at the starting control

    def only_on_facets(self, control: int) -> bool:
        variable = self.controls[control]
        readers = [block for block in self.blocks if variable in block.get_dependencies()]
        return bool(readers) and not any(blocks.is_in_cells(block, variable) for block in readers)

    def read_state(self) -> Any:
        """Return the state as new Functions. The variables of `blocks` must hold their values."""
        for block in self.epilogue:
            block.recompute()
        return None if self.state is None else mapped(_take, self.state)


def _take(variable: BlockVariable) -> Any:
    function, variable.checkpoint = variable.checkpoint, None
    function.rename(variable.output.name())
    return function


def freeze(
    tape: list[Any], data: dict[Any, dict[Any, Any]], controls: list[Any], cost: Any, scale: float, state: Any
) -> Recording:
    """Copy what matters of a tape. `data` holds, for each block, snapshots of what it read."""
    active = _downstream(tape, controls)
    read = {v for block in tape for v in block.get_dependencies()}
    if any(blocks.is_restricted(b) and b.get_outputs()[0] in active - read for b in tape):
        raise ValueError(
            "The model has a solver object with restrict=True, whose solution pyadjoint loses. Remove restrict=True, "
            "or call solve(..., restrict=True)."
        )
    if cost not in active:
        raise ValueError(
            "The model's cost does not depend on the control. Build it from the Function that the model is given, "
            "with solve, assemble, assign or interpolate: pyadjoint cannot see float(), .dat.data or annotate=False."
        )
    kept = [block for block in tape if any(v in active and v not in controls for v in block.get_outputs())]
    states = [] if state is None else leaves(state)
    main = _upstream(kept, [cost])
    copies = [block for block in tape if any(v in states for v in block.get_outputs())]
    epilogue = [block for block in _upstream(list(dict.fromkeys(kept + copies)), states) if block not in main]
    _refuse_hidden_links(tape, {*main, *epilogue}, controls, active)

    # Work that leads nowhere was read by Python, as in float(J) or the test of a Picard loop. An assignment may
    # have had a subset, or carry a value over from the model's last run.
    doubtful = not {*kept} <= {*main, *epilogue} or any(map(blocks.is_assignment, main))

    meshes = {v for block in main for v in block.get_dependencies() if isinstance(v.output, fd.MeshGeometry)}
    mesh_moves = len(meshes) > len({id(v.output) for v in meshes}) or not active.isdisjoint(meshes)
    own: dict[Any, BlockVariable] = {}

    def variable(v: Any, snapshots: dict[Any, Any]) -> BlockVariable:
        if v in active or v in states:
            return own.setdefault(v, BlockVariable(v.output))
        if isinstance(v.output, fd.DirichletBC):
            return BlockVariable(snapshots[v])
        passive = BlockVariable(v.output)
        if isinstance(v.output, fd.MeshGeometry):
            passive.checkpoint = v.checkpoint if mesh_moves else None
        else:
            passive.checkpoint = snapshots[v]
        return passive

    def clone(block: Any) -> Any:
        dependencies = [variable(v, data[block]) for v in block.get_dependencies()]
        untaped = {item: data[block][item] for item in blocks.untaped_data(block)}
        return blocks.clone(block, dependencies, [variable(v, {}) for v in block.get_outputs()], untaped)

    main, epilogue = list(map(clone, main)), list(map(clone, epilogue))
    state = None if state is None else mapped(own.__getitem__, state)
    return Recording(main, epilogue, [variable(v, {}) for v in controls], own[cost], scale, state, mesh_moves, doubtful)


def _downstream(tape: list[Any], sources: list[Any]) -> set[Any]:
    reached = set(sources)
    for block in tape:
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return reached


def _upstream(tape: list[Any], targets: list[Any]) -> list[Any]:
    needed, kept = set(targets), []
    for block in reversed(tape):
        if not needed.isdisjoint(block.get_outputs()):
            needed.update(block.get_dependencies())
            kept.append(block)
    return kept[::-1]


def _refuse_hidden_links(tape: list[Any], used: set[Any], controls: list[Any], active: set[Any]) -> None:
    """Raise where the control's influence takes a way that pyadjoint drops without a word."""
    holder = {key: v.output for v in controls for key in _storage(v.output)}  # who wrote active values where
    for block in tape:
        passive = [v.output for v in block.get_dependencies() if v not in active]
        for item in [] if blocks.is_merge(block) else passive:
            if isinstance(item, fd.DirichletBC) and isinstance(g := item._original_arg, Expr):
                if any(key in holder for u in extract_coefficients(g) for key in _storage(u)):
                    raise ValueError(
                        "The model has a DirichletBC whose value is an expression in the control, which pyadjoint "
                        "does not tape. Pass a Function: DirichletBC(V, Function(V).interpolate(...), ...)."
                    )
            elif block in used and any(holder.get(key, item) is not item for key in _storage(item)):
                raise ValueError(
                    "The model reaches a function that depends on the control through a view such as y.sub(0), "
                    "which pyadjoint does not tape. Read components as y[0], and build vectors with as_vector."
                )
        if block in used and any(id(item) in holder for item in blocks.untaped_data(block)):
            raise ValueError(
                "The model puts a value that depends on the control into a Constant, which pyadjoint does not "
                "follow into forms. Use a Function in FunctionSpace(mesh, 'R', 0)."
            )
        for v in block.get_outputs():
            for key in _storage(v.output):
                holder.pop(key, None)
                if v in active:
                    holder[key] = v.output


def _storage(item: Any) -> list[int]:
    if isinstance(item, fd.Function):
        return [id(getattr(dat, "_parent", dat)) for dat in item.dat]
    return [id(item)] if isinstance(item, fd.Constant) else []
