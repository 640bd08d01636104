"""Compare the penalties at equal support: each beta is tuned until the control uses 10 % of the domain.

The problem is the paper's Example 1 with alpha = 1e-5. "f without penalty" is F + alpha/2 ||u||^2.
"""

from collections.abc import Callable

from common import arguments, paper_example, save, show, table
from matplotlib import pyplot

import dcocp

SHARE = 0.1
FAMILIES: dict[str, Callable[[float], dcocp.Penalty]] = {
    "L1": dcocp.L1,
    "L1MinusL2": dcocp.L1MinusL2,
    "L1MinusL2, ratio 0.2": lambda beta: dcocp.L1MinusL2(beta, ratio=0.2),
    "CappedL1": lambda beta: dcocp.CappedL1(beta, theta=5),
    "MCP": lambda beta: dcocp.MCP(beta, theta=10),
    "SCAD": lambda beta: dcocp.SCAD(beta, theta=3),
    "LogSum": lambda beta: dcocp.LogSum(beta, theta=5),
    "Lp": lambda beta: dcocp.Lp(beta, p=0.5, smoothing=1),
}


def tuned(problem: dcocp.ControlProblem, family: Callable[[float], dcocp.Penalty]) -> dcocp.Result:
    """Bisect for the least beta at which the solution from zero keeps within the share."""
    low, high = 0.0, 1.01 * problem.critical_beta() / family(1.0).weight
    best = problem.replace(penalty=family(high)).solve()
    for _ in range(12):
        middle = (low + high) / 2
        result = problem.replace(penalty=family(middle)).solve(tol=1e-6)
        low, high, best = (low, middle, result) if result.support <= SHARE else (middle, high, best)
    return best


if __name__ == "__main__":
    options = arguments(__doc__, n=48)
    problem = paper_example(1, options.n, alpha=1e-5, beta_share=0)[0].replace(penalty=None)
    results = {name: tuned(problem, family) for name, family in FAMILIES.items()}
    results["SupportBudget"] = problem.replace(penalty=dcocp.SupportBudget(SHARE)).solve()
    rows = [
        {
            "penalty": name,
            "support": f"{r.support:.2%}",
            "misfit": f"{r.misfit:.6f}",
            "f without penalty": f"{problem.objective(r):.6f}",
            "status": r.status,
        }
        for name, r in results.items()
    ]
    show(table(rows))

    figure, axes = pyplot.subplots(3, 3, figsize=(12, 10), layout="constrained")
    for panel, (name, result) in zip(axes.flat, results.items(), strict=True):
        result.plot(panel)
        panel.set_title(f"{name}: misfit {result.misfit:.5f}")
    save(figure, options.output / "penalties.png")
