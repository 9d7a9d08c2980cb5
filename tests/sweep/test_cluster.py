"""Sweeps on real worker processes, on loopback, some of which are killed."""

import json
import os
import queue
import subprocess
import sys
import threading

import pandas as pd
import pytest

import jaxsig

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

PATIENCE = 300  # seconds, after which a test has hung
LOST_WORKER = "distributed.deploy.lost-worker-timeout"

# After each run the driver says how many are done, and waits to be told to go on. It stops if it
# would have taken a GPU's memory.
DRIVER = """
import json, os, sys
import jax.extend
import jaxsig

def absent_gpu():  # JAX starts all its backends together, and a GPU's reads this variable then
    seen.append(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE"))
    raise RuntimeError

seen = []
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
jax.config.update("jax_platforms", None)
jax.extend.backend.register_backend_factory("absent", absent_gpu)

def pause(table):
    assert seen == ["false"], seen
    print(sum(table.status == "done"), flush=True)
    input()

jaxsig.sweep(json.loads(sys.argv[1]), sys.argv[2], workers=2, progress=pause)
"""

# For a worker that cannot read the driver's files, and that the run with seed 1 kills.
PRELOAD = """
import os, sys
import jaxsig._results.runs as run

def fatal(problem, optimize=run.optimize, **options):
    if options["seed"] == 1:
        os._exit(1)
    return optimize(problem, **options)

def no_shared_disk(event, arguments):
    if event == "open" and str(arguments[0]).startswith({folder!r}):
        raise FileNotFoundError(arguments[0])

run.optimize = fatal
sys.addaudithook(no_shared_disk)
"""


def assert_same(table, expected):
    tables = (t.drop(columns="seconds") for t in (table, expected))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def listening(process):
    connections = process.net_connections()
    return {c.laddr.ip for c in connections if c.status == psutil.CONN_LISTEN}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.long
def test_killing_a_worker_and_then_the_driver_loses_nothing(tmp_path, spec):
    spec |= {"seed": list(range(8))}
    expected, out = jaxsig.sweep(spec, tmp_path / "calm"), tmp_path / "rough"
    command = [sys.executable, "-c", DRIVER, json.dumps(spec), out]
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as driver:
        lines = queue.SimpleQueue()
        threading.Thread(target=lambda: [*map(lines.put, driver.stdout), lines.put("")]).start()

        def done():
            return int(lines.get(timeout=PATIENCE))

        try:
            assert done() == 0
            workers = [child for child in driver.children() if listening(child)]
            assert len(workers) == 2
            assert set().union(*map(listening, [driver, *workers])) == {"127.0.0.1"}
            with pytest.raises(jaxsig.InputError, match="in use"):
                jaxsig.sweep(spec, out)
            workers[0].suspend()  # so that it cannot finish the run that it is given
            for count in range(1, 8):
                driver.stdin.write(b"\n")
                assert done() == count
                if count == 1:
                    workers[0].kill()
            children = driver.children(recursive=True)
        finally:
            workers[0].is_running() and workers[0].kill()
            driver.kill()
    for _ in range(PATIENCE * 10):  # they are not this process's children, to be waited for
        if all(map(has_ended, children)):
            break
        psutil.wait_procs(children, timeout=0.1)
    assert all(map(has_ended, children))

    kept = {path: path.stat().st_mtime_ns for path in out.glob("*/summary.json")}
    assert len(kept) == 7
    assert {out / run / "summary.json" for run in expected.run[:2]} <= set(kept)
    environment = dict(os.environ)
    assert_same(jaxsig.sweep(spec, out, workers=2), expected)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert os.environ == environment


def test_a_local_worker_comes_back_however_slowly_it_restarts():
    from jaxsig._sweep.cluster import local_cluster

    with dask.config.set({LOST_WORKER: 0}), local_cluster(1) as client:
        [first] = client.run(os.getpid).values()
        psutil.Process(first).kill()
        assert client.submit(os.getpid).result(timeout=PATIENCE) != first


@pytest.mark.long
def test_a_cluster_without_the_disk_outlives_a_fatal_run(tmp_path, spec, plan):
    spec |= {"signals": plan, "seed": [1, 0]}
    expected, out = jaxsig.sweep(spec, tmp_path / "calm"), tmp_path / "out"
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
        preload=[PRELOAD.format(folder=str(tmp_path))],
    )
    patient = dask.config.set({LOST_WORKER: PATIENCE})
    with patient, cluster, distributed.Client(cluster, set_as_default=False) as client:
        table = jaxsig.sweep(spec, out, scheduler=cluster.scheduler_address)
        assert table.status.tolist() == ["failed", "done"]
        assert "its worker died" in table.error[0]
        assert set(jaxsig.sweep(spec | {"seed": 2}, out, scheduler=client).status) == {"done"}
        assert client.status == "running"
    assert_same(jaxsig.sweep(spec, out), expected)
