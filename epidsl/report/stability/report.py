"""The public `Report`, and the function that makes one."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from epidsl.analysis.numeric import NumericSystem, frozen
from epidsl.analysis.scan.diagram import scan as follow_branches
from epidsl.analysis.scan.ranges import Range, prepare, refuse
from epidsl.analysis.scan.region import region as map_region
from epidsl.analysis.scan.strain_axes import is_strain_axis, strain_range
from epidsl.analysis.stability import analyse, with_zeros
from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.errors import RunError, UsageError
from epidsl.io.atomic import StrPath, check_writable, whole_file
from epidsl.io.times.calendars import as_time
from epidsl.model.checks.subscripts import absent_member
from epidsl.model.network import Network
from epidsl.report.stability.data import as_data
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.markdown import as_markdown
from epidsl.report.stability.page import as_fragment, as_page
from epidsl.report.stability.sections import compose
from epidsl.report.stability.tex import as_tex
from epidsl.report.stability.text import as_text

if TYPE_CHECKING:
    from epidsl.simulate.fitted import Fitted

Limits = Mapping[str, tuple[float, float]]

_MOST_DRAWS = 4000
_ENDINGS = (".html", ".md", ".tex", ".json", ".txt")


class ReproductionNumber(float):
    """A float with its `formula`, an `.epi` expression. Where a param has no value it is NaN, and `value` is None."""

    formula: str | None

    def __new__(cls, value: float | None, formula: str | None = None) -> Self:
        number = super().__new__(cls, math.nan if value is None else value)
        number.formula = formula
        return number

    @property
    def value(self) -> float | None:
        return None if math.isnan(self) else float(self)

    def __repr__(self) -> str:
        return self.formula if self.value is None and self.formula else super().__repr__()


@dataclass(frozen=True)
class Equilibrium:
    """As in `Report.to_dict`, but the eigenvalues are complex numbers."""

    kind: str
    state: dict[str, float | None]
    formulas: dict[str, str | None]
    feasible: bool | None
    verdict: str | None
    eigenvalues: list[complex]
    conditions: list[str] | None


class Report:
    """What `Model.stability` returns. `print` gives it as text, and Jupyter shows it typeset."""

    __module__ = "epidsl"

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def r0(self) -> ReproductionNumber | None:
        """A float that also has `.formula` and `.value`. None where the model has no R0."""
        return self._number("r0")

    @property
    def r_initial(self) -> ReproductionNumber | None:
        """The same number at the initial state."""
        return self._number("r_initial")

    @property
    def equilibria(self) -> list[Equilibrium]:
        """Each has `kind`, `state`, `formulas`, `feasible`, `verdict`, `eigenvalues` and `conditions`."""
        entries = [
            entry | {"eigenvalues": [complex(*z) for z in entry["eigenvalues"]]}
            for entry in self.to_dict()["equilibria"]
        ]
        return [Equilibrium(**{name: entry[name] for name in Equilibrium.__dataclass_fields__}) for entry in entries]

    def to_dict(self) -> dict[str, Any]:
        """What a `.json` report holds."""
        return as_data(self._findings)

    def save(self, path: StrPath) -> None:
        """The ending picks the form: `.html`, `.md`, `.tex`, `.json` or `.txt`."""
        text = self._written(check_output(path))
        with whole_file(path) as file:
            file.write(text.encode())

    def __str__(self) -> str:
        return as_text(compose(self._findings, typeset=False))

    def __repr__(self) -> str:
        return f"<epidsl.Report of {self._findings.title!r}>"

    def _repr_html_(self) -> str:
        return as_fragment(compose(self._findings))

    def _number(self, key: str) -> ReproductionNumber | None:
        found = self.to_dict()[key]
        return found and ReproductionNumber(found["value"], found["formula"])

    def _written(self, ending: str) -> str:
        if ending == ".json":
            return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"
        if ending == ".txt":
            return str(self)
        blocks = compose(self._findings)
        if ending == ".html":
            return as_page(blocks, f"Stability: {self._findings.title}")
        return as_markdown(blocks) if ending == ".md" else as_tex(blocks)


def summary_text(report: Report) -> str:
    """The report's first screen."""
    return as_text(compose(report._findings, typeset=False, whole=False))


