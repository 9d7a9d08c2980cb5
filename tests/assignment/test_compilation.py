"""Precisions, devices, and what does and does not compile."""

import gc
import os
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rich.console import Console

import jaxsig
from jaxsig._assignment import choosing
from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.assign import assign_on_routes
from jaxsig._assignment.solvers import choices, chunks, kernels
from jaxsig._assignment.solvers.chunks import OutOfTimeError, compiled, compiling_until
from jaxsig._cli import command
from jaxsig._cli.command import solving, working
from tests import independent
from tests.random_networks import random_plans, random_problem, with_random_values
from tests.street import street

SHARDED = """
import sys, jax, numpy, jaxsig
from tests.random_networks import random_plans, random_problem
jax.config.update("jax_enable_x64", True)
assert jax.device_count() == 2
problem = random_problem()
numpy.save(sys.argv[1], jaxsig.assign(problem, random_plans(problem, 5), gap=1e-13).flow)
"""


@pytest.fixture
def compilations():
    """A list that grows whenever a function is lowered, even if the disk cache then has it."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x)(0)
    assert events, "JAX no longer reports compilations under this name"
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_values_and_refreshed_starts_do_not_recompile(compilations):
    problems = [with_random_values(random_problem(), seed) for seed in range(6)]
    plans = random_plans(problems[0], 18)
    total_time = jax.jit(lambda problem, start: jaxsig.equilibrium(problem, start=start).total_time)
    start = None
    for seed, problem in enumerate(problems):
        compilations.clear()
        start = jaxsig.assign(problem, start=start, gap=10.0 ** -(6 + seed))
        jaxsig.assign(problem, plans[seed:], start=start)
        assert_allclose(total_time(problem, start), start.total_time, rtol=1e-5)
        assert seed == 0 or not compilations


@pytest.mark.parametrize(("x64", "cost"), [(True, "webster"), (False, "bpr")])
def test_float32_is_preserved(x64, cost):
    expected = jaxsig.assign(random_problem().replace(cost=cost)).total_time
    with jax.enable_x64(x64):
        problem = random_problem(dtype="float32").replace(cost=cost)
        start = jaxsig.assign(problem)

        def total_time(splits):
            result = jaxsig.equilibrium(problem, splits, start=start)
            return result.total_time, result

        gradient, pure = jax.jit(jax.grad(total_time, has_aux=True))(problem.splits)
        by_arcs = jax.eval_shape(lambda: jaxsig.equilibrium(problem, solver="bfw"))
    leaves = jax.tree.leaves((start, pure, gradient, by_arcs))
    assert {leaf.dtype.name for leaf in leaves} == {"float32", "int32", "bool"}
    assert pure.converged
    assert np.isfinite(gradient).all()
    assert abs(independent.relative_gap(problem, None, start.flow)) < 1.1e-5
    assert_allclose(start.total_time, expected, rtol=1e-3)


def test_several_devices_give_the_same_flows(tmp_path):
    path, problem = tmp_path / "flow.npy", random_problem()
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SHARDED, path]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    expected = jaxsig.assign(problem, random_plans(problem, 5), gap=1e-13).flow
    assert_allclose(np.load(path), expected, atol=1e-4)


@pytest.mark.parametrize("on_routes", [False, True])
def test_the_kernels_lower_for_cuda(on_routes):
    problem = random_problem()
    start = assign_on_routes(problem) if on_routes else None

    def everything(splits):
        def total_time(splits):
            result = jaxsig.equilibrium(problem, splits, start=start)
            return result.total_time, result.gap

        by_arcs = jaxsig.equilibrium(problem, splits, solver="bfw").flow
        return jax.grad(total_time, has_aux=True)(splits), by_arcs

    export = jax.export.export(jax.jit(jax.vmap(everything)), platforms=["cuda"])
    module = export(random_plans(problem, 4)).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "lapack" not in module


def test_a_problem_that_is_loaded_again_compiles_nothing(compilations):
    total_time = jax.jit(lambda problem: jaxsig.equilibrium(problem, solver="bfw").total_time)
    for _ in range(2):
        compilations.clear()
        total_time(jaxsig.load("grid"))
    assert not compilations
    note = jax.jit(lambda problem: problem)
    scaled = [note(jaxsig.load("grid", demand_period=seconds)) for seconds in (900, 1800)]
    assert scaled[0].notes != scaled[1].notes


SHORT = {
    "auto": {"population": 2, "steps": 20, "patience": 2},
    "gradient": {},
    "local": {},
    "anneal": {"steps": 10},
}


@pytest.mark.parametrize(("is_small", "most"), [(True, 1), (False, 3)], ids=["columns", "routes"])
@pytest.mark.long
def test_searches_compile_a_few_kernels_and_the_next_none(
    compilations, is_small, most, monkeypatch
):
    """A pool has one shape. Routes have one for each width of a chunk, while they fit."""
    monkeypatch.setattr(choosing, "is_small", lambda graph: is_small)
    for seed in range(2):
        problem = jaxsig.load("grid", demand_scale=1.5 + seed)
        compilations.clear()
        for method, options in SHORT.items():
            limits = {"options": options, "max_iterations": 5 if method != "auto" else None}
            jaxsig.optimize(problem, method, start="random", seed=seed, **limits)
        counts = Counter(details["fun_name"] for details in compilations)
        assert counts["jit(solve)"] <= most
        assert counts.total() <= (0 if seed else 6 * most)


@pytest.mark.parametrize("vary", ["offsets", "splits,cycle", "splits,cycle,offsets"])
@pytest.mark.long
def test_a_search_for_cycles_or_offsets_compiles_nothing_the_second_time(compilations, vary):
    columns = {"offset": [0] * 3} if vary == "offsets" else {"cycle": [80, 90, 100]}
    for seed in range(2):
        compilations.clear()
        problem = street(block=28.0, west=600, **columns)
        jaxsig.optimize(problem, "gradient", vary=vary, seed=seed, max_iterations=1)
    assert not compilations


def test_only_the_latest_kernels_are_kept_and_the_users_stay(compilations, monkeypatch):
    monkeypatch.setattr(kernels, "_kept", {})
    monkeypatch.setattr(kernels, "MOST_KERNELS", 3)
    ours, theirs = compiled(lambda x: x + 1), jax.jit(lambda x: x + 2)
    theirs(np.ones(1))
    gc.collect()
    backend = jax.devices()[0].client
    before = len(backend.live_executables())
    compilations.clear()
    for size in range(2, 12):
        assert ours(np.ones(size)).tolist() == [2] * size
        ours(np.ones(1))
    theirs(np.ones(1))
    assert len(compilations) == 10 + 1
    gc.collect()
    assert len(backend.live_executables()) == before + 3


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory mappings")
def test_fewer_kernels_are_kept_where_memory_mappings_run_short(compilations, monkeypatch):
    for name, value in {"_kept": {}, "_CROWDED": 0, "_KERNELS_WHEN_CROWDED": 1}.items():
        monkeypatch.setattr(kernels, name, value)
    kernel = compiled(lambda x: x + 1)
    compilations.clear()
    for size in (1, 2, 1):
        kernel(np.ones(size))
    assert len(compilations) == 3


def test_a_search_ends_in_the_padded_sizes_that_it_began_with(monkeypatch):
    """So nothing is compiled when its time is up, though other sizes would suit its last routes."""
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    result = jaxsig.optimize(
        jaxsig.load("grid", demand_scale=1.5),
        "gradient",
        start="random",
        max_iterations=2,
        bound=False,
        progress=lambda row: row.iteration == 2 and monkeypatch.setattr(choices, "_EXTRA", (8, 8)),
    )
    first, last = (
        x._shared.routes.choices for x in (result.initial_equilibrium, result.equilibrium)
    )
    assert result.total_time < result.initial_equilibrium.total_time
    assert last.sizes == first.sizes


@pytest.mark.cpu
def test_brief_work_on_a_small_network_has_kernels_of_its_own(compilations, monkeypatch):
    graph, kernel = roads_of(random_problem()).graph, compiled(lambda x: 2 * x)
    kernel(np.ones(3))

    def compiles(*, is_brief):
        compilations.clear()
        with chunks.unoptimised_if_small(graph, is_brief=is_brief):
            assert_allclose(kernel(np.ones(3)), 2)
        return bool(compilations)

    assert not compiles(is_brief=False)
    with monkeypatch.context() as large:
        large.setattr(chunks, "_FEW_LOADINGS", 1)
        assert not compiles(is_brief=True)
    assert compiles(is_brief=True)


def test_a_deadline_does_not_wait_for_the_compiler():
    may_finish = threading.Event()

    @compiled
    def kernel(x):
        may_finish.wait()
        return x + 1

    with compiling_until(time.perf_counter()), pytest.raises(OutOfTimeError):
        kernel(np.ones(2))
    may_finish.set()
    with compiling_until(time.perf_counter() + 600):
        assert kernel(np.ones(2)).tolist() == [2, 2]


def test_the_progress_bar_says_when_a_kernel_is_compiling():
    def shown():
        console = Console(width=80)
        with working("Solving") as bar, console.capture() as capture:
            console.print(bar)
        return capture.get()

    while_traced = []
    kernel = kernels.bounded_jit(lambda x: while_traced.append(shown()) or x)
    kernel(np.zeros(1))
    assert "compiling" in while_traced[0]
    assert "compiling" not in shown()


@pytest.mark.parametrize("progression", [False, True])
def test_the_progress_bar_shows_the_true_gap_of_a_long_solve(monkeypatch, progression):
    monkeypatch.setattr(choosing, "is_small", lambda graph: False)
    monkeypatch.setattr(command, "_LONG_SOLVE", 0)
    problem = jaxsig.load("grid", cost="hcm")
    offsets = 7.0 * np.arange(len(problem.current_plan.cycles)) if progression else None
    console = Console(width=80)
    with solving("Assigning") as bar, console.capture() as capture:
        solved = jaxsig.assign(problem, offsets=offsets, gap=1e-3)
        console.print(bar)
    assert f"gap {float(solved.gap):.1e}" in capture.get()
