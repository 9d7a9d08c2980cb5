"""The files and the traffic of a scenario."""

import gzip
import re

import pytest

import jaxsig
from jaxsig import InputError, _errors
from jaxsig._io.load import read_scenario
from jaxsig._io.sumo import files
from tests.io.sumo.sample import UNEVEN, converted, crossroads, flow, grid, two_phases, write


def demand(problem):
    return dict(zip(problem.pairs, problem.demand.tolist(), strict=True))


def flows(problem):
    return dict(zip(problem.network.link_id, jaxsig.assign(problem).flow.tolist(), strict=True))


def test_every_way_to_name_a_scenario_gives_the_same_problem(tmp_path):
    config = write(tmp_path / "plain")
    packed = tmp_path / "packed"
    packed.mkdir()
    for name in ("a.net.xml", "a.rou.xml"):
        (packed / f"{name}.gz").write_bytes(gzip.compress(config.with_name(name).read_bytes()))
    (packed / "a.sumocfg").write_text('<c><n v="a.net.xml.gz"/><routes value="a.rou.xml.gz"/></c>')
    routes = f"{config.with_name('a.add.xml')},{packed / 'a.rou.xml.gz'}"
    problems = [*map(jaxsig.load, (config, config.parent, packed))]
    for problem in (*problems, jaxsig.load(packed / "a.net.xml.gz", demand=routes)):
        expected = {("wc start", "ce end"): 1000, ("nc start", "cs end"): 100}
        assert demand(problem) == pytest.approx(expected)
        assert problem.phases == tuple(("c", number) for number in range(4))


ENDS = 'id="f" from="wc" to="ce"'


@pytest.mark.parametrize(
    ("routes", "options", "hourly"),
    [
        (f'<flow {ENDS} end="1800" number="300"/>', "", 600),
        (f'<flow {ENDS} end="0:30:00" period="6"/>', "", 600),
        (f'<flow {ENDS} end="1800" period="exp(0.25)"/>', "", 900),
        (f'<flow {ENDS} end="1800" probability="0.1"/>', "", 360),
        (f'<flow {ENDS} period="6" number="100"/>', "", 600),
        (f'<interval begin="60" end="660"><flow {ENDS} number="50"/></interval>', "", 300),
        (f'<flow {ENDS} perHour="500"/>', '<end value="600"/><scale value="2"/>', 1000),
        (f'<flow {ENDS} end="600" period="6"/>', '<end value="99999"/>', 600),
        (
            "".join(f'<trip {ENDS} depart="{time}"/>' for time in range(0, 1800, 10)),
            '<time><begin value="600"/><end value="1200"/></time>',
            360,
        ),
    ],
)
def test_departures_become_an_hourly_rate(tmp_path, routes, options, hourly):
    problem = jaxsig.load(write(tmp_path, routes, options=options))
    assert problem.demand.tolist() == pytest.approx([hourly])


def test_zones_junctions_via_edges_and_routes(tmp_path):
    zones = '<taz id="in" edges="left1A1 left0A0"/><taz id="out"><tazSink id="C1right1"/></taz>'
    times = 'begin="0" end="3600"'
    detour = "left2A2 A2A1 A1B1 B1B2 B2C2 C2right2"
    routes = f"""
        <route id="detour" edges="{detour}"/>
        <routeDistribution id="either">
            <route refId="detour" probability="3"/><route edges="left2A2 A2top0" probability="1"/>
        </routeDistribution>
        <flow id="zones" fromTaz="in" toTaz="out" number="100" {times}/>
        <flow id="fixed" route="either" number="40" {times}/>
        <flow id="via" from="bottom1B0" via="B0C0" to="C0bottom2" number="7" {times}/>
        <flow id="nodes" fromJunction="right0" toJunction="C0" number="5" {times}/>
        <vehicle id="own" depart="5"><route edges="{detour}"/></vehicle>"""
    found = flows(jaxsig.load(write(tmp_path, routes, net=grid(), added=zones)))
    expected = {"left1A1": 100, "left0A0": 0, "C1right1": 100, "right0C0": 5}
    expected |= {"left2A2": 41, "A2B2": 0, "A2A1": 31, "A1B1": 131, "C2right2": 31, "A2top0": 10}
    expected |= {"bottom1B0": 7, "B0C0": 7, "C0bottom2": 7}
    assert {edge: found[edge] for edge in expected} == pytest.approx(expected, abs=1e-6)


BUS_LANE = 'numLanes="2"><lane index="0" allow="bus"/>'
BUSES = '<vTypeDistribution id="mix"><vType id="bus" vClass="bus" probability="1"/>'
BUSES += '<vType id="car" probability="9"/></vTypeDistribution>'


def test_cars_keep_out_of_a_bus_lane(tmp_path):
    routes = BUSES + flow("wc", "cs", 500, 'type="mix"')
    problem = jaxsig.load(write(tmp_path, routes, net=crossroads(west=BUS_LANE)))
    found = flows(problem)
    assert (found["wc lane 1"], found["wc for bus lane 0"]) == pytest.approx((450, 50))
    assert "wc lane 0" not in found


def test_a_trip_without_a_route_is_refused_or_skipped(tmp_path):
    config = write(tmp_path, net=crossroads(west='allow="bus">'))
    with pytest.raises(InputError, match=r"no route for 1000 veh/h.*a.rou.xml, line 2"):
        jaxsig.load(config)
    assert jaxsig.load(config, skip_unroutable=True).demand.tolist() == pytest.approx([100])


