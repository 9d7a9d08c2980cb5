"""The search methods, by name."""

from typing import Any

from jaxsig._search.gradient import Gradient
from jaxsig._search.method import Method

METHODS: dict[str, type[Method[Any]]] = {
    "gradient": Gradient,
}
