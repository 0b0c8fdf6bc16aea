"""The public functions `load` and `parse`, and the class `Model`."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from functools import lru_cache
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from epidsl._interrupts import whole_imports
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import ModelError, UsageError
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.text import clean_text
from epidsl.io.times.calendars import Calendar, Moment, as_time
from epidsl.model.front import build_network, read_spec
from epidsl.model.network import Network
from epidsl.model.scenarios import joined, overridden
from epidsl.model.spec import Spec
from epidsl.model.template import Binder
from epidsl.opening import open_model

if TYPE_CHECKING:
    import sympy

    from epidsl.inference.density import LogDensity
    from epidsl.inference.forecast.result import Forecast
    from epidsl.inference.outcome import LogLikelihood
    from epidsl.inference.particles.states import Filtered
    from epidsl.inference.result import Fit
    from epidsl.inference.sampling.result import Posterior
    from epidsl.report.stability.report import Report
    from epidsl.results.result import Result
    from epidsl.simulate.fitted import Fitted
    from epidsl.sweep.result import Sweep

Params = Mapping[str, object]
Scenario = str | Sequence[str] | None


class _Default(int):
    """A default that can be told from the same number given on purpose."""


_USUAL_RUNS = _Default(1)


@whole_imports()
def load(path: str | PathLike[str]) -> "Model":
    """Reads and checks a `.epi` file, or the bundled model with that name. Raises `ModelError`."""
    if not isinstance(path, str | PathLike):
        raise UsageError(f"load takes a path or the name of a bundled model, not {path!r}")
    return Model(*open_model(path))


@whole_imports()
def parse(text: str) -> "Model":
    """Checks a model's text, whose tables are looked for in the working directory. Raises `ModelError`."""
    if not isinstance(text, str):
        raise UsageError(f"parse takes a model's text, not {type(text).__name__}; for a file use load")
    return Model(Source("<text>", clean_text(text)), Path())


