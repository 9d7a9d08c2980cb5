"""The `Scenario` that every format's reader returns, and the interface of such a reader."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from jaxsig._errors import InputError
from jaxsig._model.columns import Label
from jaxsig._model.costs import HOUR
from jaxsig._model.counts import Counts
from jaxsig._model.demand import Demand
from jaxsig._model.network import Network
from jaxsig._model.originals import TimingFiles
from jaxsig._model.problem import SearchDefaults
from jaxsig._model.signals import Signals

# By role: "network", "demand", "signals", and a format's own. A role that starts with "signal"
# is left out when the user brings other signals.
Files = Mapping[str, Path]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What a format holds, before it is joined into a problem.

    Attributes:
        cost: The format's default cost.
        delay_weight: The share of delay that the format's own drivers count.
        who_chooses: For a note, which vehicles choose their route, in a format where not all do.
        period: The seconds over which its flows last, and queues build.
        defaults: For searches, whatever the signals. Their `guard` marks a real network.
        signal_nodes: The nodes marked as having a signal, if the format marks any.
        capacity_is_saturation: Whether capacities are flows in green, before any signal's share.
        place_demand: Turns a table of trips between zones into one between nodes, adding centroids
            to the network, and notes. None if the format's zones are its nodes.
        counts: Traffic counts, from which demand can be estimated.
        zones: The nodes where estimated trips may start and end.
        original: For writing the signals back in this format.
        has_own_signals: Whether `signals` are the format's, and not the user's in their place.
        notes: What was assumed or ignored in reading.
    """

    network: Network
    demand: Demand | None = None
    signals: Signals | None = None
    cost: str = "bpr"
    delay_weight: float = 1.0
    who_chooses: str = ""
    period: float = HOUR
    defaults: SearchDefaults = field(default_factory=SearchDefaults)
    signal_nodes: frozenset[Label] | None = None
    capacity_is_saturation: bool = False
    place_demand: Callable[[Network, Demand, list[str]], tuple[Network, Demand]] | None = None
    counts: Counts | None = None
    zones: tuple[Label, ...] | None = None
    original: TimingFiles | None = None
    has_own_signals: bool = True
    notes: tuple[str, ...] = ()


class Format(Protocol):
    """A module that reads one kind of network.

    If it has `find_signal_files(path)`, that gives the files of timings in its own format.

    Attributes:
        DESCRIPTION: What to pass as the network, for messages.
        OPTIONS: The further options of `load` that its `read` takes, each passed only when given.
    """

    DESCRIPTION: str
    OPTIONS: tuple[str, ...]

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
