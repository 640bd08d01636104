"""SR1, L-BFGS and conjugate gradients, against dense linear algebra. No PDE plays a part."""

import numpy as np
import pytest
from firedrake.petsc import PETSc
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from dcocp.errors import SolveFailure
from dcocp.space import Space
from dcocp.space.metric import Metric
from dcocp.subproblem.bfgs import bfgs
from dcocp.subproblem.cg import ConjugateGradients
from dcocp.subproblem.pointwise import Face
from dcocp.subproblem.sr1 import SR1, USUAL_RANK

SEEDS = st.integers(0, 10**6)
SIZE = 10


def close(expected):
    return pytest.approx(expected, abs=1e-9 * np.max(np.abs(expected)))


def matrix_of(operator, size=SIZE):
    return np.array([operator(unit) for unit in np.eye(size)]).T


class Quadratic:
    """A Hessian H with these eigenvalues, which is symmetric in the inner product of uneven weights w."""

    def __init__(self, seed, eigenvalues=None):
        eigenvalues = np.geomspace(0.1, 10, SIZE) if eigenvalues is None else eigenvalues
        self.random = np.random.default_rng(seed)
        self.w = self.random.uniform(0.2, 5, len(eigenvalues))
        self.metric = Metric(Space(self.w, MPI.COMM_SELF))
        axes = np.linalg.qr(self.random.normal(size=(len(self.w), len(self.w))))[0] / np.c_[np.sqrt(self.w)]
        self.H = axes * eigenvalues @ axes.T * self.w

    def vectors(self, count):
        return self.random.normal(size=(count, len(self.w)))

    def sr1(self, updates=0):
        sr1 = SR1(self.metric)
        sr1.modulus = 1e-6
        for d in self.vectors(updates):
            sr1.update(d, self.H @ d)
        return sr1

    def least_eigenvalue(self, matrix):
        dual = np.c_[self.w] * matrix
        assert dual == pytest.approx(dual.T, abs=1e-9)
        return np.linalg.eigvalsh(dual).min()


@given(seed=SEEDS)
def test_sr1_is_exact_on_all_earlier_directions_and_never_above_the_hessian(seed):
    f = Quadratic(seed)
    sr1, directions, B = f.sr1(), f.vectors(SIZE - 2), np.zeros((SIZE, SIZE))
    for k, d in enumerate(directions, 1):
        sr1.update(d, f.H @ d)
        assert sr1.error == close(f.metric.norm((f.H - B) @ d) / f.metric.norm(d))
        before, B = B, matrix_of(sr1.apply)
        assert len(sr1.factors) == k
        assert B @ directions[:k].T == close(f.H @ directions[:k].T)
        assert f.least_eigenvalue(B - before) > -1e-9
        assert f.least_eigenvalue(f.H - B) > -1e-9


@given(seed=SEEDS)
def test_sr1_learns_a_hessian_of_low_rank_and_then_trusts_itself(seed):
    f = Quadratic(seed, np.r_[1, 2, 3, np.zeros(SIZE - 3)])
    assert not f.sr1(updates=3).trusted
    sr1 = f.sr1(updates=5)
    assert sr1.trusted
    assert len(sr1.factors) == 3
    assert matrix_of(sr1.apply) == close(f.H)


def test_sr1_skips_what_would_spoil_it():
    f = Quadratic(0)
    sr1, (d, other) = f.sr1(), f.vectors(2)
    across = other - d * f.metric.inner(other, d) / f.metric.inner(d, d)
    for direction, product in [(0 * d, 0 * d), (d, -d), (d, across + 1e-9 * d), (d, 1e-12 * d)]:
        sr1.update(direction, product)
        assert len(sr1.factors) == 0


def test_sr1_stops_when_it_is_full_and_keeps_its_factors_when_it_grows():
    f = Quadratic(0, np.geomspace(0.1, 10, 2 * USUAL_RANK))
    sr1, (d,) = f.sr1(updates=USUAL_RANK + 3), f.vectors(1)
    assert (len(sr1.factors), sr1.room) == (USUAL_RANK, 0)
    before = sr1.apply(d)
    sr1.raise_rank()
    assert sr1.apply(d) == close(before)
    sr1.update(d, f.H @ d)
    restored = SR1(f.metric)
    restored.restore(sr1.factors, sr1.error, sr1.modulus)
    assert restored.apply(d) == close(f.H @ d)


def test_sr1_learns_only_what_a_sparse_part_leaves():
    f = Quadratic(0, np.r_[1, 2, np.zeros(SIZE - 2)])
    stiffness = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    H, sr1 = f.H + stiffness / np.c_[f.w], f.sr1(updates=1)
    sr1.restart(PETSc.Mat().createDense(SIZE, array=stiffness, comm=MPI.COMM_SELF))
    for d in f.vectors(4):
        sr1.update(d, H @ d)
    assert len(sr1.factors) == 2
    assert matrix_of(sr1.apply) == close(H)