class Model:
    """A checked model, as `load` and `parse` return it. It never changes, and threads may share it."""

    __module__ = "epidsl"

    def __init__(self, source: Source, folder: Path) -> None:
        found = Collector()
        self._spec = read_spec(source, folder, found)
        self._spec_warnings = found.in_order()
        self._default: Network | None = None
        try:
            self._default = build_network(self._spec, None, (), found)
        except ModelError as error:
            # A param that sizes an index may get its value only with the run.
            if any(fault.severity == "error" and fault.code != "E0214" for fault in error.diagnostics):
                raise

    @property
    def text(self) -> str:
        """The model in the language; for an SBML file, as converted. Add to it and `parse` it for a variant.

        The paths of its includes are absolute, so that they hold in any working directory.
        """
        return self._spec.text

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What `epidsl check` warns of, with the params as declared."""
        return self._default.warnings if self._default else self._spec_warnings

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._spec.scenarios)

    def __repr__(self) -> str:
        return f"<epidsl.Model {self._spec.title or self._spec.source.name!r}>"

    def _repr_html_(self) -> str:
        from epidsl.report.notebook import model_html

        return model_html(self._spec, self._default, self.warnings)

    @whole_imports()
    def run(
        self,
        method: str | None = None,
        *,
        until: Moment | None = None,
        every: float | None = None,
        times: Iterable[Moment] | None = None,
        runs: int = _USUAL_RUNS,
        seed: int | None = None,
        threads: int | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        vars: Sequence[str] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        dt: float | None = None,
        cluster: object = None,
        fitted: object = None,
    ) -> "Result":
        """Simulates the model. The arguments are the flags of `epidsl run`, with `params` for `--set`.

        `scenario` is a name, or a list of names that apply in order.
        A value in `params` is a number, a list or array for a family, or an expression as text.
        In a model with dates, a time may be a date, or text such as "2024-10-15".
        `cluster` is the address of a Dask scheduler, "local", or a `distributed.Client`.
        `fitted` is what `fit` or `sample` returned or wrote. With draws, each run takes one, and `runs` is 1,000.
        Raises `ModelError` for a fault in the scenario or the params, and `RunError` for one in the run.
        """
        from epidsl.report.progress import watching
        from epidsl.simulate.driver import Request, simulate

        values = _fitted(fitted)
        network, runs = self._network(scenario, params, True, values), _runs(runs, values)
        request = Request(method, until, every, times, runs, seed, threads, vars, rtol, atol, dt, cluster, values)
        with watching(sys.stderr) as watcher:
            return simulate(network, request, watcher)

    @whole_imports()
    def sweep(
        self,
        vary: Mapping[str, object] | None = None,
        metrics: Mapping[str, str] | Sequence[str] | None = None,
        *,
        sample: int | None = None,
        design: str | None = None,
        method: str | None = None,
        until: Moment | None = None,
        every: float | None = None,
        times: Iterable[Moment] | None = None,
        runs: int = _USUAL_RUNS,
        seed: int | None = None,
        threads: int | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        dt: float | None = None,
        cluster: object = None,
        fitted: object = None,
        baseline: str | None = None,
    ) -> "Sweep":
        """Runs the model over a grid or a sample of params. The arguments are the flags of `epidsl sweep`.

        `vary` is like `{"beta": [0.2, 0.4], "gamma": "0.1..0.3:5"}`, and `metrics` like `{"peak": "max(I)"}`. With
        `sample`, a tuple `(low, high)` is a range, and None the param's own. Points that fail give one warning.
        """
        from epidsl.report.progress import watching
        from epidsl.simulate.driver import Request
        from epidsl.sweep.design import Subject
        from epidsl.sweep.driver import SweepRequest, sweep
        from epidsl.sweep.result import Sweep, failure_text

        values, settings = _fitted(fitted), tuple(_settings(params, self._spec.calendar))
        subject = Subject(self._spec, _scenario(scenario), settings, values.settings(self._spec) if values else ())
        runs = _runs(runs, values)
        request = Request(method, until, every, times, runs, seed, threads, None, rtol, atol, dt, cluster, values)
        with watching(sys.stderr) as watcher:
            table = sweep(subject, SweepRequest(vary, metrics, sample, design, baseline), request, watcher)
        for message in (*map(str, table.run_warnings), *([failure_text(table)] if table.faults else [])):
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return Sweep(table)

    @whole_imports()
    def fit(
        self,
        data: object,
        estimate: str | Sequence[str] | None = None,
        *,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        starts: int | None = None,
        particles: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        iterations: int | None = None,
        seed: int | None = None,
        intervals: str | None = None,
        as_of: object = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "Fit":
        """Estimates params from data. The arguments are the flags of `epidsl fit`, with `params` for `--set`.

        `data` is a path, a data frame or a dict of columns. `start` is the date of time 0, where the data have dates.
        `weeks` is "iso" or "mmwr", where they have weeks.
        Raises `RunError` for a fault in the data. Doubts about the estimates are in the result's `warnings`.
        After Ctrl-C it returns the best values so far.
        """
        from epidsl.inference.driver import fit
        from epidsl.inference.outcome import FitRequest
        from epidsl.inference.result import Fit
        from epidsl.report.progress import watching

        request = FitRequest(
            data,
            estimate,
            start,
            starts,
            particles,
            iterations,
            seed,
            weeks,
            intervals,
            as_of,
            threads,
            rtol,
            atol,
            method,
            dt,
        )
        with watching(sys.stderr) as watcher:
            return Fit(fit(self._network(scenario, params), request, watcher))

    @whole_imports()
    def sample(
        self,
        data: object,
        estimate: str | Sequence[str] | None = None,
        *,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        as_of: object = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        sampler: str | None = None,
        acceptance: float | None = None,
        particles: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        cluster: object = None,
    ) -> "Posterior":
        """Draws from the posterior. The arguments are the flags of `epidsl sample`, and `data` is as for `fit`.

        Doubts about convergence are in the result's `warnings`. After Ctrl-C it returns the draws so far.
        """
        from epidsl.inference.outcome import FitRequest
        from epidsl.inference.sampling.driver import SampleRequest, sample
        from epidsl.inference.sampling.result import Posterior
        from epidsl.report.progress import watching

        request = FitRequest(
            data, estimate, start, None, particles, None, seed, weeks, None, as_of, threads, rtol, atol, method, dt
        )
        how = SampleRequest(chains, draws, warmup, sampler, acceptance, cluster)
        with watching(sys.stderr) as watcher:
            return Posterior(sample(self._network(scenario, params), request, how, watcher))

    @whole_imports()
    def forecast(
        self,
        data: object,
        fitted: object = None,
        *,
        horizon: float | None = None,
        as_of: object = None,
        quantiles: Iterable[float] | None = None,
        runs: int | None = None,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        particles: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        seed: int | None = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "Forecast":
        """Runs at the data's times and `horizon` beyond them. The arguments are the flags of `epidsl forecast`.

        `fitted` is what `fit` or `sample` returned or wrote. Rows after `as_of` are hidden, and then scored.
        """
        from epidsl.inference.forecast.driver import ForecastRequest, forecast
        from epidsl.inference.forecast.result import Forecast
        from epidsl.inference.outcome import FitRequest
        from epidsl.report.progress import watching

        request = FitRequest(
            data, None, start, None, particles, None, seed, weeks, None, as_of, threads, rtol, atol, method, dt
        )
        how = ForecastRequest(_fitted(fitted), horizon, quantiles, runs)
        with watching(sys.stderr) as watcher:
            return Forecast(forecast(self._network(scenario, params, fitted=how.fitted), request, how, watcher))

    @whole_imports()
    def log_density(
        self,
        data: object,
        estimate: str | Sequence[str] | None = None,
        *,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        as_of: object = None,
        rtol: float | None = None,
        atol: float | None = None,
    ) -> "LogDensity":
        """The log of likelihood times priors, for other samplers and optimisers. The arguments are those of `fit`.

        `value, gradient = density(values)` takes a value for each of `density.names`, on the params' own scale.
        """
        from epidsl.inference.driver import log_density
        from epidsl.inference.outcome import FitRequest
        from epidsl.report.progress import watching

        request = FitRequest(data, estimate, start, weeks=weeks, as_of=as_of, rtol=rtol, atol=atol)
        with watching(sys.stderr) as watcher:
            return log_density(self._network(scenario, params), request, watcher)

    @whole_imports()
    def log_likelihood(
        self,
        data: object,
        *,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        particles: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        filters: int | None = None,
        threads: int | None = None,
        seed: int | None = None,
    ) -> "LogLikelihood":
        """The log-likelihood of the ODE model; or with `particles`, of the stochastic model, by particle filters.

        It is a float, whose `error` is its Monte Carlo standard error. It comes from ten `filters` by default.
        The other arguments are those of `fit`.
        """
        from epidsl.inference.driver import log_likelihood
        from epidsl.inference.outcome import FitRequest
        from epidsl.report.progress import watching

        request = FitRequest(
            data,
            None,
            start,
            None,
            particles,
            None,
            seed,
            weeks,
            threads=threads,
            method=method,
            dt=dt,
            filters=filters,
        )
        with watching(sys.stderr) as watcher:
            return log_likelihood(self._network(scenario, params, reuse=True), request, watcher)

    @whole_imports()
    def filter(
        self,
        data: object,
        *,
        particles: int = 1000,
        method: str | None = None,
        dt: float | None = None,
        start: object = None,
        weeks: str | None = None,
        scenario: Scenario = None,
        params: Params | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> "Filtered":
        """The states that the data imply, by a particle filter. The arguments are those of `fit`.

        The result has `filtered` and `smoothed`, which are `Result`s, and the `ess` at each of the times `t`.
        """
        from epidsl.inference.driver import filter_states
        from epidsl.inference.outcome import FitRequest
        from epidsl.report.progress import watching

        request = FitRequest(
            data, None, start, None, particles, None, seed, weeks, threads=threads, method=method, dt=dt
        )
        with watching(sys.stderr) as watcher:
            return filter_states(self._network(scenario, params, reuse=True), request, watcher)

    @whole_imports()
    def odes(self, *, scenario: Scenario = None, params: Params | None = None) -> "dict[sympy.Symbol, sympy.Expr]":
        """The right-hand side for each compartment in the deterministic limit. Params stay symbols."""
        from epidsl.symbolic.equations import odes

        return odes(self._network(scenario, params))

    @whole_imports()
    def jacobian(self, *, scenario: Scenario = None, params: Params | None = None) -> "sympy.Matrix":
        """The derivatives of `odes`, with rows and columns in its order."""
        from epidsl.symbolic.equations import jacobian

        return jacobian(self._network(scenario, params))

    @whole_imports()
    def stability(
        self,
        *,
        scenario: Scenario = None,
        params: Params | None = None,
        at: Moment | None = None,
        scan: Mapping[str, tuple[float, float]] | None = None,
        region: Mapping[str, tuple[float, float]] | None = None,
        budget: float = 30,
        erlang: int | None = None,
        fitted: object = None,
        infections: str | Sequence[str] | None = None,
    ) -> "Report":
        """R0, the equilibria and their stability. The arguments are the flags of `epidsl stability`.

        `scan` has one param and `region` two, each with the two ends of its range: `{"beta": (0, 1)}`.
        """
        from epidsl.report.stability.report import make_report

        network = self._network(scenario, params, fitted=(values := _fitted(fitted)))
        return make_report(network, at, scan, region, budget, erlang, values, infections)

    def _network(
        self, scenario: Scenario, params: Params | None, reuse: bool = False, fitted: "Fitted | None" = None
    ) -> Network:
        """With `reuse`, calls that give numbers to the same names share one template, and so each method's plan."""
        name, settings = _scenario(scenario), _settings(params, self._spec.calendar)
        if self._default and name is None and not params and not fitted:
            return self._default
        given: dict[str, Any] = dict(params or {})
        are_numbers = all(isinstance(value, Real) and abs(cast(float, value)) < 2**53 for value in given.values())
        if reuse and given and are_numbers and not fitted:
            point, texts = list(map(float, given.values())), [setting.text for setting in settings]
            network = _binder(self._spec, name, tuple(given)).at(point, texts)
        elif reuse and not given and not fitted:
            network = _in_scenario(self._spec, name, self._spec_warnings)
        else:
            earlier = fitted.settings(self._spec) if fitted else ()
            network = build_network(self._spec, name, settings, Collector(self._spec_warnings), earlier)
        for warning in overridden(network):
            warnings.warn(str(warning), RuntimeWarning, stacklevel=4)
        return network


