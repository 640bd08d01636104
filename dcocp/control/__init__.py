"""Joins the rooms: a control problem as a DC program, and what is done with it."""
