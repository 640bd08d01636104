"""The one place where a witness becomes a bound. Searches, libraries and files only supply witnesses.

    duality                 the inequality, the allowance for round-off, and what a `Bound` says
    tangent                 the bound from F's tangent at a control
    scalar_phi, group_phi   the least value of a node's or a group's penalty beside a linear term, for `tangent`

Any witness gives a true bound, and a poor one gives a weak bound. So nothing outside this room has to be right.
"""
