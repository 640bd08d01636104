"""The global minimum of a problem with few unknowns, by branch and bound on dense matrices.

The relaxation is tight for a field, whose nodes share out what they cannot each take. Among a few actuators or time
steps it is loose. But there one sweep for each unknown gives the whole problem, and the rest needs no PDE solve.

    expansion        from F and the constraints to a `DenseProblem`, with `unknowns`, `penalty_parts` and `units`
    tree, splitting  the search, which asks the next three for bounds, and keeps its incumbent in `best`
    node_solver      solves a node's convex relaxation, which `perspective` poses, `conic` hands to Clarabel, and
                     `tangents` completes if it is not quadratic
    least_squares    a far cheaper bound, for a choice of actuators; `limited_fit` adds a leaf's bounds and rows
    beam, schedules  a breadth-first search in the order of time, for a schedule
    search           all of these, on the `first_rank`
    local_model      the same about one control, for any F: it ranks the exchanges of `actuators`, and proves nothing
    subspace         such a model in a few directions for each actuator, if there are too many unknowns

These only find witnesses. The files `checker/dense*.py` turn those into bounds.

References
----------
P. Belotti, C. Kirches, S. Leyffer, J. Linderoth, J. Luedtke and A. Mahajan, "Mixed-integer nonlinear optimization".
"""
