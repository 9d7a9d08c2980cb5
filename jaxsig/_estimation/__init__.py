"""Demand for a network that has none of its own: from counts, or from a larger network."""
