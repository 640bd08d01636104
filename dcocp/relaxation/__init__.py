"""Convex envelopes, and the lower bounds, starts and certificates that they give."""
