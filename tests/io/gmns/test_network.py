import numpy as np
import pandas as pd
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._io.load import input_files
from tests.io.gmns.sample import Folder, has_note

OSM_NODES = """name,node_id,osm_node_id,ctrl_type,x_coord,y_coord,is_boundary,zone_id,notes
,1,51,,11.4960000,48.1000000,2,1,
,2,52,signal,11.5000000,48.1000000,0,,
,3,53,,11.5000000,48.1030000,0,,
,4,54,signal,11.5040000,48.1000000,0,,
,5,55,,11.5080000,48.1000000,2,5,
"""
OSM_LINKS = """link_id,osm_way_id,from_node_id,to_node_id,{},length,link_type,free_speed,lanes,\
capacity,allowed_uses
1,100,1,2,1,300,3,50,2,1800,auto;walk
2,101,3,2,1,340,4,60,1,1600,auto;walk
3,100,2,4,1,300,3,50,2,1800,auto;walk
4,100,4,5,1,300,3,50,2,1800,auto;walk
5,100,5,4,1,300,3,50,2,1800,auto;walk
6,103,1,3,1,630,10,5,1,800,walk
"""
DTALITE = {
    "node": """node_id,zone_id,node_type,x_coord,y_coord
1,10,centroid,0,0
2,20,centroid,1,0
3,10,,0,1
4,20,,1,1
""",
    "link": """link_id,from_node_id,to_node_id,dir_flag,length,lanes,capacity,free_speed,\
VDF_fftt1,VDF_cap1,VDF_alpha1,VDF_beta1
1,1,3,1,0.5,2,3000,30,,3000,0.25,3
2,3,4,1,1,2,900,30,7,,,
3,4,2,1,0,1,900,,,,0,1
""",
    "demand": "o_zone_id,d_zone_id,volume\n10,20,5\n",
}


def test_two_way_links_give_a_link_each_way_and_paths_none(town):
    network = town.load().network
    links = ["".join(ends) for ends in zip(network.from_node, network.to_node, strict=True)]
    assert links == ["WX", "XW", "XE", "EX", "SX", "XS", "XN", "NX", "EN", "EN"]
    assert network.link_id[-3:] == ("north arm", "old road", "new road")
    assert network.capacity.tolist() == [1800] * 4 + [900] * 4 + [100, 200]
    assert network.free_flow_time == pytest.approx([1] * 8 + [2, 2])


def test_without_vdf_columns_links_have_the_usual_bpr_curve(town):
    network = town.load().network
    assert (set(network.alpha), set(network.beta)) == ({0.15}, {4})


@pytest.mark.parametrize("column", ["allowed_uses", "facility_type"])
def test_a_footpath_needs_no_capacity(town, column):
    town.edit("link", "allowed_uses", column)
    town.edit("link", ",walk", ",Footway" if column == "facility_type" else ",walk")
    problem = town.load()
    assert "footpath" not in problem.network.link_id
    assert has_note(problem, "left out 1 links that are not for cars")


def test_another_use_has_other_roads(town):
    town.edit("demand", "30,2,200\n7,30,100\n", "")
    assert "south arm" not in town.load(use="Truck").network.link_id
    assert "north arm" in town.load(use="van").network.link_id


def test_a_node_that_no_link_uses_matters_only_to_its_trips(town):
    problem = town.load()
    assert set(problem.network.nodes) == set("XWESN")
    assert has_note(problem, "No link uses 1 of the 6 nodes")
    town.edit("node", "500,500,,", "500,500,,8")
    town.edit("demand", "7,30,100", "8,30,100")
    with pytest.raises(InputError, match="line 4; no link uses node spare"):
        town.load()


@pytest.mark.parametrize(
    ("options", "time"),
    [
        ({"length_unit": "miles"}, 1.609344),
        ({"speed_unit": "MPH"}, 1 / 1.609344),
        ({"length_unit": "ft", "speed_unit": "meters per second"}, 0.3048 / 3600),
        ({"time_unit": "seconds"}, 60),
    ],
)
def test_options_override_the_units(town, options, time):
    assert town.load(**options).network.free_flow_time[0] == pytest.approx(time)


