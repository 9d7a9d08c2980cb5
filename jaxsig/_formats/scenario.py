"""The record that every format gives, and what a format must offer to give it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from jaxsig._errors import InputError
from jaxsig._model.columns import Label
from jaxsig._model.counts import Counts
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network
from jaxsig._model.original import Original
from jaxsig._model.signals import Signals

Files = Mapping[str, Path]  # by role: "network", "demand", "signals", and a format's own


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What a format holds, before it is joined into a problem.

    Attributes:
        cost: The format's default cost.
        signal_nodes: The nodes marked as having a signal, if the format marks any.
        counts: Traffic counts, from which demand can be estimated.
        zones: The nodes where estimated trips may start and end.
        original: For writing the signals back in this format.
        notes: What was assumed or ignored in reading.
    """

    network: Network
    demand: Demand | None = None
    signals: Signals | None = None
    cost: str = "bpr"
    signal_nodes: frozenset[Label] | None = None
    counts: Counts | None = None
    zones: tuple[Label, ...] | None = None
    original: Original | None = None
    notes: tuple[str, ...] = ()


class Format(Protocol):
    """A module that reads one kind of network."""

    DESCRIPTION: str

    def find_files(self, path: Path, *, with_demand: bool) -> Files | None:
        """The files to read, or None if the path is not of this format."""

    def read(self, files: Files, *, time_unit: str | None) -> Scenario:
        """Read these files and no others."""


@contextmanager
def gathering(faults: list[str]) -> Iterator[None]:
    """Add a step's faults to the list and go on, so that all can be reported at once."""
    try:
        yield
    except InputError as error:
        faults += error.faults
