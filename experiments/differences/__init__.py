"""Finite differences against autodiff."""
