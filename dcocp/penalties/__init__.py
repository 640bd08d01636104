"""Sparsity penalties, each of the form weight ||u||_1 - h(u) with h convex, and the regulariser that holds them."""

from dcocp.penalties import sums  # noqa: F401  (it gives the base class its +)
