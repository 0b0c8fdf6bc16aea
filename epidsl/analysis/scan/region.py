"""Which equilibria exist, and which are stable, over the plane of two params.

A coarse grid is searched, and each square whose corners disagree is halved until it is one cell of the map.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.scan.ranges import Range
from epidsl.analysis.scan.strain_axes import snapshot_at
from epidsl.diagnostics.collector import listing

_COARSE_SQUARES, _COARSE_SIDE = 8, 8
_SLIGHT, _THOROUGH = 0.1, 0.5
_NODES = _COARSE_SQUARES * _COARSE_SIDE + 1
_DECADES = (2, 3, 4, 5, 6, 7, 9)

Node = tuple[int, int]


@dataclass(frozen=True, order=True)
class Regime:
    """The feasible equilibria, by name."""

    stable: tuple[str, ...]
    unstable: tuple[str, ...]
    marginal: tuple[str, ...]


Examples = dict[Regime, list[np.ndarray]]


@dataclass(frozen=True)
class Side:
    range: Range
    values: tuple[float, ...]
    logarithmic: bool


@dataclass(frozen=True)
class Region:
    """`cells[row][column]` is the place in `regimes` of what holds at `y.values[row]` and `x.values[column]`."""

    x: Side
    y: Side
    regimes: tuple[Regime, ...]
    cells: tuple[tuple[int, ...], ...]


def region(system: NumericSystem, across: Range, up: Range, infected: Sequence[str]) -> Region:
    def regime(x: float, y: float) -> Regime:
        return _survey(snapshot_at(system, {across: x, up: y}), infected, (), _SLIGHT)[0]

    with np.errstate(all="ignore"):
        x = _side(across, lambda value: regime(value, up.typical))
        y = _side(up, lambda value: regime(across.typical, value))
        found = _Map(system, x, y, infected).regimes()
    regimes = sorted(set(found.values()))
    cells = tuple(tuple(regimes.index(found[column, row]) for column in range(_NODES)) for row in range(_NODES))
    return Region(x, y, tuple(regimes), cells)


def _side(varied: Range, regime: Callable[[float], Regime]) -> Side:
    """An axis of cell centres. It is logarithmic if the regime changes within the first hundredth of the range."""
    start = None
    if varied.low >= 0:
        probes = [value for decade in _DECADES if (value := 1.037 * varied.high / 10**decade) > varied.low]
        probes += [varied.low] * bool(probes and varied.low)
        clear = [(value, found) for value in probes if not (found := regime(value)).marginal]
        changes = [value for (_, above), (value, below) in pairwise(clear) if above != below]
        start = max(min(changes) / 10, varied.low) if changes else None
    shares = (np.arange(_NODES) + 0.5) / _NODES
    values = varied.low + shares * varied.span if start is None else start * (varied.high / start) ** shares
    return Side(varied, tuple(values.tolist()), start is not None)


def _survey(
    snapshot: Snapshot, infected: Sequence[str], starts: Sequence[np.ndarray], effort: float
) -> tuple[Regime, list[np.ndarray]]:
    states = snapshot.equilibria(starts=starts, effort=effort)
    judged = sorted((_name(snapshot, state, infected), snapshot.spectrum(state).verdict) for state in states)
    groups = (tuple(name for name, verdict in judged if verdict == key) for key in ("stable", "unstable", "marginal"))
    return Regime(*groups), states


def _name(snapshot: Snapshot, state: np.ndarray, infected: Sequence[str]) -> str:
    """The equilibrium's kind, with the compartments that are occupied if some are empty."""
    kind = snapshot.kind(state)
    counts = dict(zip(snapshot.compartments, state, strict=True))
    among = [name for name in (infected if kind == "endemic" else counts) if name in counts]
    present = [name for name in among if counts[name] > 0]
    if not state.any():
        return "empty"
    if kind == "disease-free":
        return kind
    word = "endemic" if kind == "endemic" else "positive"
    return word if present == among else f"{word} in {listing(present, most=4)}"


class _Map:
    def __init__(self, system: NumericSystem, x: Side, y: Side, infected: Sequence[str]) -> None:
        self.system, self.x, self.y, self.infected = system, x, y, infected
        self.surveyed: dict[Node, tuple[Regime, list[np.ndarray]]] = {}
        self.filled: dict[Node, Regime] = {}

    def regimes(self) -> dict[Node, Regime]:
        for column, row in product(range(0, _NODES - 1, _COARSE_SIDE), repeat=2):
            self._fill(column, row, _COARSE_SIDE, {})
        return self.filled | {node: regime for node, (regime, _) in self.surveyed.items()}

    def _fill(self, column: int, row: int, side: int, around: Examples) -> None:
        corners = [self._at(node, around) for node in product((column, column + side), (row, row + side))]
        if side == 1:
            return
        if len(examples := dict(corners)) == 1:
            nodes = product(range(column, column + side + 1), range(row, row + side + 1))
            self.filled.update(dict.fromkeys(nodes, corners[0][0]))
            return
        for left, bottom in product((column, column + side // 2), (row, row + side // 2)):
            self._fill(left, bottom, side // 2, examples)

    def _at(self, node: Node, around: Examples) -> tuple[Regime, list[np.ndarray]]:
        """The regime at a node. It starts from the neighbours' equilibria, and searches only if the regime is new."""
        if node not in self.surveyed:
            # The nudge keeps the grid off the diagonal, where two like strains tie.
            x, y = self.x.values[node[0]], self.y.values[node[1]]
            y += 1e-3 * (self.y.values[1] - self.y.values[0]) * (y / self.y.values[0] if self.y.logarithmic else 1)
            snapshot = snapshot_at(self.system, {self.x.range: x, self.y.range: y})
            before = ((node[0] - _COARSE_SIDE, node[1]), (node[0], node[1] - _COARSE_SIDE))
            near = around or dict(self.surveyed[other] for other in before if other in self.surveyed)
            starts = [state for states in near.values() for state in states]
            regime, states = _survey(snapshot, self.infected, starts, 0.0 if around else _SLIGHT)
            if regime not in near:
                regime, states = _survey(snapshot, self.infected, states, _THOROUGH)
            self.surveyed[node] = regime, states
        return self.surveyed[node]
