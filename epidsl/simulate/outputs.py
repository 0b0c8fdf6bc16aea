"""From what a kernel records to the columns of a result."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.results.columns import Variable, select
from epidsl.results.ensemble import Floats

_KINDS: dict[str, Literal["compartment", "var", "observable"]] = {
    "compartment": "compartment",
    "var": "var",
    "observe": "observable",
    "data": "observable",
}


class Outputs:
    """`recorded` has the states, counts and `past` sums from which the chosen columns are computed.

    `drawn` has the laws of the `data` lines among them. `fill` takes their draws after what is recorded.
    """

    def __init__(self, network: net.Network, times: Floats, names: Sequence[str] | None) -> None:
        variables = [
            Variable(
                family.name,
                column_kind,
                family.repeat.indices,
                tuple(network.constants.domains[index] for index in family.repeat.indices),
                tuple(network.members[family.name]),
            )
            for kind, column_kind in _KINDS.items()
            for family in network.spec.families.values()
            if family.kind == kind
        ]
        self.times = times
        self.variables = tuple(variables) if names is None else select(variables, names)
        self.columns = [network.members[it.name][member] for it in self.variables for member in it.members]

        def is_kept(place: int) -> bool:
            return isinstance(network.nodes[place], net.State | net.Firings | net.Past)

        needed = network.needs(self.columns, stop=is_kept)
        self.recorded = list(filter(is_kept, needed))
        self.drawn = [node for node in needed if isinstance(network.nodes[node], net.Draw)]
        self._network = network
        places = {node: place for place, node in enumerate([*self.recorded, *self.drawn])}
        self._sources = np.array([places.get(node, 0) for node in self.columns], np.intp)
        self._derived = {column: node for column, node in enumerate(self.columns) if node not in places}
        self._read = {node: places[node] for node in network.needs(self._derived.values()) if node in places}

    def fill(self, recorded: Floats, values: Floats, constants: Mapping[int, Floats] | None = None) -> None:
        """Both are (runs, times, …); `recorded` may have a further last row, for the end of the run.

        `constants` has those that differ from run to run, each as (runs, 1).
        """
        recorded = recorded[:, : len(self.times)]
        if len(self._derived) < len(self.columns):
            np.take(recorded, self._sources, axis=2, out=values, mode="clip")
        if self._derived:
            known = {node: recorded[:, :, place] for node, place in self._read.items()}
            known |= {self._network.time: self.times, **(constants or {})}
            computed = on_states(self._network, self._derived.values(), known)
            for column, node in self._derived.items():
                values[:, :, column] = computed[node]
        values += 0.0  # No negative zeros.
