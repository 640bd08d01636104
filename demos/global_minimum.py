"""A critical point is not a minimum. Start from the relaxation to find the global one, and prove it.

This is the paper's Example 1 with bounds of +-30. "Missed" is the share of the possible decrease that a solve from
zero leaves, and "gap" the share that the certificate leaves open. The solves are those of the relaxation, I-ADCA and
the certificate together; beside them are those of L1(1e-3) at the same alpha.
"""

import logging

from common import arguments, paper_example, save, show, table
from matplotlib import pyplot

import dcocp

CASES = [
    (1e-4, dcocp.MCP(8e-3, 2)),
    (1e-4, dcocp.CappedL1(1.1e-2, 1)),
    (1e-4, dcocp.L1MinusL2(5e-3)),
    (1e-4, dcocp.L0(0.02)),
    (1e-5, dcocp.Levels([-20, 0, 10, 30])),
    (1e-5, dcocp.SupportBudget(0.125)),
    (1e-6, dcocp.LogSum(3e-3, 5)),
    (1e-6, dcocp.Lp(3e-3, 0.5, 1e-3)),
]

if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    logging.getLogger("dcocp").setLevel(logging.ERROR)  # most solves from zero would warn that they may be poor
    plain = paper_example(1, options.n, alpha=1e-4, beta_share=0)[0].replace(bounds=(-30, 30), penalty=dcocp.L1(1e-3))
    results, from_zero, rows = {}, {}, []
    for alpha, penalty in CASES:
        problem, name = plain.replace(alpha=alpha, penalty=penalty), type(penalty).__name__
        from_zero[name] = poor = problem.solve(initial=0)
        results[name] = best = problem.solve(initial="relaxation")
        certificate = problem.certify(best)
        decrease = problem.objective(0) - certificate.lower_bound
        rows.append(
            {
                "alpha": f"{alpha:.0e}",
                "penalty": name,
                "f from zero": f"{poor.objective:.6f}",
                "missed": f"{(poor.objective - best.objective) / decrease:.1%}",
                "f": f"{best.objective:.8f}",
                "gap": f"{certificate.gap / decrease:.0e}",
                "PDE solves": best.pde_solves + certificate.pde_solves,
                "L1's": plain.replace(alpha=alpha).solve().pde_solves,
            }
        )
    logging.getLogger("dcocp").setLevel(logging.NOTSET)
    show(table(rows), "MCP from zero:", from_zero["MCP"], "From the relaxation:", results["MCP"])

    figure, axes = pyplot.subplots(1, 2, figsize=(9.2, 3.8), layout="constrained")
    for panel, found, start in zip(axes, (from_zero, results), ("zero", "the relaxation"), strict=True):
        found["MCP"].plot(panel)
        panel.set_title(f"MCP from {start}: f = {found['MCP'].objective:.5f}")
    save(figure, options.output / "global_minimum.png")
