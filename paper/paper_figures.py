"""The paper's figures: target, control, state and convergence of both examples, and the sweep over beta."""

from common import arguments, paper_example, save, show
from matplotlib import pyplot

import dcocp

if __name__ == "__main__":
    options = arguments(__doc__, n=128)
    for example, share in ((1, 0.2), (2, 0.01)):
        problem, target = paper_example(example, options.n, alpha=1e-4, beta_share=share)
        result = problem.solve(extrapolation=dcocp.Nesterov())
        show(f"Example {example}, beta = {share} beta_c", result)
        save(result.plot(fields={"target": target}), options.output / f"paper_example_{example}.png")

    figure, axes = pyplot.subplots(2, 2, figsize=(9.2, 7.6), layout="constrained")
    problem, _ = paper_example(1, options.n, alpha=1e-4, beta_share=0)
    sweep = {}
    for panel, share in zip(axes.flat, (0.5, 0.2, 0.1, 0), strict=True):
        penalty = dcocp.L1MinusL2(share * problem.critical_beta())
        sweep[share] = problem.replace(penalty=penalty).solve(extrapolation=dcocp.Nesterov())
        sweep[share].plot(panel)
        panel.set_title(f"beta = {share} beta_c: support {sweep[share].support:.0%}")
    save(figure, options.output / "paper_sweep.png")
