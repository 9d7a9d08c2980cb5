"""What a problem keeps of the files that its signals came from."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from jaxsig._model.problem import Problem


class Original(Protocol):
    """Timings in the user's own format, which can be written back with new splits."""

    @property
    def resolution(self) -> float | None:
        """The seconds to which the format rounds times, if it does."""

    def retimed(self, problem: "Problem", splits: Float[np.ndarray, " phases"]) -> dict[str, bytes]:
        """The contents of its timing files under a plan, by file name."""