def check_output(path: StrPath) -> str:
    """The ending of a path that a report can be written to."""
    ending = PurePath(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if ending not in _ENDINGS:
        raise UsageError(f"cannot tell the report's form from '{path}'; end the name in one of {', '.join(_ENDINGS)}")
    check_writable(path)
    return ending


def make_report(
    network: Network,
    at: Any,
    scan: Limits | None,
    region: Limits | None,
    budget: float,
    erlang: int | None,
    fitted: "Fitted | None" = None,
    infections: str | Iterable[str] | None = None,
) -> Report:
    """With `erlang`, each stay is replaced by that many stages. `infections` are the labels of the new infections."""
    labels = _labels(infections)
    if erlang is not None and (isinstance(erlang, bool) or not isinstance(erlang, Integral)):
        raise UsageError(f"erlang must be a whole number of stages, not {erlang!r}")
    at = as_time(network.spec.calendar, at, "at")
    if at is not None and not _is_finite(at):
        raise UsageError(f"at must be a finite time, not {at!r}")
    if not _is_finite(budget) or budget < 0:
        raise UsageError(f"budget must be a number of seconds, 0 or more, not {budget!r}")
    at = None if at is None else float(at)
    rates = [node for own in network.transitions for node in (own.value, *(way.probability for way in own.outcomes))]
    if absent := absent_member(network, filter(None, rates), np.array([network.start if at is None else at])):
        raise RunError([absent])
    # A fault in the ranges is told before the long work.
    line = None if scan is None else _varied(network, erlang, at, _checked("scan", scan, 1), labels)
    plane = None if region is None else _varied(network, erlang, at, _checked("region", region, 2), labels)
    analysis = analyse(_staged(network, erlang), at, float(budget), labels, next(iter(scan or ()), None))
    if erlang is not None and network.exits():
        analysis = replace(analysis, erlang=int(erlang))
    branches = follow_branches(line[0], line[1][0]) if line else None
    regimes = map_region(plane[0], plane[1][0], plane[1][1], analysis.infected.names) if plane else None
    findings = Findings(network, analysis, branches, regimes)
    if fitted and fitted.has_draws:
        findings = replace(findings, r0_interval=_r0_interval(network, fitted, at, Report(findings).r0))
    return Report(findings)


def _r0_interval(network: Network, fitted: "Fitted", at: float | None, r0: float | None) -> tuple[float, ...]:
    """It is empty unless the R0 that a sweep computes is the report's, and every draw has one."""
    from epidsl.sweep.r0 import r0_of_draws

    medians = replace(fitted, values=np.median(fitted.values, axis=0, keepdims=True))
    if r0 is None or not math.isclose(r0_of_draws(network, medians, [0], at)[0], r0, rel_tol=1e-5):
        return ()
    values = r0_of_draws(network, fitted, fitted.order(0)[:_MOST_DRAWS].tolist(), at)
    return tuple(np.quantile(values, [0.025, 0.975]).tolist()) if np.isfinite(values).all() else ()


def _labels(infections: object) -> tuple[str, ...]:
    if infections is None:
        return ()
    labels = infections.split(",") if isinstance(infections, str) else infections
    labels = tuple(labels) if isinstance(labels, Iterable) else ()
    if not labels or not all(isinstance(label, str) and label.strip() for label in labels):
        raise UsageError(f"infections takes the labels of one or more arrows, not {infections!r}")
    return tuple(label.strip() for label in labels)


def _staged(network: Network, erlang: int | None) -> Network:
    if erlang is None:
        return network
    from epidsl.symbolic.erlang import with_stages

    return with_stages(network, int(erlang))


def _varied(
    network: Network, erlang: int | None, at: float | None, limits: Limits, labels: tuple[str, ...]
) -> tuple[NumericSystem, list[Range]]:
    numbers = [name for name in limits if len(limits) == 2 and is_strain_axis(network, name)]
    varied, ranges = prepare(network, {name: ends for name, ends in limits.items() if name not in numbers})
    system = frozen(_staged(varied, erlang), at, labels)
    if system.missing:
        message = (
            f"a scan or a map needs the other params' values, and has none for {listing(map(str, system.missing))}"
        )
        refuse("E1021", message, "give them in the model, in a scenario or with --set")
    used = {symbol.name for symbol in system.parameters}
    for axis in ranges:
        if used.isdisjoint(axis.members):
            fix = "vary another param, or choose with --at a time at which this one acts"
            refuse("E1020", f"the equilibria at t = {system.at:g} do not depend on '{axis.name}'", fix)
    members = [name for axis in ranges for name in axis.members]
    model = NumericSystem(with_zeros(system, members))
    axes = {axis.name: replace(axis, members=tuple(sorted(used & {*axis.members}))) for axis in ranges}
    axes |= {name: strain_range(model, name, *limits[name], members) for name in numbers}
    if len(numbers) == 2 and axes[numbers[0]].strain == axes[numbers[1]].strain:
        refuse("E1020", f"{' and '.join(numbers)} name the same number", "name two different strains")
    return model, [axes[name] for name in limits]


def _checked(what: str, limits: object, count: int) -> Limits:
    if not isinstance(limits, Mapping) or len(limits) != count:
        wanted = "one param" if count == 1 else "two different params"
        raise UsageError(f"{what} takes {wanted} with the ends of a range, such as beta from 0 to 1")
    for name, ends in limits.items():
        pair = isinstance(name, str) and isinstance(ends, tuple | list) and len(ends) == 2
        if not pair or not all(map(_is_finite, ends)) or not 1e-6 * abs(ends[0]) < ends[1] - ends[0] < math.inf:
            raise UsageError(f"the range of {name} must be two distinct finite numbers, the lower first, not {ends!r}")
    return {name: (float(low), float(high)) for name, (low, high) in limits.items()}


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
