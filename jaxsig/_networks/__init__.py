"""Synthetic networks, generated in code."""
