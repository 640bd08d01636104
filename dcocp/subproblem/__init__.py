"""Step 3: min F(u) + psi(u), for a smooth F and a strongly convex psi that needs no PDE solve.

psi is a `Pointwise`, a `Grouped` or a `Coupled`. `fallbacks.py` lists the methods, in the order of trial.

| The interior point method's | Files |
|---|---|
| Uses | `interior`, `nonlinear_interior` |
| Steps | `mehrotra`; `filter_search`, `filter`, `first_point` |
| Iterate and equations | `central_path`, `newton_equations`, `smooth_parts`, `preconditioners`, `edge_system` |
| Cones | `conic_form`, `cones`, `kink_cones`, `norm_cones` |
"""
