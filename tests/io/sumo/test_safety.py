"""No written plan cuts a green, a yellow or a clearance, by the signals that SUMO itself shows."""

from dataclasses import replace
from itertools import groupby
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from tests.io.sumo import sample
from tests.io.sumo.sample import EAST_WEST, NORTH_SOUTH, program, write, yellow
from tests.io.sumo.signals import extreme_plans, nema, plan_file, shown
from tests.plans import with_timing

WIDE = ("--sidewalks.guess", "--crossings.guess", "--default.lanenumber", "3")
# Each arm has five signals, the last for its left turn. The four crossings follow.
STAGES = ("gGGGgrrrrrgGGGgrrrrr", "rGrG"), ("rrrrrgGGGgrrrrrgGGGg", "GrGr")
CROSSINGS = range(20, 24)
ROUTES = sample.flow("wc", "ce", 900) + sample.flow("nc", "cs", 60)


def junction():
    """The seconds to walk across, and each signal's foes, as netconvert states them."""
    root = ElementTree.fromstring(sample.crossroads(*WIDE))
    [metres] = {float(e[0].get("length")) for e in root if e.get("function") == "crossing"}
    requests = root.find("junction[@id='c']").iter("request")
    return metres / 1.2, [[f == "1" for f in request.get("foes")[::-1]] for request in requests]


def shortest(states):
    """Each signal's shortest green and yellow, and its shortest time from red to a foe's green."""
    foes, found = junction()[1], {}
    colours = [["G" if s == "g" else s for s in signal] for signal in zip(*states, strict=True)]
    starts = [[t for t in range(1, len(c)) if c[t] == "G" != c[t - 1]] for c in colours]
    for index, own in enumerate(colours):
        runs = [
            (colour, list(times)) for colour, times in groupby(range(len(own)), own.__getitem__)
        ]
        for colour, times in runs[1:-1]:
            if colour != "r":
                found.setdefault((colour, index), []).append(len(times))
                continue
            for foe in np.flatnonzero(foes[index]):
                waits = [t - times[0] for t in starts[foe] if times[0] <= t <= times[-1] + 1]
                found.setdefault(("clearance", index, foe), []).extend(waits)
    return {key: min(seconds) for key, seconds in found.items() if seconds}


def random_program(random):
    """Two stages, whose walks and clearances are cut into several phases, some with lefts."""
    is_actuated, phases = random.random() < 0.5, []

    def add(state, least, most, pieces=1):
        for _ in range(pieces):
            seconds = random.integers(least, most + 1)
            bounds = ""
            if "y" in state and is_actuated and random.random() < 0.5:
                seconds, bounds = 1, f'minDur="{seconds}" maxDur="{seconds}"'
            elif "G" in state and "y" not in state and random.random() < 0.6:
                bounds = f'minDur="{random.integers(1, seconds + 1)}" maxDur="70"'
            phases.append((seconds, state, bounds))

    for vehicles, walkers in STAGES:
        add(vehicles + walkers, 6, 25, random.integers(1, 4))
        add(vehicles + "rrrr", 1, 13, random.integers(0, 4))
        if random.random() < 0.5:
            lefts = "".join(
                "G" if at % 5 == 4 and s != "r" else "r" for at, s in enumerate(vehicles)
            )
            ending = "".join(
                "g" if a == "G" else b for a, b in zip(lefts, yellow(vehicles), strict=True)
            )
            add(ending + "rrrr", 3, 4)
            add(lefts + "rrrr", 3, 12, random.integers(1, 3))
            vehicles = lefts
        add(yellow(vehicles) + "rrrr", 2, 4, random.integers(1, 3))
        add("r" * 24, 1, 3, random.integers(0, 2))
    stated = {int(i): int(random.integers(8, 30)) for i in random.choice(20, 3)}
    text = "".join(f'<param key="linkMinDur:{i}" value="{s}"/>' for i, s in stated.items())
    head = f'id="c" type="{"actuated" if is_actuated else "static"}" programID="own"'
    return program(*phases, head=head).replace("<phase", text + "<phase", 1), stated


def random_nema(random):
    """Leading lefts in one barrier or both. Each ring's through phase has a crossing."""

    def state(*signals):
        return "".join("G" if at in signals else "r" for at in range(24))

    phases = {}
    for first, (arm, other), (walk, other_walk) in ((1, (0, 10), (23, 21)), (3, (5, 15), (20, 22))):
        total, has_lefts = random.integers(36, 60), random.random() < 0.7
        for number, own, facing, crossing in (
            (first, arm, other, walk),
            (first + 4, other, arm, other_walk),
        ):
            left = random.integers(9, 17) * has_lefts
            if has_lefts:
                phases[number] = (left, state(facing + 4), 3, 1)
            through = state(own + 1, own + 2, own + 3, crossing)
            phases[number + 1] = (total - left, through, 3, random.integers(1, 3))
    return nema(phases, offset=random.integers(60)), {}


def at_its_shortest_cycle(problem):
    """With every phase at its least."""
    phases = problem._layout.phases
    least = phases.min_green + phases.lost_time
    [barriers] = phases.junctions
    cycle = np.ceil(sum(max(least[list(ring)].sum() for ring in rings) for rings in barriers))
    return with_timing(problem, problem.splits, np.full(len(least), cycle))


