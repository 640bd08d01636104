"""The interior point method's cones, against dense linear algebra. No PDE plays a part."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcocp.subproblem.cones import BoundCones, EquationCones, Scales
from dcocp.subproblem.kink_cones import KinkCones
from dcocp.subproblem.norm_cones import Blocks, NesterovTodd, NormCones

SEEDS = st.integers(0, 10**6)
WIDTHS = pytest.mark.parametrize("width", [1, 2, 3])
ENTRIES, BLOCKS, MU = 6, 4, 0.05
AT = np.array([True, False, True, True, False, True])


def close(expected):
    return pytest.approx(expected, rel=1e-9, abs=1e-11)


def random_scales(random):
    return Scales(*random.uniform(0.2, 2, (3, ENTRIES)), typical_f=random.uniform(0.5, 2))


class Box:
    """Bounds at some entries, with their s and z as the cone's public methods show them."""

    def __init__(self, seed, sign, regularisation):
        self.random = np.random.default_rng(seed)
        scales = random_scales(self.random)
        self.room, guess = self.random.normal(size=(2, ENTRIES))
        self.sign = sign
        self.own = scales.at(AT)
        self.delta = regularisation * self.own.sizes / self.own.multipliers
        self.cone = BoundCones(AT, sign, self.room, guess, MU, scales, regularisation)

    @property
    def z(self):
        return -self.sign * self.cone.multipliers()[AT]

    @property
    def s(self):
        return self.z / self.cone.diagonal()[AT] - self.delta * self.z


BOXES = pytest.mark.parametrize("sign, regularisation", [(1, 0), (-1, 0), (1, 0.1), (-1, 0.1)])


@BOXES
@given(seed=SEEDS)
def test_bounds_start_on_the_central_path(sign, regularisation, seed):
    box = Box(seed, sign, regularisation)
    assert min(box.s.min(), box.z.min()) > 0
    assert box.own.weights * box.s * box.z == close(MU * box.own.shares)
    assert box.cone.complementarity() == close(MU * box.own.shares.sum())
    assert box.cone.infeasibility() == close(box.own.shares @ ((box.room[AT] - box.s) / box.own.sizes) ** 2)
    assert not box.cone.gradient()[~AT].any()


@BOXES
@given(seed=SEEDS)
def test_a_step_of_bounds_solves_newtons_equations(sign, regularisation, seed):
    box = Box(seed, sign, regularisation)
    cone, s, z, dv = box.cone, box.s, box.z, box.random.normal(size=ENTRIES)
    matrix = np.block([[np.eye(len(s)), -np.diag(box.delta)], [np.diag(z), np.diag(s)]])
    predictor = cone.step(cone.target(0), dv)
    for earlier, correction in [(None, 0), (predictor, predictor.ds * predictor.dz)]:
        c = MU / 3 * box.own.shares / box.own.weights - s * z - correction
        ds, dz = np.split(np.linalg.solve(matrix, np.r_[sign * dv[AT] + box.room[AT] - s, c]), 2)
        target = cone.target(MU / 3, earlier)
        step = cone.step(target, dv)
        assert np.r_[step.ds, step.dz] == close(np.r_[ds, dz])
        assert (cone.offset(target) + cone.hessian(dv))[AT] == close(-sign * dz)


@BOXES
@given(seed=SEEDS)
def test_a_step_of_bounds_knows_the_boundary(sign, regularisation, seed):
    box = Box(seed, sign, regularisation)
    cone, s, z = box.cone, box.s, box.z
    dv = box.random.normal(size=ENTRIES)
    step = cone.step(cone.target(0), dv)
    assert step.inverse_lengths == close((max(0, *-step.ds / s), max(0, *-step.dz / z)))

    length = min(1, 0.9 / max(step.inverse_lengths))
    predicted = cone.complementarity(step, length)
    cone.advance(step, length, length)
    assert np.r_[box.s, box.z] == close(np.r_[s + length * step.ds, z + length * step.dz])
    assert cone.complementarity() == close(predicted)
    residual = (box.room + length * sign * dv)[AT] - box.s
    cone.catch_up()
    assert cone.infeasibility() == close(box.own.shares @ (residual / box.own.sizes) ** 2)


def test_a_shift_can_remove_the_residual_of_bounds():
    box = Box(0, -1, 0)
    change = np.zeros(ENTRIES)
    change[AT] = box.room[AT] - box.s
    assert box.cone.infeasibility() > 0.01
    box.cone.shift(change)
    assert box.cone.infeasibility() == close(0)