def test_lengths_far_from_the_coordinates_are_refused_until_a_unit_is_given(town):
    town.edit("config", "town,km", "town,foot")
    with pytest.raises(InputError, match=r"line 2: long_length is foot.*agree in km"):
        town.load()
    assert town.load(length_unit="km").free_flow_time[0] == pytest.approx(1)


def test_the_dtalite_dialect(tmp_path):
    problem = Folder(tmp_path / "dtalite", DTALITE).load()
    network = problem.network
    assert network.free_flow_time == pytest.approx([1, 7, 0])
    assert network.capacity.tolist() == [3000, 1800, 900]
    assert (network.alpha.tolist(), network.beta.tolist()) == ([0.25, 0.15, 0], [3, 4, 1])
    assert (network.no_through, problem.pairs) == ({1, 2}, ((1, 2),))


@pytest.mark.parametrize(("column", "capacity"), [("directed", 1800), ("from_biway", 3600)])
def test_osm2gmns_from_and_before_version_1(tmp_path, column, capacity):
    tables = {"node": OSM_NODES, "link": OSM_LINKS.format(column), "demand": "o,d,volume\n1,5,9\n"}
    problem = Folder(tmp_path / "osm", tables).load(signals="auto", time_unit="seconds")
    assert problem.network.free_flow_time == pytest.approx([21.6, 20.4, 21.6, 21.6, 21.6])
    # Node 4 is marked too, but has only the two directions of one road.
    assert problem.phases == ((2, 1), (2, 2))
    assert problem.saturation_flow.tolist() == [capacity, 1600]


def test_without_a_stated_unit_degrees_show_it(tmp_path):
    links = OSM_LINKS.format("directed").replace("osm_way_id", "way")
    folder = Folder(
        tmp_path / "x", {"node": OSM_NODES, "link": links, "demand": "o,d,flow\n1,5,9\n"}
    )
    assert folder.load().free_flow_time[0] == pytest.approx(0.36)
    assert folder.load(capacity_per="link").capacity[0] == 1800


def test_zone_ids_become_nodes(town):
    assert town.load().pairs == (("W", "N"), ("S", "N"), ("E", "S"))
    matrix = pd.DataFrame([[0, 0], [4, 0]], index=[2, 30], columns=[2, 30])
    assert town.load(demand=matrix).pairs == (("S", "N"),)
    town.write("demand", "o,d,flow\nW,E,5\n")
    assert town.load().pairs == (("W", "E"),)


def test_an_id_that_is_both_a_zone_and_another_node_is_the_zone(tmp_path):
    folder = Folder(tmp_path / "dtalite", DTALITE | {"demand": "o,d,flow\n3,4,5\n"})
    folder.edit("node", ",10,", ",3,")
    folder.edit("node", ",20,", ",4,")
    assert folder.load().pairs == ((1, 2),)
    assert folder.load(demand_ids="nodes").pairs == ((3, 4),)
    folder.write("demand", "o,d,flow\n3,2,5\n")
    with pytest.raises(InputError, match=r"line 2: destination is no zone_id in node.csv \(2\)"):
        folder.load()


def test_a_zone_of_several_nodes_gets_a_centroid(town):
    town.edit("node", "E,1000,0,,7", "E,1000,0,,2")
    town.write("demand", "o,d,flow\n30,2,5\n")
    problem = town.load()
    network = problem.network
    assert (problem.pairs, network.no_through) == ((("S", "zone 2"),), {"zone 2"})
    connectors = [network.links_between(node, "zone 2") for node in "EN"]
    assert network.free_flow_time[np.ravel(connectors)].tolist() == [0, 0]


def test_unlisted_turns_are_banned_and_penalties_are_seconds(town):
    turns = town.load().network.turns
    listed = zip(turns.from_node, turns.next_node, turns.penalty, turns.banned, strict=True)
    allowed = {start + end: penalty for start, end, penalty, banned in listed if not banned}
    assert allowed == {"WE": 0, "WS": 0, "SN": 0.1, "EW": 0, "ES": 0, "NS": 0}
    assert turns.banned.sum() == 10