def test_ids_that_look_like_numbers_and_parallel_edges_stay_apart(tmp_path):
    nodes = "".join(f'<node id="{n}" x="{100 * n}" y="0"/>' for n in range(4))
    ends = {"1": (0, 1), "2": (1, 2), "2.0": (1, 2), "3": (2, 3)}
    edges = "".join(f'<edge id="{e}" from="{a}" to="{b}"/>' for e, (a, b) in ends.items())
    routes = flow("2", "3", 100) + flow("2.0", "3", 40)
    problem = jaxsig.load(write(tmp_path, routes, net=converted(nodes, edges)))
    assert demand(problem) == pytest.approx({("2 start", "3 end"): 100, ("2.0 start", "3 end"): 40})


def test_what_is_left_out_gets_a_note(tmp_path):
    routes = UNEVEN + f'<person id="p" depart="0"/><trip {ENDS} depart="triggered"/>'
    report = jaxsig.check(write(tmp_path, routes, added='<rerouter id="r" edges="wc"/><poi/>'))
    assert report.ok
    assert "elements, which SUMO runs: rerouter (1), person (1)." in str(report)
    assert "1 vehicles or flows that wait for a trigger are left out." in report.notes


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"routes": flow("wc", "nowhere", 1)}, "line 2: flow wc-nowhere: the network has no edge"),
        ({"routes": flow("wc", "ce", "many")}, r"vehsPerHour is not a number \(many\)"),
        ({"routes": flow("wc", "ce", -1)}, "vehsPerHour is under 0"),
        ({"routes": flow("wc", "ce", 1, 'type="x"')}, "no type x is defined"),
        ({"routes": f"<flow {ENDS}/>"}, "give one of number"),
        ({"routes": '<trip id="t" depart="0" to="ce"/>'}, "give a route, or one of from"),
        ({"routes": '<trip id="t" depart="0" fromXY="0,0"/>'}, "no edge .* within 100 m of fromXY"),
        (
            {"options": '<scal value="2"/>'},
            "line 1: scal: SUMO has no such option; did you mean scale",
        ),
        ({"options": '<tls.all-off value="maybe"/>'}, "must be true or false"),
        ({"routes": '<trip id="t" depart="0" fromTaz="z" to="ce"/>'}, "no taz z is defined"),
        ({"routes": '<vehicle depart="0"><route edges="wc ec"/></vehicle>'}, "no way .* wc to ec"),
        ({"routes": "<trip"}, "a.rou.xml, line 3: not valid XML"),
        ({"options": '<begin value="1000"/>'}, "no vehicle of its route files departs"),
        ({"options": '<begin value="9"/><end value="5"/>'}, "not after the begin"),
        ({"options": '<net-file value="lost.net.xml"/>'}, "lost.net.xml: cannot be read"),
        ({"added": '<include href="a.add.xml"/>'}, "include each other without end"),
        ({"added": two_phases().replace("rrrGGg", "G")}, "state must be 12 of the signals"),
        ({"added": two_phases(first=0)}, "duration is under"),
        ({"net": "<net/>"}, "there are no edges"),
    ],
)
def test_bad_input_is_named(tmp_path, parts, cause):
    with pytest.raises(InputError, match=cause):
        jaxsig.load(write(tmp_path, **parts))
    assert re.search(cause, str(jaxsig.check(tmp_path)))


def test_a_network_alone_needs_route_files(tmp_path):
    network = write(tmp_path).with_name("a.net.xml")
    with pytest.raises(InputError, match="pass one as --demand"):
        jaxsig.load(network)
    with pytest.raises(InputError, match="is its route files"):
        jaxsig.load(network, demand="trips.csv")


def test_a_network_that_lacks_any_one_attribute_loads_or_is_refused(tmp_path):
    net = crossroads()
    net = net[net.index("<net ") :]
    refused = 0
    for tag in ("edge", "lane", "junction", "request", "connection", "tlLogic", "phase"):
        for element in [*re.finditer(f"<{tag} [^>]*>", net)][::-11]:
            for attribute in re.finditer(r' \w+="[^"]*"', element[0]):
                start, end = (element.start() + place for place in attribute.span())
                try:
                    read_scenario(write(tmp_path, net=net[:start] + net[end:]))
                except InputError:
                    refused += 1
    assert refused > 10


def test_entities_are_not_expanded(tmp_path):
    config = write(tmp_path)
    for entity in ('"wc"', 'SYSTEM "a.add.xml"'):
        routes = f"<!DOCTYPE routes [<!ENTITY e {entity}>]><routes>{flow('&e;', 'ce', 1)}</routes>"
        config.with_name("a.rou.xml").write_text(routes)
        with pytest.raises(InputError, match="line 1: XML entities are not expanded"):
            jaxsig.load(config)


def test_the_limit_on_bytes_counts_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BYTES", _errors.Limit("bytes", 100_000))
    config = write(tmp_path)
    config.with_name("a.rou.xml").write_bytes(gzip.compress(b"<routes>" + b" " * 200_000))
    with pytest.raises(InputError, match=r"a\.rou\.xml: more bytes than jaxsig's limit"):
        jaxsig.load(config)


@pytest.mark.parametrize(
    ("name", "signals", "vehicles"),
    [("cologne8", 8, 2046), ("ingolstadt7", 7, 3031), ("acosta", 7, 8779)],
)
def test_published_scenarios(data, name, signals, vehicles):
    problem = jaxsig.load(data / "sumo" / name)
    assert len(set(problem.signals.junction)) == signals
    assert problem._provenance.original.vehicles == pytest.approx(vehicles)
