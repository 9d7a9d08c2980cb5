"""Lengths, times and speeds that are valid but probably wrong, as after a slip in a unit."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxsig._errors import how_many, some_of
from jaxsig._model.network import SECONDS_PER_UNIT, Network, PerLink

_METRES = {"metres": 1.0, "feet": 0.3048, "kilometres": 1000.0, "miles": 1609.344}
_DEGREE = 111_195.0  # metres, along a great circle
_USUAL_SECONDS = (0.5, 3600.0)  # of the median link
_LONGEST_SECONDS = 10 * 3600.0
_USUAL_SPEED = (3.0, 200.0)  # km/h in a straight line, of the median link
_HIGHEST_SPEED = 300.0
_DETOUR = (0.5, 10.0)  # length / straight line, against that of the median link


@dataclass(frozen=True)
class Geometry:
    """What the coordinates say of the links.

    Attributes:
        unit: What the coordinates seem to be in.
        distance: The straight line between a link's ends, or NaN. In metres, if they are degrees.
        metres: The least and most metres that a unit of `distance` can be, if that is known.
    """

    unit: str
    distance: PerLink
    metres: tuple[float, float] | None


def geometry_of(network: Network) -> Geometry | None:
    """None if no link has both its ends placed."""
    tail, head = (
        np.array([network.coordinates.get(node, (np.nan, np.nan)) for node in nodes], float)
        for nodes in (network.from_node, network.to_node)
    )
    is_placed = np.isfinite(tail + head).all(axis=1)
    if not is_placed.any():
        return None
    points, step = np.concatenate([tail[is_placed], head[is_placed]]), head - tail
    furthest, extent = np.abs(points).max(axis=0), np.ptp(points, axis=0).max()
    # A drawing may also have small coordinates, but they start near zero or are whole.
    if (furthest <= (180, 90)).all() and furthest.max() > 5 * extent and (points % 1).any():
        step[:, 0] *= np.cos(np.radians(tail[:, 1]))
        return Geometry("degrees", _DEGREE * np.hypot(*step.T), (1.0, 1.0))
    if furthest.max() > 50_000:  # too far for kilometres or miles
        return Geometry("metres or feet", np.hypot(*step.T), (_METRES["feet"], 1.0))
    return Geometry("an unknown unit", np.hypot(*step.T), None)


def implausible(network: Network) -> list[str]:
    """Warnings about a network's roads. Zone connectors are not judged."""
    seconds = network.free_flow_time * SECONDS_PER_UNIT[network.time_unit]
    ends = zip(network.from_node, network.to_node, strict=True)
    is_road = (seconds > 0) & np.array([network.no_through.isdisjoint(nodes) for nodes in ends])
    if not is_road.any():
        return []
    warnings = _time_warnings(network, seconds, is_road)
    if geometry := geometry_of(network):
        is_measured = is_road & (geometry.distance > 0)
        warnings += _speed_warnings(network, geometry, seconds, is_measured)
        warnings += _length_warnings(network, geometry, is_measured & (network.length > 0))
    return warnings


def _time_warnings(
    network: Network, seconds: PerLink, is_road: Bool[np.ndarray, " links"]
) -> list[str]:
    median = float(np.median(seconds[is_road]))
    if not _USUAL_SECONDS[0] <= median <= _USUAL_SECONDS[1]:
        time = f"{median / 3600:,.1f} hours" if median > 1 else f"{median:.2g} seconds"
        return [f"The median link takes {time} at free flow; check the units of time and length."]
    is_long = is_road & (seconds > _LONGEST_SECONDS)
    return _about(network, is_long, "Over 10 hours at free flow", seconds / 3600, "h")


def _speed_warnings(
    network: Network, geometry: Geometry, seconds: PerLink, is_measured: Bool[np.ndarray, " links"]
) -> list[str]:
    if geometry.metres is None or not is_measured.any():
        return []
    speed = 3.6 * geometry.distance / np.where(is_measured, seconds, np.nan)
    least, most = float(np.median(speed[is_measured])) * np.array(geometry.metres)
    if most < _USUAL_SPEED[0] or least > _USUAL_SPEED[1]:
        bound = f"at most {most:.2g}" if most < _USUAL_SPEED[0] else f"at least {least:,.0f}"
        return [
            f"By the coordinates, taken as {geometry.unit}, the median link's speed is {bound} "
            f"km/h; check the units of time, length and speed.{_length_unit(network, geometry)}"
        ]
    speed *= geometry.metres[0]
    cause = f"Over {_HIGHEST_SPEED:g} km/h by the coordinates"
    return _about(network, speed > _HIGHEST_SPEED, cause, speed, "km/h")


def _length_unit(network: Network, geometry: Geometry) -> str:
    """A sentence that names the units in which the lengths would agree with the coordinates."""
    is_measured = (geometry.distance > 0) & (network.length > 0)
    if geometry.metres is None or not is_measured.any():
        return ""
    per_unit = np.median(geometry.distance[is_measured] / network.length[is_measured])
    fitting = [
        name
        for name, metres in _METRES.items()
        if any(0.8 < per_unit * scale / metres < 1.2 for scale in geometry.metres)
    ]
    return f" The lengths fit the coordinates as {' or '.join(fitting)}." if fitting else ""


def _length_warnings(
    network: Network, geometry: Geometry, is_measured: Bool[np.ndarray, " links"]
) -> list[str]:
    """Links are compared with each other, which needs no unit."""
    if not is_measured.any():
        return []
    ratio = network.length / np.where(is_measured, geometry.distance, np.nan)
    ratio /= np.median(ratio[is_measured])
    cause = "The length is far from what the coordinates give at the network's usual scale"
    return _about(network, (ratio < _DETOUR[0]) | (ratio > _DETOUR[1]), cause, ratio, "times that")


def _about(
    network: Network, is_odd: Bool[np.ndarray, " links"], cause: str, values: PerLink, unit: str
) -> list[str]:
    """One warning for all the odd links, with the oddest first."""
    odd = np.flatnonzero(is_odd)
    links = [
        f"{network.from_node[link]}→{network.to_node[link]} "
        f"({network.source.place(link)}: {float(f'{values[link]:.3g}'):,g} {unit})"
        for link in odd[np.argsort(-np.abs(np.log(values[odd])), kind="stable")]
    ]
    return [f"{cause}, on {how_many(len(links), 'link')}: {some_of(links)}."] if links else []