def test_a_movement_for_other_uses_is_banned(town):
    town.edit("movement", "penalty,capacity", "allowed_uses,capacity")
    town.edit("movement", "north arm,6,", "north arm,bus,")
    with pytest.raises(InputError, match=r"no route.*S→N"):
        town.load()


def test_blanks_as_the_specification_spells_them_and_empty_tables(town):
    town.edit("link", "1.4,,,,", "1.4,NaN,NULL,NaN,")
    town.remove("signal*")
    town.write("movement", "mvmt_id,node_id,ib_link_id,ob_link_id\n")
    assert len(jaxsig.load(town.path / "link.csv").network.turns.banned) == 0


def test_the_faults_of_every_table_come_at_once(town):
    town.edit("config", "km/h", "knots")
    town.edit("node", "spare", "W")
    town.edit("link", "old road,E,N,true,2,60,1,100", "old road,E,N,maybe,2,0,1,")
    town.edit("link", "new road,E,N", "new road,E,Q")
    town.edit("movement", "4,X,east arm", "4,W,east arm")
    town.edit("signal_phase_mvmt", "6,4,3,,protected", "6,4,33,,free")
    town.edit("signal_timing_phase", "4,am,4,17", "4,am,4,27")
    town.edit("demand", "200", "many")
    with pytest.raises(InputError) as error:
        town.load()
    expected = [
        "demand.csv, line 3: flow is not a finite number",
        "node.csv, line 7: node_id is used by an earlier row (W)",
        "link.csv, line 7: to_node_id is not in node.csv (Q)",
        "link.csv, line 6: directed must be true or false (maybe)",
        "config.csv, line 2: unknown speed unit 'knots'",
        "link.csv, line 6: free_speed is zero on a road",
        "link.csv, line 6: capacity is blank on a road",
        "movement.csv, line 5: ib_link_id must end at node_id",
        "signal_phase_mvmt.csv, line 7: mvmt_id is not in movement.csv (33)",
        "signal_phase_mvmt.csv, line 7: protection must be",
        "line 2: plan am of controller C1 does not add up: greens and clearances take 90 s",
    ]
    for text, fault in zip(expected, error.value.faults, strict=True):
        assert text in fault


def test_other_signals_and_demand_need_not_the_folders_own(town, tmp_path):
    town.write("signal_timing_plan", "not a table")
    table = tmp_path / "signals.csv"
    table.write_text("junction,phase,from_node,to_node\nX,a,W,X\nX,b,S,X\n")
    problem = town.load(signals=table)
    assert problem.saturation_flow.tolist() == [1800, 900]
    assert town.load(signals="auto").saturation_flow.tolist() == [1800, 1800, 900, 900]
    names = [file.stem for file in input_files(town.path, signals="auto", demand=table)]
    assert names == ["config", "node", "link", "use_group", "movement", "signals"]


@pytest.mark.parametrize(
    ("nodes", "closed"),
    [
        ("1,1,\n2,2,\n3,3,\n4,,\n5,,", {1, 2, 3}),
        ("1,1,\n2,2,\n3,3,\n4,0,\n5,0,", {1, 2, 3}),
        ("1,1,\n2,2,\n3,3,intersection\n4,,\n5,,", set()),
        ("1,1,\n2,2,\n3,3,\n4,4,\n5,5,", set()),  # as in Sioux Falls
        ("1,1,\n2,2,\n3,,\n4,4,\n5,,", set()),  # the only way out of zone 1
    ],
)
def test_a_node_with_the_id_of_its_zone_is_a_centroid(tmp_path, nodes, closed):
    roads = "".join(f"{a},{b},1,900\n" for a, b in ((1, 4), (4, 5), (5, 2), (4, 3), (3, 5)))
    tables = {
        "node": f"node_id,zone_id,node_type\n{nodes}\n",
        "link": f"from_node_id,to_node_id,vdf_fftt,vdf_cap\n{roads}",
        "demand": "o_zone_id,d_zone_id,volume\n1,2,100\n",
    }
    assert Folder(tmp_path / "town", tables).load().network.no_through == closed
