"""A checked network and a request to a `Result`."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.model.network import Network
from epidsl.results.result import Provenance, Result
from epidsl.simulate import exact, methods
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
    job = Job(network, np.union1d(times, [end]), outputs.recorded, seed)
    make_worker = in_background(lambda: exact.prepare(job, watcher.compiling))
    values, events = run_ensemble(make_worker, outputs, runs, threads, watcher)
    spec = network.spec
    unit = spec.timeline.unit if spec.timeline else None
    provenance = Provenance(spec.title or spec.source.name, unit, method, seed, network.scenario, network.settings)
    return Result(times, values, outputs.variables, events, provenance)


def _whole(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise UsageError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
