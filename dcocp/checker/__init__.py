"""The one place where a witness becomes a claim. Searches, libraries and files only supply witnesses.

    duality                 the inequality behind every bound, its allowance for round-off, and what a `Bound` says
    tangent                 a lower bound from F's tangent at a control, if the `premises` hold
    scalar_phi, group_phi   the least value of a node's or a group's penalty beside a linear term, for `tangent`
    dense_problem           a small problem's matrices, their errors, and the terms of its f
    dense, dense_fits,      the bounds of branch and bound: on a node, on a least-squares fit, and on a beam's prefix
    dense_prefixes
    ray                     that no control meets the constraints
    feasible, stationary    that a control meets them, and that it is a critical point

Any witness gives a true bound, and a poor one gives a weak bound. `verdict/judge.py` puts what is found into words.
"""
