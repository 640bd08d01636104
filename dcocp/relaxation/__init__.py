"""The convex relaxation, for a good start and for the witness of a lower bound. `start/relaxing.py` runs it.

Let phi be all of f that acts at one node, or on one group: the alpha term, the penalty and the bounds. Then

    f(u) = F(u) + integral of phi(u)  >=  F(u) + integral of conv phi(u),

where conv phi is the convex envelope. For a convex F, the right side is a convex problem: the relaxation. Its minimum
is near that of f, because a node that would lie between two values can share them out with its neighbours.

    envelope, rays          conv phi, and the majorants of it that a step minimises
    solver                  the relaxed problem's solver, which finds the control whose bound is best
    rounding, local_search  from the relaxed control to a good one for f

Nothing here has to be right for a bound to be true: `checker/tangent.py` proves it. These decide how good it is.

References
----------
J.-P. Aubin and I. Ekeland, "Estimates of the duality gap in nonconvex optimization".
"""
