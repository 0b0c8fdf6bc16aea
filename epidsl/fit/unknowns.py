"""The params to estimate: their ranges, their priors, and the coordinates in which the search moves."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidsl.diagnostics.collector import listing, suggest
from epidsl.diagnostics.errors import UsageError
from epidsl.fit import densities
from epidsl.fit.formulas import Formulas, Key
from epidsl.fit.observations import refusal
from epidsl.model import expressions as ex
from epidsl.model.constants import Binding, Member
from epidsl.model.network import Network
from epidsl.model.spec import Family
from epidsl.syntax.spelling import member_name

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
# How far the search goes where a range has no end: a factor of e^16, about nine million.
_REACH = 16.0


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

    @property
    def binding(self) -> Binding:
        return dict(zip(self.family.repeat.indices, self.member, strict=True))


class Space:
    """A coordinate is like the logarithm far from 0, or from the bound nearest to 0, and linear close to it.

    So a step means the same for a rate of 1e-6 and a count of 1e6, and an estimate can still reach a bound or cross 0.
    """

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.unknowns = tuple(unknowns)
        self._low, self._high, first = np.array([(it.low, it.high, it.first) for it in unknowns]).T
        self._anchor = np.clip(0.0, self._low, self._high)
        size = np.where(first == self._anchor, np.minimum(self._high - self._low, 1.0), abs(first - self._anchor))
        one_sided = [1e-2 if it.given else 1e-8 for it in unknowns]
        self._unit = size * np.where((self._low < 0) & (self._high > 0), 0.5, one_sided)
        self.first = self.point(first)
        reach = abs(self.first) + _REACH
        self.lower = np.where(np.isfinite(self._low), self.point(self._low), -reach)
        self.upper = np.where(np.isfinite(self._high), self.point(self._high), reach)

    def point(self, values: Any) -> np.ndarray:
        return np.arcsinh((values - self._anchor) / self._unit)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The last axis is that of the params. A point on a bound gives that very bound."""
        inside = np.clip(self._anchor + self._unit * np.sinh(point), self._low, self._high)
        inside = np.where((point <= self.lower) & np.isfinite(self._low), self._low, inside)
        return np.where((point >= self.upper) & np.isfinite(self._high), self._high, inside)


class Priors:
    def __init__(self, network: Network, unknowns: Sequence[Unknown]) -> None:
        self._unknowns, self._formulas = unknowns, Formulas(network.constants)

    def __bool__(self) -> bool:
        return any(it.family.prior for it in self._unknowns)

    def log_density(self, values: np.ndarray) -> Any:
        """The last axis is that of the params."""
        given = {it.key: values[..., place] for place, it in enumerate(self._unknowns)}
        return sum(
            densities.log_density(prior.expr.form, given[it.key], _arguments(self._formulas, it, given))
            for it in self._unknowns
            if (prior := it.family.prior)
        )


def _arguments(formulas: Formulas, unknown: Unknown, given: dict[Key, Any]) -> list[Any]:
    prior = unknown.family.prior
    assert prior is not None
    return [formulas.value(replace(prior, expr=part), unknown.binding, given) for part in prior.expr.arguments]


def choose_unknowns(network: Network, estimate: str | Iterable[str] | None) -> list[Unknown]:
    """With no names, the params that have a prior or no value. A family's name stands for all its members."""
    params = network.spec.of_kind("param")
    members = {member_name(it.name, member): (it, member) for it in params for member in _members(network, it)}
    names = [it.name for it in params if it.prior or it.name in network.missing] if estimate is None else estimate
    chosen: dict[str, None] = {}
    for name in _names(names):
        found = [full for full, (it, _) in members.items() if _bare(name) in (it.name, _bare(full))]
        if not found:
            raise _not_a_param(network, name, [*(it.name for it in params), *members])
        chosen |= dict.fromkeys(found)
    if not chosen:
        known = listing((it.name for it in params), most=12) or "none"
        raise UsageError(f"name the params to estimate, as in --estimate a,b; the model has {known}")
    return [_unknown(network, *members[name]) for name in chosen]


def _members(network: Network, family: Family) -> Iterable[Member]:
    return network.constants.members[family.name]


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


def _unknown(network: Network, family: Family, member: Member) -> Unknown:
    formulas, value = Formulas(network.constants), network.constants.known(family.name, member)
    found = Unknown(family, member, -math.inf, math.inf, math.nan, value is not None)
    low, high, guess = -math.inf, math.inf, math.nan
    if family.limits:
        ends = [float(formulas.value(end, found.binding, {})) for end in (family.limits.low, family.limits.high)]
        low, high = float(np.fmax(low, ends[0])), float(np.fmin(high, ends[1]))
    if prior := family.prior:
        law = prior.expr
        is_plain = law.copies == 1 and not any(isinstance(it, ex.Draw) for arg in law.operands for it in ex.walk(arg))
        if not (is_plain and densities.has_density(law.form)) or densities.is_count(law.form):
            message = f"the prior of '{found.name}' has no density on the real numbers"
            raise refusal("E1222", message, prior.span, "write one law such as LogNormal, Gamma, Beta or Uniform")
        least, guess, most = densities.quantile(law.form, [0, 0.5, 1], _arguments(formulas, found, {}))
        low, high = float(np.fmax(low, least)), float(np.fmin(high, most))
    if not low < high:
        message = f"the range and the prior of '{found.name}' leave nothing to estimate"
        raise refusal("E1222", message, family.span, "widen them, or leave it out of the estimate")
    middle = (low + high) / 2 if math.isfinite(high - low) else min(max(0.5, low + 0.5), high - 0.5)
    first = next(it for it in (value, guess, middle) if it is not None and low <= it <= high)
    return replace(found, low=low, high=high, first=float(first), given=first in (value, guess))
