"""The problems of the stored searches for cycles and offsets, and their options."""

from tests.street import street

BRIEF = {"method": "gradient", "options": {"tolerance": 1e-3, "patience": 3}}
UNLIKE = {"cycle": [80, 90, 100]}
TIMINGS = {
    "cycles": (UNLIKE, {"vary": "splits,cycle", **BRIEF}),
    "offsets": ({"offset": [0] * 3}, {"vary": "offsets", **BRIEF}),
    "all": (UNLIKE, {"vary": "splits,cycle,offsets"}),
}
# What the release that wrote them returned: iterations, vehicle-hours, cycles and offsets.
FOUND = {
    "cycles": (9, 58.2630966, [61, 68, 76], [0, 0, 0]),
    "offsets": (3, 64.0708163, [60, 60, 60], [0, 32.868918, 0]),
    "all": (5, 55.1280445, [50, 50, 50], [0, 25.203467, 0.078296]),
}


def long_street(**columns):
    return street(block=28.0, west=600, **columns)
