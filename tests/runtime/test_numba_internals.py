"""One module reaches below numba's public interface, and falls back on that interface where it can."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epidsl

PACKAGE = Path(epidsl.__file__).parent
PRIVATE = re.compile(
    r"\bnumba\.(?!(?:extending|types|config|__version__)\b)\w+\.\w|\bfrom numba\.(?!(?:extending|types) )"
    r"|\b(?:import numba\.|from numba import .*\b)(?:core|cpython|np|misc|_\w+)\b"
    r"|\b(?:_nrt|no_cpython_wrapper|no_cfunc_wrapper|pipeline_class|get_call_template|make_array|populate_array)\b"
)
# numba keeps its own modules, and epidsl alone is denied them.
WITHOUT = """
import importlib, json, sys
kept, cases = json.loads(sys.argv[1])
import numba.extending
find = importlib.import_module

def import_module(name, package=None):
    if name.startswith("numba.core.") and name.removeprefix("numba.core.") not in kept:
        if sys._getframe(1).f_globals["__name__"].startswith("epidsl."):
            raise ModuleNotFoundError(name)
    return find(name, package)

importlib.import_module = import_module
import epidsl
from epidsl.runtime import jit
assert set(jit.INNER) == {"error_model"}
runs = [epidsl.parse(text).run(method, runs=runs, seed=1) for text, method, runs in cases]
print(json.dumps([run["R"].tolist() for run in runs]))
"""
SIR = "time 0..20\ncompartment S = 200, I = 5, R\nS + I -> 2 I @ 0.002\n"
DIRECT = (SIR + "I -> R @ 0.1", "exact", 1)
OTHERS = [
    (SIR + "I -> R @ 0.1", "exact", 40),
    *((SIR + "I|T -> R @ T + 5", method, 1) for method in ("exact", "tau", "ode")),
    *((SIR + "I -> R @ 0.1", method, 1) for method in ("ode", "langevin")),
    ("time 0..20 discrete\ncompartment I = 50, R\nI -> R @ 0.1", "exact", 1),
]


def without_internals(kept, cases, cache):
    command = [sys.executable, "-c", WITHOUT, json.dumps([kept, cases])]
    return subprocess.run(command, env=os.environ | {"EPIDSL_CACHE": str(cache)}, capture_output=True, text=True)


def test_no_other_module_or_generated_source_uses_the_internals():
    users = [path.name for path in PACKAGE.rglob("*.py") if PRIVATE.search(path.read_text(encoding="utf-8"))]
    assert users == ["numba_internals.py"]


@pytest.mark.parametrize("cases", [[DIRECT], OTHERS], ids=["direct", "others"])
@pytest.mark.slow
def test_stock_numba_gives_the_same_paths(cases, tmp_path):
    done = without_internals(["typing.templates"], cases, tmp_path)
    assert done.returncode == 0, done.stderr
    for found, (text, method, runs) in zip(json.loads(done.stdout), cases, strict=True):
        expected = epidsl.parse(text).run(method, runs=runs, seed=1)["R"]
        assert expected.max() > 0
        assert found == pytest.approx(expected, rel=1e-9)


def test_a_numba_that_cannot_serve_is_named(tmp_path):
    assert "kernels cannot be compiled with numba" in without_internals([], [], tmp_path).stderr
