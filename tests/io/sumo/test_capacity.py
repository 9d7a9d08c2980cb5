"""The model's capacities, against what SUMO passes from a queue that never clears."""

from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsig
from tests.io.sumo import sample
from tests.io.sumo.sample import crossroads, program, write


def stream(start, end, hourly, more=""):
    """Random arrivals."""
    ends = f'id="{start}-{end}" from="{start}" to="{end}" departSpeed="max"'
    return f'<flow {ends} begin="0" end="3600" period="exp({hourly / 3600})" {more}/>'


def passed(config, edge):
    words = ("-e", 3600, "--max-depart-delay", 10, "--time-to-teleport", -1)
    sample.run("sumo", "-c", config, *words, "--edgedata-output", "e.xml", folder=config.parent)
    return float(
        ElementTree.parse(config.parent / "e.xml").find(f".//edge[@id='{edge}']").get("left")
    )


def capacity(config, *links):
    """The veh/h of some links under today's plan."""
    problem = jaxsig.load(config)
    network, signals = problem.network, problem.signals
    total = 0
    for link in map(network.link_id.index, links):
        rows = np.array([node == network.to_node[link] for node in signals.to_node], bool)
        served = signals.saturation_flow[rows] @ (signals.green / signals.cycle)[rows]
        total += served if rows.any() else network.capacity[link]
    return total


@pytest.mark.parametrize("vehicle", ["", 'tau="1.6"', 'length="3" minGap="1"', 'sigma="0"'])
@pytest.mark.parametrize("green", [12, 50])
def test_a_lane_at_a_signal(tmp_path, vehicle, green):
    routes = f'<vType id="v" {vehicle}/>' + stream("wc", "ce", 2000, 'type="v"')
    config = write(tmp_path, routes, added=sample.two_phases(84 - green, green))
    assert capacity(config, "wc lane 0") == pytest.approx(passed(config, "wc"), rel=0.15)


@pytest.mark.parametrize(("opposing", "straight"), [(150, 0), (450, 0), (450, 900)])
def test_a_permitted_turn_alone_or_in_a_shared_lane(tmp_path, opposing, straight):
    routes = stream("wc", "cn", 900) + stream("ec", "cw", opposing)
    config = write(tmp_path, routes + stream("wc", "ce", straight) * bool(straight))
    assert capacity(config, "wc lane 0") == pytest.approx(passed(config, "wc"), rel=0.25)


@pytest.mark.parametrize("major", [250, 600])
def test_a_turn_that_gives_way(tmp_path, major):
    routes = stream("sc", "cn", 1800) + stream("wc", "ce", major)
    config = write(tmp_path, routes, net=crossroads(kind="priority"))
    assert capacity(config, "sc to cn") == pytest.approx(passed(config, "sc"), rel=0.25)


def road(*places, lanes, connections=""):
    """Edges 1, 2, ... in a row. A place is an x, with a ! for a signal."""
    kinds = ("traffic_light" if "!" in x else "priority" for x in places)
    nodes = "".join(
        f'<node id="n{n}" x="{x.rstrip("!")}" y="0" type="{kind}"/>'
        for n, (x, kind) in enumerate(zip(places, kinds, strict=True))
    )
    edges = (
        f'<edge id="{n}" from="n{n - 1}" to="n{n}" numLanes="{k}"/>' for n, k in enumerate(lanes, 1)
    )
    return sample.converted(nodes, "".join(edges), connections=connections)


def signal(node, green, red, lanes=1, offset=0):
    head = f'id="{node}" type="static" programID="own" offset="{offset}"'
    return program((green, "G" * lanes), (3, "y" * lanes), (red, "r" * lanes), head=head)


@pytest.mark.parametrize("pairs", ["00 10", "00 01 10 11", "00 10 11", "00 01 11", "00 11"])
def test_lanes_that_merge_in_the_junction_pass_as_one(tmp_path, pairs):
    """A pair is a lane and one that it leads to. The first three cases merge, and pass half."""
    ahead = 1 if pairs == "00 10" else 2
    links = [f'<connection from="1" to="2" fromLane="{a}" toLane="{b}"/>' for a, b in pairs.split()]
    net = road("0", "300!", "600", lanes=(2, ahead), connections="".join(links))
    routes = stream(1, 2, 4000, 'departLane="free"')
    config = write(tmp_path, routes, net=net, added=signal("n1", 40, 47, lanes=len(links)))
    assert capacity(config, "1 lane 0 1") == pytest.approx(passed(config, "1"), rel=0.35)


def test_short_lanes_pass_only_what_the_road_behind_brings(tmp_path):
    net = road("0", "300", "325!", "600", lanes=(1, 3, 3))
    config = write(tmp_path, stream(1, 3, 2000), net=net, added=signal("n2", 40, 47, lanes=3))
    assert capacity(config, "2 lane 0 1 2") == pytest.approx(passed(config, "2"), rel=0.25)


@pytest.mark.parametrize("offset", [0, 25, 45])
def test_a_signal_passes_only_what_one_close_ahead_takes_in(tmp_path, offset):
    net = road("0", "300!", "340!", "600", lanes=(1, 1, 1))
    added = signal("n1", 40, 47) + signal("n2", 40, 47, offset=offset)
    config = write(tmp_path, stream(1, 3, 1500), net=net, added=added)
    assert capacity(config, "1 lane 0") == pytest.approx(passed(config, "1"), rel=0.25)


def test_bursts_count_as_a_peak_hour_factor(tmp_path):
    def sent(*times):
        trips = (f'<trip id="t{t}" from="wc" to="ce" depart="{t}"/>' for t in (*times, 3599))
        return capacity(write(tmp_path, "".join(trips)), "wc lane 0")

    # All 150 come in a quarter of an hour, 50 in each five minutes: each finds 49 others, not 12.5.
    assert sent(*range(0, 3600, 24)) / sent(*range(0, 900, 6)) == pytest.approx(49 / 12.5, rel=0.02)
