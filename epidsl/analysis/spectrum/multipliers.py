"""The largest multipliers of a fixed point whose step looks back, through windows or stays.

A disturbance grows as z^t, with z = exp(λ). The characteristic function tends to 1 for large z, so by the argument
principle its winding number on a circle counts the multipliers outside it. Newton's method then finds them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from epidsl.analysis.dynamics import Steady
from epidsl.analysis.program import Array, Evaluator, Floats, jacobian_of
from epidsl.analysis.spectrum import roots
from epidsl.analysis.stays.discrete import decay
from epidsl.symbolic.steps import Difference
from epidsl.symbolic.system import System

_SHORT_MEMORY = 50


class Lookback:
    """The step over the live compartments, the exits and the windows. Stays give entries and hazards after those."""

    def __init__(self, system: System, equations: Difference) -> None:
        unsteady, signals = equations.unsteady
        self.fluxes = [way.flux for way in equations.all_exits]
        known, memory = [*system.live, *self.fluxes], equations.memory()
        outputs = [*(unsteady.rates[state] for state in system.live), *signals.values()]
        outputs += [part for stay in unsteady.stays for part in (stay.entries, stay.hazard)]
        self.outputs = Evaluator(outputs, [*known, *signals])
        self.memory = Evaluator([memory[window] for window in signals], known)
        windows = [equations.windows[symbol] for symbol in signals]
        self.ends = Evaluator([end for window in windows for end in (window.first, window.last)])


class _Function:
    def __init__(self, lookback: Lookback, steady: Steady, values: Mapping[Symbol, float], x: Floats) -> None:
        known, outputs = steady.extended(x), lookback.outputs.bind(values)
        point = np.concatenate([known, lookback.memory.bind(values)(known)])
        self.size, self.count, self.steady = len(point), len(x), steady
        self.levels, self.partials = outputs(point), jacobian_of(outputs, point)
        self.ends = lookback.ends.numbers(values).reshape(-1, 2)
        self.delay = 1 + self.ends[:, 1].max(initial=0.0) + sum(law.span + 1 for law in steady.laws)
        self.reach = min([30 / self.delay, 8.0, *(law.reach for law in steady.laws)])

    def __call__(self, growth: Array) -> Array:
        width = max(self.size**2, *(len(law.ages) for law in self.steady.laws), 1)
        with np.errstate(all="ignore"):
            chunks = np.array_split(growth, 1 + len(growth) * width // 2_000_000)
            parts = [np.linalg.slogdet(self._matrices(chunk)) for chunk in chunks]
            return np.concatenate([magnitude + 1j * np.angle(sign) for sign, magnitude in parts])

    def _matrices(self, growth: Array) -> Array:
        count, windows, dynamics = self.count, len(self.ends), self.steady.dynamics
        back, rise = np.exp(-growth), -np.expm1(-growth)
        matrices = np.zeros((len(growth), self.size, self.size), complex)
        matrices[:, :count] = -back[:, None, None] * self.partials[:count]
        matrices[:, range(count), range(count)] += rise[:, None]
        for number, (first, last) in enumerate(self.ends):
            kernel = -np.exp(-growth * first) * np.expm1(-growth * max(0, last - first + 1)) / rise
            row = self.size - windows + number
            matrices[:, row] = -np.outer(kernel, self.partials[count + number])
            matrices[:, row, row] += 1
        flux_rows = iter(range(count, self.size))
        for number, (stay, law) in enumerate(zip(dynamics.stays, self.steady.laws, strict=True)):
            at = count + windows + 2 * number
            entries, hazard = self.levels[at : at + 2]
            rate = decay(np.array([hazard]))
            moved, still = ([lasting, *exits] for exits, lasting in map(law.transforms, (rate + growth, rate)))
            rows = [dynamics.index[stay.compartment], *(next(flux_rows) for _ in stay.exits)]
            for row, now, steady in zip(rows, moved, still, strict=True):
                spared = entries * (steady - now) * np.exp(rate) * back / rise
                matrices[:, row] = np.outer(spared, self.partials[at + 1]) - np.outer(now * back, self.partials[at])
                matrices[:, row, row] += 1
        return matrices


@dataclass(frozen=True)
class _Circle:
    edge: float
    count: int | None
    dips: Array


def _circle(logarithm: roots.Logarithm, edge: float, delay: float) -> _Circle:
    """Counts the roots outside a circle, from its upper half. `dips` are the local minima of the modulus on it."""
    heights = np.union1d(np.linspace(0, math.pi, 64 + int(3 * delay)), np.geomspace(abs(edge) / 64, 3, 80))
    path = edge + 1j * heights
    values = logarithm(path)
    winding = roots.winding(logarithm, path, values)
    sizes = np.pad(values.real, 1, constant_values=np.inf)
    low = np.flatnonzero((sizes[1:-1] <= sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    return _Circle(edge, None if winding is None else round(-winding / math.pi), path[low[values.real[low].argsort()]])


def largest_multipliers(lookback: Lookback, steady: Steady, x: Floats) -> roots.Roots:
    """The logarithms of the largest multipliers."""
    function = _Function(lookback, steady, steady.values, x)
    pace, wanted = 1 / function.delay, 12 if function.delay < _SHORT_MEMORY else 2
    ones = roots.count_near(function, 0j, 1e-6 * pace)

    def logarithm(growth: Array) -> Array:
        return function(growth) - ones * np.log(-np.expm1(-growth))

    circle = _circle(logarithm, -min(0.937 * pace, function.reach), function.delay)
    while (circle.count or 0) < wanted and -circle.edge < function.reach:
        inner = _circle(logarithm, -min(-2.3 * circle.edge, function.reach), function.delay)
        if circle.count and (inner.count is None or inner.count > 100):
            break
        circle = inner
    found: list[complex] = []
    for density in (1, 4, 16):
        if circle.count is not None and len(found) >= circle.count:
            break
        reals = np.append(np.linspace(circle.edge, 0, 4 * density)[:-1], np.geomspace(pace / 1e3, 4, 8 * density))
        heights = np.append(0, np.geomspace(pace / 10, math.pi, 4 * density))
        seeds = np.append(np.add.outer(reals[:: 1 + density // 4], 1j * heights), circle.dips[: 60 * density])
        located = roots.newton(logarithm, seeds, circle.edge, 40, pace)
        found = _distinct([*found, *located], pace)
        if circle.count is not None and len(found) < circle.count:
            found = roots.with_multiplicity(logarithm, found, pace)
    sure = circle.count == len(found)
    hidden = not sure and _circle(logarithm, 1e-5 * pace, function.delay).count != sum(root.real > 0 for root in found)
    return roots.Roots((*found, *[0j] * ones), circle.edge, 1e-8 * pace, sure, hidden)


def _distinct(found: list[complex], pace: float) -> list[complex]:
    """Each root once, with its conjugate. A negative multiplier is its own conjugate."""
    wrapped = [complex(root.real, math.remainder(root.imag, 2 * math.pi)) for root in found]
    distinct = roots.distinct(wrapped, pace)
    negative = [complex(root.real, math.pi) for root in distinct if root.imag > math.pi - 1e-6]
    return [*(root for root in distinct if abs(root.imag) <= math.pi - 1e-6), *negative]
