"""Whole runs: load a network, solve it, and keep the results in a folder."""
