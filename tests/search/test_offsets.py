"""Searches for offsets, on a street whose best ones are known."""

from unittest.mock import Mock

import numpy as np
import pytest

import jaxsig
from jaxsig import InputError
from jaxsig._assignment.solvers.chunks import OutOfTimeError
from jaxsig._io.signal_table import read_signals
from jaxsig._search.many_starts import ManyStarts
from jaxsig._search.metamodel import Improvement
from jaxsig._search.optimize import prepare_search
from jaxsig._search.options import Options
from tests.search.cases import assert_same
from tests.street import lags, street

pytestmark = pytest.mark.usefixtures("one_thread")

ALL = "splits,cycle,offsets"
BRIEF = {"method": "gradient", "options": {"tolerance": 1e-3, "patience": 3}}


def test_a_one_way_street_gets_a_green_wave_that_reads_back(tmp_path):
    problem = street(block=22.0, offset=[7, 7, 7])
    result = jaxsig.optimize(problem, vary="offsets", round_to=1, **BRIEF)
    assert lags(result) == pytest.approx([22, 22], abs=2)
    assert result.offsets[0] == 7
    assert result.offsets == pytest.approx(np.round(result.offsets))
    assert result.splits == pytest.approx(problem.splits)
    assert result.initial_total_time == pytest.approx(
        jaxsig.assign(problem, offsets=[0, 0, 0]).total_time
    )

    jaxsig.write_signals(tmp_path / "plan.csv", result.problem, result.splits)
    signals = read_signals(tmp_path / "plan.csv", [])
    assert signals.offset == pytest.approx(result.offsets[np.array(signals.junction) - 1])
    assert set(signals.group) == {"with 1"}


@pytest.mark.parametrize(
    "search",
    [
        BRIEF,
        {"method": "anneal", "max_iterations": 8, "options": {"steps": 40, "lookahead": 2}},
        {"method": "iterative"},
    ],
    ids=lambda search: search["method"],
)
def test_blocks_of_half_a_cycle_get_alternate_offsets(search):
    result = jaxsig.optimize(street(block=30.0, west=600, offset=[0] * 3), vary="offsets", **search)
    assert lags(result) == pytest.approx([30, 30], abs=4)


def test_a_search_for_all_three_resumes_and_finds_the_cycle_of_two_blocks(tmp_path):
    problem = street(block=28.0, west=600, cycle=[80, 90, 100])
    search = {"vary": ALL, "checkpoint": tmp_path / "search.npz", **BRIEF}
    begun = jaxsig.optimize(problem, max_iterations=1, **search)
    result = jaxsig.optimize(problem, **search)
    assert result.history[:2].equals(begun.history)
    assert result.cycles == pytest.approx([result.cycles[0]] * 3)
    assert result.cycles[0] == pytest.approx(56, abs=10)
    assert lags(result) / result.cycles[0] == pytest.approx([0.5, 0.5], abs=0.06)
    assert any("Groups were proposed" in note for note in result.notes)
    assert jaxsig.assign(result.problem).total_time == pytest.approx(result.total_time)
    with pytest.raises(InputError, match="differs"):
        jaxsig.optimize(problem, **search | {"vary": "splits,cycle"})


def space_of(problem, vary):
    search = prepare_search(problem, "auto", None, Options(vary=vary))
    return search._choose_groups(search._solve_start(0)[0], np.inf, None)


def groups_of(problem, vary):
    space = space_of(problem, vary)
    return space._groups, np.unique(space.junction[space.is_offset]).tolist()


def test_a_junction_that_needs_a_far_longer_cycle_is_left_out_of_the_group():
    problem = street(block=28.0, east=300, side=[100, 100, 1400])
    assert groups_of(problem, ALL) == (["with 1", "with 1", None], [0, 1])


def test_stated_groups_are_kept_and_a_signal_that_runs_free_goes_on_so():
    assert groups_of(street(group=["a", "a", None]), "offsets") == (["a", "a", None], [0, 1])
    assert groups_of(street(group=["a", "a", None], offset=[0] * 3), "offsets")[0] == ["a"] * 3


def test_a_group_of_one_may_join_its_neighbours():
    problem = street(group=["a", "b", "c"], cycle=[60, 64, 70])
    assert groups_of(problem, ALL) == (["with 1"] * 3, [0, 1, 2])


def test_a_proposed_group_does_not_take_the_name_of_a_stated_one():
    problem = street(cycle=[60, 60, 70], offset=[0] * 3, group=[None, None, "with 1"])
    first, second, third = groups_of(problem, "offsets")[0]
    assert first == second != third == "with 1"


def test_offsets_are_round_on_a_cycle_that_is_not():
    problem = street(cycle=[60.5] * 3, offset=[0, -10, 70])
    space = space_of(problem, "offsets")
    assert space._rounded(space.encode(problem.current_plan), 5).offsets.tolist() == [0, 50, 10]


def test_a_group_shares_the_fractional_cycle_that_one_of_it_is_held_to():
    bounds = dict.fromkeys(("min_cycle", "max_cycle"), (None, 60.5, None))
    problem = street(cycle=[70, 60.5, 70], **bounds)
    space = jaxsig.PlanSpace(problem, "splits,cycle", groups=[[1, 2, 3]])
    assert space._rounded(space.encode(problem.current_plan), None).cycles.tolist() == [60.5] * 3


def test_a_checkpoint_of_other_groups_is_refused(tmp_path):
    search = {"vary": "offsets", "checkpoint": tmp_path / "search.npz", "max_iterations": 0}
    times = {"cycle": [60, 60, 70], "offset": [0] * 3}
    jaxsig.optimize(street(**times), "anneal", **search)
    with pytest.raises(InputError, match="differs in: groups"):
        jaxsig.optimize(street(**times, group=["a"] * 3), "anneal", **search)


