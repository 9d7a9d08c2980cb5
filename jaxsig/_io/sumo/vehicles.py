"""SUMO's vehicle types, and the attributes of types and vehicles that the model uses."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxsig._io.sumo.files import Element


class Vehicle(NamedTuple):
    """How a type of vehicle drives, in SUMO's terms and with its defaults. Metres and seconds."""

    length: float = 5.0
    minGap: float = 2.5
    accel: float = 2.6
    sigma: float = 0.5
    tau: float = 1.0


class TypeShare(NamedTuple):
    """A type of vehicle, as a member of a distribution."""

    share: float
    kind: str  # SUMO's class of vehicle
    vehicle: Vehicle
    scale: float  # a factor on the number of its vehicles


_USUAL = {
    "bus": Vehicle(12.0, accel=1.2),
    "coach": Vehicle(14.0, accel=2.0),
    "delivery": Vehicle(6.5),
    "truck": Vehicle(7.1, accel=1.3),
    "trailer": Vehicle(16.5, accel=1.1),
    "tram": Vehicle(22.0, accel=1.0),
    "motorcycle": Vehicle(2.2, accel=6.0),
    "moped": Vehicle(2.1, accel=1.1),
    "bicycle": Vehicle(1.6, 0.5, accel=1.2),
    "pedestrian": Vehicle(0.215, 0.25, accel=1.5),
    "container": Vehicle(6.096),
    "rail": Vehicle(135.0, 5.0, accel=0.25, sigma=0.0),
}
BUILT_IN = {"DEFAULT_VEHTYPE": "passenger", "DEFAULT_BIKETYPE": "bicycle"}
BUILT_IN |= {"DEFAULT_TAXITYPE": "taxi", "DEFAULT_RAILTYPE": "rail"}
BUILT_IN |= {"DEFAULT_PEDTYPE": "pedestrian", "DEFAULT_CONTAINERTYPE": "container"}

# Attributes that the model follows, or that change no trip. Any other is named in a note.
_ACCOUNTED_FOR = {
    *("id", "refId", "vClass", "scale", "probability", "probabilities", *Vehicle._fields),
    *("type", "vTypes", "route", "routes", "edges", "via", "departEdge", "arrivalEdge"),
    *("from", "to", "fromTaz", "toTaz", "fromJunction", "toJunction", "fromXY", "toXY", "viaXY"),
    *("depart", "begin", "end", "number", "period", "vehsPerHour", "perHour"),
    *("edge", "lane", "busStop", "trainStop", "containerStop", "chargingStation", "parkingArea"),
    *("color", "guiShape", "imgFile", "osgFile", "width", "height", "mass", "emissionClass"),
    *("line", "personNumber", "containerNumber", "personCapacity", "containerCapacity"),
    *("arrival", "routeLength", "exitTimes", "cost", "savings", "last", "deterministic"),
    *("startPos", "endPos", "friendlyPos", "actType", "tripId"),
}
_DRIVING = ("has.", "device.", "junctionModel.", "carFollowModel.", "laneChangeModel.")


def type_of(element: Element) -> TypeShare:
    """A vType, with the defaults of its class."""
    kind = element.get("vClass", "passenger")
    usual = _USUAL.get(kind, Vehicle())._asdict()
    vehicle = Vehicle(*(element.number(*field) for field in usual.items()))
    return TypeShare(1.0, kind, vehicle, element.number("scale", 1.0))


def not_followed_in(element: Element) -> Iterator[str]:
    """The attributes and parameters of a vehicle, type or route that only SUMO acts on."""
    for part in element.walk():
        if part.tag.startswith("carFollowing-"):
            yield part.tag
        elif part.tag != "param":
            yield from (name for name in part.attributes if name not in _ACCOUNTED_FOR)
        elif part.get("key").startswith(_DRIVING):
            yield part.get("key")
