"""From what a kernel records to the columns of a result."""

from collections.abc import Sequence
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
}


class Outputs:
    """`recorded` has the states and counts that the chosen columns need. Observables are computed from those."""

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
        needed = network.needs(self.columns)
        self.recorded = [place for place in needed if isinstance(network.nodes[place], net.State | net.Firings)]
        self._network = network

    def fill(self, recorded: Floats, values: Floats) -> None:
        """Both are (runs, times, …); `recorded` may have a further last row, for the end of the run."""
        known = {node: recorded[:, : len(self.times), place] for place, node in enumerate(self.recorded)}
        computed = on_states(self._network, self.columns, known | {self._network.time: self.times})
        for column, node in enumerate(self.columns):
            np.add(computed[node], 0.0, out=values[:, :, column])
