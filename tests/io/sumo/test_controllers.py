"""Programs that jump, switch by the time of day or run in rings, against what SUMO shows."""

from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from tests.io.sumo import sample
from tests.io.sumo.sample import EAST_WEST, NORTH_SOUTH, program, two_phases, write, written, yellow
from tests.io.sumo.signals import nema, plan_file, shown
from tests.plans import with_timing

JUMPING = program(
    (40, NORTH_SOUTH, 'next="2"'),
    (30, EAST_WEST, 'next="3"'),
    (3, yellow(NORTH_SOUTH), 'next="1"'),
    (4, yellow(EAST_WEST), 'next="0"'),
    (10, "r" * 12),
    head='id="c" type="static" programID="own" offset="20"',
)
RINGS = {
    1: (14, "rrGrrrrrrrrr", 3, 1),
    2: (34, "rrrrrrGGgrrr", 3, 1),
    4: (24, "rrrGGgrrrrrr", 3, 1),
    5: (19, "rrrrrrrrGrrr", 3, 1),
    6: (29, "GGgrrrrrrrrr", 3, 1),
    8: (24, "rrrrrrrrrGGg", 3, 1),
}
APART = RINGS | {n: (s, *RINGS[n][1:]) for n, s in {1: 25, 2: 23, 5: 24, 6: 24}.items()}
SHARING = {n: RINGS[n] for n in (1, 2, 4, 8)} | {5: (14, *RINGS[5][1:])}
ONE_RING = {2: (45, NORTH_SOUTH, 3, 1), 4: (45, EAST_WEST, 3, 1)}
DAY = (
    two_phases(head='id="c" type="static" programID="morning" offset="9"')
    + two_phases(27, 27, head='id="c" type="static" programID="night"')
    + '<WAUT id="day" refTime="100" startProg="night"><wautSwitch time="900" to="morning"/>'
    + '<wautSwitch time="2900" to="night"/></WAUT><wautJunction wautID="day" junctionID="c"/>'
)
# From a begin of 0 SUMO never makes the switch at 700 s, and from 1000 it starts in the night.
OUT_OF_ORDER = DAY.replace(
    '<wautSwitch time="2900" to="night"/>',
    '<wautSwitch time="600" to="night"/><wautSwitch time="300" to="morning"/>',
).replace('time="900"', 'time="2900"')


def scenario(folder, added, begin=0, first=None):
    """With traffic for 900 s from `first`."""
    first = begin if first is None else first
    routes = sample.UNEVEN.replace('begin="0" end="900"', f'begin="{first}" end="{first + 900}"')
    return write(folder, routes, added=added, options=f'<begin value="{begin}"/>')


def green_by_the_model(problem, splits, edge, times):
    """Whether the signal table gives an approach green, with its start-up time, at these times."""
    phases, signals = problem._phases, problem.signals
    starts, lengths = phases.starts(splits), np.asarray(splits) * problem.cycle + 1.5
    serving = {
        phases.of_row[r] for r, node in enumerate(signals.from_node) if node == f"{edge} end"
    }
    since = (times[:, None] + 0.5 - problem.offset - starts) % problem.cycle
    return (since < lengths)[:, sorted(serving)].any(axis=1)


