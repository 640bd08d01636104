"""Sparsity penalties, each of the form weight ||u||_1 - h(u) with h convex, and the regulariser that holds them."""
