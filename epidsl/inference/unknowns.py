"""The parameters to estimate: their ranges, their priors, and the coordinates in which the optimiser moves."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import UsageError
from epidsl.distributions import numeric
from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.inference.observations import refusal
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Member
from epidsl.model.network import Network
from epidsl.model.parameters import Key, ParameterProgram, followers, mentions
from epidsl.model.sides import is_choice
from epidsl.model.spec import Family
from epidsl.syntax.spelling import member_name

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
# How far the search goes where a range has no end: a factor of e^16, about nine million.
_REACH = 16.0


def program_of(network: Network, estimated: Sequence[Key]) -> ParameterProgram:
    return ParameterProgram(network.constants, {key: position for position, key in enumerate(estimated)})


class DeclaredParameter:
    """What is declared of one member of a param, as registers of a program of the estimated params."""

    def __init__(self, parameters: ParameterProgram, family: Family, member: Member) -> None:
        self.family, self.key, self._parameters = family, (family.name, member), parameters
        self._binding: Binding = dict(zip(family.repeat.indices, member, strict=True))
        self.value = parameters.member(self.key)
        ends = (family.limits.low, family.limits.high) if family.limits else ()
        self.ends = [parameters.lower(end.expr, self._binding) for end in ends]

    def prior_arguments(self) -> list[int]:
        prior = self.family.prior
        assert prior is not None
        draw = prior.expr
        is_plain = draw.copies == 1 and not any(
            isinstance(part, ex.Draw) for arg in draw.operands for part in ex.walk(arg)
        )
        if not is_plain or DISTRIBUTIONS[draw.form].discrete:
            message = f"the prior of '{member_name(*self.key)}' has no density on the real numbers"
            raise refusal("E1222", message, prior.span, "write one law such as LogNormal, Gamma, Beta or Uniform")
        return [self._parameters.lower(part, self._binding) for part in draw.arguments]


class Priors:
    """The joint prior of the estimated parameters. It is true if there is a prior, as opposed to ranges alone."""

    def __init__(self, network: Network, estimated: Sequence[Key]) -> None:
        parameters = self.parameters = program_of(network, estimated)

        def follows(*registers: int) -> bool:
            return not all(map(parameters.program.is_literal, registers))

        self.distributions, self.ranges = [], []
        for family in network.spec.of_kind("param"):
            for member in network.constants.members[family.name] if family.prior or family.limits else ():
                declared, prior = DeclaredParameter(parameters, family, member), family.prior
                moves = follows(declared.value)
                # The prior of a param that is held fixed counts too, if it reads an estimated one.
                if prior and (moves or (parameters.is_read_by(prior.expr) and follows(*declared.prior_arguments()))):
                    self.distributions.append((prior.expr.form, [declared.value, *declared.prior_arguments()]))
                if declared.ends and (follows(*declared.ends) or (moves and declared.key not in parameters.free)):
                    self.ranges.append([declared.value, *declared.ends])

    def __bool__(self) -> bool:
        return bool(self.distributions)

    def log_density(self, values: np.ndarray) -> Any:
        """The last axis of `values` is the parameter. Outside a range the result is minus infinity."""
        total: Any = 0
        for form, registers in self.distributions:
            value, *arguments = self.parameters.at(registers, values)
            total = total + numeric.log_density(form, value, arguments)
        for registers in self.ranges:
            value, low, high = self.parameters.at(registers, values)
            total = np.where((value < low) | (value > high), -np.inf, total)
        return total


@dataclass(frozen=True, eq=False)
class Unknown:
    """`first` is where the search starts. It is a mere guess unless `given`."""

    family: Family
    member: Member
    low: float
    high: float
    first: float
    given: bool

    @property
    def name(self) -> str:
        return member_name(self.family.name, self.member)

    @property
    def key(self) -> Key:
        return self.family.name, self.member


class Space:
    """Coordinates for the optimiser: asinh((value - anchor) / unit), where the anchor is 0 or the bound nearest to it.

    This is logarithmic far from the anchor and linear close to it. So a step means the same for a rate of 1e-6 and a
    count of 1e6, and an estimate can still reach a bound or cross 0.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.unknowns = tuple(unknowns)
        self._low, self._high, first = np.array([(unknown.low, unknown.high, unknown.first) for unknown in unknowns]).T
        self._anchor = np.clip(0.0, self._low, self._high)
        size = np.where(first == self._anchor, np.minimum(self._high - self._low, 1.0), abs(first - self._anchor))
        one_sided = [1e-2 if unknown.given else 1e-8 for unknown in unknowns]
        self._unit = size * np.where((self._low < 0) & (self._high > 0), 0.5, one_sided)
        self.first = self.point(first)
        reach = abs(self.first) + _REACH
        self.lower = np.where(np.isfinite(self._low), self.point(self._low), -reach)
        self.upper = np.where(np.isfinite(self._high), self.point(self._high), reach)

    def is_at_its_reach(self, point: np.ndarray, within: float = 0.0) -> np.ndarray:
        """For each param, whether it is as far as the search goes where its range has no end."""
        below, above = point <= self.lower + within, point >= self.upper - within
        return (below & np.isinf(self._low)) | (above & np.isinf(self._high))

    def point(self, values: Any) -> np.ndarray:
        return np.arcsinh((values - self._anchor) / self._unit)

    def derivatives(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value by its coordinate."""
        return self._unit * np.cosh(point)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The last axis is that of the params. A point on a bound gives that very bound."""
        inside = np.clip(self._anchor + self._unit * np.sinh(point), self._low, self._high)
        inside = np.where((point <= self.lower) & np.isfinite(self._low), self._low, inside)
        return np.where((point >= self.upper) & np.isfinite(self._high), self._high, inside)


def choose_unknowns(network: Network, estimate: str | Iterable[str] | None) -> list[Unknown]:
    """The parameters that `estimate` names. A family's name stands for all its members."""
    params = network.spec.of_kind("param")
    members = {
        member_name(param.name, member): (param, member)
        for param in params
        for member in network.constants.members[param.name]
    }
    names = _by_default(network) if estimate is None else estimate
    chosen: dict[str, None] = {}
    for name in _names(names):
        found = [full for full, (param, _) in members.items() if _bare(name) in (param.name, _bare(full))]
        if not found:
            raise _not_a_param(network, name, [*(param.name for param in params), *members])
        chosen |= dict.fromkeys(found)
    if not chosen:
        known = listing((param.name for param in params), most=12) or "none"
        raise UsageError(f"name the params to estimate, as in --estimate a,b; the model has {known}")
    for name in chosen:
        _check_distributions_are_fixed(network, members[name][0])
    keys = [(members[name][0].name, members[name][1]) for name in chosen]
    parameters = program_of(network, keys)
    return [_unknown(network, *members[name], parameters) for name in chosen]


def _check_distributions_are_fixed(network: Network, param: Family) -> None:
    pending = [(family, family.formula.expr) for family in network.spec.of_kind("data")]
    for column, formula in (pair for pair in pending if is_choice(pair[1])):
        if mentions(formula.operands[0], followers(network.constants, {param.name})):
            message = f"'{param.name}' chooses the law of '{column.name}', so it cannot be estimated"
            raise refusal("E1222", message, column.formula.span, "let another param choose, and fit once for each law")
        pending += [(column, side) for side in formula.operands[1:]]


def _by_default(network: Network) -> list[str]:
    """The parameters that have a prior or no value, unless they are calculated from another of these."""
    names = [param.name for param in network.spec.of_kind("param") if param.prior or param.name in network.missing]
    derived = {other for name in names for other in followers(network.constants, {name}) if other != name}
    return [name for name in names if name not in derived]


def _names(estimate: str | Iterable[str]) -> list[str]:
    texts = list(estimate) if isinstance(estimate, Iterable) and not isinstance(estimate, str) else [estimate]
    if not all(isinstance(text, str) for text in texts):
        raise UsageError(f"estimate takes the names of params, not {estimate!r}")
    return [name.strip() for text in texts for name in _COMMA_OUTSIDE_BRACKETS.split(text) if name.strip()]


def _bare(name: str) -> str:
    return name.replace(" ", "").replace('"', "")


def _not_a_param(network: Network, name: str, known: Sequence[str]) -> Exception:
    family = network.spec.families.get(name.partition("[")[0])
    fix = suggest(name, known, f"the params are {listing(dict.fromkeys(known), most=12) or 'none'}")
    if family and family.kind in ("compartment", "var"):
        fix = f"give its initial value by a param, as in '{family.name} = {family.name}_0', and estimate that"
    return refusal("E1222", f"'{name}' is not a param, so it cannot be estimated", family.span if family else None, fix)


def _unknown(network: Network, family: Family, member: Member, parameters: ParameterProgram) -> Unknown:
    declared, value = DeclaredParameter(parameters, family, member), network.constants.known(family.name, member)
    present = parameters.program.values
    # An end that follows an estimated param bounds nothing here; each trial is checked against it.
    low, high = _allowed(declared, lambda at: present[at] if parameters.program.is_literal(at) else math.nan)
    if not low < high:
        message = f"the range and the prior of '{member_name(family.name, member)}' leave nothing to estimate"
        raise refusal("E1222", message, family.span, "widen them, or leave it out of the estimate")
    least, most = _allowed(declared, present.__getitem__)
    if value is not None and least <= value <= most:
        return Unknown(family, member, low, high, float(value), given=True)
    if least <= (typical := _typical(declared, present)) <= most:
        return Unknown(family, member, low, high, typical, given=True)
    middle = (least + most) / 2 if math.isfinite(most - least) else min(max(0.5, least + 0.5), most - 0.5)
    return Unknown(family, member, low, high, middle, given=False)


def _allowed(declared: DeclaredParameter, value_at: Callable[[int], float]) -> tuple[float, float]:
    """What the range and the prior both allow."""
    ends = [[-math.inf, math.inf], [*map(value_at, declared.ends)] or [-math.inf, math.inf]]
    if prior := declared.family.prior:
        support = DISTRIBUTIONS[prior.expr.form].support(*map(value_at, declared.prior_arguments()))
        ends.append([end * math.inf if abs(end) == FAR else end for end in support])
    lows, highs = np.array(ends, float).T
    return float(np.nanmax(lows)), float(np.nanmin(highs))


def _typical(declared: DeclaredParameter, values: Sequence[float]) -> float:
    """The prior's median. For a gamma distribution it is the mean, since a vague one has a median of nearly 0."""
    if not (prior := declared.family.prior):
        return math.nan
    form, arguments = prior.expr.form, [values[register] for register in declared.prior_arguments()]
    return float(
        numeric.mean(form, arguments) if DISTRIBUTIONS[form].name == "Gamma" else numeric.quantile(form, 0.5, arguments)
    )
