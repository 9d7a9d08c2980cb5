import random
import re

import numpy as np
import pytest

import jaxsig
from jaxsig import InputError
from tests.io.utdf import sample
from tests.io.utdf.tools import edited, line_of, load

TEXT = sample.text()


@pytest.mark.parametrize(
    ("section", "record", "node", "column", "value", "cause"),
    [
        ("Nodes", None, 4, "TYPE", 7, "TYPE is not one of 0 to 4"),
        ("Nodes", None, 4, "TYPE", 0, "no plan in [Timeplans] runs it"),
        ("Nodes", None, 5, "TYPE", 0, "no records in [Lanes]"),
        ("Nodes", None, 4, "INTID", 3, "repeats line"),
        ("Nodes", None, 4, "INTID", "four", "INTID is not a whole number (four)"),
        ("Links", "Up ID", 1, "NB", 99, "Up ID of NB is not in [Nodes] (99)"),
        ("Links", "Up ID", 1, "NB", "", "Up ID of NB is missing"),
        ("Links", "Up ID", 1, "SB", 12, "repeats node 12"),
        ("Links", "Lanes", 1, "NB", 1.5, "Lanes of NB is not a whole number (1.5)"),
        ("Links", "Time", 1, "NB", "1e400", "(1e400)"),
        ("Lanes", "Volume", 1, "EBT", "many", "not a finite number (many)"),
        ("Lanes", "Volume", 1, "EBT", -5, "negative (-5)"),
        ("Lanes", "Volume", 1, "WBR", "1,200", "cell 19 has no heading (200)"),
        ("Lanes", "PHF", 1, "EBT", 92, "PHF of EBT is 92, but a peak hour factor is from 0.25"),
        ("Lanes", "Growth", 1, "EBT", 1.1, "Growth of EBT is 1.1%"),
        ("Lanes", "Dest Node", 1, "EBT", 3, "Dest Node of EBT has no link to it (3)"),
        ("Lanes", "Dest Node", 1, "EBT", "", "Dest Node of EBT is missing"),
        ("Lanes", "Phase1", 1, "EBT", 7, "EBT has phase 7, which is not in use"),
        ("Lanes", "SatFlow", 1, "EBT", 0, "EBT has lanes, but its SatFlow is zero"),
        ("Timeplans", "Cycle Length", 1, "DATA", 0, "Cycle Length is zero"),
        ("Timeplans", "Node 0", 6, "DATA", 3, "controller 2 runs node 3 too"),
        ("Phases", "End", 1, "D2", 60, "add up to 92 s, not the cycle of 90 s"),
        ("Phases", "Start", 1, "D6", 25, "D6 starts at 25 s, but follows D5, which ends at 20 s"),
        ("Phases", "BRP", 1, "D2", 111, "D1 and D2 have the same BRP"),
        ("Phases", "BRP", 1, "D2", 12, "no barrier, ring and position (12)"),
        ("Phases", "Yellow", 1, "D2", "", "Yellow of D2 is missing"),
    ],
)
def test_a_bad_cell_is_named(tmp_path, section, record, node, column, value, cause):
    with pytest.raises(InputError) as raised:
        load(tmp_path, edited((section, record, node, column, value)))
    place = f"{tmp_path / 'town.csv'}, line {line_of(section, record, node)}: "
    assert any(fault.startswith(place) and cause in fault for fault in raised.value.faults)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: TEXT.index("[Timeplans]")], r"ends without \[Timeplans\], \[Phases\]"),
        (TEXT[: TEXT.index("Yield,6")], "node 6: .* is the file cut off"),
        (TEXT[: TEXT.index("BRP,6")], r"node 6: its timing plan has no records in \[Phases\]"),
        (TEXT + TEXT, r"\[Network\] repeats the section of line 1"),
        (TEXT.replace("RECORDNAME,INTID,D1", "D1"), r"\[Phases\] has no header"),
        (TEXT.replace(",NBT,", ",NBL,"), "two columns NBL"),
        (TEXT.replace(",NBT,", ",NBX,"), "NBX has lanes or volume, but is not a movement"),
        (TEXT.replace("Volume,3", "Volumes,3"), r"node 3: \[Lanes\] has no Volume record"),
        (edited(("Phases", "Yellow", 1, "D1", 20)), "D1 lasts 15 s, less than its yellow"),
        (edited(("Lanes", "Lost Time Adjust", 1, "WBL", 10)), "D1 lasts 15 s, and loses 15 s"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"town\.csv, line \d+: .*{message}"):
        load(tmp_path, text)


def test_faults_are_reported_together(tmp_path):
    text = edited(("Lanes", "Dest Node", 1, "EBT", 3), ("Phases", "BRP", 2, "D2", 12))
    with pytest.raises(InputError) as raised:
        load(tmp_path, text)
    assert len(raised.value.faults) == 2


def test_the_time_unit_is_not_a_choice(tmp_path):
    with pytest.raises(InputError, match="in seconds, not minutes"):
        jaxsig.load(sample.write(tmp_path), demand=sample.demand(), time_unit="minutes")


def mutated(generator):
    lines = TEXT.split("\n")
    for _ in range(generator.randint(1, 2)):
        row, action = generator.randrange(len(lines)), generator.random()
        if action < 0.1:
            del lines[row]
        elif action < 0.2:
            lines.insert(row, generator.choice(lines))
        elif action < 0.3:
            lines[row] = lines[row][: generator.randint(0, len(lines[row]))]
        elif cells := list(re.finditer("[^,]+", lines[row])):
            start, end = generator.choice(cells).span()
            values = ("", "0", "1", "2", "3", "4", "-1", "0.04", "90", "1e9", "1e-300", "x", '"')
            lines[row] = lines[row][:start] + generator.choice(values) + lines[row][end:]
    return "\n".join(lines)


def test_a_damaged_file_gives_a_problem_or_an_input_error(tmp_path):
    generator, loaded, tries = random.Random(0), 0, 300
    for _ in range(tries):
        text = mutated(generator)
        try:
            problem = load(tmp_path, text)
        except InputError:
            continue
        loaded += 1
        assert np.isfinite(problem.splits).all()
        assert problem._provenance.original.retimed(problem, problem.splits) == {
            "utdf.csv": text.encode()
        }
    assert 0.2 * tries < loaded < 0.8 * tries
