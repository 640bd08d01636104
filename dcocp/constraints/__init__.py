"""A problem's constraints, as a solve works with them.

nodal         all of them as lower <= q <= upper, for one flat array q
feasibility   when the iterations take one to be met
lagrangians   the terms that they add to the cost
multipliers   the first multipliers, and their update
incumbent     the best feasible control so far
"""
