"""The second phase of a solve: finding the control that I-ADCA starts from, since it cannot cross a penalty's jumps.

    plans        which steps a problem takes, and the loop that takes them
    searching    the steps of branch and bound
    relaxing     those of the relaxation, and of its local search
    continuous   those for an F that is not convex: solve without the jumps, and round
    far_bounds   which the steps are better off without
    best         the best of several roundings
    held         the best control for one choice
    exchanges    no step, but the phase after the iterations, which looks for a better choice to start again from

Each step takes a `State` and returns one. A step that is stopped returns what it has, and is taken again on resuming.
"""
