"""A search that is cut short and resumed is the search that was never disturbed."""

import json
import pickle
import re
import shutil

import numpy as np
import pytest

import jaxsig
from tests.search.cases import assert_resumes, assert_same

# Far enough for each method to use all of its state: auto descends, crosses and polishes.
SEARCHES = {
    "auto": {"options": {"population": 2, "steps": 8, "patience": 1}},
    "gradient": {"max_iterations": 8},
    "local": {"max_iterations": 4, "options": {"estimator": "implicit"}},
    "iterative": {"max_iterations": 6},
    "anneal": {"max_iterations": 4, "options": {"steps": 20}},
}
SHORT = {"method": "gradient", "start": "unequal", "max_iterations": 3, "bound": False}


@pytest.mark.parametrize("method", SEARCHES)
def test_ctrl_c_within_an_iteration_changes_nothing(grid, path, method, form):
    options = {"start": "random", "seed": 3, "bound": method == "auto", **SEARCHES[method]}
    assert_resumes(grid, method, path, **options)
    with np.load(path, allow_pickle=False) as file:
        header, names = file["jaxsig_checkpoint"].item().decode(), " ".join(file.files)
    assert json.loads(header)["format_version"] == 3
    assert ("/routes/" in names, "/pool/" in names) == (form == "routes", form == "columns")
    # Every class has a capital, and every module a dot.
    header = header.replace("PCG64", "")  # the algorithm, in NumPy's own record of a generator
    words = re.findall(r'"([^"]*)"', header) + names.split()
    assert not [word for word in words if re.search(r"[A-Z]|[a-z]\.[a-z_]", word)]


def test_a_kill_leaves_a_file_to_go_on_from(grid, path, monkeypatch):
    monkeypatch.setattr("jaxsig._search.checkpoint._INTERVAL", 0)
    monkeypatch.setattr("jaxsig._search.checkpoint._OVERHEAD", np.inf)
    left = path.with_name("left.npz")

    def copy(row):
        if row.iteration == 1:
            shutil.copy(path, left)

    expected, rows = jaxsig.optimize(grid, checkpoint=path, progress=copy, **SHORT), []
    assert_same(jaxsig.optimize(grid, checkpoint=left, progress=rows.append, **SHORT), expected)
    assert [row.iteration for row in rows] == [2, 3]


def test_limits_count_the_whole_search_and_can_be_raised(grid, path):
    first = jaxsig.optimize(grid, checkpoint=path, **SHORT)
    longer = SHORT | {"max_iterations": 6}
    spent = first.history.seconds.iloc[-1]
    no_time = jaxsig.optimize(grid, checkpoint=path, time_limit=spent, **longer)
    assert (no_time.stop_reason, len(no_time.history)) == ("time limit", 4)
    assert_same(jaxsig.optimize(grid, checkpoint=path, **longer), jaxsig.optimize(grid, **longer))
    with pytest.raises(jaxsig.InputError, match="past max_iterations"):
        jaxsig.optimize(grid, checkpoint=path, **SHORT)


@pytest.mark.parametrize(
    ("inputs", "options", "words"),
    [
        ({"cost": "hcm"}, {}, "problem"),
        ({"demand": 100.0}, {}, "problem"),
        ({}, {"method": "local"}, "method"),
        ({}, {"options": {"patience": 3}}, "options"),
        ({}, {"start": "equal"}, "start"),
        ({}, {"seed": 1}, "seed"),
        ({}, {"solver": "bfw"}, "solver"),
        ({}, {"gap": 1e-6}, "gap"),
    ],
)
def test_another_search_is_refused_and_leaves_the_file(grid, path, inputs, options, words):
    jaxsig.optimize(grid, checkpoint=path, **SHORT)
    before = path.read_bytes()
    with pytest.raises(jaxsig.InputError, match=f"differs in: .*{words}"):
        jaxsig.optimize(grid.replace(**inputs), checkpoint=path, **SHORT | options)
    assert path.read_bytes() == before


def with_header(**changes):
    def change(path):
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(arrays["jaxsig_checkpoint"].item()) | changes
        np.savez(path, **arrays | {"jaxsig_checkpoint": json.dumps(header).encode()})

    return change


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged"),
        (lambda path: path.write_text("my notes"), "not a checkpoint"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a checkpoint"),
        (lambda path: np.savez(path, mine=[1]), "not a checkpoint"),
        (with_header(format_version=99), "format 99"),
        (with_header(snapshot={"record": ["builtins", "dict", {"a": 1}]}), "damaged"),
    ],
)
def test_any_other_file_is_refused_and_left(grid, path, change, words):
    jaxsig.optimize(grid, checkpoint=path, **SHORT)
    change(path)
    before = path.read_bytes()
    with pytest.raises(jaxsig.InputError, match=words):
        jaxsig.optimize(grid, checkpoint=path, **SHORT)
    assert path.read_bytes() == before


def test_a_checkpoint_with_any_damage_is_refused_or_reads_as_it_was(grid, path):
    """Some bytes of a zip file, such as its dates, have no bearing on its content."""
    search = SHORT | {"max_iterations": 1}
    expected = jaxsig.optimize(grid, checkpoint=path, **search)
    whole, random, refusals = path.read_bytes(), np.random.default_rng(0), []
    damaged = [whole[:length] for length in (0, *random.integers(len(whole), size=20))]
    # The first entry, the directory's last entry and its end have one of each kind of field.
    for at in (*range(130), *range(-100, 0), *random.integers(len(whole), size=50)):
        content = bytearray(whole)
        content[at] ^= random.choice([1, 8, 64, 255])
        damaged.append(bytes(content))
    for content in damaged:
        path.write_bytes(content)
        try:
            assert_same(jaxsig.optimize(grid, checkpoint=path, **search), expected)
        except jaxsig.InputError as error:
            refusals.append(str(error))
        assert path.read_bytes() == content
    assert len(refusals) > len(damaged) / 2
    assert all("to start afresh" in refusal for refusal in refusals)


def test_a_full_disk_costs_neither_the_search_nor_the_last_checkpoint(grid, path, monkeypatch):
    def fsync(descriptor):
        raise OSError(28, "No space left on device")

    jaxsig.optimize(grid, checkpoint=path, **SHORT)
    before = path.read_bytes()
    monkeypatch.setattr("os.fsync", fsync)
    result = jaxsig.optimize(grid, checkpoint=path, **SHORT | {"max_iterations": 5})
    assert len(result.history) == 6
    assert any("No space" in note for note in result.notes)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]
