"""The points of a sweep: a grid of lists and scenarios, crossed with a sample of ranges."""

import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NoReturn

import numpy as np

from epidsl.diagnostics.collector import Abandoned, Collector, listing, suggest
from epidsl.diagnostics.errors import ModelError, UsageError
from epidsl.diagnostics.records import Diagnostic, Source, Span
from epidsl.io.text import clean_text
from epidsl.io.times.calendars import ISO_DATE, as_time
from epidsl.model.constants import Constants, Member
from epidsl.model.expressions import Reference
from epidsl.model.resolve import resolve_settings
from epidsl.model.scenarios import items_of
from epidsl.model.spec import Assignment, Spec
from epidsl.results.ensemble import Floats
from epidsl.syntax.spelling import member_name, number_text

SCENARIO, NO_SCENARIO = "scenario", "none"
DESIGNS = {"sobol": "Sobol", "lhs": "Latin hypercube"}
MOST_ROWS = 10_000_000

_RANGE = re.compile(r"(.+?)\.\.([^:]+)(?::(.*))?")


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` are the two ends of a range if it is `sampled`; for scenarios, indices of the `labels`."""

    name: str
    values: Floats
    sampled: bool = False
    labels: tuple[str, ...] = ()

    def text(self, value: float) -> str:
        return self.labels[int(value)] if self.labels else number_text(value)


@dataclass(frozen=True, eq=False)
class Design:
    """`points` has a column for each axis. The last axis changes fastest, and the sample faster still."""

    axes: tuple[Axis, ...]
    points: Floats
    sampler: str | None

    def describe(self, point: int) -> str:
        return ", ".join(
            f"{axis.name}={axis.text(value)}" for axis, value in zip(self.axes, self.points[point], strict=True)
        )


@dataclass(frozen=True)
class Subject:
    """The model, with what holds at every point."""

    spec: Spec
    scenario: str | None
    settings: tuple[Source, ...]
    # Fitted values, which apply before the scenario.
    earlier: tuple[Source, ...] = ()


def design_of(subject: Subject, vary: object, sample: object, sampler: object, seed: int) -> Design:
    if sample is not None and (isinstance(sample, bool) or not isinstance(sample, Integral) or int(sample) < 1):
        raise UsageError(f"sample must be a whole number from 1 up, not {sample!r}")
    if sampler is not None and (sample is None or sampler not in tuple(DESIGNS)):
        raise UsageError("design is sobol or lhs, and goes with sample, the number of points")
    if not isinstance(vary, Mapping | None) or not all(isinstance(name, str) for name in vary or ()):
        raise UsageError("vary is a dict from names to values, such as {'beta': [0.2, 0.4]} or {'beta': '0.2..0.4:5'}")
    if not vary and sample is None:
        raise UsageError("say what to vary, as in --vary beta=0.2..0.4:5, or ask for a sample of the params' ranges")
    names = _Names(subject)
    axes = [names.axis(name.strip(), given, sample is not None) for name, given in (vary or {}).items()]
    if sample is not None and not any(axis.sampled for axis in axes):
        axes += names.ranged()
    size = int(sample) if isinstance(sample, Integral) else 1
    return _crossed(axes, size, None if sample is None else str(sampler or "sobol"), seed)


def check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        message = f"the sweep would have {rows:,} rows or more, and can have {MOST_ROWS:,}"
        raise ModelError([Diagnostic("E1202", message, None, "use fewer values or runs, or a sample for the grid")])


def _crossed(axes: Sequence[Axis], size: int, sampler: str | None, seed: int) -> Design:
    shape = [len(axis.values) for axis in axes if not axis.sampled]
    check_size(math.prod(shape) * size)
    *indices, drawn = np.unravel_index(np.arange(math.prod(shape) * size), (*shape, size))
    shares = iter(_unit_sample(len(axes) - len(shape), size, sampler, seed).T if sampler else ())
    listed = iter(indices)
    columns = [
        np.interp(np.take(next(shares), drawn), [0, 1], axis.values) if axis.sampled else axis.values[next(listed)]
        for axis in axes
    ]
    return Design(tuple(axes), np.column_stack(columns), sampler)


def _unit_sample(dimensions: int, size: int, sampler: str, seed: int) -> Floats:
    from scipy.stats import qmc

    engine = qmc.Sobol if sampler == "sobol" else qmc.LatinHypercube
    # Any number of Sobol points will do, though a power of 2 is the most even.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return engine(dimensions, seed=np.random.default_rng(seed)).random(size)


class _Names:
    """Makes the axes, and sees that no two of them set the same thing."""

    def __init__(self, subject: Subject) -> None:
        spec, found = subject.spec, Collector()
        self._subject, self._spec = subject, spec
        self._fixed = resolve_settings(spec, subject.settings, found)
        found.raise_if_failed()
        # What is wrong with the model as it stands may be right at the points.
        self._constants = Constants(
            spec,
            [*resolve_settings(spec, subject.earlier, found), *items_of(spec, subject.scenario), *self._fixed],
            Collector(),
        )
        self._taken: dict[tuple[str, Member], str] = {}

    def axis(self, name: str, given: object, sampling: bool) -> Axis:
        if name == SCENARIO and name not in self._spec.families:
            return self._scenarios(given)
        family, members = self._claim(name)
        if given is None:
            if not sampling:
                raise UsageError(f"give {name} values, as in {name}=1,2,5 or {name}=1..5:9, or ask for a sample")
            return Axis(name, self._own_range(name, family, members), sampled=True)
        calendar = self._spec.calendar
        if isinstance(given, str):
            text = ISO_DATE.sub(lambda found: repr(as_time(calendar, found[0], name)), given)
            return _parsed(name, text, sampling)
        if not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
            raise UsageError(f"the values of {name} are a list of numbers, or text such as '1..5:9'; not {given!r}")
        values = np.array([_number(name, as_time(calendar, value, name)) for value in given])
        if sampling and isinstance(given, tuple) and len(values) == 2:
            return _range(name, values)
        return _listed(name, values)

    def ranged(self) -> list[Axis]:
        """Every member of a param that has a range, unless it is varied, set or derived from other params."""
        held = {
            (setting.reference.name, member) for setting in self._fixed for member in self._members(setting)
        } | self._taken.keys()
        axes = [
            self.axis(member_name(family.name, member), None, True)
            for family in self._spec.of_kind("param")
            if family.limits and not self._is_derived(family.name)
            for member in self._constants.members.get(family.name, ())
            if (family.name, member) not in held
        ]
        if not axes:
            _refuse("there is no param with a range to sample", None, "give one, as in --vary beta=0.1..0.5")
        return axes

    def _is_derived(self, name: str) -> bool:
        formulas = [formula for item in self._constants.assignments[name] for formula in item.formulas()]
        return any(formula.expr.has(Reference) for formula in formulas)

    def _members(self, assignment: Assignment) -> list[Member]:
        try:
            return list(self._constants.targets(assignment))
        except Abandoned:
            return []

    def _claim(self, name: str) -> tuple[str, list[Member]]:
        found = Collector()
        assignments = resolve_settings(self._spec, [Source("--vary", clean_text(f"{name}=0"))], found)
        found.raise_if_failed()
        family, members = assignments[0].reference.name, self._members(assignments[0])
        for member in members:
            if (other := self._taken.get((family, member))) is not None:
                raise UsageError(f"{other} and {name} both vary {member_name(family, member)}")
            self._taken[family, member] = name
        return family, members

    def _own_range(self, name: str, declared: str, members: Sequence[Member]) -> Floats:
        family, fix = self._spec.families[declared], f"give it a finite one, as in --vary {name}=0.1..0.5"
        if family.limits is None:
            _refuse(f"'{name}' has no range to sample", family.span, fix)
        bindings = [dict(zip(family.repeat.indices, member, strict=True)) for member in members]
        ends = (family.limits.low, family.limits.high)
        try:
            ranges = {tuple(self._constants.value(end, binding) for end in ends) for binding in bindings}
        except Abandoned:
            ranges = set()
        if len(ranges) != 1 or not np.isfinite(limits := np.array(ranges.pop())).all():
            _refuse(f"'{name}' has no one finite range to sample", family.span, fix)
        return limits

    def _scenarios(self, given: object) -> Axis:
        known = self._spec.scenarios
        if self._subject.scenario is not None:
            raise UsageError("either choose one scenario or vary the scenario, not both")
        if isinstance(given, str):
            given = [label.strip() for label in given.split(",")]
        if not isinstance(given, Iterable | None):
            raise UsageError(f"the values of scenario are a list of names, not {given!r}")
        labels = [NO_SCENARIO if label is None else str(label) for label in (known if given is None else given)]
        for label in labels:
            if label not in known and label != NO_SCENARIO:
                fix = suggest(label, known, f"it has {listing(known, most=12)}" if known else "it has none")
                raise ModelError(
                    [Diagnostic("E0204", f"{self._spec.source.name} has no scenario '{label}'", None, fix)]
                )
        if not labels or len(set(labels)) < len(labels):
            raise UsageError("name one scenario or more, each of them once")
        return Axis(SCENARIO, np.arange(len(labels), dtype=float), labels=tuple(labels))


def _parsed(name: str, text: str, sampling: bool) -> Axis:
    parts = [_RANGE.fullmatch(part) or part for part in clean_text(text).replace("−", "-").split(",")]
    if len(parts) == 1 and isinstance(parts[0], re.Match) and parts[0][3] is None and sampling:
        return _range(name, np.array([_number(name, end) for end in parts[0].group(1, 2)]))
    values = [_spaced(name, part) if isinstance(part, re.Match) else [_number(name, part)] for part in parts]
    return _listed(name, np.concatenate(values))


def _spaced(name: str, match: re.Match[str]) -> list[float]:
    low, high, count = _number(name, match[1]), _number(name, match[2]), (match[3] or "").strip()
    if not (count.isdecimal() and len(count) < 20 and int(count) >= 2):
        example = f"{name}={number_text(low)}..{number_text(high)}:5"
        raise UsageError(f"say how many values {name} takes, from 2 up, as in {example}; or ask for a sample")
    check_size(int(count))
    # So that the second of 0.1..0.5:3 is 0.3, as it would be if typed, and not 0.30000000000000004.
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high)) or 1))
    return [low, *(round(value, digits) + 0.0 for value in np.linspace(low, high, int(count))[1:-1].tolist()), high]


def _number(name: str, value: object) -> float:
    try:
        number = float(value) if isinstance(value, str | Real) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"the values of {name} must be finite numbers, as in 1,2,5 or 1..5:9; not {value!r}")
    return number


def _range(name: str, ends: Floats) -> Axis:
    if not ends[0] < ends[1]:
        raise UsageError(f"the range of {name} must go from a smaller number to a larger one")
    return Axis(name, ends, sampled=True)


def _listed(name: str, values: Floats) -> Axis:
    if not 0 < len(np.unique(values)) == len(values):
        raise UsageError(f"give {name} one value or more, each of them once")
    return Axis(name, values)


def _refuse(message: str, span: Span | None, fix: str) -> NoReturn:
    raise ModelError([Diagnostic("E1201", message, span, fix)])
