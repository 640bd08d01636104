"""Choosing beta: the critical one, and the one that a given misfit calls for."""
