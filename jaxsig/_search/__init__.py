"""Searches over green splits: one file per method, on one loop."""
