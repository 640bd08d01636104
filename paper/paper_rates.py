"""The paper's example in L2(0, 1), and the regimes of its rate theorem, with `iadca` on general DC programs.

For a Polyak-Lojasiewicz exponent theta, f - min f reaches zero in finitely many steps (theta = 0), falls linearly
(theta <= 1/2), or falls like k^(1 / (1 - 2 theta)).
"""

import numpy as np
from common import arguments, save, show, table
from firedrake import *
from matplotlib import pyplot

import dcocp


def in_l2(n: int, alpha: float) -> list[float]:
    """g = 1/2 ||u||^2 and h = alpha/2 <u, e>^2, with e = 1. Return the norms of the iterates, which are alpha^k e."""
    V = FunctionSpace(UnitIntervalMesh(n), "DG", 0)
    problem = dcocp.DCProblem(
        f=lambda u: assemble(u**2 * dx) / 2 - alpha / 2 * assemble(u * dx) ** 2,
        subgradient=lambda w, eps: Function(V).assign(alpha * assemble(w * dx)),
        minimiser=lambda v, eps, start: v,
        sigma_g=1,
    )
    norms = [1.0]
    dcocp.iadca(
        problem,
        Function(V).assign(1),
        extrapolation=None,
        max_iterations=8,
        callback=lambda _, u: norms.append(norm(u)),
    )
    return norms


def power(p: int, iterations: int) -> np.ndarray:
    """Return the values of f = |u|^p / p, whose exponent is 1 - 1/p. For p > 1, Step 3 is as wrong as eps allows."""

    def minimiser(v: np.ndarray, eps: float, start: np.ndarray) -> np.ndarray:
        if p == 1:  # g = |u| + u^2 / 2, solved exactly
            return np.sign(v) * np.maximum(abs(v) - 1, 0)
        return (v + np.sign(v) * np.sqrt(2 * 8 * eps)) / 8  # g = 4 u^2

    problem = dcocp.DCProblem(
        f=lambda u: float(abs(u[0]) ** p / p),
        subgradient=lambda w, eps: w if p == 1 else 8 * w - w ** (p - 1),
        minimiser=minimiser,
        sigma_g=1 if p == 1 else 8,
    )
    accuracy = dcocp.Adaptive(theta=1 - 1 / p if p > 1 else None)
    start = [4.5 if p == 1 else 1.0]
    return dcocp.iadca(problem, start, extrapolation=None, accuracy=accuracy, max_iterations=iterations).history.f


if __name__ == "__main__":
    options = arguments(__doc__, n=16)
    sizes_in_l2 = in_l2(options.n, alpha=0.6)
    show(
        table([{"k": k, "||u^k||": f"{size:.10f}", "alpha^k": f"{0.6**k:.10f}"} for k, size in enumerate(sizes_in_l2)])
    )

    f = {p: power(p, iterations=100 if p <= 2 else 4000) for p in (1, 2, 4, 6)}
    slopes = {p: np.log2(f[p][-1] / f[p][len(f[p]) // 2]) for p in (4, 6)}
    rows = [
        {"theta": "0", "theorem": "finite", "measured": f"f = 0 after {np.argmin(f[1])} steps"},
        {"theta": "1/2", "theorem": "linear", "measured": f"factor {f[2][-1] / f[2][-2]:.4f}"},
        *(
            {"theta": f"{p - 1}/{p}", "theorem": f"k^{p / (2 - p):.2f}", "measured": f"k^{slopes[p]:.2f}"}
            for p in slopes
        ),
    ]
    show(table(rows))

    figure, (linear, sublinear) = pyplot.subplots(1, 2, figsize=(9.2, 3.8), layout="constrained")
    linear.semilogy(f[2])
    linear.set(title="theta = 1/2: linear", xlabel="k", ylabel="f - min f")
    for p in slopes:
        k = np.arange(1, len(f[p]))
        (line,) = sublinear.loglog(k, f[p][1:], label=f"theta = {p - 1}/{p}")
        sublinear.loglog(k[30:], 3 * f[p][-1] * (k[30:] / k[-1]) ** (p / (2 - p)), ":", color=line.get_color())
    sublinear.set(title="theta > 1/2: sublinear (dotted: theorem)", xlabel="k")
    sublinear.legend()
    save(figure, options.output / "paper_rates.png")
