"""Sums of w exp(-s a) over many ages a, for many s at once.

The weights are moved onto the same Chebyshev nodes in each of some equal panels, so that the exponential factors into
one for the panel and one for the node.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from epidsl.analysis.program import Array, Floats

# With this many nodes, and |s| times a panel's width at most _TURN, the error is that of rounding.
_NODES, _TURN = 20, 5.0
MOST_TURNING = 4096 * _TURN


class Panels:
    def __init__(self, ages: Floats, weights: Floats) -> None:
        self._ages, self._weights = ages, weights
        self._moved: dict[int, Floats] = {}

    def rule(self, fastest: float) -> tuple[Floats, Floats, Floats]:
        """The panels' starts, the nodes in one, and the weights by exit, panel and node; for |s| up to `fastest`."""
        count = 2 ** int(np.ceil(np.log2(max(1.0, fastest * self._ages[-1] / _TURN))))
        width, nodes = self._ages[-1] / count, chebpts1(_NODES)
        if count not in self._moved:
            panel = np.minimum((self._ages / width).astype(int), count - 1)
            within = chebvander(2 * (self._ages / width - panel) - 1, _NODES - 1)
            basis = within @ np.linalg.inv(chebvander(nodes, _NODES - 1))
            self._moved[count] = np.zeros((len(self._weights), count, _NODES))
            for moved, weights in zip(self._moved[count], self._weights, strict=True):
                np.add.at(moved, panel, weights[:, None] * basis)
        return width * np.arange(count), width * (nodes + 1) / 2, self._moved[count]

    def transforms(self, s: Array) -> Array:
        starts, nodes, weights = self.rule(float(np.abs(s).max()))
        return ((weights @ np.exp(-nodes[:, None] * s)) * np.exp(-starts[:, None] * s)).sum(axis=1)
