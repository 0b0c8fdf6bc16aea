"""The characteristic matrices of `spectrum.characteristic` and `spectrum.multipliers`, as formulas."""

from collections.abc import Mapping, Sequence
from functools import partial

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import EIGENVALUE, Transform
from epidsl.symbolic.equations import Equations, Exit, derivatives, substituted
from epidsl.symbolic.field import TooHard
from epidsl.symbolic.laws import stay_transform
from epidsl.symbolic.steady import fluxes, whole_steps
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System

_LONGEST_WRITTEN_OUT = 12


def _transform(way: Exit, argument: Expr) -> Expr:
    return sympy.Function(way.flux.name.replace("exit", "Laplace", 1))(argument)


def transforms_of(equations: Equations) -> tuple[Transform, ...]:
    found = []
    for stay in () if equations.discrete else equations.stays:
        alone = len(stay.exits) == 1
        for way in stay.exits:
            meaning = f"the stay in {stay.compartment.name} on {way.span.line_text}"
            meaning += "" if alone else ", counting as 0 those for whom another clock runs out first"
            formula = stay_transform(way.duration, equations.draws, EIGENVALUE) if alone else None
            found.append(Transform(_transform(way, EIGENVALUE), meaning, formula))
    return tuple(found)


def _gradient(unknowns: Sequence[Symbol], there: Mapping[Symbol, Expr], expr: Expr) -> list[Expr]:
    return [substituted(entry, there) for entry in derivatives([expr], unknowns)]


def characteristic_rows(
    system: System, equations: Equations, state: Mapping[Symbol, Expr], rates: Mapping[Symbol, Expr]
) -> tuple[list[Symbol], list[list[Expr]]]:
    """The compartment that each row belongs to, and the rows. `rates` are those per head of the timed arrows."""
    steady = {flux: substituted(rate, state) for flux, rate in fluxes(equations, rates).items()}
    there, unknowns = {**state, **steady}, [*system.live, *steady]
    gradient, owners = partial(_gradient, unknowns, there), {name: name for name in system.live}
    untimed = [name for name in system.live if name not in equations.exits]
    rows = {name: gradient(-equations.rates[name]) for name in untimed}
    for symbol, row in rows.items():
        row[unknowns.index(symbol)] += EIGENVALUE
    for stay in equations.stays:
        shifted, entries = substituted(stay.hazard, there) + EIGENVALUE, substituted(stay.entries, there)
        kernels = {way.flux: _transform(way, shifted) for way in stay.exits}
        kernels[stay.compartment] = (1 - sympy.Add(*kernels.values())) / shifted
        felt = gradient(stay.hazard) if entries != 0 else [sympy.S.Zero] * len(unknowns)
        for symbol, kernel in kernels.items():
            spared = (there[symbol] - entries * kernel) / EIGENVALUE
            rows[symbol] = [spared * dh - kernel * du for dh, du in zip(felt, gradient(stay.entries), strict=True)]
            rows[symbol][unknowns.index(symbol)] += 1
            owners[symbol] = stay.compartment
    return [owners[symbol] for symbol in unknowns], [rows[symbol] for symbol in unknowns]


def _powers(base: Expr, first: Expr, last: Expr) -> Expr:
    if base == 1:
        return last - first + 1
    if first.is_Integer and last.is_Integer and last <= _LONGEST_WRITTEN_OUT:
        return sympy.Add(*(base**power for power in range(first, last + 1)))
    return (base**first - base ** (last + 1)) / (1 - base)


def lookback_rows(
    system: System, equations: Difference, state: Mapping[Symbol, Expr], rates: Mapping[Symbol, Expr]
) -> tuple[list[Symbol | None], list[list[Expr]]]:
    """The compartment that each row belongs to, or None for a window, and the rows, in discrete time."""
    unsteady, signals = equations.unsteady
    steady = {flux: substituted(rate, state) for flux, rate in fluxes(equations, rates).items()}
    there = {**state, **steady}
    there |= {window: substituted(value, there) for window, value in equations.memory().items()}
    unknowns, z = [*system.live, *steady, *signals], EIGENVALUE
    gradient = partial(_gradient, unknowns, there)
    untimed = [name for name in system.live if name not in equations.exits]
    rows = {name: gradient(-unsteady.rates[name]) for name in untimed}
    diagonal = dict.fromkeys(rows, z - 1)
    for symbol, signal in signals.items():
        window = equations.windows[symbol]
        rows[symbol] = [-_powers(1 / z, window.first, window.last) * entry for entry in gradient(signal)]
    owners = {name: name for name in system.live}
    for stay in unsteady.stays:
        if (steps := whole_steps(stay, equations)) is None:
            raise TooHard("a stay in whole steps has no closed form")
        kept, entries = 1 - substituted(stay.hazard, there), substituted(stay.entries, there)
        for symbol, first in ((stay.compartment, sympy.S.Zero), (stay.exits[0].flux, steps - 1)):
            moved, still = (_powers(ratio, first, steps - 1) for ratio in (kept / z, kept))
            spared = entries * (still - moved) / (kept * (z - 1))
            pairs = zip(gradient(stay.hazard), gradient(stay.entries), strict=True)
            rows[symbol], owners[symbol] = [spared * dh - moved * du / z for dh, du in pairs], stay.compartment
    for index, symbol in enumerate(unknowns):
        rows[symbol][index] += diagonal.get(symbol, 1)
    return [owners.get(symbol) for symbol in unknowns], [rows[symbol] for symbol in unknowns]
