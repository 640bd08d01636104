"""A critical point is not a minimum. Start from the relaxation to find the global one, and prove it.

This is the paper's Example 1 with alpha = 1e-4 and beta = 0.5 beta_c, where f is truly nonconvex.
"""

from common import arguments, paper_example, save, show
from matplotlib import pyplot

if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    problem, _ = paper_example(1, options.n, alpha=1e-4, beta_share=0.5)
    from_zero = problem.solve()
    result = problem.solve(initial="relaxation")
    certificate = problem.certify(result)
    show("From zero:", from_zero, "From the relaxation:", result, certificate)

    figure, axes = pyplot.subplots(1, 2, figsize=(9.2, 3.8), layout="constrained")
    for panel, found, start in zip(axes, (from_zero, result), ("zero", "the relaxation"), strict=True):
        found.plot(panel)
        panel.set_title(f"from {start}: f = {found.objective:.5f}")
    save(figure, options.output / "global_minimum.png")
