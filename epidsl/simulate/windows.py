"""The spans of time over which `incidence` counts, and the times that a run must record for them."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from epidsl.ir.forms import arrays
from epidsl.model import network as net
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts


class Windows:
    """A row reads the state at its time. Its counts end where it closes, and a plain `incidence` begins where it opens.

    `grid` has all the times to record. `rows`, `closes` and `opens` are indices into it, the last by `Increase` node.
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
        lengths = {node: over(network, node) for node in nodes if isinstance(network.nodes[node], net.Increase)}
        distinct = set(lengths.values())
        starts = {span: opens if span is None else _earlier(closes, span, network.start) for span in distinct}
        self.grid = np.unique(np.concatenate([times, closes, *starts.values()]))
        self.rows, self.closes = self.grid.searchsorted(times), self.grid.searchsorted(closes)
        positions = {length: self.grid.searchsorted(first) for length, first in starts.items()}
        self.opens = {node: positions[length] for node, length in lengths.items()}

    def known(
        self, nodes: Iterable[int], read: Callable[[int, Counts], Floats], rows: slice = slice(None)
    ) -> dict[int, Floats]:
        """The time, and the values in those rows of recorded nodes and of increases.

        `read` gives what was recorded of a node at indices into the grid, which are its last axis.
        """
        known = {self._network.time: self._times[rows]}
        for index in nodes:
            node = self._network.nodes[index]
            if isinstance(node, net.Increase):
                count = node.operands[0]
                known[index] = read(count, self.closes[rows]) - read(count, self.opens[index][rows])
            elif isinstance(node, net.Column):
                known[index] = self._columns.get(node.name, self._times * np.nan)[rows]
            else:
                known[index] = read(index, (self.closes if isinstance(node, net.Firings) else self.rows)[rows])
        return known


def over(network: net.Network, increase: int) -> float | None:
    """The length of the window, where the model gives one."""
    operands = network.nodes[increase].operands
    return network.constant(operands[1]) if len(operands) > 1 else None


def is_recorded(network: net.Network, index: int) -> bool:
    return isinstance(network.nodes[index], net.State | net.Firings | net.Past)


def recorded_for(network: net.Network, roots: Iterable[int]) -> list[int]:
    """What a kernel must record for these nodes to be computed."""
    needed = network.needs(roots, stop=lambda index: is_recorded(network, index))
    return [index for index in needed if is_recorded(network, index)]


def inputs_of(network: net.Network, roots: Iterable[int]) -> list[int]:
    """The nodes that `Windows.known` must give for these to be computed."""

    def is_input(index: int) -> bool:
        return is_recorded(network, index) or isinstance(network.nodes[index], net.Increase | net.Column)

    return list(filter(is_input, network.needs(roots, stop=is_input)))


def _earlier(times: Floats, length: float, start: float) -> Floats:
    """The times are rounded, so that 0.3 less 0.1 is the row at 0.2, with the same events before it."""
    with np.errstate(all="ignore"):
        return np.clip(arrays.snap(times - length, length), start, times)