def test_ctrl_c_among_the_many_starts_keeps_their_best_plan(monkeypatch):
    def interrupted(self, plan, random, *, afresh):
        if not afresh:
            raise KeyboardInterrupt
        return plan + np.array([0, 0, 1, -1, 2, -2]) / 6  # a green wave

    monkeypatch.setattr(ManyStarts, "best", interrupted)
    with pytest.raises(jaxsig.SearchInterrupted) as caught:
        jaxsig.optimize(street(offset=[0] * 3), "iterative", vary="offsets")
    assert lags(caught.value.result) == pytest.approx([20, 20])


@pytest.mark.parametrize("rounds", [None, 0, 1], ids=["groups", "first round", "second round"])
def test_ctrl_c_before_the_first_iteration_loses_no_finished_stage(path, monkeypatch, rounds):
    problem, best, calls = street(block=30.0, west=600, offset=[0] * 3), ManyStarts.best, []
    search = {"vary": "offsets", "max_iterations": 2, **BRIEF}

    def counted(*arguments, **keywords):
        if len(calls) == last:
            raise KeyboardInterrupt
        calls.append(None)
        return best(*arguments, **keywords)

    monkeypatch.setattr(ManyStarts, "best", counted)
    last, grouping = None, "jaxsig._search.search.propose_groups"
    expected = jaxsig.optimize(problem, **search)
    all_rounds, last = len(calls), rounds
    calls.clear()
    with monkeypatch.context() as patch:
        if rounds is None:
            patch.setattr(grouping, Mock(side_effect=KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            jaxsig.optimize(problem, checkpoint=path, **search)
    assert path.exists()
    last = None
    if rounds is not None:
        monkeypatch.setattr(grouping, Mock(side_effect=AssertionError))
    assert_same(jaxsig.optimize(problem, checkpoint=path, **search), expected)
    assert len(calls) == all_rounds


def test_a_search_that_is_refused_leaves_no_checkpoint(path):
    with pytest.raises(InputError, match="no offset to set"):
        jaxsig.optimize(street(cycle=[60, 70, 80]), vary="offsets", checkpoint=path)
    assert not path.exists()


@pytest.mark.parametrize("progression", [False, True])
def test_offsets_come_within_a_new_cycle(tmp_path, progression):
    problem = street(cycle=[90] * 3, offset=[15, 43, 80]).replace(progression=progression)
    result = jaxsig.optimize(
        problem, vary="splits,cycle", min_cycle=43, max_cycle=43, max_iterations=1, **BRIEF
    )
    assert (result.cycles.tolist(), result.offsets.tolist()) == ([43] * 3, [15, 0, 37])
    jaxsig.write_signals(tmp_path / "plan.csv", result.problem, result.splits)
    assert set(read_signals(tmp_path / "plan.csv", []).offset) == {15, 0, 37}


@pytest.mark.parametrize(
    "other",
    [{"offset": [0, 5, 0]}, {"min_green": [5, 9, 5]}, {"lost_time": [4, 5, 4]}],
    ids=lambda other: next(iter(other)),
)
def test_spaces_share_compiled_code_only_if_their_timings_are_the_same(other):
    spaces = [space_of(street(**{"offset": [0] * 3} | own), ALL) for own in ({}, {}, other)]
    assert spaces[0] == spaces[1] != spaces[2]


def test_offsets_alone_need_a_common_cycle():
    with pytest.raises(InputError, match=r"no offset to set.*--vary cycle,offsets"):
        jaxsig.optimize(street(cycle=[60, 70, 80]), vary="offsets")


@pytest.mark.parametrize("guard", [False, True])
def test_cycles_that_may_vary_do_not_cost_a_green_wave_from_held_signals(guard):
    """The middle signal starts half a cycle late, and any other cycle would end its platoons."""
    problem = street(offset=[0, 50, 40], east=800)
    narrow, wide = (
        jaxsig.optimize(problem, vary=vary, only=[2], guard=guard)
        for vary in ("splits,offsets", ALL)
    )
    assert narrow.total_time < 0.9 * narrow.initial_total_time
    assert wide.total_time <= narrow.total_time
    assert wide.objective <= narrow.objective
    assert wide.history.best_total_time.iloc[-1] == pytest.approx(wide.objective, rel=1e-3)


def test_a_search_without_time_keeps_todays_plan():
    problem = street(offset=[1, 2, 3])
    result = jaxsig.optimize(problem, vary=ALL, time_limit=1e-3)
    assert result.offsets.tolist() == [1, 2, 3]
    assert any("Offsets were not optimised: time ran out." in note for note in result.notes)


def test_a_simulator_gets_no_other_plan_where_there_was_no_time_for_groups():
    options = Options(vary="offsets", time_limit=1e-3)
    search = prepare_search(street(offset=[1, 2, 3]), "auto", None, options)
    search._choose_groups = Mock(side_effect=OutOfTimeError)
    stage = Mock(_search=search, _found=search.run(0.0, None, None))
    plan = Improvement._reoptimize_at_fixed_flows(stage, search.problem, np.random.default_rng(0))
    assert plan is search.start


def test_bpr_gets_a_wait_at_red_for_progression_to_act_on():
    problem = street(offset=[0, 20, 40]).replace(cost="bpr")
    waits = jaxsig.assign(problem.replace(progression=True)).time - jaxsig.assign(problem).time
    assert waits[0] == pytest.approx(60 * (34 / 60) ** 2 / (2 * (1 - 600 / 1800)))
    under_hcm = jaxsig.assign(problem.replace(cost="hcm", progression=True)).time
    assert waits[0] - waits[1] == pytest.approx(float(under_hcm[0] - under_hcm[1]))