@pytest.mark.parametrize(
    ("added", "begin", "first"),
    [
        (JUMPING, 0, 0),
        (JUMPING, 45, 45),
        (two_phases(head='id="c" type="static" programID="own" offset="begin"'), 45, 45),
        (DAY, 1000, 1000),
        (DAY, 1500, 1500),
        (DAY, 0, 1000),
        (DAY, 3100, 3100),
        (OUT_OF_ORDER, 1000, 1000),
        (OUT_OF_ORDER, 0, 600),
        (DAY + two_phases(20, 50), 1500, 1500),
        (nema(RINGS, offset=10), 0, 0),
        (nema(RINGS, offset=10, controllerType="Type 170"), 1000, 1000),
        (nema(RINGS, offset=50, barrierPhases="2,6", barrier2Phases="4,8"), 0, 0),
        (nema(APART, offset=10, ring2="6,5,0,8"), 0, 0),
        (nema(SHARING, ring2="5,2,0,8", barrier2Phases="2,2"), 0, 0),
        (nema(ONE_RING, ring2="0,2,0,4", barrierPhases="4,4", barrier2Phases="2,2"), 0, 0),
    ],
    ids=lambda value: str(value)[:4],
)
def test_sumo_shows_the_greens_that_the_model_has(tmp_path, added, begin, first):
    config = scenario(tmp_path, added, begin, first)
    problem = jaxsig.load(config)
    count = len(problem.phases)
    moved = with_timing(problem, problem.plans.sample(1), np.full(count, 66), np.full(count, 17))
    plans = [
        (problem, problem.splits, False),
        (problem, problem.splits, True),
        (problem, jaxsig.round_plan(problem, problem.plans.sample(0)), True),
        (moved, jaxsig.round_plan(moved, moved.splits), True),
    ]
    times = np.arange(first + 180, first + 400)  # after the phases that run only at the start
    for timed, splits, is_written in plans:
        files = [plan_file(tmp_path, timed, splits)] * is_written
        states = shown(config, *files, begin=begin, seconds=times[-1] + 1 - begin)[-len(times) :]
        expected = green_by_the_model(timed, splits, "wc", times)
        assert [state[10] == "G" for state in states] == expected.tolist()


def test_a_permitted_turn_waits_while_its_arrow_clears(tmp_path):
    routes = sample.flow("sc", "cw", 100)  # which has an arrow in phase 5, and gives way in phase 2
    config = write(tmp_path, routes, added=nema(RINGS))
    problem, signals = jaxsig.load(config), [s[8] for s in shown(config, seconds=216)[144:]]
    assert (signals.count("G"), signals.count("g"), signals.count("y")) == (15, 25, 6)
    arrow = problem.saturation_flow[problem.signals.phase.index(5)]
    links = jaxsig.link_table(problem, jaxsig.assign(problem)).set_index("link_id")
    # Nothing opposes it, so it leaves at about the arrow's rate whenever it may.
    seconds = 100 / links.volume_capacity["sc lane 0"] / arrow * 72
    assert seconds == pytest.approx(15 + 25 - 2 * 1.5, abs=1.5)


def test_next_and_the_type_nema_are_kept(tmp_path):
    problem = jaxsig.load(scenario(tmp_path, JUMPING))
    assert [number for _, number in problem.phases] == [0, 2, 1, 3]
    logic = written(problem, problem.plans.equal)["c"]
    assert [phase.get("next") for phase in logic] == ["2", "3", "1", "0", None]

    problem = jaxsig.load(scenario(tmp_path, nema(RINGS, maxRecall="")))
    assert problem._provenance.original.actuated == ("c",)
    logic = written(problem, problem.plans.equal)["c"]
    assert logic.get("type") == "NEMA"
    assert logic.find("param[@key='maxRecall']").get("value") == ""


def test_netconverts_own_nema_controller_is_retimed(tmp_path):
    config = write(tmp_path, net=sample.crossroads("--tls.default-type", "NEMA"))
    problem = jaxsig.load(config)
    assert np.isnan(problem.offset).all()
    splits = problem.plans.project(np.array([number in (2, 6) for _, number in problem.phases]))
    logic = written(problem, splits)["c"]
    greens = {phase.get("name"): float(phase.get("maxDur")) for phase in logic.iter("phase")}
    assert greens == dict.fromkeys("26", problem.cycle[0] - 15) | {"4": 5, "8": 5}
    assert sample.trip_time(config, plan_file(tmp_path, problem, splits)) > 0


def test_a_plan_under_a_schedule_gives_way_to_the_night_and_reads_back(tmp_path):
    config = scenario(tmp_path, DAY, 0, 1000)
    problem = jaxsig.load(config)
    splits = jaxsig.round_plan(problem, problem.plans.sample(0))
    plan = plan_file(tmp_path, problem, splits)
    before, after = (shown(config, *files, seconds=3300) for files in ([], [plan]))
    assert (before[:1000], before[3000:]) == (after[:1000], after[3000:])
    again = jaxsig.load(scenario(tmp_path, f'{DAY}<include href="{plan}"/>', 0, 1000))
    assert again.splits == pytest.approx(splits)


