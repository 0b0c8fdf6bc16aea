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


def run_with_cache(folder):
    environment = os.environ | {"EPIDSL_CACHE": str(folder)}
    environment.pop("NUMBA_CACHE_DIR", None)
    done = subprocess.run([sys.executable, "-c", COUNT_COMPILES], env=environment, capture_output=True, text=True)
    assert done.stderr == ""
    compiled, events = done.stdout.split()
    assert int(events) == epidsl.load("sir").run(seed=1).events[0]
    return compiled == "True"


def test_a_second_process_compiles_nothing_and_a_damaged_entry_is_made_again(tmp_path):
    assert run_with_cache(tmp_path)
    assert not run_with_cache(tmp_path)
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run_with_cache(tmp_path)
    assert not run_with_cache(tmp_path)


def test_one_wrong_byte_in_the_machine_code_is_noticed(tmp_path):
    run_with_cache(tmp_path)
    (path,) = tmp_path.rglob("*.nbc")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 8] ^= 1
    path.write_bytes(damaged)
    assert run_with_cache(tmp_path)


def test_the_entries_that_were_used_longest_ago_make_room(tmp_path):
    folders = [tmp_path / f"{number:032x}" for number in range(1005)]
    for age, folder in enumerate([*folders, tmp_path / "other"]):
        folder.mkdir()
        (folder / "kernel.py").touch()
        os.utime(folder, (1e9 - age, 1e9 - age))
    run_with_cache(tmp_path)
    assert [folder.exists() for folder in folders] == [True] * 999 + [False] * 6
    assert (tmp_path / "other").exists()


def test_a_cache_that_cannot_be_made_costs_only_time(tmp_path):
    (tmp_path / "file").write_text("")
    assert run_with_cache(tmp_path / "file" / "cache")
