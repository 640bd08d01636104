"""Lower bounds, starts and certificates from the convex relaxation.

Let phi be all of f that acts at one node, or on one group: the alpha term, the penalty and the bounds. Then

    f(u) = F(u) + integral of phi(u)  >=  F(u) + integral of conv phi(u),

where conv phi is the convex envelope. For a convex F, the right side is a convex problem: the relaxation. Its minimum
is near that of f, because a node that would lie between two values can share them out with its neighbours.

    scalar_phi, group_phi   phi, and the least value of phi plus a linear term
    bound                   the lower bound that F's tangent at any control gives
    envelope, rays          conv phi, and the majorants of it that a step minimises
    search                  the relaxed problem's solver, which finds the control whose bound is best
    rounding, local_search  from the relaxed control to a good one for f
    relax                   all of these in turn
    claims, certificate     what is then said of a control

Only `bound` and the two files on phi have to be right for a bound to be true. The others decide how good it is.

References
----------
J.-P. Aubin and I. Ekeland, "Estimates of the duality gap in nonconvex optimization".
"""
