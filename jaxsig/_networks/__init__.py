"""Synthetic networks, generated in code."""

from jaxsig._networks.downtown import downtown
from jaxsig._networks.grid import grid

BUILT_IN = {"grid": grid, "downtown": downtown}
