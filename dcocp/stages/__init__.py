"""The iterations of a solve. From the outside in:

    iterate         takes a `State` to the end of the iterations
    rescaling       goes on with new scales, if those of the start do not suit that end
    rules           change f between stages: a budget's beta, a support that is held, and `multiplier_rule`
    damping         chooses rho
    program         is f as the DC program that `dc/loop.py` runs on

`scaling` measures the scales, and `infeasibility` looks for a ray.
"""