@pytest.mark.parametrize("updates", [0, 1, 7])
@given(seed=SEEDS, uniform=st.booleans())
def test_woodburys_inverse_on_a_face_is_the_dense_one(updates, seed, uniform):
    f = Quadratic(seed)
    sr1, free = f.sr1(updates), f.random.permutation(SIZE) < 6
    a = 0.01 if uniform else f.random.uniform(0.01, 1, SIZE)
    face, expected = np.ix_(free, free), np.zeros((SIZE, SIZE))
    expected[face] = np.linalg.inv((matrix_of(sr1.apply) + a * np.eye(SIZE))[face])
    assert matrix_of(sr1.inverse(Face(free, a))) == close(expected)


@given(seed=SEEDS, count=st.integers(1, 12))
def test_bfgs_is_the_inverse_of_the_textbooks_inverse_update(seed, count):
    """Each pair comes from another Hessian, as with a nonquadratic F."""
    pairs = []
    for k in range(count):
        f = Quadratic(seed + k)
        (s,) = f.vectors(1)
        pairs.append((s, f.w * (f.H @ s)))
    s, y = pairs[-1]
    inverse = s @ y / (y @ y) * np.eye(SIZE)
    for s, y in pairs:
        V = np.eye(SIZE) - np.outer(y, s) / (s @ y)
        inverse = V.T @ inverse @ V + np.outer(s, s) / (s @ y)
    B = matrix_of(bfgs(pairs, MPI.COMM_SELF))
    assert B == close(np.linalg.inv(inverse))
    assert B @ s == close(y)
    assert np.linalg.eigvalsh(B).min() > 0


def test_bfgs_leaves_out_pairs_without_curvature():
    s, other = np.eye(SIZE)[:2]
    bad = [(s, -s), (s, other + 1e-9 * s), (0 * s, 0 * s)]
    assert bfgs(bad, MPI.COMM_SELF) is None
    assert matrix_of(bfgs([*bad, (s, 3 * s), *bad], MPI.COMM_SELF)) == close(3 * np.eye(SIZE))


class System:
    """(H + a) d = b for CG, with a count of the products."""

    def __init__(self, f, a=0.5):
        self.matrix = f.H + a * np.eye(SIZE)
        self.b, d = f.vectors(2)
        self.start, self.count = d, 0

        def products(p):
            self.count += 1
            return f.H @ p, self.matrix @ p

        self.cg = ConjugateGradients(f.metric, products, d, f.H @ d, self.b - self.matrix @ d)


@given(seed=SEEDS, steps=st.integers(1, 4))
def test_cg_minimises_over_the_krylov_space(seed, steps):
    f = Quadratic(seed)
    system, diagonal = System(f), f.random.uniform(0.5, 2, SIZE)
    cg, A, r = system.cg, system.matrix, system.cg.r
    krylov = [np.linalg.matrix_power(A / np.c_[diagonal], k) @ (r / diagonal) for k in range(steps)]
    Q = np.linalg.qr(np.transpose(krylov))[0]
    assert not cg.run(lambda r: r / diagonal, steps, residual=0)
    assert system.count == steps
    assert cg.d == close(system.start + Q @ np.linalg.solve(Q.T * f.w @ A @ Q, Q.T * f.w @ r))
    assert cg.Hd == close(f.H @ cg.d)
    assert cg.r == close(system.b - A @ cg.d)


@given(seed=SEEDS)
def test_cg_takes_one_step_for_each_distinct_eigenvalue(seed):
    system = System(Quadratic(seed, np.resize([0, 1, 7], SIZE)))
    assert system.cg.run(lambda r: r, 99, residual=1e-10)
    assert system.count == 3
    assert system.cg.d == close(np.linalg.solve(system.matrix, system.b))


@pytest.mark.parametrize("test", [{"residual": 1e-10}, {"residual": 0, "energy": 1e-20}], ids=["residual", "energy"])
def test_cg_goes_on_with_a_better_preconditioner(test):
    system = System(Quadratic(0))
    assert not system.cg.run(lambda r: r, 2, **test)
    assert system.cg.run(lambda r: np.linalg.solve(system.matrix, r), 99, **test)
    assert system.count == 3
    assert system.cg.d == close(np.linalg.solve(system.matrix, system.b))


def test_cg_gives_up_on_an_indefinite_preconditioner():
    system = System(Quadratic(0))
    assert not system.cg.run(lambda r: -r, 99, residual=1e-10, energy=1e-20)
    assert system.count == 0


def test_cg_refuses_an_indefinite_matrix():
    with pytest.raises(SolveFailure, match="not convex"):
        System(Quadratic(0), a=-1).cg.run(lambda r: r, 99, residual=1e-10)
