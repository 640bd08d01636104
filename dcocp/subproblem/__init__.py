"""Step 3: min F(u) + psi(u), where psi is convex and acts node by node."""