@given(seed=SEEDS)
def test_equations_are_an_augmented_lagrangian(seed):
    random = np.random.default_rng(seed)
    scales = random_scales(random)
    residual, guess, dv = random.normal(size=(3, ENTRIES))
    cone = EquationCones(AT, residual, guess, scales, 0.1)
    gamma = scales.multipliers / (0.1 * scales.sizes)
    target = cone.target(MU)
    assert cone.offset(target) + cone.hessian(dv) == close(AT * gamma * (dv - residual))
    step = cone.step(target, dv)
    cone.advance(step, 1, 1)
    assert cone.multipliers() == close(AT * (guess + gamma * (dv - residual)))
    assert (step.inverse_lengths, cone.complementarity()) == ((0, 0), 0)
    assert cone.infeasibility() == close(scales.shares @ (AT * (dv - residual) / scales.sizes) ** 2)


def random_blocks(random, width, K=None):
    """Return the blocks of y = K x, which are the rows of an array."""
    K = random.normal(size=(BLOCKS, width, ENTRIES)) if K is None else K
    weights, shares, sizes = random.uniform(0.2, 2, (3, BLOCKS))
    return Blocks(
        weights,
        shares,
        sizes,
        forward=lambda x: K @ x,
        adjoint=lambda p: np.einsum("b,bi,bij", weights, p, K),
        total=lambda v: v.sum(axis=1),
        spread=lambda v: v[:, None],
    )


def in_the_ball(random, width):
    p = random.normal(size=(BLOCKS, width))
    return p * (random.uniform(0, 0.99, BLOCKS) / np.linalg.norm(p, axis=1))[:, None]


def slacks(cone):
    return np.c_[cone.t, cone.y]


def duals(cone):
    return np.c_[np.ones(BLOCKS), -cone.p]


def margin(v):
    """Return how far each row lies inside the second-order cone, as a share of its length."""
    return (v[:, 0] - np.linalg.norm(v[:, 1:], axis=1)) / np.linalg.norm(v, axis=1)


def arrow(v):
    """Return the matrix of the Jordan product with v."""
    matrix = v[0] * np.eye(len(v))
    matrix[0] = matrix[:, 0] = v
    return matrix


def dense(scaling, width, power=1):
    """Return each block's W, or its inverse."""
    units = [np.tile(unit, (BLOCKS, 1)) for unit in np.eye(width + 1)]
    return np.stack([np.c_[scaling.apply((unit[:, 0], unit[:, 1:]), power)] for unit in units], axis=2)


def off_the_path(random, width, delta):
    """Return cones that a long step has taken off the central path, and their x."""
    blocks, (x, dx) = random_blocks(random, width), random.normal(size=(2, ENTRIES))
    cone = NormCones(blocks, blocks.forward(x), in_the_ball(random, width), MU, delta)
    step = cone.step(cone.target(MU), dx)
    length = min(0.8, 0.8 / max(step.inverse_lengths))
    cone.advance(step, length, length)
    return cone, x + length * dx


@WIDTHS
@given(seed=SEEDS)
def test_the_nesterov_todd_identities(width, seed):
    random = np.random.default_rng(seed)
    t, p = 10 ** random.uniform(-2, 2, BLOCKS), in_the_ball(random, width)
    y = t[:, None] * in_the_ball(random, width)
    scaling = NesterovTodd(random_blocks(random, width), t, y, p)
    J = np.diag([1] + [-1] * width)
    for k, (W, inverse) in enumerate(zip(dense(scaling, width), dense(scaling, width, -1), strict=True)):
        s, z, w = np.r_[t[k], y[k]], np.r_[1, -p[k]], np.r_[scaling.w0[k], scaling.w1[k]]
        eta = np.sqrt(z @ J @ z / (s @ J @ s))
        assert W == close(W.T)
        assert np.linalg.eigvalsh(W).min() > 0
        assert W @ inverse == close(np.eye(width + 1))
        assert W @ J @ W / eta == close(J)  # so W maps the cone onto itself
        assert W @ s == close(inverse @ z)
        assert W @ W / eta == close(2 * np.outer(w, w) - J)


@WIDTHS
@given(seed=SEEDS)
def test_norms_start_on_the_central_path(width, seed):
    """The guesses are those of an optimum, in which each block has y = 0 or p = y / |y|."""
    random = np.random.default_rng(seed)
    blocks, y, zero = random_blocks(random, width), random.normal(size=(BLOCKS, width)), np.arange(BLOCKS) % 2 == 0
    y *= np.where(zero, 0, random.uniform(2, 9, BLOCKS) / np.linalg.norm(y, axis=1))[:, None]
    p = np.where(zero[:, None], 0.9 * in_the_ball(random, width), blocks.unit(y))
    mu = 1e-4
    cone = NormCones(blocks, y, p, mu)
    for s, z, product in zip(slacks(cone), duals(cone), mu * blocks.shares / blocks.weights, strict=True):
        assert arrow(s) @ z == close(np.r_[product, np.zeros(width)])
    assert cone.y[~zero] == close(y[~zero])
    assert cone.p[zero] == close(p[zero])
    assert list(cone.is_zero()) == list(zero)
    assert cone.complementarity() == close(mu * blocks.shares.sum())


