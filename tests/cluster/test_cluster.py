import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import epidsl
from epidsl import _bundled
from epidsl.methods.job import Watcher
from epidsl.methods.table import METHODS
from epidsl.simulate.cluster import connection
from epidsl.simulate.cluster.spread import collect
from epidsl.simulate.cluster.task import pack, unpack
from epidsl.simulate.driver import Request, simulate, study_of

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
SIR = epidsl.load("sir")
NOISY = epidsl.parse("time 0..5\ncompartment X = 100\nX -> 0 @ 0.1\nnoise W: X += 0.1 * X")


def request(runs, cluster=None):
    return Request(None, None, None, None, runs, 1, None, None, None, None, None, cluster)


def assert_same(one, other):
    assert repr(one) == repr(other)
    np.testing.assert_array_equal(one.events, other.events)
    for column in one.columns:
        np.testing.assert_array_equal(one[column], other[column])


# The kernel of tau takes the longest to compile, and another process of the tests is at it already.
@pytest.mark.parametrize("method", [pytest.param(it, marks=[pytest.mark.slow] * (it == "tau")) for it in METHODS])
def test_each_method_gives_the_local_result(method, pair):
    model = NOISY if method == "sde" else SIR
    assert_same(model.run(method, runs=37, seed=5), model.run(method, runs=37, seed=5, cluster=pair.client))


def test_workers_read_no_file(pair, here):
    Path("sizes.csv").write_text("age,size\nyoung,300\nold,200\n")
    Path("other.csv").write_text("age,rate\nyoung,0.5\nold,0.1\n")
    model = epidsl.parse("""
        time 0..5
        index a in {young, old}
        param size[a] = table("sizes.csv"), rate[a] = 1
        compartment X[a] = size[a]
        X -> 0 @ rate
    """)
    Path("sizes.csv").unlink()
    options = {"runs": 9, "seed": 2, "params": {"rate": 'table("other.csv")'}}
    assert_same(model.run(**options), model.run(cluster=pair.address, **options))


@pytest.mark.parametrize("name", [*_bundled.models(), None])
def test_expressions_travel_as_written(name):
    text = "time 0..1\ncompartment X, Y\nX -> Y @ 1 * (Y + X + 0) * X / X\nobserve z = X - X + (t / 1000)^200"
    network = (epidsl.load(name) if name else epidsl.parse(text))._network(None, None)
    study = study_of(SIR._network(None, None), request(1))
    arrived = unpack(pack(replace(study, network=network))).network
    assert [getattr(node, "shape", None) for node in arrived.nodes] == [
        getattr(node, "shape", None) for node in network.nodes
    ]


def test_the_first_fault_of_a_run_comes_back(pair):
    model = epidsl.parse("time 0..3\ncompartment X\n0 -> X @ 1\nX -> 0 @ if(X > 4, -1, 0.1)")
    messages = []
    for cluster in (None, pair.client):
        with pytest.raises(epidsl.RunError, match="E0901") as caught:
            model.run(runs=200, seed=3, cluster=cluster)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


@pytest.mark.slow
def test_a_worker_killed_half_way_changes_nothing(farm):
    class Killer(Watcher):
        killed_at = None

        def running(self, done, runs):
            if self.killed_at is None and done >= runs / 4:
                self.killed_at = done
                farm.workers[0].kill()

    network, killer = SIR._network(None, {"N": 100_000}), Killer()
    expected = simulate(network, request(3000), Watcher())
    assert_same(simulate(network, request(3000, farm.start(2).address), killer), expected)
    assert killer.killed_at < 3000
    assert len(farm.client.nthreads()) == 1


def test_no_workers_then_one_of_another_version(farm, monkeypatch):
    monkeypatch.setattr(connection, "_SECONDS_FOR_FIRST_WORKER", 0.2)
    with pytest.raises(epidsl.RunError, match="has no workers"):
        SIR.run(cluster=farm.address)
    with pytest.raises(epidsl.RunError, match=r"the worker tcp://.* has epidsl 0\.0\.0"):
        SIR.run(cluster=farm.start(1, "0.0.0").address)


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer(listens, cli, monkeypatch):
    monkeypatch.setattr(connection, "_SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listens:
            held.listen()
        outcome = cli("run", "sir", "--cluster", f"127.0.0.1:{held.getsockname()[1]}")
    assert outcome.status == 1
    assert "no Dask scheduler answers" in outcome.err


def test_what_is_no_cluster():
    with pytest.raises(epidsl.RunError, match="not the address"):
        SIR.run(cluster="")
    with pytest.raises(ValueError, match="cluster is"):
        SIR.run(cluster=4)


@pytest.mark.slow
def test_local_from_a_script_without_a_guard(here):
    Path("script.py").write_text(
        "import epidsl, psutil\n"
        "print(epidsl.load('sir').run(runs=20, seed=1, cluster='local').events.sum(), psutil.Process().children())"
    )
    done = subprocess.run([sys.executable, "script.py"], env=ENVIRONMENT, capture_output=True, text=True, timeout=200)
    assert (done.stdout, done.stderr) == (f"{SIR.run(runs=20, seed=1).events.sum()} []\n", "")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_local_listens_on_loopback_and_leaves_no_process(stop):
    command = [sys.executable, "-m", "epidsl", "run", "sir", "--runs=100000000", "--cluster=local", "--out=-"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen([*command, "--threads=2"], env=ENVIRONMENT, **pipes) as process:
        try:
            assert process.stdout.readline().startswith(b"run,t,")
            workers = process.children(recursive=True)
            sockets = [it for each in (process, *workers) for it in each.net_connections() if it.status == "LISTEN"]
            process.send_signal(stop)
            messages = process.communicate(timeout=60)[1]
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    assert (len(workers), {it.laddr.ip for it in sockets}) == (2, {"127.0.0.1"})
    if stop == signal.SIGINT:
        assert messages == b"epidsl: interrupted\n"
    deadline = time.monotonic() + 30
    while any(map(is_alive, workers)):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_result_arrives_over_a_slow_network(pair, monkeypatch):
    gather = pair.client._gather

    async def slowly(*arguments, **options):
        await asyncio.sleep(0.6)
        return await gather(*arguments, **options)

    monkeypatch.setattr(pair.client, "_gather", slowly)
    model = epidsl.load("sir")
    assert model.run(seed=1, cluster=pair.client).events == model.run(seed=1).events


def test_the_death_of_the_only_local_worker_is_told():
    others = set(psutil.Process().children())
    with connection.connected("local", 1) as client:
        (worker,) = set(psutil.Process().children()) - others
        if sys.platform == "linux":
            # On Windows a thread that waited on a pipe here would stall the loading of BLAS.
            assert os.readlink(f"/proc/{worker.pid}/fd/0") == os.devnull
        with pytest.raises(epidsl.RunError, match="the local worker died, with exit status 3") as caught:
            collect(client, client.submit(os._exit, 3), lambda: None)
    assert "dask worker" not in str(caught.value)
