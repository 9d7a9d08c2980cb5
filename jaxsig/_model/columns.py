"""Columns of the input tables: labels and numbers, converted and checked in one way."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsig._errors import InputError, Source

Label = int | str

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,30})(\.0*)?")
_EXPONENT = re.compile(r"[0-9](\.[0-9]{1,20})?[eE]\+[0-2]?[0-9]")  # R writes 100000 as 1e+05


def as_label(value: Any) -> Label | None:
    """The one spelling of an id: 1, 1.0 and " 1 " are the same label, and a blank is None."""
    if type(value) is int:
        return value
    if not isinstance(value, str) and pd.isna(value) is True:
        return None
    text = str(value).strip()
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
        text = unicodedata.normalize("NFKC", text) if text.isdecimal() else text
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return int(whole[1])
    if _EXPONENT.fullmatch(text) and (number := Decimal(text)) == int(number):
        return int(number)
    return text or None


class Columns:
    """Converts the columns of one table, and gathers their faults to report them together."""

    def __init__(self, source: Source, first_column: Any) -> None:
        if np.ndim(first_column) != 1:
            raise InputError(f"{source.name}: each column must be a list with one value a row")
        self.source = source
        self.rows = len(first_column)
        self.faults: list[str] = []

    def labels(self, name: str, values: Any, *, required: bool = True) -> tuple[Any, ...]:
        """A column of labels, with None for blanks."""
        labels = tuple(map(as_label, self._broadcast(name, values, object).tolist()))
        if required:
            self.refuse([label is None for label in labels], f"{name} is blank")
        return labels

    def numbers(
        self,
        name: str,
        values: Any,
        *,
        positive: bool = False,
        signed: bool = False,
        required: bool = True,
    ) -> Float[np.ndarray, " rows"]:
        """A read-only column of finite numbers, negative only if `signed`, with NaN for blanks."""
        numbers = self._broadcast(name, values, float)
        if required:
            self.refuse(np.isnan(numbers), f"{name} is blank or not a number")
        self.refuse(np.isinf(numbers), f"{name} is infinite")
        if not signed:
            self.refuse(np.isfinite(numbers) & (numbers < 0), f"{name} is negative", numbers)
        if positive:
            self.refuse(numbers == 0, f"{name} is zero")
        return numbers

    def refuse(self, is_bad: Any, cause: str, values: Any = None) -> None:
        """Record a fault for the rows where `is_bad` holds."""
        self.faults += self.source.faults(np.flatnonzero(is_bad).tolist(), cause, values)

    def _broadcast(self, name: str, values: Any, dtype: type) -> np.ndarray:
        try:
            column: np.ndarray = np.array(values, dtype=dtype)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.source.name}: {name} must be numbers: {error}") from None
        if column.shape not in ((), (self.rows,)):
            raise InputError(
                f"{self.source.name}: {name} has shape {column.shape}, "
                f"but the table has {self.rows} rows"
            )
        return np.broadcast_to(column, (self.rows,))


def rows_by_key(keys: Iterable[Any]) -> dict[Any, list[int]]:
    """The positions of each distinct key, in order of first appearance."""
    rows: dict[Any, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return rows


def set_fields(table: object, fields: Mapping[str, Any]) -> None:
    """Fill a frozen dataclass from its own `__init__`."""
    for name, value in fields.items():
        object.__setattr__(table, name, value)
