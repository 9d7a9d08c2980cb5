"""Link time as a function of flow and green ratio.

A cost is one pure, elementwise function `cost(flow, green, link)` whose time does not fall as flow
rises. Slopes and pressures come from autodiff, so a user's own cost works everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

HOUR = 3600.0  # seconds

Elementwise = Float[Array, "*#links"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class LinkData:
    """The link data that a cost function receives. Every field broadcasts against the flows.

    Attributes:
        free_flow_time: Cruise time, in the network's time unit.
        saturation_flow: Vehicles an hour of green.
        alpha, beta: The BPR coefficient and power.
        cycle: The cycle in seconds. Under progression it is multiplied by the link's progression
            factor.
        period: Seconds over which a queue builds when flow exceeds capacity.
        seconds_per_unit: The length of the network's time unit.
    """

    free_flow_time: Elementwise | float
    saturation_flow: Elementwise | float
    alpha: Elementwise | float = 0.15
    beta: Elementwise | float = 4.0
    cycle: Elementwise | float = 100.0
    period: Elementwise | float = HOUR
    seconds_per_unit: Elementwise | float = 60.0


Cost = Callable[[Elementwise, Elementwise, LinkData], Elementwise]


def bpr(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """The Bureau of Public Roads time on a capacity of `green * saturation_flow`."""
    ratio = flow / (green * link.saturation_flow)
    # The offset keeps slope and curvature finite at zero flow, whatever the power. Rounding can
    # leave a flow just below zero, which counts as none.
    ratio = jnp.where(ratio < 0, 0, ratio) + jnp.finfo(jnp.result_type(ratio)).eps ** 2
    return link.free_flow_time * (1 + link.alpha * jnp.exp(link.beta * jnp.log(ratio)))


def webster(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """Cruise time plus Webster's two-term delay, continued as a straight line near capacity."""
    capacity = green * link.saturation_flow
    limit = webster_limit(capacity, link.period)
    served = jnp.where(flow < limit, flow, limit)

    def delay(served: Elementwise) -> Elementwise:
        random = HOUR * served / (2 * capacity * (capacity - served))
        return _uniform_delay(served, green, link) + random

    seconds, slope = jax.jvp(delay, (served,), (jnp.ones_like(served),))
    return link.free_flow_time + (seconds + slope * (flow - served)) / link.seconds_per_unit


def webster_limit(capacity: Elementwise, period: Elementwise | float) -> Elementwise:
    """The flow, in veh/h, at which Webster's random delay is as steep as a steady queue's."""
    return jnp.maximum(0, capacity - jnp.sqrt(capacity * HOUR / period))


def hcm(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """Cruise time plus the Highway Capacity Manual's delay for an isolated fixed-time signal."""
    return _hcm(flow, green, link, k=0.5)


def hcm_with_steady_traffic(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """As `hcm`, with a fifth of its random delay, as in SUMO. A growing queue costs as much."""
    return _hcm(flow, green, link, k=0.1)


def _hcm(flow: Elementwise, green: Elementwise, link: LinkData, k: float) -> Elementwise:
    """`k` is the manual's factor for random arrivals, times that for filtering upstream."""
    capacity = green * link.saturation_flow
    hours = link.period / HOUR
    ratio = flow / capacity
    randomness = 8 * k * ratio / (capacity * hours)
    incremental = 900 * hours * (ratio - 1 + jnp.sqrt((ratio - 1) ** 2 + randomness))
    uniform = _uniform_delay(jnp.minimum(flow, capacity), green, link)
    return link.free_flow_time + (uniform + incremental) / link.seconds_per_unit


def bpr_with_wait(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """BPR under progression, which acts on the wait at red and so needs one."""
    wait = _uniform_delay(jnp.minimum(flow, green * link.saturation_flow), green, link)
    return bpr(flow, green, link) + wait / link.seconds_per_unit


def _uniform_delay(flow: Elementwise, green: Elementwise, link: LinkData) -> Elementwise:
    """Seconds of delay under steady arrivals no greater than capacity."""
    red = jnp.maximum(1 - green, 0)
    # A link that is always green has no such delay, even when it is saturated. On any other, the
    # spare share is at least the red one, and must not round to zero.
    spare = jnp.where(red > 0, jnp.maximum(1 - flow / link.saturation_flow, red), 1)
    return link.cycle * red**2 / (2 * spare)


COSTS: dict[str, Cost] = {"bpr": bpr, "webster": webster, "hcm": hcm}
