"""A `Model` outlives an interrupt, and threads may share it."""

import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import epidsl
from epidsl._interrupts import whole_imports

TEXT = """
time 0..30
param beta = 0.5, gamma = 0.2
compartment S = 990, I = 10, R
S + I -> 2 I @ beta / 1000
I -> R @ gamma
data ill ~ Poisson(I + 1)
"""


def test_an_interrupt_waits_for_an_import(here, monkeypatch):
    Path("halting.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True")
    monkeypatch.syspath_prepend(here)
    with pytest.raises(KeyboardInterrupt), whole_imports():
        __import__("halting")
    assert sys.modules.pop("halting").whole
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(("method", "threads"), [("exact", 1), ("exact", 2), ("ode", 1)])
def test_a_model_works_after_an_interrupt(method, threads):
    model = epidsl.parse("compartment X\n0 -> X @ 100 * (2 + sin(t))\nX -> 0 @ 1")
    options = {"runs": 2, "threads": threads, "seed": 1}
    before, others = model.run(method, until=10, **options)["X"], set(threading.enumerate())
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        model.run(method, until=1e8, **options)
    assert (model.run(method, until=10, **options)["X"] == before).all()
    for thread in set(threading.enumerate()) - others:
        thread.join(60)
        assert not thread.is_alive()


# In a process of its own, so that the threads also meet in their first imports.
AT_ONCE = f"""
import sys, warnings, epidsl
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-4)
model, data = epidsl.parse({TEXT!r}), {{"t": [5, 10, 15, 20, 25], "ill": [40, 130, 230, 200, 110]}}
works = [
    *(lambda it=it: model.run(it, seed=1, runs=3)["I"].tolist() for it in "exact tau ode langevin".split()),
    lambda: model.run(seed=1, params={{"beta": 0.9}})["I"].tolist(),
    lambda: model.sweep({{"beta": [0.3, 0.6]}}, ["max(I)"], seed=1).to_pandas().values.tolist(),
    lambda: model.stability().to_dict(),
    lambda: (model.odes(), model.jacobian()),
    lambda: model.fit(data, "beta").to_dict()["estimates"],
    lambda: float(model.log_likelihood(data, particles=50, seed=1)),
] * 2
with ThreadPoolExecutor(len(works)) as pool:
    together = list(pool.map(lambda work: work(), works))
assert together == [work() for work in works]
assert ("ignore", None, Warning, None, 0) not in warnings.filters
"""


@pytest.mark.slow
def test_threads_get_from_one_model_what_they_would_get_alone():
    done = subprocess.run([sys.executable, "-c", AT_ONCE], capture_output=True, text=True)
    assert (done.stderr, done.returncode) == ("", 0)
