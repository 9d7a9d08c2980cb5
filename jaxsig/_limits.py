"""The largest inputs that jaxsig takes, so that a wrong file is refused before it fills memory."""

from dataclasses import dataclass

from jaxsig._errors import InputError, raise_faults


@dataclass(frozen=True)
class Limit:
    """The most there may be of something."""

    what: str
    most: int

    def faults(self, place: str, count: float) -> list[str]:
        """A message if `count` is past the limit."""
        if count <= self.most:
            return []
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.3g}"
        return [f"{place}: {shown} {self.what} are more than jaxsig's limit of {self.most:,}"]

    def check(self, place: str, count: float) -> None:
        """Refuse a count that is past the limit."""
        raise_faults(self.faults(place, count))

    def refusal(self, place: str) -> InputError:
        """The error for input that was not read to its end, so that its count is unknown."""
        return InputError(f"{place}: more {self.what} than jaxsig's limit of {self.most:,}")


BYTES = Limit("bytes", 200_000_000)  # of a text file, or of one compressed block of an OMX file
LINES = Limit("lines", 5_000_000)
CELLS = Limit("cells", 30_000_000)  # of a CSV file
NODES = Limit("nodes", 1_000_000)
LINKS = Limit("links", 2_000_000)
ZONES = Limit("zones", 20_000)  # of a matrix
PAIRS = Limit("origin-destination pairs", 5_000_000)
PHASES = Limit("phases", 100_000)
# Projecting a plan takes memory that grows with the square of each of these.
JUNCTION_PHASES = Limit("phases", 64)
JUNCTION_RINGS = Limit("rings", 8)
JUNCTION_BARRIERS = Limit("barriers", 12)
