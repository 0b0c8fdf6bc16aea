"""The params that a scan or a map varies, and their ranges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Source
from epidsl.io.text import clean_text
from epidsl.model.front import with_values
from epidsl.model.network import Network
from epidsl.model.resolve import resolve_settings
from epidsl.syntax.spelling import member_name

_EDGE = 1e-9
_NEGATIVE_COUNT = "E0215"


@dataclass(frozen=True)
class Range:
    """`members` all take the value. `own` is the model's value, where they have one in common.

    If the range is that of a `strain`'s reproduction number, the members are its rates of transmission.
    """

    name: str
    members: tuple[str, ...]
    low: float
    high: float
    own: float | None
    strain: int | None = None

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def least(self) -> float:
        """The smallest magnitude that is told from 0."""
        return min(_EDGE * self.span, 1e-3 * abs(self.own or math.inf))

    @property
    def inner(self) -> tuple[float, float]:
        """The range just within its ends, since a rate of 0 or a probability of 1 may change the model's structure."""
        return self.low + self.least, self.high - _EDGE * self.span

    @property
    def typical(self) -> float:
        return self.own if self.own is not None and self.low < self.own < self.high else self.low + self.span / 2

    def setting(self, value: float) -> dict[str, float]:
        return dict.fromkeys(self.members, float(value))


def prepare(network: Network, limits: Mapping[str, tuple[float, float]]) -> tuple[Network, list[Range]]:
    """The network in which the varied parameters are not derived from others, and the ranges."""
    ranges = [_range(network, name, *ends) for name, ends in limits.items()]
    members = [member for axis in ranges for member in axis.members]
    if len(set(members)) < len(members):
        refuse("E1020", f"{' and '.join(limits)} name the same param", "name two different params")
    typical = {axis.name: axis.typical for axis in ranges}
    varied = with_values(network, typical)
    for axis in ranges:
        for end in axis.inner:
            try:
                reshaped = len(with_values(network, typical | {axis.name: end}).transitions) != len(varied.transitions)
            except ModelError as error:
                # A total that is too small for the initial infected does no harm: only the total matters.
                if any(fault.severity == "error" and fault.code != _NEGATIVE_COUNT for fault in error.diagnostics):
                    raise
                continue
            if reshaped:
                refuse("E1020", f"'{axis.name}' decides which arrows the model has", "vary a rate, or use --set")
    return varied, ranges


def _range(network: Network, name: str, low: float, high: float) -> Range:
    found = Collector()
    assignments = resolve_settings(network.spec, [Source("range", clean_text(f"{name}={low!r}"))], found)
    members = found.keep(network.constants.targets, assignments)
    found.raise_if_failed()
    family = network.spec.families[assignments[0].reference.name]
    if family.kind != "param":
        fix = f"write its initial value as a param, as in 'param start = 10' and '{family.name} = start', and vary that"
        refuse("E1020", f"'{family.name}' is a {family.kind}, and only a param can be varied", fix)
    values = {network.constants.known(family.name, member) for member in members[0]}
    names = tuple(member_name(family.name, member) for member in members[0])
    return Range(name, names, low, high, values.pop() if len(values) == 1 else None)


def refuse(code: str, message: str, fix: str) -> NoReturn:
    raise ModelError([Diagnostic(code, message, None, fix)])
