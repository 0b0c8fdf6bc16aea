"""The result of a fit, as users see it."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.diagnostics.records import Diagnostic, printable
from epidsl.inference.outcome import Estimate, FitOutcome
from epidsl.io.atomic import StrPath, check_writable, whole_file
from epidsl.model.scenarios import names_in
from epidsl.results.wording import counted
from epidsl.syntax.spelling import split_setting

if TYPE_CHECKING:
    from epidsl.results.figure import StandaloneFigure

REPORTS, PICTURES = (".json", ".epi", ".txt"), (".png", ".svg", ".pdf")


def check_output(path: StrPath, endings: tuple[str, ...], what: str = "a fit") -> str:
    """The ending of a file that can be written."""
    ending = os.path.splitext(path)[1].lower()
    if ending not in endings:
        raise UsageError(f"cannot write {what} as '{os.fspath(path)}'; give a name that ends in {', '.join(endings)}")
    check_writable(path)
    return ending


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


class Fit:
    """What `Model.fit` returns. Printing it gives the table of estimates."""

    __module__ = "epidsl"

    def __init__(self, outcome: FitOutcome) -> None:
        self._outcome = outcome

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        """Each has a `value`, and the `low` and `high` ends of its 95% interval; an end may be None."""
        return dict(self._outcome.estimates)

    @property
    def params(self) -> dict[str, float]:
        """The estimated values, as `Model.run` takes them."""
        return {name: estimate.value for name, estimate in self._outcome.estimates.items()}

    @property
    def covariance(self) -> np.ndarray | None:
        """The inverse of the Hessian, in the order of `estimates`. It is NaN where an estimate has no variance."""
        return None if self._outcome.covariance is None else self._outcome.covariance.copy()

    @property
    def log_likelihood(self) -> float:
        """At the estimates, constants included and priors not. Its `error` is the Monte Carlo standard error."""
        return self._outcome.log_likelihood

    @property
    def aic(self) -> float:
        return 2 * len(self._outcome.estimates) - 2 * self.log_likelihood

    @property
    def converged(self) -> bool:
        return self._outcome.converged

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._outcome.warnings

    def scenario(self, name: str = "fitted") -> str:
        """A `scenario` to paste into the model, with the scenario and the settings under which it was fitted."""
        if not isinstance(name, str) or not name.isidentifier():
            raise UsageError(f"a scenario's name is a word such as 'fitted', not {name!r}")
        network = self._outcome.network
        while name in network.spec.scenarios:
            name += "_again"
        values: dict[str, str] = {}
        for target, _, value in map(split_setting, network.settings):
            values.pop(target.strip(), None)
            values[target.strip()] = " ".join(value.split())
        values = {target: value for target, value in values.items() if target.replace(" ", "") not in self.params}
        lines = [f"{target} = {value}" for target, value in values.items()]
        lines += [f"{param} = {value:.10g}" for param, value in self.params.items()]
        base = f" extends {', '.join(names_in(network.scenario))}" if network.scenario else ""
        return "\n".join([f"scenario {name}{base} {{", *(f"  {line}" for line in lines), "}\n"])

    def to_dict(self) -> dict[str, Any]:
        """What `epidsl fit --out` writes as JSON."""
        outcome, sampling, covariance = self._outcome, self._outcome.sampling, self._outcome.covariance
        found: dict[str, Any] = {
            "estimates": {
                name: {key: value for key, value in asdict(estimate).items() if sampling or key != "error"}
                for name, estimate in outcome.estimates.items()
            },
            "log_likelihood": float(self.log_likelihood),
            "aic": self.aic,
            "covariance": None
            if covariance is None
            else np.where(np.isfinite(covariance), covariance, np.array(None)).tolist(),
            "observations": self._observations,
            "converged": self.converged,
            "warnings": [{"code": warning.code, "message": warning.message} for warning in self.warnings],
        }
        if outcome.log_prior is not None:
            found["log_prior"] = outcome.log_prior
        if sampling:
            error = outcome.log_likelihood.error
            found |= {"log_likelihood_error": error if math.isfinite(error) else None, **asdict(sampling)}
        return found

    def plot(self) -> "StandaloneFigure":
        """A matplotlib figure: the data over the fit with its 95% predictive band, and the profiles."""
        from epidsl.inference.plot import draw

        return draw(self._outcome)

    def save(self, path: StrPath) -> None:
        """By the ending: `.json`, `.txt`, `.epi` for the scenario, or `.png`, `.svg` or `.pdf` for the plot."""
        ending = check_output(path, (*REPORTS, *PICTURES))
        if ending in PICTURES:
            content = self.plot().render(ending.removeprefix("."))
        elif ending == ".json":
            content = (json.dumps(self.to_dict(), indent=2, ensure_ascii=False) + "\n").encode()
        else:
            content = (self.scenario() if ending == ".epi" else f"{self!r}\n").encode()
        with whole_file(path) as file:
            file.write(content)

    @property
    def _observations(self) -> int:
        return int(np.isfinite(self._outcome.series.values).sum())

    def _fitted(self) -> tuple[tuple[str, ...], np.ndarray]:
        return tuple(self.params), np.array([list(self.params.values())])

    def __repr__(self) -> str:
        lines = [self._heading(), "", *self._table(), "", self._totals()]
        lines += [f"warning[{warning.code}]: {warning.message}" for warning in self.warnings]
        return "\n".join(map(printable, lines))

    def _heading(self) -> str:
        outcome, spec = self._outcome, self._outcome.network.spec
        goal = "maximum likelihood" if outcome.log_prior is None else "posterior mode"
        how = "of the deterministic limit"
        if run := outcome.sampling:
            how = (
                f"by IF2: {run.chains} chains of {run.iterations} passes, {run.particles:,} particles, seed {run.seed}"
            )
        data = f"{counted(self._observations, 'value')} in {outcome.series.name}"
        return f"{spec.title or spec.source.name} on {data}; {goal} {how}"

    def _table(self) -> list[str]:
        sampled = bool(self._outcome.sampling)
        is_profile = not sampled and self._outcome.intervals == "profile"
        rows = [["param", "estimate", "95% profile interval" if is_profile else "approximate 95% interval"]]
        rows[0] += ["Monte Carlo error"] * sampled
        for name, estimate in self._outcome.estimates.items():
            low, high = ("no limit" if end is None else f"{end:.6g}" for end in (estimate.low, estimate.high))
            interval = "none found" if estimate.low is None and estimate.high is None else f"{low} to {high}"
            rows.append([name, f"{estimate.value:.6g}", interval, *([f"{estimate.error:.2g}"] if sampled else [])])
        rows = [row[:2] for row in rows] if self._outcome.intervals == "none" else rows
        return aligned(rows)

    def _totals(self) -> str:
        outcome = self._outcome
        error = f" (Monte Carlo error {outcome.log_likelihood.error:.2g})" if outcome.sampling else ""
        prior = "" if outcome.log_prior is None else f", log prior {outcome.log_prior:.4f}"
        return f"log-likelihood {self.log_likelihood:.4f}{error}, AIC {self.aic:.4f}{prior}"