def _fitted(given: object) -> "Fitted | None":
    if given is None:
        return None
    from epidsl.simulate.fitted import read_fitted

    return read_fitted(given)


def _runs(given: int, fitted: "Fitted | None") -> int:
    return given if given is not _USUAL_RUNS else fitted.usual_runs if fitted else 1


def _scenario(given: Scenario) -> str | None:
    if isinstance(given, str | None):
        return given
    if not isinstance(given, Sequence) or not all(isinstance(name, str) for name in given):
        raise UsageError(f"scenario is a name, or a list of names; not {given!r}")
    return joined(given)


@lru_cache(maxsize=8)
def _in_scenario(spec: Spec, scenario: str | None, known: tuple[Diagnostic, ...]) -> Network:
    return build_network(spec, scenario, (), Collector(known))


@lru_cache(maxsize=8)
def _binder(spec: Spec, scenario: str | None, names: tuple[str, ...]) -> Binder:
    return Binder(spec, scenario, (), names)


def _settings(params: Params | None, calendar: Calendar | None) -> list[Source]:
    if not isinstance(params, Mapping | None):
        raise UsageError("params is a dict from names to values")
    texts = [f"{name}={_written(name, value, calendar)}" for name, value in (params or {}).items()]
    return [Source("params", clean_text(text)) for text in texts]


def _written(name: str, value: object, calendar: Calendar | None) -> str:
    """Writes a value as a model's text, so that it meets the same checks."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype("datetime64[s]") if value.dtype.kind == "M" else value).tolist()
    if isinstance(value, str):
        return value
    if isinstance(value, date):
        return repr(as_time(calendar, value, name))
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(_written(name, item, calendar) for item in value)}]"
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, Real) and np.isfinite(float(value)):
        return repr(float(value))
    raise UsageError(f"the value of {name} must be a finite number, a list or an array of them, or text; not {value!r}")
