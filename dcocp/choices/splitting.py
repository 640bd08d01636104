"""Where to split a node, given the solution of its relaxation; and the leaf that is nearest to that."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import OFF, ON, OPEN, DenseProblem, TreeNode
from dcocp.choices.node_solver import NodeSolution
from dcocp.choices.perspective import chord_slopes

DECIDED = 1e-6  # an entry or a share that is this near to an allowed value has it, but for the solver's error
FINEST = 1e-9  # an interval of sizes that is shorter is not split
# The chord of a concave p errs most at one of so many points. More find a kink sooner, at a call of p for each.
SAMPLES = np.linspace(0, 1, 9)[1:-1]


def halves(problem: DenseProblem, node: TreeNode, relaxed: NodeSolution) -> list[TreeNode]:
    """Split where the relaxed solution is furthest from being allowed. The nearer half comes last."""
    kinds = [
        (_fractionality_of_indicators(problem, node, relaxed), _at_an_indicator),
        (_fractionality_of_levels(problem, node, relaxed.x), _at_a_level),
        (_errors_of_chords(problem, node, relaxed.x), _at_a_size),
        (_errors_of_l2(problem, node, relaxed.x), _at_a_value),
    ]
    measures, split = max(kinds, key=lambda kind: kind[0].max(initial=-1))
    return split(problem, node, relaxed.x, measures.argmax()) if measures.max(initial=-1) >= 0 else []


def by_tally(problem: DenseProblem, node: TreeNode, relaxed: NodeSolution) -> list[TreeNode]:
    """Split by how many indicators with a price are on, if the shares do not add up to a whole number.

    Among many alike, turning one off only moves its share to the next. But no share can make up 9.2 of them.
    """
    total = relaxed.shares @ (problem.indicators.prices > 0)
    fewer = math.floor(total)
    if not (DECIDED < total - fewer < 1 - DECIDED and node.fewest <= fewer < node.most):
        return []
    return [node._replace(most=fewer), node._replace(fewest=fewer + 1)]


def narrowed(problem: DenseProblem, node: TreeNode, relaxed: NodeSolution, cutoff: float) -> TreeNode:
    """Decide the indicators whose other state has a bound above the cutoff. That is reduced cost fixing."""
    is_open = node.states == OPEN
    if not (is_open.any() and relaxed.lagrangians):
        return node
    if_off, if_on = relaxed.lagrangians[0].bounds_if_decided()
    states = np.select([~is_open, if_on >= cutoff, if_off >= cutoff], [node.states, OFF, ON], OPEN)
    return node._replace(states=problem.indicators.settled(states)) if (states != node.states).any() else node


def is_decided(problem: DenseProblem, node: TreeNode, relaxed: NodeSolution) -> bool:
    """Say whether the relaxed solution all but lies in one leaf."""
    used = problem.indicators.members @ (abs(relaxed.x) > DECIDED)
    is_paid = (relaxed.shares > 1 - DECIDED) | (problem.indicators.prices == 0)
    on_levels = abs(problem.nearest_levels(relaxed.x) - relaxed.x).max() <= DECIDED
    return bool(on_levels and is_paid[used].all() and problem.indicators.fit(used | (node.states == ON)))


def rounded(problem: DenseProblem, root: TreeNode, x: Array, shares: Array) -> TreeNode:
    """Return the leaf with the nearest levels, and with the indicators that x uses most, as far as they fit."""
    states = root.states.copy()
    sizes = problem.indicators.members @ x**2
    is_wanted = (sizes > DECIDED**2) & ((shares > 0.5) | (problem.indicators.prices == 0))
    for j in np.argsort(-shares * sizes):
        if states[j] == OPEN:
            states[j] = ON if is_wanted[j] and problem.indicators.affordable(states == ON)[j] else OFF
    levels = problem.nearest_levels(x)
    lower = np.where(problem.has_levels, levels, root.lower)
    upper = np.where(problem.has_levels, levels, root.upper)
    return root._replace(lower=lower, upper=upper, states=states)


# Each of the four measures is about the rise in the bound that a split could bring, or -1 where there can be none.


def _fractionality_of_indicators(problem: DenseProblem, node: TreeNode, relaxed: NodeSolution) -> Array:
    fractionality = (problem.indicators.members @ relaxed.x**2) * (1 - relaxed.shares)
    return np.where(node.states == OPEN, fractionality, -1)


def _fractionality_of_levels(problem: DenseProblem, node: TreeNode, x: Array) -> Array:
    below, above = _levels_around(problem, node, x)
    fractionality = np.maximum((x - below) * (above - x), 0) * (1 + problem.H.diagonal())
    return np.where(problem.has_levels & (node.lower < node.upper), fractionality, -1)


def _errors_of_chords(problem: DenseProblem, node: TreeNode, x: Array) -> Array:
    sizes = np.clip(problem.concave.sizes.lengths(x), node.least_sizes, node.largest_sizes)
    errors = _above_chords(problem, node, sizes)
    return np.where((errors > 0) & (node.largest_sizes - node.least_sizes > FINEST), errors, -1)


def _errors_of_l2(problem: DenseProblem, node: TreeNode, x: Array) -> Array:
    if not len(problem.l2):
        return np.empty(0)
    has_l2 = problem.l2.any(axis=0)
    excess = problem.l2**2 * np.where(has_l2, x - node.lower, 0) * np.where(has_l2, node.upper - x, 0)
    lengths = np.sqrt(np.sum((problem.l2 * x) ** 2 + excess, axis=1, keepdims=True))
    errors = np.sum(excess / np.maximum(2 * lengths, FINEST), axis=0)
    return np.where((errors > 0) & (node.upper - node.lower > FINEST), errors, -1)


def _above_chords(problem: DenseProblem, node: TreeNode, sizes: Array) -> Array:
    rise = problem.concave.costs(sizes) - problem.concave.costs(node.least_sizes)
    return rise - chord_slopes(problem, node) * (sizes - node.least_sizes)


def _levels_around(problem: DenseProblem, node: TreeNode, x: Array) -> tuple[Array, Array]:
    """Return two neighbouring levels of the node with x between them, for each entry that has two."""
    levels = problem.levels
    is_below = (levels <= x[:, None]) & (levels < node.upper[:, None])
    below = np.maximum(np.where(is_below, levels, -np.inf).max(axis=1), node.lower)
    above = np.minimum(np.where(levels > below[:, None], levels, np.inf).min(axis=1), node.upper)
    return np.where(problem.has_levels, below, x), np.where(problem.has_levels, above, x)


def _at_an_indicator(problem: DenseProblem, node: TreeNode, x: Array, j: np.intp) -> list[TreeNode]:
    return [node._replace(states=problem.indicators.settled(_with(node.states, j, state))) for state in (OFF, ON)]


def _at_a_level(problem: DenseProblem, node: TreeNode, x: Array, i: np.intp) -> list[TreeNode]:
    below, above = _levels_around(problem, node, x)
    down = node._replace(upper=_with(node.upper, i, below[i]))
    up = node._replace(lower=_with(node.lower, i, above[i]))
    return [down, up] if x[i] - below[i] > above[i] - x[i] else [up, down]


def _at_a_size(problem: DenseProblem, node: TreeNode, x: Array, j: np.intp) -> list[TreeNode]:
    """Split a finite interval where its chord errs most, and an infinite one at the size of x."""
    size = problem.concave.sizes.lengths(x)[j]
    least = node.least_sizes
    cut = size
    if np.isfinite(node.largest_sizes[j]):
        cuts = least[j] + SAMPLES * (node.largest_sizes[j] - least[j])
        cut = cuts[np.argmax([_above_chords(problem, node, _with(least, j, each))[j] for each in cuts])]
    small = node._replace(largest_sizes=_with(node.largest_sizes, j, cut))
    large = node._replace(least_sizes=_with(least, j, cut))
    return [small, large] if size >= cut else [large, small]


def _at_a_value(problem: DenseProblem, node: TreeNode, x: Array, i: np.intp) -> list[TreeNode]:
    """Split at zero, where the L1 norm has its kink, and otherwise in the middle."""
    cut = 0.0 if node.lower[i] < 0 < node.upper[i] else (node.lower[i] + node.upper[i]) / 2
    down = node._replace(upper=_with(node.upper, i, cut))
    up = node._replace(lower=_with(node.lower, i, cut))
    return [down, up] if x[i] > cut else [up, down]


def _with(values: np.ndarray, index: np.intp, value: float) -> np.ndarray:
    changed = values.copy()
    changed[index] = value
    return changed
