"""Synthetic networks, generated in code."""

from collections.abc import Callable

from jaxsig._networks.streets import Tables

BUILT_IN: dict[str, Callable[[], Tables]] = {}