def test_a_switch_at_the_good_switching_point_still_skips_no_yellow(tmp_path):
    added = DAY.replace('junctionID="c"', 'junctionID="c" procedure="GSP"')
    added = added.replace("</tlLogic>", '<param key="GSP" value="20"/></tlLogic>')
    config = scenario(tmp_path, added, 0, 1000)
    problem = jaxsig.load(config)
    plan = plan_file(tmp_path, problem, problem.plans.project(np.array([0, 0, 1.0, 0])))
    states = shown(config, plan, seconds=3300)
    assert states[2000:2090].count(NORTH_SOUTH) == 5
    assert states[3200:3260].count(NORTH_SOUTH) == 27
    for index in (1, 10):
        assert "Gr" not in "".join(state[index] for state in states)


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (DAY.replace('"900"', '"400"'), "night to morning at 500 s.*set begin and end"),
        (DAY.replace('to="night"', 'to="evening"'), "c has no program evening"),
        (two_phases(head='id="C" type="static" programID="own"'), "the network has no signal C"),
        (two_phases() * 2, "its programID own is already that of"),
        ('<tlLogic id="c" programID="other" offset="3"/>', "no earlier program has its programID"),
        (JUMPING.replace('next="3"', 'next="7"'), "next must name phases from 0 to 4"),
        (nema(RINGS, **{"total-cycle-length": 80}), "splits do not add up to its cycle"),
    ],
    ids=range(7),
)
def test_what_cannot_run_as_one_program_is_refused(tmp_path, added, message):
    with pytest.raises(jaxsig.InputError, match=message):
        jaxsig.load(scenario(tmp_path, added))


def test_a_controller_that_is_left_alone_is_still_a_signal(tmp_path):
    phases = [(42, NORTH_SOUTH, 'next="0 1"'), (3, yellow(NORTH_SOUTH))]
    phases += [(42, EAST_WEST), (3, yellow(EAST_WEST))]
    added = program(*phases, head='id="c" type="actuated" programID="own"')
    kept = jaxsig.load(write(tmp_path / "kept", added=added))
    fixed = jaxsig.load(write(tmp_path / "fixed", added=two_phases()))
    assert jaxsig.assign(kept).total_time == pytest.approx(jaxsig.assign(fixed).total_time)
    assert not written(kept, kept.splits)
    assert any("c (it chooses among several next phases)" in note for note in kept.notes)
    with pytest.raises(jaxsig.InputError, match="it chooses among several next phases"):
        jaxsig.optimize(kept)


def test_todays_plan_keeps_parameters_that_were_added_later(tmp_path):
    free = 'minDur="5" maxDur="50"'
    phases = (42, NORTH_SOUTH, free), (3, yellow(NORTH_SOUTH)), (42, EAST_WEST, free)
    added = program(*phases, (3, yellow(EAST_WEST)), head='id="c" type="actuated" programID="own"')
    plain = sample.trip_time(write(tmp_path, added=added))
    added += '<tlLogic id="c" programID="own"><param key="max-gap" value="30"/></tlLogic>'
    config = write(tmp_path, added=added)
    problem = jaxsig.load(config)
    today = plan_file(tmp_path, problem, problem.splits)
    assert sample.trip_time(config, today) == sample.trip_time(config) != plain


def test_two_plans_load_together_and_offsets_stay_within_the_cycle(tmp_path):
    added = two_phases(head='id="c" type="static" programID="own" offset="80"')
    config = write(tmp_path, added=added)
    problem = jaxsig.load(config)
    shorter = with_timing(problem, problem.splits, np.full(4, 43))
    first = plan_file(tmp_path, problem, problem.plans.sample(0), "first.add.xml")
    second = plan_file(tmp_path, shorter, shorter.splits, "second.add.xml")
    assert shown(config, first, second) == shown(config, second) != shown(config, first)
    assert 0 <= float(ElementTree.parse(second).find("tlLogic").get("offset")) < 43
