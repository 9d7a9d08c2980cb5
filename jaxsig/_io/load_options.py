"""The options of `load` as one frozen value, which each of its steps reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from jax.typing import DTypeLike

from jaxsig._io.output import PathLike
from jaxsig._model.columns import Label
from jaxsig._model.costs import HOUR, Cost
from jaxsig._model.demand import Demand
from jaxsig._model.route_choice import RouteChoice
from jaxsig._model.signals import Signals


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadOptions:
    """Each field is the argument of `load` that has its name."""

    signals: PathLike | Signals | pd.DataFrame | None = None
    plan: PathLike | None = None
    demand: PathLike | Demand | pd.DataFrame | None = None
    cost: str | Cost | None = None
    demand_scale: float = 1.0
    demand_period: float = HOUR
    demand_matrix: str | Sequence[str] | None = None
    demand_lookup: str | None = None
    demand_ids: str | None = None
    prior: str | None = None
    junctions: Sequence[Label] | None = None
    box: Sequence[float] | None = None
    time_unit: str | None = None
    length_unit: str | None = None
    speed_unit: str | None = None
    capacity_per: str | None = None
    fill_blanks: bool = False
    use: str | None = None
    timing_plan: Label | Sequence[Label] | None = None
    permitted_factor: float | None = None
    toll_factor: float = 0.0
    distance_factor: float = 0.0
    delay_weight: float | None = None
    free_routes: bool = False
    occupancy: Mapping[str, float] | str | None = None
    route_choice: str | RouteChoice | None = None
    logit_scale: float | None = None
    period: float | None = None
    progression: bool = False
    skip_unroutable: bool = False
    dtype: DTypeLike | None = None

    @property
    def is_cut(self) -> bool:
        """Whether only a part of the network is kept."""
        return self.junctions is not None or self.box is not None


DEFAULT_OPTIONS = LoadOptions()
