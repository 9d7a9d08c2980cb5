import math

import pytest

from jaxsig import InputError
from jaxsig._formats.table import Schema, read_table
from jaxsig._model.columns import as_label

SCHEMA = Schema(labels=("name", "to_node"), numbers=("flow", "min_green"), required=("name",))
CLEAN = "name,to_node,flow,min_green\nCafé,1,1800,7.5\nSüd,20,950.25,5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        notes = []
        return read_table(path, SCHEMA, notes), " ".join(notes)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.encode().replace("ü".encode(), b"\xfc"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n,,,\n\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " , ")),
        EUROPEAN,
        EUROPEAN.replace("1800", "1.800").replace(";1;", ";1,0;"),
        EUROPEAN.replace("1800", "1\u00a0800"),
        CLEAN.replace("1800", '"1,800"'),
        CLEAN.replace(",1,", ",1.0,"),
        CLEAN.replace("name,to_node", " Name , To Node"),
        "sep=;\n" + EUROPEAN,
        "Flow, by name\n\n" + CLEAN,
    ],
)
def test_as_people_save_it(read, content):
    columns = read(content)[0].columns
    assert columns["name"] == ["Café", "Süd"]
    assert list(map(as_label, columns["to_node"])) == [1, 20]
    assert (columns["flow"], columns["min_green"]) == ([1800, 950.25], [7.5, 5])


def test_rows_keep_their_lines(read):
    table, notes = read('Title\n\nname,flow\n"two\nlines",1\n\nlast,2\n')
    assert (table.lines, notes) == ((4, 7), "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name;flow\na;1.800\n", "line 2: flow could have a decimal mark or a thousands"),
        ('name,flow\na,"1,800"\n', "line 2: flow could have a decimal mark or a thousands"),
        ("name,flow\na,7,5\n", "line 2: more cells than the header's 2"),
        ("name,flow\na,nan\nb,1_0\n", r"not a finite number in 2 rows: line 2 \(nan\), line 3"),
        (CLEAN[:-5], "line 3: the last row has 3 of 4 cells"),
        ('name,flow\na,1\n"b,2\n', "line 3: a quotation mark is never closed"),
        ("name,flow,Flow\na,1,2\n", "line 1: columns 2 and 3 are both flow"),
        ("name,min_gren\na,1\n", "'min_gren' looks like min_green"),
        ("name,min_green (minutes)\na,1\n", "looks like min_green"),
        ("flow,to_node\n1,2\n", "the header lacks name"),
        ("a,1\nb,2\n", "found no header"),
        ("name,flow\n", "no rows"),
        ("\n", "empty"),
        ("name,flow\na,1\0\n", "line 2: a zero byte"),
        (b"PK\x03\x04", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_refusals_name_their_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "line 2 is not UTF-8"),
        (CLEAN[:-1], "line 3: there is no line end"),
        ("name,street\na,b\n", "not used: 'street'"),
        ("name,flow\na\nb,1\n", "line 2: missing last cells"),
        ("name\tflow\na\t1.800\n", "1.800 was read as a decimal mark"),
        ("a,1\nname,flow\nb,2\n", "skipped line 1"),
    ],
)
def test_guesses_are_noted(read, content, note):
    assert note in read(content)[1]


def test_blanks_as_other_tools_write_them(read):
    columns = read("name,to_node,flow,min_green\nNA,NULL,NA,\n")[0].columns
    assert (columns["name"], columns["to_node"]) == (["NA"], [""])
    assert all(map(math.isnan, columns["flow"] + columns["min_green"]))
