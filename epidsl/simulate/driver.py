"""A checked network and a request to a `Result`."""

import math
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import UsageError
from epidsl.model.network import Network
from epidsl.results.result import Provenance, Result
from epidsl.simulate import methods
from epidsl.simulate.ensemble import Watcher, available_cores, check_room, in_background, run_ensemble
from epidsl.simulate.grid import output_times
from epidsl.simulate.outputs import Outputs
from epidsl.simulate.worker import Job

_MOST_THREADS = 1024


@dataclass(frozen=True)
class Request:
    """The arguments of `Model.run` that do not change the model."""

    method: str | None
    until: float | None
    every: float | None
    times: Iterable[float] | None
    runs: int
    seed: int | None
    threads: int | None
    vars: Sequence[str] | None
    rtol: float | None
    atol: float | None
    dt: float | None


def simulate(network: Network, request: Request, watcher: Watcher) -> Result:
    runs = _whole(request.runs, "runs", 1)
    seed = secrets.randbits(32) if request.seed is None else _whole(request.seed, "seed", 0)
    threads = (
        available_cores() if request.threads is None else min(_whole(request.threads, "threads", 1), _MOST_THREADS)
    )
    method = methods.choose(network, request.method)
    times, end = output_times(network.start, network.end, request.until, request.every, request.times)
    outputs = Outputs(network, times, request.vars)
    check_room(outputs, runs)
    tuning = {name: _tolerance(getattr(request, name), name, method) for name in ("rtol", "atol", "dt")}
    job = Job(network, np.union1d(times, [end]), outputs.recorded, seed, runs, watcher, **tuning)
    prepared = in_background(lambda: methods.implementation(network.spec, method).prepare(job))
    distinct = 1 if method == "ode" else runs
    values, events = run_ensemble(prepared.make_worker, prepared.together, outputs, distinct, threads, watcher)
    if distinct < runs:
        values, events = np.repeat(values, runs, axis=0), np.repeat(events, runs)
    spec = network.spec
    unit = spec.timeline.unit if spec.timeline else None
    title = spec.title or spec.source.name
    provenance = Provenance(title, unit, method, seed, network.scenario, network.settings, prepared.remarks)
    return Result(times, values, outputs.variables, events, provenance)


def _tolerance(value: object, name: str, method: str) -> float | None:
    if value is None:
        return None
    if name not in methods.TUNING[method]:
        fitting = listing(other for other, names in methods.TUNING.items() if name in names)
        raise UsageError(f"the method {method} has no {name}, which tunes {fitting}")
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise UsageError(f"{name} must be a number above 0, not {value!r}")
    return float(value)


def _whole(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
