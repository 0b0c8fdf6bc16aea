import os
import subprocess
import sys

import pytest
from numba.core import event

import epidsl

SMALL = "param k = 1, p = 0.5, on = 1\ncompartment A = 9, B\nA -> <p; B> + <1-p; 0> @ if(on == 1, k, k / (1 + B))"
RING = """
    param K = 3, k = 1, stay = 2, start = 1
    index p in 1..K
    compartment X[p] = 5
    init X[1] = Poisson(3)
    X[p] -> X[p+1] @ k * exp(-t) / sum(X) where p < K
    X|T -> 0 @ T + stay
    at start: add k to X
"""


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (SMALL, [{"k": 0}, {"p": 1}, {"on": 0}, {"k": "p"}, {"A": 0, "B": 9}]),
        (RING, [{"K": 1}, {"K": 200}, {"k": 0}, {"stay": 0}, {"start": -1}, {"X": 3}]),
    ],
)
def test_no_setting_compiles_anything(text, settings):
    model = epidsl.parse(text)
    model.run(until=1)
    with event.install_recorder("numba:compile") as compiles:
        for params in settings:
            model.run(until=1, params=params)
    assert compiles.buffer == []


COUNT_COMPILES = """
import epidsl
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    result = epidsl.load("sir").run(seed=1)
print(bool(compiles.buffer), result.events[0])
"""


def start(folder, **settings):
    environment = os.environ | {"EPIDSL_CACHE": str(folder), **settings}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", COUNT_COMPILES], env=environment, text=True, **pipes)


def has_compiled(process):
    out, err = process.communicate()
    assert err == ""
    compiled, events = out.split()
    assert int(events) == epidsl.load("sir").run(seed=1).events[0]
    return compiled == "True"


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_damaged_entries_are_made_again(tmp_path):
    ours, numbas = tmp_path / "ours", tmp_path / "numbas"
    assert has_compiled(start(ours, NUMBA_CACHE_DIR=str(numbas)))
    assert not numbas.exists()
    assert not has_compiled(start(ours))
    for path in ours.iterdir():
        damaged = bytearray(path.read_bytes())
        damaged[len(damaged) // 8] ^= 1
        path.write_bytes(damaged)
    assert has_compiled(start(ours))
    assert not has_compiled(start(ours))


@pytest.mark.slow
def test_several_processes_may_fill_the_cache_at_once(tmp_path):
    assert any([has_compiled(process) for process in [start(tmp_path) for _ in range(4)]])  # noqa: C419
    assert not has_compiled(start(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_OPT": "1"}, {"NUMBA_LOOP_VECTORIZE": "0"}])
def test_code_from_another_cpu_or_compiler_is_not_used(tmp_path, setting):
    start(tmp_path, **setting).communicate()
    assert len(list(tmp_path.iterdir())) > 1
    assert has_compiled(start(tmp_path))


def test_numba_without_its_compiler_is_refused_in_plain_words():
    command, environment = [sys.executable, "-m", "epidsl", "run", "sir"], os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("epidsl: error: NUMBA_DISABLE_JIT is set")