@WIDTHS
@given(seed=SEEDS, mu=st.sampled_from([1e-20, 1e-8, 1, 1e8]))
def test_norms_start_inside_from_any_guess(width, seed, mu):
    random = np.random.default_rng(seed)
    y, p = random.normal(size=(2, BLOCKS, width)) * random.choice([0, 1e-9, 1, 1e3], (2, BLOCKS, 1))
    cone = NormCones(random_blocks(random, width), y, p, mu)
    assert margin(slacks(cone)).min() > 0
    assert margin(duals(cone)).min() > 0


@WIDTHS
@pytest.mark.parametrize("delta", [0.0, 0.3, np.linspace(0.1, 1, BLOCKS)], ids=["exact", "one delta", "many deltas"])
@given(seed=SEEDS)
def test_a_step_of_norms_solves_newtons_equations(width, delta, seed):
    """These are v o (W ds + W^-1 dz) = mu e - v o v for v = W s, less Mehrotra's term, and dy + delta dp = K dx + r."""
    random = np.random.default_rng(seed)
    cone, x = off_the_path(random, width, delta)
    blocks, dx, eye = cone.blocks, random.normal(size=ENTRIES), np.eye(width + 1)
    residual = blocks.forward(x) - cone.y
    assert cone.infeasibility() == close(blocks.shares @ ((residual**2).sum(axis=1) / blocks.sizes**2))
    for earlier in (None, cone.step(cone.target(0), dx)):
        target = cone.target(MU, earlier)
        step = cone.step(target, dx)
        for k, W in enumerate(dense(cone.scaling, width)):
            v, by_dp = W @ slacks(cone)[k], -np.linalg.inv(W)[:, 1:]
            c = MU * blocks.shares[k] / blocks.weights[k] * eye[0] - arrow(v) @ v
            if earlier:
                c -= arrow(W @ np.r_[earlier.dt[k], earlier.dy[k]]) @ by_dp @ earlier.dp[k]
            regularisation = np.broadcast_to(delta, BLOCKS)[k] * np.eye(width)
            matrix = np.block([[arrow(v) @ W, arrow(v) @ by_dp], [eye[1:], regularisation]])
            expected = np.linalg.solve(matrix, np.r_[c, blocks.forward(dx)[k] + residual[k]])
            assert np.r_[step.dt[k], step.dy[k], step.dp[k]] == pytest.approx(expected, abs=1e-8 * abs(expected).max())
        assert cone.offset(target) + cone.hessian(dx) == close(blocks.adjoint(step.dp))
    S = np.array([cone.hessian(unit) for unit in np.eye(ENTRIES)])
    assert S == close(S.T)
    assert np.linalg.eigvalsh(S).min() > -1e-12 * abs(S).max()


@WIDTHS
@given(seed=SEEDS)
def test_a_step_of_norms_knows_the_boundary(width, seed):
    random = np.random.default_rng(seed)
    cone, _ = off_the_path(random, width, 0.0)
    step = cone.step(cone.target(0), random.normal(size=ENTRIES))
    blocks = cone.blocks
    for here, direction, inverse in (
        (slacks(cone), np.c_[step.dt, along(blocks, cone.y, step.dy)], step.inverse_lengths[0]),
        (duals(cone), np.c_[np.zeros(BLOCKS), -along(blocks, cone.p, step.dp)], step.inverse_lengths[1]),
    ):
        if inverse > 0:
            inside, outside = (margin(here + share * direction / inverse).min() for share in (1 - 1e-6, 1 + 1e-6))
            assert inside > 0 > outside

    length = 0.99 / max(step.inverse_lengths)
    predicted, y = cone.complementarity(step, length), cone.y
    cone.advance(step, length, length)
    assert margin(np.r_[slacks(cone), duals(cone)]).min() > 0
    assert cone.y == close(y + length * step.dy)
    assert cone.complementarity() == close(predicted)


def along(blocks, v, dv):
    return blocks.unit(v) * blocks.dot(blocks.unit(v), dv)[:, None]


