"""The keys of a spec, which are the arguments of `load` and `optimize`, and their types."""

import difflib
import inspect
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from jaxsig._errors import InputError
from jaxsig._load import load
from jaxsig._runs.run import with_defaults
from jaxsig._search.optimize import optimize

NULL = "null"  # TOML has no word of its own for None

LOAD_DEFAULTS = with_defaults(load, {})
SEARCH_DEFAULTS: dict[str, Any] = with_defaults(optimize, {}) | {"options": {}}
DEFAULTS = {
    key: None if default is inspect.Parameter.empty else default
    for key, default in (LOAD_DEFAULTS | SEARCH_DEFAULTS).items()
}

_HINTS = get_type_hints(load) | get_type_hints(optimize)
_TYPES = {key: get_args(_HINTS[key]) or (_HINTS[key],) for key in DEFAULTS}
_WORDS = {str: "text", float: "a number", int: "a whole number", bool: "true or false"}

PATH_KEYS = tuple(key for key in LOAD_DEFAULTS if os.PathLike[str] in _TYPES[key])


def check_key(key: str) -> None:
    """Refuse a key that is no option of a run."""
    if key not in DEFAULTS:
        guess = "".join(
            f" (did you mean {k}?)" for k in difflib.get_close_matches(key, DEFAULTS, 1)
        )
        raise InputError(f"unknown key {key!r}{guess}; choose from {', '.join(DEFAULTS)}")


def checked_value(key: str, value: Any) -> Any:
    """One value of a key, in the type that its function takes. Ranges are that function's job."""
    value, types = plain(key, value), _TYPES[key]
    if type(value) is int and float in types:
        return float(value)  # so that 1 and 1.0 are one run
    words = [word for kind, word in _WORDS.items() if kind in types]
    takes_lists = any(get_origin(kind) is Sequence or kind is np.ndarray for kind in types)
    if type(value) in types or not words or (isinstance(value, list) and takes_lists):
        return value
    raise InputError(f"{key} must be {' or '.join(words)}, not {value!r}")


def plain(key: str, value: Any) -> Any:
    """A value in the types of JSON, so that it can be compared, recorded and sent."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [plain(key, item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} must be finite, not {value}")
    if value is None or isinstance(value, str | int | float):
        return None if value == NULL else value
    kind = "table" if isinstance(value, Mapping) else type(value).__name__
    raise InputError(f"{key} must be text, a number, a flag or a list of those, not a {kind}")
