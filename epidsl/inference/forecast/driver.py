"""From a model, its fitted values and data to runs at the data's times and beyond them."""

import math
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from statistics import mode

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic
from epidsl.inference.driver import all_observations, count_or, hidden_after, sampling_of
from epidsl.inference.forecast.scores import HUB_LEVELS, scores_of
from epidsl.inference.observations import Observations, calendar_of, spans_of
from epidsl.inference.outcome import FitRequest, Sampling
from epidsl.io.series import Series
from epidsl.io.times.calendars import Calendar
from epidsl.ir.forms.arrays import snap
from epidsl.methods import choice
from epidsl.methods.job import Job, Prepared, Watcher
from epidsl.model.network import Network
from epidsl.results.ensemble import Ensemble, Provenance
from epidsl.simulate.driver import thread_count
from epidsl.simulate.ensemble import run_ensemble
from epidsl.simulate.fitted import RUNS_WITH_DRAWS, Fitted
from epidsl.simulate.memory import check_room
from epidsl.simulate.outputs import Outputs
from epidsl.simulate.study import Study
from epidsl.syntax.spelling import number_text

_MOST_NEW_ROWS = 100_000
# The particles of one filter share their early ancestors, so the runs come from several filters.
_RUNS_A_FILTER = 20
# The spacing is the commonest among so many of the last rows.
_RECENT = 8


@dataclass(frozen=True)
class ForecastRequest:
    """The arguments of `Model.forecast` that `Model.fit` does not have."""

    fitted: Fitted | None = None
    horizon: float | None = None
    quantiles: Iterable[float] | None = None
    runs: int | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """`series` has a row for each time of `runs`. The first `used` are the past; later values were hidden."""

    network: Network
    runs: Ensemble
    series: Series
    used: int
    levels: tuple[float, ...]
    scores: Mapping[str, Mapping[str, float]]
    calendar: Calendar | None
    has_draws: bool
    warnings: tuple[Diagnostic, ...]


def forecast(network: Network, request: FitRequest, how: ForecastRequest, watcher: Watcher) -> Prediction:
    runs, levels = count_or(how.runs, "runs", 1, RUNS_WITH_DRAWS), _levels(how.quantiles)
    seed, threads = count_or(request.seed, "seed", 0, secrets.randbits(32)), thread_count(request.threads)
    filtering, seen = sampling_of(network, request), all_observations(network, request)
    used = int(np.flatnonzero(~np.isnan(hidden_after(seen, network, request.as_of).series.values).all(axis=0))[-1]) + 1
    series = _extended(seen.series, _end(network, seen.series.times[used - 1], how.horizon), network)
    if len(series.times) == used:
        raise UsageError(f"the horizon does not reach the next row of {series.name}; give a longer one")
    names = [family.name for kind in ("data", "observe") for family in network.spec.of_kind(kind)]
    outputs = Outputs(network, series.times, names, spans_of(series, network.start), series.covariates)
    method, tuning = filtering.method if filtering else "ode", {"rtol": seen.rtol, "atol": seen.atol}
    study = Study(network, choice.choose(network, method), tuning, outputs, outputs.windows.grid[-1], seed, runs)
    study = study.with_draws(how.fitted)
    if filtering:
        # The threads go to the draws if there are any, and else to each filter.
        filtering, threads = (replace(filtering, threads=1), threads) if study.fitted else (filtering, 1)
        worker = partial(_ConditionalWorker, replace(seen, series=seen.series.head(used)), filtering)
        study = replace(study, source=lambda job: Prepared(partial(worker, job), together=_RUNS_A_FILTER))
    check_room(study, runs, threads)
    values, events = run_ensemble(study.prepare(watcher), study.outputs, range(runs), threads, watcher)
    spec, calendar = network.spec, calendar_of(network, series)
    unit = spec.timeline.unit if spec.timeline else None
    provenance = Provenance(
        spec.title or spec.source.name, unit, study.method, seed, network.scenario, network.settings
    )
    ensemble = Ensemble(series.times, values, outputs.variables, events, provenance)
    scores, has_draws = _scores(network, ensemble, series, used), study.fitted is not None
    return Prediction(network, ensemble, series, used, levels, scores, calendar, has_draws, seen.warnings)


