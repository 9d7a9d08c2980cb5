import hashlib
from pathlib import Path

import pytest

import jaxsig

NET = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 3
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 2
<END OF METADATA>
1 3 900 1 2 0.15 4 0 0 1 ;
2 3 800 1 3 0.15 4 0 0 1 ;
"""
FILES = {
    "t_net.tntp": NET,
    "trips.csv": "origin,destination,flow\n1,3,400\n2,3,100\n",
    "plan.csv": "junction,phase,from_node,to_node,min_green\n3,a,1,3,10\n3,b,2,3,20\n",
}
TOWN = "t_net.tntp --demand trips.csv --signals plan.csv --out out"


def write_town(changed=None, old="", new=""):
    for name, text in FILES.items():
        Path(name).write_text(text.replace(old, new) if name == changed else text)


@pytest.mark.parametrize("command", ["assign", "optimize"])
@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("trips.csv", "2,3,100", "3,1,100", ["--skip-unroutable", "route"]),
        ("trips.csv", "100", "-100", ["line 3", "negative"]),
        ("plan.csv", "b,2,3", "b,2,1", ["line 3", "link"]),
        ("plan.csv", "b,2,3", "b,2,[/x]", ["line 3", "[/x]"]),
        ("plan.csv", "20", "95", ["line", "cycle"]),
        ("plan.csv", "20", "inf", ["line 3", "finite"]),
        ("t_net.tntp", "800", "nan", ["line 7", "capacity"]),
        ("t_net.tntp", "1 3 0.15 4 0 0 1 ;\n", "", ["line 7"]),
    ],
)
def test_a_bad_file_is_named_with_its_cause(cli, command, file, old, new, words):
    write_town(file, old, new)
    message = cli(f"{command} {TOWN}", status=2).stderr
    assert [word for word in [file, *words] if word not in message] == []
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("assign nowhere", "no such file"),
        ("assign grid --signals none.csv", "none.csv"),
        ("assign grid --cost cheap", "webster"),
        ("assign grid --solver magic", "bfw"),
        ("assign grid --dtype double-ish", "float32"),
        ("assign grid --gap nan", "gap"),
        ("assign grid --demand-scale -1", "demand_scale"),
        ("assign grid --demand-scale 1e200", "too large"),
        ("assign grid --out=", "empty"),
        ("optimize grid --demand-scale 1e200", "too large"),
        ("optimize grid --method magic", "gradient"),
        ("optimize grid --start middle", "unequal"),
        ("optimize grid --corridor 11,12 --out out", "--progression"),
        ("optimize grid --corridor 11,12 --progression", "--out"),
        ("optimize grid --corridor 11,22 --vary offsets --out out", "next to 11: 21, 12"),
        ("optimize grid --seed -1", "seed"),
        ("optimize grid --time-limit 0", "time_limit"),
        ("optimize grid --option patience", "NAME=VALUE"),
        ("optimize grid --method gradient --option haste=1", "patience"),
        ("optimize grid --method gradient --option patience=lots", "whole number"),
    ],
)
def test_a_bad_option_is_explained(cli, line, words):
    assert words in cli(line, status=2).stderr


def test_an_unwritable_folder_is_found_before_the_search(cli, monkeypatch):
    monkeypatch.setattr("jaxsig._results.runs.optimize", lambda *_, **__: pytest.fail("searched"))
    Path("file").touch()
    assert "cannot be written" in cli("optimize grid --out file/plan", status=2).stderr


def test_unroutable_trips_can_be_skipped(cli):
    write_town("trips.csv", "2,3,100", "3,1,100")
    assert "100 veh/h with no route" in cli(f"assign {TOWN} --skip-unroutable").stderr
    stored = jaxsig.read_results("out")
    assert stored.skipped.to_numpy().tolist() == [[3, 1, 100.0]]
    hours = 400 * 2 * (1 + 0.15 * (400 / (0.5 * 900)) ** 4) / 60
    assert stored.summary["total_time"] == pytest.approx(hours, rel=1e-12)
    assert {Path(file["path"]).name: file["sha256"] for file in stored.summary["inputs"]} == {
        name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in FILES
    }


def test_munich_is_refused_with_its_causes(cli, data):
    message = cli("assign", data / "tntp/Munich", status=2).stderr
    assert all(word in message for word in ("line", "free_flow_time"))
