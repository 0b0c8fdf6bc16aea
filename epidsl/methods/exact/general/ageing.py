"""Draws the rest of the stay for initial occupants of age a: the stay T given that T >= a.

It uses rejection sampling, and inverts the survival function where so long a stay is too rare for that.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
import sympy

from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.evaluate import value_range
from epidsl.model.shapes import slot
from epidsl.results.ensemble import Floats
from epidsl.runtime.batch import Status

# A tail turns ages and uniform numbers into stays. It gives NaN where nobody stays that long.
Tail = Callable[[Floats, Floats], Floats]

_TRIES_BEFORE_INVERTING = 10_000
_TRIES_WITHOUT_A_TAIL = 100_000_000


class ImpossibleAgeError(Exception):
    def __init__(self, state: int, age: float) -> None:
        self.state, self.age = state, age


class Ageing:
    def __init__(self, network: net.Network, tables: Tables, kernel: ModuleType, seed: int) -> None:
        self._network, self._tables, self._kernel, self._seed = network, tables, kernel, seed
        exits = network.exits()
        self._exits = {state: exits[state] for state in np.flatnonzero(tables.age_program >= 0).tolist()}
        self._tails = {state: _tails(network, group) for state, group in self._exits.items()}

    def start_clocks(self, run: Run) -> None:
        for state, tails in self._tails.items():
            if run.values[state] > len(run.arena):
                run.status, run.faulty_index = Status.NEEDS_ROOM, int(self._tables.exit_start[state])
                return
            ages = np.empty(int(run.values[state]))
            leaving, exits = np.full_like(ages, np.nan), np.zeros(len(ages), np.int64)
            self._kernel.draw_ages(self._tables, run, state, ages)
            if run.status == Status.GOING and len(invalid := ages[~(np.isfinite(ages) & (ages >= 0))]):
                raise ImpossibleAgeError(state, invalid[0])
            self._kernel.draw_remaining(self._tables, run, state, ages, _TRIES_BEFORE_INVERTING, leaving, exits)
            hard = np.flatnonzero(np.isnan(leaving))
            if len(hard) and tails and run.status == Status.GOING:
                generator = np.random.default_rng([self._seed, run.index, state])
                stays = np.array([tail(ages[hard], 1 - generator.random(len(hard))) for tail in tails])
                leaving[hard] = run.start + np.maximum(stays.min(axis=0) - ages[hard], 0)
                exits[hard] = self._tables.exit_start[state] + stays.argmin(axis=0)
            for occupant in () if tails else hard:
                one = slice(occupant, occupant + 1)
                tries = _TRIES_WITHOUT_A_TAIL if self._may_last(state, ages[occupant]) else 0
                self._kernel.draw_remaining(self._tables, run, state, ages[one], tries, leaving[one], exits[one])
                if math.isnan(leaving[occupant]):
                    break
            if run.status != Status.GOING:
                return
            if np.isnan(leaving).any():
                raise ImpossibleAgeError(state, ages[np.isnan(leaving)][0])
            order = np.argsort(leaving, kind="stable")
            self._kernel.queue_occupants(self._tables, run, leaving[order], exits[order])

    def _may_last(self, state: int, age: float) -> bool:
        stays = [exit.value for exit in self._exits[state] if exit.arrow.kind == "stay"]
        return not any(value_range(self._network, stay, lambda _: (-math.inf, math.inf))[1] < age for stay in stays)


def _tails(network: net.Network, exits: Sequence[net.Transition]) -> list[Tail]:
    """A tail for each exit, if the stays are independent and each is linear in at most one draw. Otherwise none."""
    needed = (node for exit in exits for node in network.needs([exit.value]))
    draws = [node for node in needed if isinstance(network.nodes[node], net.Draw)]
    tails = [_tail(network, exit.value) if exit.arrow.kind == "stay" else None for exit in exits]
    return [] if None in tails or len(set(draws)) < len(draws) else [tail for tail in tails if tail]


def _tail(network: net.Network, stay: int) -> Tail | None:
    if (fixed := network.constant(stay)) is not None:
        return lambda ages, _: np.where(ages <= fixed, fixed, np.nan)
    expr = _inlined(network, stay)
    if isinstance(expr, ex.Apply) and expr.name == "maximum" and len(expr.operands) == 2 and 0 in expr.operands:
        # Only occupants of some age get here, and for them a floor at 0 changes nothing.
        expr = sum(expr.operands)
    if len(expr.free_symbols) != 1:
        return None
    (symbol,) = expr.free_symbols
    draw, line = network.nodes[int(symbol.name)], expr.as_poly(symbol)
    if not isinstance(draw, net.Draw) or line is None or line.degree() != 1 or not line.domain.is_Numerical:
        return None
    copies, *arguments = map(network.constant, draw.operands)
    if DISTRIBUTIONS[draw.form].discrete or copies != 1 or None in arguments:
        return None
    slope, offset = map(float, line.all_coeffs())

    def tail(ages: Floats, uniforms: Floats) -> Floats:
        from epidsl.distributions.numeric import one_draw

        with np.errstate(all="ignore"):
            distribution = one_draw(draw.form, arguments)
            beyond, inverse = (distribution.sf, distribution.isf) if slope > 0 else (distribution.cdf, distribution.ppf)
            chance = beyond((ages - offset) / slope)
            return np.where(chance > 1e-290, offset + slope * inverse(uniforms * chance), np.nan)

    return tail


def _inlined(network: net.Network, index: int) -> sympy.Expr:
    node = network.nodes[index]
    if isinstance(node, net.Computed):
        return node.shape.xreplace({slot(k): _inlined(network, operand) for k, operand in enumerate(node.operands)})
    value = network.constant(index)
    return sympy.Symbol(str(index)) if value is None or not math.isfinite(value) else sympy.Rational(value)
