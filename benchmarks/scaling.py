"""What ten times the arrows, population, runs or rows costs in time and in memory."""

import gc
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from measure import Row
from workloads import ring

from epidsl.cli.commands import main

# Ten, and a half for the logarithm of trees and heaps and for data that outgrow the processor's caches.
_TARGET = 15
# Less than this is within what the allocator has to spare.
_LEAST_MEGABYTES = 2.0

_PATCHES = "time 0..20\nindex p in 0..{n}-1\ncompartment S[p] = 200, I[p] = 5, R[p]\nI -> R @ 0.2\n"
_RING = _PATCHES + "S + I -> 2 I @ 0.002\nI[p] -> I[mod(p + 1, {n})] @ 0.01\n"
_STEPS = _PATCHES.replace("0..20", "0..20 discrete") + "S -> I @ 1 - 0.998^I"
_LOCKDOWNS = _RING + "on I[p] > 20: move 10 from S[p] to R[p]"
_ONE_FORCE = _PATCHES + "S -> I @ sum((1 + mod(p, 3)) * I[p] for p) / {n} / 1000"
_PAIRS = _PATCHES.replace("index p", "index p, q") + "S + I -> 2 I @ 0.002\nI[p] -> I[q] @ 0.01 where abs(p - q) == 1"
_CAMPAIGNS = _RING + "every 1: move S[p] / 100 from S[p] to R[p]"
_SIR = "time 0..200\nparam N = {n}\ncompartment S = 0.99 * N, I = 0.01 * N, R\nS + I -> 2 I @ 0.3 / N\n"
_RATES, _CLOCKS = _SIR + "I -> R @ 0.1", _SIR + "I|T -> R @ T + Gamma(shape=2, mean=10)"
_IMPORTS = "index k in 1..{n}\n" + _RATES.replace("{n}", "1000") + "\nat 200 * k / {n}: add S / k / 1000 to I"
_SMALL = _RATES.format(n=1000)

Command = Callable[[int], tuple[str, str]]
Answer = TypeVar("Answer")


def _sized(text: str, flags: str = "") -> Command:
    return lambda n: (text.format(n=n), flags.format(n=n))


def _with_rows(method: str) -> Command:
    return lambda n: (_SMALL, f"--method {method} --every {200 / n} --out out.csv")


# What grows, from which `n`, and the model and flags for any `n`.
_CASES: list[tuple[str, int, Command]] = [
    *(
        (f"Arrows as a family, from 1,500, `{method}`", 500, _sized(_RING, f"--method {method}"))
        for method in ("exact", "tau", "ode")
    ),
    ("Arrows as a family, from 300, `langevin`", 100, _sized(_RING, "--method langevin")),
    ("Arrows as a family, from 1,000, in discrete time", 500, _sized(_STEPS)),
    ("Arrows written out, from 1,000", 200, lambda n: (ring(n).text, "--until 20")),
    ("Patches with an `on` each, from 500", 500, _sized(_LOCKDOWNS)),
    ("Patches that all read one weighted sum, from 150, `exact`", 150, _sized(_ONE_FORCE)),
    ("Neighbours found by a `where` over pairs, from 300 patches", 300, _sized(_PAIRS)),
    ("Patches that each have a daily event, from 500, `ode`", 500, _sized(_CAMPAIGNS, "--method ode")),
    ("Events at times of their own, from 2,000, `ode`", 2000, _sized(_IMPORTS, "--method ode")),
    ("Population, from 10^7", 10**7, _sized(_RATES)),
    ("Population with clocks, from 10^6", 10**6, _sized(_CLOCKS)),
    ("Runs to a summary, from 5,000", 5000, _sized(_SMALL, "--runs {n} --summary out.csv")),
    ("Runs to CSV, from 1,000", 1000, _sized(_SMALL, "--runs {n} --out out.csv")),
    *((f"Rows to CSV, from 100,000, `{method}`", 10**5, _with_rows(method)) for method in ("exact", "ode")),
]


def rows() -> list[Row]:
    # As the command does.
    gc.set_threshold(200_000)
    # A process for each case, or one would use the memory that an earlier one has freed, and seem to need none.
    return [_forked(_row, case) for case in range(len(_CASES))]


def _row(case: int) -> Row:
    what, n, command = _CASES[case]
    with TemporaryDirectory() as folder:
        # Imports and compiles here, so that the processes that are measured inherit both. It is small, as
        # they would also inherit the memory that it has freed, but too large for the kernel of small networks.
        _cost(folder, *command(max(n // 100, 40)))
        (short, little), (long, much) = (_forked(_cost, folder, *command(size)) for size in (n, 10 * n))
    times, memory = long / short, much / max(little, _LEAST_MEGABYTES)
    measured = f"{times:.1f}× the time (to {long:.1f} s), {memory:.1f}× the memory (to {much:.0f} MB)"
    return Row(what, measured, f"at most {_TARGET}×", max(times, memory) <= _TARGET)


def _forked(work: Callable[..., Answer], *arguments: object) -> Answer:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
        return process.submit(work, *arguments).result()


def _cost(folder: str, text: str, flags: str) -> tuple[float, float]:
    """The processor's seconds for `epidsl run`, from the text on, and the megabytes by which the peak memory rises."""
    Path(folder, "model.epi").write_text(text)
    with chdir(folder), open(os.devnull, "w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        began, peak = time.process_time(), _peak_megabytes()
        if main(["run", "model.epi", "--seed", "1", "--threads", "1", *flags.split()]):
            raise RuntimeError(f"this run failed: {flags}\n{text[:200]}")
        return time.process_time() - began, _peak_megabytes() - peak


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
