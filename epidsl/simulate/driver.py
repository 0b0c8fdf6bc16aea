"""Turns a checked network and a request into a `Result`, or into a stream of blocks of runs."""

import math
import secrets
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.io.extras import require
from epidsl.io.times.calendars import Moment, as_time
from epidsl.methods import choice
from epidsl.methods.job import Watcher
from epidsl.methods.output_times import output_times
from epidsl.methods.table import METHODS
from epidsl.model.checks.subscripts import absent_member
from epidsl.model.network import Network
from epidsl.results.ensemble import Ensemble, Provenance
from epidsl.results.result import Result
from epidsl.simulate.ensemble import available_cores, run_ensemble
from epidsl.simulate.memory import check_room
from epidsl.simulate.outputs import outputs_of
from epidsl.simulate.study import Runs, Study

if TYPE_CHECKING:
    from epidsl.simulate.fitted import Fitted

_MOST_THREADS = 1024
_CELLS_PER_THREAD = 1 << 20


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.run` that do not change the model."""

    method: str | None
    until: Moment | None
    every: float | None
    times: Iterable[Moment] | None
    runs: int
    seed: int | None
    threads: int | None
    vars: Sequence[str] | None
    rtol: float | None
    atol: float | None
    dt: float | None
    cluster: object = None
    fitted: "Fitted | None" = None


def simulate(network: Network, request: Request, watcher: Watcher) -> Result:
    study = study_of(network, request)
    threads = 1 if study.runs == 1 and request.threads is None else thread_count(request.threads)
    check_room(study, study.runs, threads)
    with closing(_blocks(study, study.runs, threads, request.cluster, watcher)) as blocks:
        whole = _joined(blocks, study.runs)
    outputs = study.outputs
    return Result(outputs.times, whole.values, outputs.variables, whole.events, _provenance(study, whole))


def stream(network: Network, request: Request, watcher: Watcher) -> Generator[Ensemble, None, None]:
    """The runs of `simulate` in order, a few at a time. Close it to stop early."""
    study, threads = study_of(network, request), thread_count(request.threads)
    size = min(study.runs, max(threads, threads * _CELLS_PER_THREAD // study.cells))
    # One block is still being written while the next is made.
    check_room(study, min(study.runs, 2 * size), threads)
    times, variables = study.outputs.times, study.outputs.variables
    with closing(_blocks(study, size, threads, request.cluster, watcher)) as blocks:
        for block in blocks:
            yield Ensemble(times, block.values, variables, block.events, _provenance(study, block), block.first)


def study_of(network: Network, request: Request) -> Study:
    runs = whole_number(request.runs, "runs", 1)
    seed = secrets.randbits(32) if request.seed is None else whole_number(request.seed, "seed", 0)
    method = choice.choose(network, request.method)
    calendar = network.spec.calendar
    listed: Any = request.times
    is_numeric = isinstance(listed, np.ndarray) and listed.dtype.kind in "fi"
    if isinstance(listed, Iterable) and not isinstance(listed, str) and not is_numeric:
        listed = [as_time(calendar, time, "one of times") for time in listed]
    asked = as_time(calendar, request.until, "until"), request.every, listed
    times, end = output_times(network.start, network.end, *asked, network.spec.discrete)
    tuning = {name: tolerance(getattr(request, name), name, method) for name in ("rtol", "atol", "dt")}
    outputs = outputs_of(network, times, request.vars)
    if absent := absent_member(network, outputs.columns, times):
        raise RunError([absent])
    return Study(network, method, tuning, outputs, end, seed, runs).with_draws(request.fitted)


def thread_count(threads: object) -> int:
    if threads is None:
        return available_cores()
    return min(whole_number(threads, "threads", 1), _MOST_THREADS)


def _blocks(study: Study, size: int, threads: int, cluster: object, watcher: Watcher) -> Generator[Runs, None, None]:
    made = _local(study, size, threads, watcher) if cluster is None else _remote(study, cluster, threads, watcher)
    if study.distinct_runs == study.runs:
        yield from made
        return
    (only,) = made
    for runs in _ranges(study.runs, size):
        yield Runs(runs.start, only.values.repeat(len(runs), axis=0), only.events.repeat(len(runs)), only.remarks)


def _local(study: Study, size: int, threads: int, watcher: Watcher) -> Iterator[Runs]:
    prepared = study.prepare(watcher)
    for runs in _ranges(study.distinct_runs, size):
        values, events = run_ensemble(prepared, study.outputs, runs, threads, watcher, study.distinct_runs)
        yield Runs(runs.start, values, events, prepared.remarks)
        watcher.running(runs.stop, study.distinct_runs)


def _remote(study: Study, cluster: object, threads: int, watcher: Watcher) -> Iterator[Runs]:
    require("a cluster", "distributed")
    from epidsl.simulate.cluster.connection import connected
    from epidsl.simulate.cluster.spread import spread

    with connected(cluster, min(threads, study.distinct_runs)) as client:
        yield from spread(client, study, watcher)


def _ranges(runs: int, size: int) -> Iterator[range]:
    return (range(first, min(first + size, runs)) for first in range(0, runs, size))


def _joined(blocks: Iterator[Runs], runs: int) -> Runs:
    head = next(blocks)
    if len(head.events) == runs:
        return head
    values, events = np.empty((runs, *head.values.shape[1:])), np.empty(runs, np.int64)
    for block in chain([head], blocks):
        rows = slice(block.first, block.first + len(block.events))
        values[rows], events[rows] = block.values, block.events
    return Runs(0, values, events, head.remarks)


def _provenance(study: Study, block: Runs) -> Provenance:
    network, spec = study.network, study.network.spec
    title, unit = spec.title or spec.source.name, spec.timeline.unit if spec.timeline else None
    choices = network.scenario, network.settings, block.remarks
    return Provenance(title, unit, study.method, study.seed, *choices, calendar=spec.calendar)


def tolerance(value: object, name: str, method: str) -> float | None:
    if value is None:
        return None
    if name not in METHODS[method].tuning:
        fitting = listing(other for other in METHODS if name in METHODS[other].tuning)
        raise UsageError(f"the method {method} has no {name}, which tunes {fitting}")
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
