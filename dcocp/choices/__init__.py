"""The global minimum of a problem with few unknowns, by branch and bound on dense matrices.

The relaxation is tight for a field, whose nodes share out what they cannot each take. Among a few actuators or time
steps it is loose. But there one sweep for each unknown gives the whole problem, and the rest needs no PDE solve.

    reading          from F and the constraints to matrices, with the help of `unknowns`, `terms` and `units`
    problem          those matrices, and the nodes of the tree
    tree, splitting  the search, which asks the next four for bounds, and keeps its incumbent in `best`
    perspective      a node's convex relaxation, which `conic` solves and `tangents` completes if it is not quadratic
    least_squares    a far cheaper bound, for a choice of actuators
    beam, schedules  a breadth-first search in the order of time, for a schedule
    linear           HiGHS, for a problem that is linear but for its choices
    search           all of these, on the first rank

References
----------
P. Belotti, C. Kirches, S. Leyffer, J. Linderoth, J. Luedtke and A. Mahajan, "Mixed-integer nonlinear optimization".
"""
