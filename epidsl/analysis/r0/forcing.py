"""Takes what depends on time out of a model's rates, and finds its period."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np
import sympy
from sympy import Basic, Expr, Symbol

from epidsl.analysis.program import Evaluator, Floats, value_of
from epidsl.symbolic.algebra import TIME, Parameter
from epidsl.symbolic.shorthand import rebuilt
from epidsl.symbolic.system import System

_SAMPLES, _MOST_CYCLES = 8192, 400


def with_forcing(system: System) -> tuple[System, dict[Symbol, Expr]]:
    """The system with a positive parameter in place of each function of time, and those functions."""
    states, symbols = set(system.equations.compartments), dict[Expr, Symbol]()

    def named(expr: Basic) -> Basic:
        if not expr.has(TIME):
            return expr
        if isinstance(expr, Expr) and not expr.is_Mul and states.isdisjoint(expr.free_symbols):
            return symbols.setdefault(expr, Symbol(f"forcing {len(symbols)}"))
        if isinstance(expr, sympy.Piecewise) and states.isdisjoint((test := expr.args[0].cond).free_symbols):
            first, rest = (named(sympy.Piecewise((one, test), (1 - one, True))) for one in (1, 0))
            return first * named(expr.args[0].expr) + rest * named(sympy.Piecewise(*expr.args[1:]))
        return rebuilt(expr, list(map(named, expr.args)))

    flows = tuple(replace(flow, rate=named(flow.rate)) for flow in system.equations.flows)
    parameters = {**system.parameters, **{symbol: Parameter(symbol, 0.83, None) for symbol in symbols.values()}}
    forced = replace(system, equations=replace(system.equations, flows=flows), parameters=parameters)
    return forced, {symbol: expr for expr, symbol in symbols.items()}


def _periods(expr: Basic) -> Iterator[Expr | None]:
    """The period of each part that repeats, and None for a part that does not."""
    if isinstance(expr, sympy.sin | sympy.cos | sympy.tan | sympy.Mod) and expr.has(TIME):
        length, speed = expr.args[1] if isinstance(expr, sympy.Mod) else 2 * sympy.pi, expr.args[0].diff(TIME)
        if not (length / speed).has(TIME) and not expr.args[0].has(sympy.Mod, sympy.Piecewise):
            yield length / speed
            return
    if expr == TIME:
        yield None
    for part in expr.args:
        yield from _periods(part)


def period_formulas(forcing: Mapping[Symbol, Expr]) -> list[Expr] | None:
    """None unless time occurs only within functions that repeat."""
    found = set()
    for expr in forcing.values():
        steps = {step: step.args[0] - sympy.Mod(step.args[0], 1, evaluate=False) for step in expr.atoms(sympy.floor)}
        found |= set(_periods(expr.xreplace({step: value for step, value in steps.items() if step.has(TIME)})))
    return None if None in found or not found else list(found)


def common_period(periods: list[Expr], values: Mapping[Symbol, float]) -> float | None:
    """The least common multiple, if it is not very many times the shortest."""
    lengths = [abs(length) for period in periods if (length := value_of(period, values))]
    if not lengths:
        return None
    ratios = [length / max(lengths) for length in lengths]
    fractions = [Fraction(ratio).limit_denominator(_MOST_CYCLES) for ratio in ratios]
    period = max(lengths) * math.lcm(*(fraction.numerator for fraction in fractions))
    is_rational = all(math.isclose(*pair, rel_tol=1e-12) for pair in zip(ratios, fractions, strict=True))
    return float(f"{period:.15g}") if is_rational and period <= _MOST_CYCLES * min(lengths) else None


def jumps(forcing: Evaluator, values: Mapping[Symbol, float], start: float, period: float) -> Floats:
    """The ends of the period, and the times between at which a function jumps, as when a school term starts."""
    at, times = forcing.bind(values), start + period * np.linspace(0, 1, _SAMPLES + 1)
    changes = np.abs(np.diff(at(times[None]), axis=1))
    beside = np.minimum(np.roll(changes, 1, axis=1), np.roll(changes, -1, axis=1))
    rows, cells = np.nonzero(changes > 4 * beside + 1e-4 * changes.max(axis=1, keepdims=True))
    low, high, each = times[cells], times[cells + 1], np.arange(len(cells))
    for _ in range(45):
        left, middle, right = (at(ends[None])[rows, each] for ends in (low, (low + high) / 2, high))
        is_early = np.abs(middle - left) > np.abs(right - middle)
        low, high = np.where(is_early, low, (low + high) / 2), np.where(is_early, (low + high) / 2, high)
    found = np.sort(high[(high > start + 1e-9 * period) & (high < start + period * (1 - 1e-9))])
    return np.concatenate([[start], found[np.diff(found, prepend=-np.inf) > 1e-9 * period], [start + period]])
