"""The spans of time over which `incidence` counts, and the times that a run must record for them."""

from collections.abc import Callable, Iterable

import numpy as np

from epidsl.ir.forms import arrays
from epidsl.model import network as net
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts


class Windows:
    """A row reads the state at its time. Its counts end where it closes, and a plain `incidence` begins where it opens.

    `grid` has all the times to record. `rows`, `closes` and `opens` are places in it, the last by `Increase` node.
    """

    def __init__(
        self, network: net.Network, nodes: Iterable[int], times: Floats, opens: Floats, closes: Floats
    ) -> None:
        self._network, self._times = network, times
        lengths = {it: over(network, it) for it in nodes if isinstance(network.nodes[it], net.Increase)}
        starts = {it: opens if it is None else _earlier(closes, it, network.start) for it in set(lengths.values())}
        self.grid = np.unique(np.concatenate([times, closes, *starts.values()]))
        self.rows, self.closes = self.grid.searchsorted(times), self.grid.searchsorted(closes)
        places = {length: self.grid.searchsorted(first) for length, first in starts.items()}
        self.opens = {node: places[length] for node, length in lengths.items()}

    def known(
        self, nodes: Iterable[int], read: Callable[[int, Counts], Floats], rows: slice = slice(None)
    ) -> dict[int, Floats]:
        """The time, and the values in those rows of recorded nodes and of increases.

        `read` gives what was recorded of a node at places in the grid, which are its last axis.
        """
        known = {self._network.time: self._times[rows]}
        for place in nodes:
            node = self._network.nodes[place]
            if isinstance(node, net.Increase):
                count = node.operands[0]
                known[place] = read(count, self.closes[rows]) - read(count, self.opens[place][rows])
            else:
                known[place] = read(place, (self.closes if isinstance(node, net.Firings) else self.rows)[rows])
        return known


def over(network: net.Network, increase: int) -> float | None:
    """The length of the window, where the model gives one."""
    operands = network.nodes[increase].operands
    return network.constant(operands[1]) if len(operands) > 1 else None


def is_recorded(network: net.Network, place: int) -> bool:
    return isinstance(network.nodes[place], net.State | net.Firings | net.Past)


def recorded_for(network: net.Network, roots: Iterable[int]) -> list[int]:
    """What a kernel must record for these nodes to be computed."""
    needed = network.needs(roots, stop=lambda place: is_recorded(network, place))
    return [place for place in needed if is_recorded(network, place)]


def inputs_of(network: net.Network, roots: Iterable[int]) -> list[int]:
    """The nodes that `Windows.known` must give for these to be computed."""

    def is_input(place: int) -> bool:
        return is_recorded(network, place) or isinstance(network.nodes[place], net.Increase)

    return list(filter(is_input, network.needs(roots, stop=is_input)))


def _earlier(times: Floats, length: float, start: float) -> Floats:
    """Snapped, so that 0.3 less 0.1 is the row at 0.2, and takes the same side of what fires at that time."""
    with np.errstate(all="ignore"):
        return np.clip(arrays.snap(times - length, length), start, times)
