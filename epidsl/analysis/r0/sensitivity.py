"""The elasticity (p / R0) dR0/dp by finite differences, and the value of p at R0 = 1 by Brent's method."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from sympy import Symbol

from epidsl.analysis.program import value_of
from epidsl.diagnostics.errors import ModelError
from epidsl.symbolic.algebra import Parameter

Number = Callable[[Symbol, float], float | None]


class ParameterResponse:
    """`number` gives the reproduction number with one param changed, and `level` is what it is unchanged."""

    def __init__(self, number: Number, level: float, param: Parameter, values: dict[Symbol, float]) -> None:
        self._number, self._level, self._symbol, self._value = number, level, param.symbol, values[param.symbol]
        ends = [value_of(end, values) for end in param.limits or ()] or (
            [None, 0.0] if self._value < 0 else [0.0, None]
        )
        self.low, self.high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]

    def at(self, value: float) -> float:
        try:
            number = self._number(self._symbol, value)
        except ModelError:
            return math.nan
        return math.nan if number is None else number

    def elasticity(self) -> float | None:
        if not self._value or not self._level:
            return 0.0 if self._level else None
        # The smaller step is for a param such as a daily survival of 0.99995, on whose last digits all depends.
        derivative = next((found for share in (1e-5, 1e-8) if (found := self._derivative(share)) is not None), math.nan)
        elasticity = derivative * self._value / self._level
        return round(elasticity, 9) + 0.0 if math.isfinite(elasticity) else None

    def _derivative(self, share: float) -> float | None:
        """None if there is a kink or a jump within the step, as with a stay in whole steps or two equal strains."""
        step = share * abs(self._value)
        side = 1 if self._value - step < self.low else -1 if self._value + step > self.high else 0
        below, middle, above = (
            self.at(self._value + k * step) if k else self._level for k in range(side - 1, side + 2)
        )
        curvature = above - 2 * middle + below
        if not abs(curvature) <= 1e-3 * (abs(above - below) + share * self._level):
            return None
        return ((above - below) / 2 - side * curvature) / step

    def threshold(self, elasticity: float) -> float | None:
        """The nearest value within the param's range, on the likelier side first, at which the number is 1."""
        from scipy.optimize import brentq

        if self._level == 1:
            return self._value
        upward = (elasticity * self._value > 0) == (self._level < 1) or not self._value
        for end in (self.high, self.low) if upward else (self.low, self.high):
            last = self._value
            for value in self._towards(end):
                number = self.at(value)
                if (number - 1) * (self._level - 1) <= 0:
                    root = brentq(self._excess, last, value, xtol=1e-300, rtol=1e-12, disp=False)
                    return float(root) if abs(self.at(root) - 1) < 1e-7 else None
                last = last if math.isnan(number) else value
        return None

    def _excess(self, value: float) -> float:
        return float(np.fmin(self.at(value), 1e9)) - 1

    def _towards(self, end: float) -> Iterator[float]:
        if end == self._value:
            return
        for factor in (2, 10, 1e3, 1e7):
            if math.isinf(end):
                yield self._value + math.copysign((abs(self._value) or 1e-2) * (factor - 1), end)
            else:
                yield end + (self._value - end) / factor
        if math.isfinite(end):
            yield end
