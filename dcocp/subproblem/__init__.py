"""Step 3: min F(u) + psi(u), for a smooth F and a strongly convex psi that needs no PDE solve.

psi is a `Pointwise`, a `Grouped` or a `Coupled`. `fallbacks.py` lists the methods, in the order of trial.
"""
