"""How far back `incidence` and `lag` look from each row, and the times that a run must record for them."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from epidsl.ir.forms import arrays
from epidsl.model import network as net
from epidsl.model.history import length_of
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts, Flags

# What was recorded of a node at indices into the grid, which are the last axis.
Reader = Callable[[int, Counts], Floats]
_CUMULATIVE = net.Firings | net.Integral
_RECORDED = net.State | net.Past | _CUMULATIVE
_INPUTS = _RECORDED | net.Increase | net.Lag | net.Reproduction | net.Column


class Windows:
    """A row reads the state at its time. Its counts end where it closes, and a plain `incidence` begins where it opens.

    `grid` has all the times to record. `rows` and `closes` are indices into it. `opens` has the indices at which each
    increase begins, and those to which each lag looks back, by node.
    `columns` has the values of `column(…)` in each row. Without a data file they are NaN.
    """

    def __init__(
        self,
        network: net.Network,
        nodes: Iterable[int],
        times: Floats,
        opens: Floats,
        closes: Floats,
        columns: Mapping[str, Floats] | None = None,
    ) -> None:
        self._network, self._times, self._columns = network, times, columns or {}
        earlier = [index for index in nodes if isinstance(network.nodes[index], net.Increase | net.Lag)]
        readings = {index: self._readings(index) for index in earlier}
        wanted: dict[_Reading, Floats] = {}
        for reading in {reading for own in readings.values() for reading in own}:
            edge = {"row": times, "open": opens, "close": closes}[reading.edge]
            edge = np.maximum(_earlier(edge, reading.window), network.start) if reading.window else edge
            wanted[reading] = _earlier(edge, reading.lag) if reading.lag else edge
        self.grid = np.unique(np.maximum(np.concatenate([times, closes, *wanted.values()]), network.start))
        self.rows, self.closes = self.grid.searchsorted(times), self.grid.searchsorted(closes)
        found = {reading: (self.grid.searchsorted(at), at < network.start) for reading, at in wanted.items()}
        self._positions = {index: [found[reading] for reading in own] for index, own in readings.items()}
        self.opens = {index: positions[-1][0] for index, positions in self._positions.items()}

    def _readings(self, index: int) -> list["_Reading"]:
        """When the value is read, and for an increase also when the value is that is taken from it."""
        network, node = self._network, self._network.nodes[index]
        source = network.nodes[node.operands[0]]
        if isinstance(node, net.Lag):
            return [_Reading("close" if isinstance(source, _CUMULATIVE) else "row", None, length_of(network, index))]
        lag, window = length_of(network, node.operands[0]) if isinstance(source, net.Lag) else 0.0, over(network, index)
        return [_Reading("close", None, lag), _Reading("close" if window else "open", window, lag)]

    def known(self, nodes: Iterable[int], read: Reader, rows: slice = slice(None)) -> dict[int, Floats]:
        """The time, and the values in those rows of the nodes, which are `inputs_of` something."""
        known = {self._network.time: self._times[rows]}
        for index in nodes:
            node = self._network.nodes[index]
            if isinstance(node, net.Increase):
                last, first = (self._then(node.operands[0], *at, read, rows) for at in self._positions[index])
                known[index] = last - first
            elif isinstance(node, net.Lag):
                known[index] = self._then(index, *self._positions[index][0], read, rows)
            elif isinstance(node, net.Column):
                known[index] = self._columns.get(node.name, self._times * np.nan)[rows]
            else:
                known[index] = read(index, (self.closes if isinstance(node, _CUMULATIVE) else self.rows)[rows])
        return known

    def _then(self, index: int, positions: Counts, is_before_start: Flags, read: Reader, rows: slice) -> Floats:
        """A count, or the source of a lag, at those positions."""
        node = self._network.nodes[index]
        if not isinstance(node, net.Lag):
            return read(index, positions[rows])
        source, _, *initial = node.operands
        values = read(source, positions[rows])
        if initial or isinstance(self._network.nodes[source], _CUMULATIVE):
            return np.where(is_before_start[rows], read(initial[0], positions[rows]) if initial else 0.0, values)
        return values


class _Reading(NamedTuple):
    """A time for each row: one of its edges, less the length of a window, less a lag."""

    edge: str
    window: float | None
    lag: float


def over(network: net.Network, increase: int) -> float | None:
    """The length of the window, where the model gives one."""
    operands = network.nodes[increase].operands
    return network.constant(operands[1]) if len(operands) > 1 else None


def is_recorded(network: net.Network, index: int) -> bool:
    return isinstance(network.nodes[index], _RECORDED)


def recorded_for(network: net.Network, roots: Iterable[int]) -> list[int]:
    """What a kernel must record for these nodes to be computed."""
    needed = network.needs(roots, stop=lambda index: is_recorded(network, index))
    if any(isinstance(network.nodes[index], net.Reproduction) for index in needed):
        return sorted({*filter(partial(is_recorded, network), needed), *whole_state(network)})
    return [index for index in needed if is_recorded(network, index)]


def whole_state(network: net.Network) -> list[int]:
    return [index for index, node in enumerate(network.nodes) if isinstance(node, net.State | _CUMULATIVE)]


def inputs_of(network: net.Network, roots: Iterable[int]) -> list[int]:
    """The nodes that `Windows.known` must give for these to be computed."""

    def is_input(index: int) -> bool:
        return isinstance(network.nodes[index], _INPUTS)

    return list(filter(is_input, network.needs(roots, stop=is_input)))


def _earlier(times: Floats, length: float) -> Floats:
    """The times are rounded, so that 0.3 less 0.1 is the row at 0.2, with the same events before it."""
    with np.errstate(all="ignore"):
        return np.minimum(arrays.snap(times - length, length), times)
