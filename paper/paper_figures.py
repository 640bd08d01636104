"""The paper's figures: target, control, state and convergence of both examples, and the sweep over beta."""

import numpy as np
from common import arguments, paper_example, save, show
from firedrake import Function, PointEvaluator
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

import dcocp


def draw(axes: Axes, target: Function) -> None:
    x, y = np.meshgrid(*[np.linspace(0, 1, 200)] * 2)
    values = PointEvaluator(target.function_space().mesh(), np.c_[x.ravel(), y.ravel()]).evaluate(target)
    image = axes.imshow(
        values.reshape(x.shape), extent=(0, 1, 0, 1), origin="lower", cmap="RdBu_r", norm=CenteredNorm()
    )
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    axes.set(title="target", xlabel="x", ylabel="y")


if __name__ == "__main__":
    options = arguments(__doc__, n=128)
    for example, share in ((1, 0.2), (2, 0.01)):
        problem, target = paper_example(example, options.n, alpha=1e-4, beta_share=share)
        result = problem.solve(extrapolation=dcocp.Nesterov())
        show(f"Example {example}, beta = {share} beta_c", result)
        figure, axes = pyplot.subplots(2, 2, figsize=(9.2, 7.6), layout="constrained")
        draw(axes[0, 0], target)
        result.plot([axes[1, 0], axes[0, 1], axes[1, 1]])
        save(figure, options.output / f"paper_example_{example}.png")

    figure, axes = pyplot.subplots(2, 2, figsize=(9.2, 7.6), layout="constrained")
    problem, _ = paper_example(1, options.n, alpha=1e-4, beta_share=0)
    sweep = {}
    for panel, share in zip(axes.flat, (0.5, 0.2, 0.1, 0), strict=True):
        penalty = dcocp.L1MinusL2(share * problem.critical_beta())
        sweep[share] = problem.replace(penalty=penalty).solve(extrapolation=dcocp.Nesterov())
        sweep[share].plot(panel)
        panel.set_title(f"beta = {share} beta_c: support {sweep[share].support:.0%}")
    save(figure, options.output / "paper_sweep.png")
