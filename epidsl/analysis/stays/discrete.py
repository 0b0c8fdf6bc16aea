"""The distribution of a stay in discrete time, where it is rounded up to whole steps."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from sympy import Symbol

from epidsl.analysis.program import Array, Floats, Function
from epidsl.analysis.stays import continuous
from epidsl.analysis.stays.continuous import Rule, StayLaw, StayLaws, condensed, edges_of, reach_of, rule_of

_LONGEST = 200_000


def decay(hazard: Array) -> Array:
    """The continuous rate that removes this share in one step."""
    return -np.log1p(-np.where(hazard == 1, 1 - 1e-16, hazard))


class StepLaw(StayLaw):
    """An age is one less than the stay: that at which the last step begins."""

    def transforms(self, s: Array) -> tuple[Array, Array]:
        flat = np.ravel(s)
        with np.errstate(all="ignore"):
            exits = self.weights @ np.exp(-self.ages[:, None] * flat)
            spans = self.weights.sum(axis=0) @ np.expm1(-(self.ages[:, None] + 1) * flat)
            lasting = np.where(flat == 0, self.mean + 1, spans / np.expm1(-flat))
        return exits.reshape(-1, *np.shape(s)), lasting.reshape(np.shape(s))

    def exit_rates(self, hazard: Array) -> Array:
        return super().exit_rates(decay(hazard))


class StepLaws(StayLaws):
    def _law_of(self, laws: Sequence[Any], durations: Function, values: Mapping[Symbol, float]) -> StayLaw:
        rules = [law if isinstance(law, tuple) else self._cells(law, k, durations) for k, law in enumerate(laws)]
        if np.prod([float(len(rule[0])) for rule in rules]) > continuous.MOST_COMBINATIONS:
            raise self._refusal("its draws have too many combinations", "give the stay a single law")
        grid = np.array([axis.ravel() for axis in np.meshgrid(*(rule[0] for rule in rules), indexing="ij")])
        chances = reduce(np.multiply.outer, (rule[1] for rule in rules), np.ones(1)).ravel()
        lengths = durations(grid if rules else np.empty((0, 1)))
        if not np.isfinite(lengths.min(axis=0)).all() or chances[lengths.min(axis=0) < 0].sum() > 1e-6:
            raise self._refusal("it is endless, or may be negative", "give a stay above 0, as with max(0, …)")
        steps = np.maximum(1, np.ceil(lengths))
        ages, indices = np.unique(steps.min(axis=0) - 1, return_inverse=True)
        weights = np.zeros((len(steps), len(ages)))
        np.add.at(weights, (steps.argmin(axis=0), indices), chances / chances.sum())
        return StepLaw(ages, weights, reach_of(ages + 1, weights.sum(axis=0)), 1e-10)

    def _cells(self, law: Any, number: int, durations: Function) -> Rule:
        """A point for each whole step, which is exact if each stay is monotone in this draw and uses no other."""
        symbol, edges = list(self._draws)[number], edges_of(law, 2000)
        lengths, breaks = durations(np.tile(edges, (len(self._draws), 1))), [edges[[0, -1]]]
        for way, length in zip(self._exits, lengths, strict=True):
            if not way.duration.has(symbol):
                continue
            order = 1 if length[-1] >= length[0] else -1
            if len(way.duration.free_symbols & self._draws.keys()) > 1 or (np.diff(length[::order]) < 0).any():
                return condensed(rule_of(law, panels=400), 700)
            whole: Floats = np.arange(1.0, min(length.max(), _LONGEST))
            breaks.append(np.interp(whole, length[::order], edges[::order]))
        cuts = np.unique(np.concatenate(breaks))
        mass = np.where(cuts[1:] < law.median(), np.diff(law.cdf(cuts)), -np.diff(law.sf(cuts)))
        return (cuts[1:] + cuts[:-1]) / 2, mass
