"""Compare the penalties at equal support: each beta is tuned until the global minimum uses 10 % of the domain.

The problem is the paper's Example 1 with alpha = 1e-4 and bounds of +-100, which the controls do not reach.
"Cost" is F + alpha/2 ||u||^2, and "gap" is the most by which any control could lower that penalty's own f.
The budget's lower bound holds for the cost of every row.
"""

from collections.abc import Callable

import numpy as np
from common import arguments, paper_example, save, show, table
from matplotlib import pyplot
from scipy.optimize import brentq

import dcocp

SHARE = 0.1
FAMILIES: dict[str, Callable[[float], dcocp.Penalty]] = {
    "L1": dcocp.L1,
    "L1MinusL2": lambda beta: dcocp.L1MinusL2(beta, ratio=0.3),
    "CappedL1": lambda beta: dcocp.CappedL1(beta, theta=5),
    "MCP": lambda beta: dcocp.MCP(beta, theta=10),
    "SCAD": lambda beta: dcocp.SCAD(beta, theta=3),
    "LogSum": lambda beta: dcocp.LogSum(beta, theta=5),
    "Lp": lambda beta: dcocp.Lp(beta, p=0.5, smoothing=1),
    "L0": dcocp.L0,
}


def tuned(problem: dcocp.ControlProblem, family: Callable[[float], dcocp.Penalty], support: float) -> dcocp.Result:
    """Search for the beta at which the global minimum has this support, or as nearly as it can from below."""
    found = []

    def excess(log_beta: float) -> float:
        found.append(problem.replace(penalty=family(np.exp(log_beta))).solve(initial="relaxation"))
        return found[-1].support - support

    brentq(excess, np.log(3e-3), np.log(0.5), xtol=support / 1000)
    return max((result for result in found if result.support <= support), key=lambda result: result.support)


if __name__ == "__main__":
    options = arguments(__doc__, n=48)
    problem = paper_example(1, options.n, alpha=1e-4, beta_share=0)[0]
    problem = problem.replace(penalty=None, bounds=(-100, 100), verify=False)
    budget = problem.replace(penalty=dcocp.SupportBudget(SHARE)).solve(initial="relaxation")
    results = {name: tuned(problem, family, budget.support) for name, family in FAMILIES.items()}
    results["SupportBudget"] = budget
    rows = [
        {
            "penalty": name,
            "support": f"{r.support:.2%}",
            "misfit": f"{r.misfit:.6f}",
            "cost": f"{problem.objective(r):.6f}",
            "gap": f"{r.objective - r.lower_bound:.0e}",
        }
        for name, r in results.items()
    ]
    show(table(rows), f"No control on {SHARE:.0%} of the domain costs less than {budget.lower_bound:.6f}.")

    figure, axes = pyplot.subplots(3, 3, figsize=(12, 10), layout="constrained")
    for panel, (name, result) in zip(axes.flat, results.items(), strict=True):
        result.plot(panel)
        panel.set_title(f"{name}: misfit {result.misfit:.5f}")
    save(figure, options.output / "penalties.png")
