"""The search methods, by name."""

from typing import Any

from jaxsig._search.anneal import Anneal
from jaxsig._search.auto import Auto
from jaxsig._search.gradient import Gradient
from jaxsig._search.iterative import Iterative
from jaxsig._search.local import Local
from jaxsig._search.method import Method

METHODS: dict[str, type[Method[Any]]] = {
    "auto": Auto,
    "gradient": Gradient,
    "local": Local,
    "iterative": Iterative,
    "anneal": Anneal,
}
