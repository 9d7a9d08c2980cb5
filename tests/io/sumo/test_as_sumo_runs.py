"""What is read of a scenario, against what SUMO does with the same files."""

import random
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from jaxsig._io.load import input_files, read_scenario
from tests.io.sumo import sample
from tests.io.sumo.sample import UNEVEN, crossroads, flow, two_phases, write

# A point beside each edge of the crossroads, whose centre is at 300,300.
STARTS = {"w": "50,298", "e": "550,302", "s": "302,50", "n": "298,550"}
ENDS = {"w": "50,302", "e": "550,298", "s": "298,50", "n": "302,550"}
TYPES = """<vType id="twice" scale="2"/><vType id="heir" refId="twice" length="6"/>
<vType id="never" scale="3" probability="0"/><vTypeDistribution id="mix" vTypes="heir never"/>"""


def generated(folder, seed):
    """A light traffic in many of SUMO's ways to state one. Each flow has a whole number.

    Gives the .sumocfg, and how many flows with an end began before the run.
    """
    choose = random.Random(seed).choice
    begin = choose([0, 120])
    settings = {choose(["b", "begin"]): begin, "e": begin + 600, "scale": choose([1, 2])}
    settings |= {"junction-taz": "on", "with-taz": choose(["true", "false"])}
    settings |= {"route-steps": choose([200, 200, 0]), "ignore-route-errors": choose([0, 1])}
    options = "".join(
        choose([f'<{name} value="{x}"/>', f'<{name} v="{x}"/>', f"<{name}>{x}</{name}>"])
        for name, x in settings.items()
    )
    added = TYPES + "".join(
        f'<taz id="z{a}"><tazSource id="{a}c" weight="1"/><tazSink id="c{a}" weight="1"/></taz>'
        for a in STARTS
    )
    added += "".join(
        f'<route id="{a}{b}" edges="{a}c c{b}"/>' for a in STARTS for b in ENDS if a != b
    )
    added += choose(["", two_phases(20, 30), '<include href="more/p.xml"/>'])
    rows = [choose(["", two_phases(11, 12, head='id="c" type="static" programID="late"')])]
    (folder / "more").mkdir()
    (folder / "more/p.xml").write_text(f"<additional>{two_phases(25, 15)}</additional>")
    cut = 0
    for number in range(10):
        a = choose(list(STARTS))
        b = choose([arm for arm in ENDS if arm != a])
        kind = choose(["", 'type="twice"', 'type="heir"', 'type="mix"'])
        trip = choose(
            [
                f'from="{a}c" to=" c{b}"',
                f'fromTaz="z{a}" toTaz="z{b}"',
                f'fromTaz="{a}" toTaz="{b}"',
                f'fromJunction="{a}" toJunction="{b}"',
                f'fromXY="{STARTS[a]}" toXY="{ENDS[b]}"',
                f'from="{a}c" to="c{b}" fromTaz="z{b}" toTaz="z{a}"',
                f'from="{a}c"',
            ]
        )
        route = f'route="{a}{b}" ' + choose(["", 'departEdge="1"', 'arrivalEdge="0"'])
        start = 60 * (number // 2 + choose([0, 0, 0, 1]))  # so some are out of order
        head = f'id="v{number}" {kind} {choose([trip, route])}'
        span = f'begin="{start}" end="{start + 120}"'
        row = choose(
            [
                f'<trip id="v{number}" {kind} {trip} depart="{start}"/>',
                f'<vehicle id="v{number}" {kind} {route} depart="0:{start // 60}:00"/>',
                f'<flow {head} {span} number="2"/>',
                f'<flow {head} begin="{start}" period="60" number="3"/>',
                f'<flow {head} begin="{start}" end="{start + 180}" vehsPerHour="60"/>',
                f'<interval {span}><flow {head} period="60"/></interval>',
            ]
        )
        cut += start < begin and " end=" in row
        if choose([0, 0, 1]):
            (folder / f"more/{number}.xml").write_text(f"<routes>{row}</routes>")
            row = f'<include href="more/{number}.xml"/>'
        rows.append(row)
    added += '<edgeData id="all" file="edges.xml"/>'
    added += '<timedEvent type="SaveTLSStates" source="c" dest="states.xml"/>'
    return write(folder, "\n".join(rows), added=added, options=options), cut


def edge_counts(scenario):
    """Vehicles on each edge. On a crossroads every trip has one route."""
    simulator, counts = scenario.original.simulator, Counter()
    hours = (simulator.end - simulator.begin) / 3600
    demand = scenario.demand
    for origin, destination, hourly in zip(
        demand.origin, demand.destination, demand.flow, strict=True
    ):
        if origin == "fixed routes":
            edges = {destination.split()[0]}
        else:
            edges = {
                pattern.format(words[-1][-1]) if len(words) == 3 else words[0]
                for words, pattern in ((origin.split(), "{}c"), (destination.split(), "c{}"))
            }
        counts.update(dict.fromkeys(edges, hourly * hours))
    return counts


@pytest.mark.parametrize("seed", range(25))
def test_flows_and_programs_are_those_of_a_real_run(tmp_path, seed):
    config, cut = generated(tmp_path, seed)
    scenario = read_scenario(config)
    sample.run("sumo", "-c", config, "--end", 1500, folder=tmp_path)
    counted = {
        edge.get("id"): int(edge.get("entered")) + int(edge.get("departed"))
        for edge in ElementTree.parse(tmp_path / "edges.xml").iter("edge")
    }
    # SUMO may add one vehicle at the very end of a scaled flow that began before the run.
    read = edge_counts(scenario)
    for edge in {*counted, *read}:
        assert 0 <= round(counted.get(edge, 0) - read[edge], 6) <= cut, edge

    program, states = scenario.original.programs["c"], ElementTree.parse(tmp_path / "states.xml")
    times = np.array([float(state.get("time")) for state in states.getroot()])
    ours = [program.phases[number].state for number in program.phase_at(times)]
    assert ours == [state.get("state") for state in states.getroot()]


@pytest.mark.parametrize(
    ("parts", "note"),
    [
        ({"routes": '<trip id="t" depart="9" from="wc" to="ce"/>' + UNEVEN}, "flow nc-cs ("),
        ({"routes": two_phases() + UNEVEN}, "in a route file, and so does the model: tlLogic"),
        ({"routes": '<trip id="t" depart="now" from="wc"/>' + UNEVEN}, "SUMO never inserts"),
        ({"routes": '<vType id="t" maxSpeed="3" color="red"/>' + UNEVEN}, "does: maxSpeed."),
        ({"options": '<step-length v="1.0"/><max-num-vehicles v="9"/>'}, "does: max-num-vehicles."),
        ({"options": '<tls.all-off value="true"/>'}, "SUMO will not run a plan"),
        ({"options": '<load-state value="a.add.xml"/>', "added": two_phases()}, "will not run"),
        (
            {"routes": UNEVEN + flow("ce", "wc", 9), "options": '<ignore-route-errors v="1"/>'},
            "1 trips or flows that have no route",
        ),
    ],
)
def test_what_the_model_does_not_follow_is_named(tmp_path, parts, note):
    assert note in " ".join(read_scenario(write(tmp_path, **parts)).notes)


def test_a_type_takes_after_the_one_that_it_refers_to(tmp_path):
    routes = '<vType id="a" vClass="bus"/><vType id="b" refId="a"/>'
    config = write(
        tmp_path, routes + flow("wc", "ce", 9, 'type="b"'), net=crossroads(west='allow="bus">')
    )
    assert jaxsig.load(config).demand.tolist() == pytest.approx([9])


@pytest.mark.parametrize("encoding", ["GB2312", "Big5", "Shift_JIS", "UTF-16"])
def test_declared_encodings(tmp_path, encoding):
    config = write(tmp_path, added='<taz id="中山" edges="wc"/>')
    routes = '<flow id="f" fromTaz="中山" to="ce" end="60" number="1"/>'
    text = (
        f'<?xml version="1.0" encoding="{encoding}"?><routes><!--{"中" * 70000}-->{routes}</routes>'
    )
    config.with_name("a.rou.xml").write_bytes(text.encode(encoding))
    assert list(read_scenario(config).demand.origin) == ["from zone 中山"]


def test_the_files_that_others_name_are_inputs_too(tmp_path):
    sign = '<variableSpeedSign id="v" lanes="ce_0" file="../speeds.xml"/>'
    config = write(tmp_path / "in", '<include href="b.xml"/>', added=sign)
    (tmp_path / "speeds.xml").write_text("<vss/>")
    config.with_name("b.xml").write_text('<routes><include href="c.xml"/></routes>')
    config.with_name("c.xml").write_text(flow("wc", "ce", 60))
    assert {"b.xml", "c.xml", "speeds.xml"} < {path.name for path in input_files(config)}
    assert read_scenario(config).demand.flow.tolist() == pytest.approx([60])


def test_every_built_in_type_of_vehicle_is_known(tmp_path):
    names = [f"DEFAULT_{x}TYPE" for x in ("VEH", "BIKE", "TAXI", "RAIL", "PED", "CONTAINER")]
    trips = (f'<trip id="{name}" type="{name}" depart="0" from="wc" to="ce"/>' for name in names)
    config = write(tmp_path, "".join(trips))
    problem = jaxsig.load(config)
    sample.trip_time(config)
    ran = len(ElementTree.parse(tmp_path / "t.xml").getroot())
    links = jaxsig.link_table(problem, jaxsig.assign(problem)).set_index("link_id")
    assert links.flow["wc"] == pytest.approx(60 * ran) == 360  # they depart within one minute
