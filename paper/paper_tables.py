"""The paper's Tables 1 and 2, for h = 1/16 down to 1/n.

I-DCA has no extrapolation and solves each subproblem to round-off. I-ADCA has Nesterov's point and adaptive eps.
Both use the paper's inner solver and its stopping rule, with 1e-12.
"""

import math

from common import arguments, paper_example, show, table

import dcocp

ALPHA = {1: 1e-3, 2: 1e-4}
PAPER_E2 = {1: {16: 0.245, 32: 0.248, 64: 0.249, 128: 0.249}, 2: {16: 1.41, 32: 1.69, 64: 1.77, 128: 1.79}}
METHODS = {
    "I-DCA": {"extrapolation": None, "accuracy": dcocp.Fixed(0)},
    "I-ADCA": {"extrapolation": dcocp.Nesterov(), "accuracy": dcocp.Adaptive()},
}


def row(example: int, n: int) -> dict[str, object]:
    problem, _ = paper_example(example, n, ALPHA[example], beta_share=0.1)
    results = {
        name: problem.solve(tol=1e-12, stopping="paper", inner=dcocp.ActiveSet(), **method)
        for name, method in METHODS.items()
    }
    return {
        "h": f"1/{n}",
        "unknowns": (n - 1) ** 2,
        "E_2": f"{math.sqrt(2 * results['I-ADCA'].misfit):.4f}",
        "paper's E_2": PAPER_E2[example][n],
        "eta": f"{problem.kkt_residual(results['I-ADCA']).eta:.1e}",
        **{
            f"{name}: iterations, solves, s": f"{r.iterations}, {r.pde_solves}, {r.history.time[-1]:.2f}"
            + ("" if r.converged else f" ({r.status})")
            for name, r in results.items()
        },
    }


if __name__ == "__main__":
    options = arguments(__doc__, n=128)
    tables = {example: [row(example, n) for n in PAPER_E2[example] if n <= max(options.n, 16)] for example in ALPHA}
    for example, rows in tables.items():
        show(f"Table {example}: Example {example}, alpha = {ALPHA[example]:g}, beta = 0.1 beta_c", table(rows))
