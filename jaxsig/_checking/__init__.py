"""Checking input: what was read, what is wrong with it, and what looks wrong."""