@WIDTHS
@given(seed=SEEDS)
def test_the_barrier_of_norms_changes_as_its_formula(width, seed):
    random = np.random.default_rng(seed)
    cone, x = off_the_path(random, width, 0.3)
    blocks, p, dx = cone.blocks, cone.p, random.normal(size=ENTRIES)

    def barrier(x):
        r = blocks.forward(x) - cone.y
        own = cone.t + blocks.dot(p, r) + blocks.dot(r, r) / (2 * 0.3)
        return blocks.weights @ own - MU / 2 * blocks.shares @ np.log(cone.t**2 - blocks.dot(cone.y, cone.y))

    step = cone.step(cone.target(MU), dx)
    length = min(1, 0.9 / max(step.inverse_lengths))
    before, change = barrier(x), cone.barrier_change(MU, step, length)
    cone.advance(step, length, length)
    assert barrier(x + length * dx) - before == pytest.approx(change, rel=1e-7, abs=1e-9)


@given(seed=SEEDS)
def test_the_l1_term_takes_the_steps_of_second_order_cones_of_one_entry(seed):
    random = np.random.default_rng(seed)
    scales, weight = random_scales(random), random.uniform(0.2, 2, ENTRIES)
    v, slope = random.uniform(-1, 1, (2, ENTRIES)) * [[3], [1]]
    same = [lambda x: x, lambda p: weight * p, lambda x: x, lambda x: x]
    norms = NormCones(Blocks(scales.weights * weight, scales.shares, scales.sizes, *same), v, slope, MU)
    kinks = KinkCones(weight, v, slope, MU, scales)

    def figures(cone, dv):
        predictor = cone.step(cone.target(0), dv)
        target = cone.target(MU / 2, predictor)
        step = cone.step(target, dv)
        length = min(1, 0.8 / max(step.inverse_lengths))
        found = [*cone.offset(target), *cone.hessian(dv), cone.barrier_change(MU, step, length), length]
        cone.advance(step, length, length)
        found += [*cone.gradient(), *cone.multipliers(), cone.complementarity(), cone.infeasibility()]
        cone.close(may_shrink=True)
        return [*found, cone.complementarity()]

    for dv in random.normal(size=(2, ENTRIES)):
        assert figures(kinks, dv) == pytest.approx(figures(norms, dv), rel=1e-7, abs=1e-9)


def test_the_l1_terms_path_goes_on_far_below_round_off():
    """Minimise |x - b|^2 / 2 + weight |x|."""
    b, weight, x = np.array([3, -3, 0.5, -0.2, 2, 1.5]), np.array([1, 2, 1, 1, 0, 1.0]), np.zeros(ENTRIES)
    cone = KinkCones(weight, x, x, 1.0, Scales(*np.ones((3, ENTRIES)), 1.0))
    for _ in range(60):
        target = cone.target(0.1 * cone.complementarity() / cone.shares.sum())
        dx = (b - x - cone.gradient() - cone.offset(target)) / (1 + cone.diagonal())
        step = cone.step(target, dx)
        length = 1 / max(1, max(step.inverse_lengths) / 0.9)
        cone.advance(step, length, length)
        x = x + length * dx
    assert 0 < cone.complementarity() < 1e-40
    assert x == close([2, -1, 0, 0, 2, 0.5])


@WIDTHS
@given(seed=SEEDS)
def test_the_central_path_ends_at_the_soft_threshold(width, seed):
    """Minimise |x - b|^2 / 2 plus the norms of its blocks. The first has no weight."""
    random, eye = np.random.default_rng(seed), np.eye(BLOCKS * width)
    blocks = random_blocks(random, width, eye.reshape(BLOCKS, width, -1))
    blocks.weights[0] = 0
    b = blocks.unit(random.normal(size=(BLOCKS, width))) * np.c_[[1, 0.5, 2, 3] * blocks.weights + [1, 0, 0, 0]]
    x = np.zeros(len(eye))
    cone = NormCones(blocks, blocks.forward(x), blocks.forward(x), 1.0)
    for _ in range(16):
        target = cone.target(0.2 * cone.complementarity() / cone.shares.sum())
        matrix = eye + [cone.hessian(unit) for unit in eye]
        dx = np.linalg.solve(matrix, b.ravel() - x - cone.gradient() - cone.offset(target))
        step = cone.step(target, dx)
        length = 1 / max(1, max(step.inverse_lengths) / 0.9)
        cone.advance(step, length, length)
        x += length * dx
    assert blocks.forward(x) == pytest.approx(b * np.c_[[1, 0, 1 / 2, 2 / 3]], abs=1e-7)
    assert list(cone.is_zero()) == [False, True, False, False]
