"""Sweep beta with warm starts on one factorisation, and see what sparsity costs in misfit."""

import numpy as np
from common import arguments, paper_example, save, show

import dcocp

if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    problem = paper_example(1, options.n, alpha=1e-4, beta_share=0)[0].replace(penalty=dcocp.L1(0))
    path = problem.path(problem.critical_beta() * np.geomspace(1, 0.01, 9))
    show(path)
    save(path.plot(), options.output / "choosing_beta.png")