@pytest.mark.parametrize("seed", range(16))
def test_generated_programs_keep_every_minimum(tmp_path, seed):
    random = np.random.default_rng(seed)
    added, min_green = random_nema(random) if seed % 4 == 3 else random_program(random)
    config = write(tmp_path, ROUTES, net=sample.crossroads(*WIDE), added=added)
    problem, walk = jaxsig.load(config), junction()[0]
    settled = 150  # a NEMA controller takes a cycle to find its place
    today = shortest(shown(config)[settled:])

    def minimum(kind, index, foe=None):
        if kind == "y":
            return np.inf
        if index in CROSSINGS:
            return walk
        return 8 if kind == "clearance" else min_green.get(index, 1)

    tightest = at_its_shortest_cycle(problem)
    plans = [(tightest, tightest.splits), (problem, problem.plans.sample(seed))]
    assert tightest.cycle[0] < problem.cycle[0] or "actuated" in added  # which may run its least
    for timed, splits in plans:
        new = shortest(shown(config, plan_file(tmp_path, timed, splits))[settled:])
        for key, seconds in new.items():
            assert seconds >= min(minimum(*key), today.get(key, np.inf)), key
        assert {key[0] for key in new} == {"G", "y", "clearance"}


def test_a_pedestrian_clearance_over_several_phases_keeps_the_time_to_cross(tmp_path):
    phases = []
    for vehicles, walkers in STAGES:
        phases += [(20, vehicles + walkers), (2, vehicles + "rrrr"), (12, vehicles + "rrrr")]
        phases += [(3, yellow(vehicles) + "rrrr"), (2, "r" * 24)]
    config = write(tmp_path, ROUTES, net=sample.crossroads(*WIDE), added=program(*phases))
    problem = jaxsig.load(config)
    plans = [sample.durations(sample.written(problem, s)["c"]) for s in extreme_plans(problem)]
    assert min(sum(seconds[1:5]) for seconds in plans) == np.ceil(junction()[0]) == 16


def actuated(*phases, parameters=""):
    text = program(*phases, head='id="c" type="actuated" programID="own"')
    return text.replace("<phase", parameters + "<phase", 1)


def test_an_actuated_phase_lasts_its_mindur_or_else_its_duration(tmp_path):
    added = actuated(
        (42, NORTH_SOUTH, 'minDur="5" maxDur="70"'),
        (1, yellow(NORTH_SOUTH), 'minDur="4" maxDur="4"'),
        (30, EAST_WEST, 'maxDur="80"'),
        (1, yellow(EAST_WEST), 'minDur="4"'),
    )
    problem = jaxsig.load(write(tmp_path, added=added))
    problem = with_timing(problem, problem.splits, np.full(4, 80))
    plans = [sample.durations(sample.written(problem, s)["c"]) for s in extreme_plans(problem)]
    assert [5, 4, 67, 4] in plans
    assert min(seconds[2] for seconds in plans) == 30


def test_a_green_keeps_its_linkmindur_when_retimed_twice(tmp_path):
    free = 'minDur="5" maxDur="80"'
    added = actuated(
        *((42, NORTH_SOUTH, free), (3, yellow(NORTH_SOUTH))),
        *((42, EAST_WEST, free), (3, yellow(EAST_WEST))),
        parameters='<param key="linkMinDur:1" value="20"/>',
    )
    for _ in range(2):
        problem = jaxsig.load(write(tmp_path, added=added))
        problem = with_timing(problem, problem.splits, np.full(4, 90))
        splits = problem.plans.project(np.array([0, 0, 1.0, 0]))
        logic = sample.written(problem, splits)["c"]
        assert sample.durations(logic) == [20, 3, 64, 3]
        added = ElementTree.tostring(logic, "unicode")


def test_the_writer_checks_a_plan_whatever_bounds_the_problem_has(tmp_path):
    added = sample.two_phases().replace("<phase", '<param key="linkMinDur:1" value="20"/><phase', 1)
    strict = jaxsig.load(write(tmp_path / "strict", added=added))
    loose = jaxsig.load(write(tmp_path / "loose", added=sample.two_phases()))
    splits = loose.plans.project(np.array([0, 0, 1.0, 0]))
    with pytest.raises(jaxsig.InputError, match="green of signal 1 would last 5 s, and needs 20 s"):
        sample.written(replace(loose, _provenance=strict._provenance), splits)


@pytest.mark.parametrize(
    "changes",
    [{2: (5, 2), 8: (4, 3)}, dict.fromkeys(range(1, 9), (3.5, 1.3))],
    ids=["unequal at the barriers", "not in whole seconds"],
)
def test_a_nema_phase_that_starts_late_still_runs_its_mindur(tmp_path, changes):
    signals = {1: 2, 2: 7, 3: 5, 4: 10, 5: 8, 6: 1, 7: 11, 8: 4}
    phases = {
        number: (25, "r" * index + "G" + "r" * (11 - index), *changes.get(number, (3, 1)))
        for number, index in signals.items()
    }
    config = write(tmp_path, added=nema(phases))
    tightest = at_its_shortest_cycle(jaxsig.load(config))
    states = shown(config, plan_file(tmp_path, tightest, tightest.splits))[150:]
    for index in signals.values():
        greens = [len(list(run)) for s, run in groupby(own[index] for own in states) if s == "G"]
        assert min(greens[1:-1], default=0) >= 5, index


def test_netconverts_actuated_program_has_the_bounds_of_its_static_one(tmp_path):
    """Its pedestrian clearances have no minDur, and its long greens exceed their maxDur."""
    found = []
    for kind in ("static", "actuated"):
        net = sample.crossroads(*WIDE, "--tls.default-type", kind, "--tls.cycle.time", "140")
        signals = jaxsig.load(write(tmp_path, ROUTES, net=net)).signals
        is_fixed = np.asarray(signals.min_green) == np.asarray(signals.max_green)
        found.append([list(signals.min_green), list(is_fixed)])
    assert found[0] == found[1]