@dataclass(frozen=True)
class _ConditionalWorker:
    """Its runs are the lineages of particles that the data have filtered. A filter serves a fixed group of runs."""

    seen: Observations
    filtering: Sampling
    job: Job
    progress = 0.0

    def simulate(self, first: int, last: int, wanted: Callable[[], bool]) -> tuple[np.ndarray, np.ndarray]:
        from epidsl.inference.particles.states import conditional_runs

        job, size = self.job, min(self.job.runs, _RUNS_A_FILTER)
        groups = range(first // size, -(-last // size))
        recorded = np.zeros((len(groups), size, len(job.times), len(job.recorded)))
        for index, group in enumerate(groups):
            if wanted():
                seed = int(np.random.SeedSequence([job.seed, group]).generate_state(1, np.uint64)[0])
                how = replace(self.filtering, seed=seed)
                recorded[index] = conditional_runs(
                    job.network, self.seen, how, job.times, job.recorded, size, job.watcher
                )
        return np.concatenate(recorded)[first % size :][: last - first], np.zeros(last - first, np.int64)


def _levels(given: Iterable[float] | None) -> tuple[float, ...]:
    levels = HUB_LEVELS if given is None else tuple(given) if isinstance(given, Iterable) else ()
    if not levels or not all(isinstance(level, Real) and 0 < level < 1 for level in levels):
        raise UsageError(f"quantiles are numbers between 0 and 1, such as 0.025, 0.5, 0.975; not {given!r}")
    return tuple(sorted(set(map(float, levels))))


def _end(network: Network, last: float, horizon: object) -> float:
    if horizon is None and network.end is not None and network.end > last:
        return network.end
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not 0 < float(horizon) < math.inf:
        raise UsageError(f"horizon must be a time above 0, which says how far to go on from {number_text(last)}")
    return float(snap(np.array(last + float(horizon))))


def _extended(series: Series, end: float, network: Network) -> Series:
    """The rows up to the end, and further ones without values at the spacing of the last."""
    times = series.times
    gaps = snap(np.diff(times, prepend=network.start)[-_RECENT:][len(times) > 1 :])
    if series.periods is not None:
        gaps = snap(np.diff(series.periods, axis=0)[0, -_RECENT:])
    spacing = mode(gaps[::-1].tolist()) or 1.0
    count = max(math.floor((end - times[-1]) / spacing + 1e-9), 0)
    if count > _MOST_NEW_ROWS:
        raise UsageError(f"the horizon would add {count:,} rows, and can add {_MOST_NEW_ROWS:,}; give a shorter one")
    steps, periods = spacing * np.arange(1, count + 1), series.periods
    if periods is not None:
        periods = np.hstack([periods, snap(periods[1, -1] + np.array([steps - spacing, steps]))])

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.full((*values.shape[:-1], count), np.nan)], axis=-1)

    covariates = {name: padded(values) for name, values in series.covariates.items()}
    longer = replace(series, times=np.r_[times, snap(times[-1] + steps)], values=padded(series.values))
    longer = replace(longer, periods=periods, covariates=covariates, value_rows=None)
    return longer.head(int(longer.times.searchsorted(end, side="right")))


def _scores(network: Network, runs: Ensemble, series: Series, used: int) -> dict[str, dict[str, float]]:
    """For each `data` line, over the hidden values of all its members."""
    scores, hidden = {}, dict(zip(series.columns, series.values[:, used:], strict=True))
    for line in (variable for variable in runs.variables if network.spec.families[variable.name].kind == "data"):
        seen = np.concatenate([hidden[column] for column in line.columns])
        if (known := ~np.isnan(seen)).any():
            drawn = np.hstack([runs.column(column)[:, used:] for column in line.columns])
            scores[line.name] = scores_of(drawn[:, known], seen[known])
    return scores
