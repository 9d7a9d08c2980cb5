"""Joins a problem to the equilibrium solvers, and gives results in the problem's terms."""
