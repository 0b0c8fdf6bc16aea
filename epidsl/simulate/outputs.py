"""From what a kernel records to the columns of a result."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from functools import lru_cache
from typing import TYPE_CHECKING, Literal

import numpy as np

from epidsl.model import network as net
from epidsl.model.evaluate import on_states
from epidsl.model.template import Template, origin_of
from epidsl.results.columns import Variable, select
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import Counts
from epidsl.simulate.windows import Windows, inputs_of, recorded_for, whole_state
from epidsl.syntax.spelling import member_name

if TYPE_CHECKING:
    from epidsl.analysis.r0.effective import EffectiveReproduction

_KINDS: dict[str, Literal["compartment", "var", "observable"]] = {
    "compartment": "compartment",
    "var": "var",
    "observe": "observable",
    "data": "observable",
}


class Outputs:
    """`recorded` has the states, counts and `past` sums from which the chosen columns are computed.

    `drawn` has the distributions of the `data` lines among them. `fill` takes their draws after what is recorded.
    A run records at the times of `windows.grid`: the output times, and those to which `incidence` and `lag` look back.
    """

    def __init__(
        self,
        network: net.Network,
        times: Floats,
        names: Sequence[str] | None,
        spans: tuple[Floats, Floats] | None = None,
        covariates: Mapping[str, Floats] | None = None,
    ) -> None:
        """`spans` has the times at which each row opens and closes, and `covariates` the values of `column(…)`."""
        self.arguments = times, names, spans, covariates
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
        self.times, (opens, closes) = times, spans or (np.r_[times[0], times[:-1]], times)
        self.variables = tuple(variables) if names is None else select(variables, names)
        self.columns = [network.members[kept.name][member] for kept in self.variables for member in kept.members]
        # Some methods step to the recorded times, so these must not depend on which columns are chosen.
        shown = (node for variable in variables for node in network.members[variable.name].values())
        nodes = inputs_of(network, shown) if network.history else range(len(network.nodes))
        self.windows = Windows(network, nodes, times, opens, closes, covariates)
        self.recorded = recorded_for(network, self.columns)
        needed = network.needs(self.columns, stop=set(self.recorded).__contains__)
        self.drawn = [node for node in needed if isinstance(network.nodes[node], net.Draw)]
        self._network = network
        positions = self._places = {node: k for k, node in enumerate([*self.recorded, *self.drawn])}
        self._sources = np.array([positions.get(node, 0) for node in self.columns], np.intp)
        self._derived = {column: node for column, node in enumerate(self.columns) if node not in positions}
        self._read = inputs_of(network, self._derived.values())
        self.has_reproduction = any(isinstance(network.nodes[node], net.Reproduction) for node in needed)
        if self.has_reproduction:
            _reproduction(network, self.windows)

    def known(self, recorded: Floats, nodes: Iterable[int]) -> dict[int, Floats]:
        """The time and those nodes at the output times, from what is recorded as (runs, grid, nodes)."""
        network = self._network

        def read(node: int, rows: Counts) -> Floats:
            if not isinstance(network.nodes[node], net.Reproduction):
                return recorded[:, rows, self._places[node]]
            state = {part: read(part, rows) for part in whole_state(network)}
            return _reproduction(network, self.windows).at(self.windows.grid[rows], state)

        return self.windows.known(nodes, read)

    def fill(self, recorded: Floats, values: Floats, constants: Mapping[int, Floats] | None = None) -> None:
        """Both are (runs, times, …); `recorded` has the times of the grid, and may have one more for the run's end.

        `constants` has those that differ from run to run, each as (runs, 1).
        """
        if len(self._derived) < len(self.columns):
            rows = slice(len(self.times)) if len(self.windows.grid) == len(self.times) else self.windows.rows
            np.take(recorded[:, rows], self._sources, axis=2, out=values, mode="clip")
        if self._derived:
            known = self.known(recorded, self._read) | dict(constants or {})
            computed = on_states(self._network, self._derived.values(), known)
            for column, node in self._derived.items():
                values[:, :, column] = computed[node]
        values += 0.0  # No negative zeros.


def outputs_of(network: net.Network, times: Floats, names: Sequence[str] | None) -> Outputs:
    """Repeated runs of a model share the choice of what to record, whatever the values of its parameters."""
    if names is not None and not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        return Outputs(network, times, names)
    template, _ = origin_of(network)
    outputs = _shared(
        template.network if template else network, times.tobytes(), None if names is None else tuple(names)
    )
    if template:
        outputs = copy(outputs)
        outputs._network = network
    return outputs


@lru_cache(maxsize=4)
def _shared(network: net.Network, times: bytes, names: tuple[str, ...] | None) -> Outputs:
    return Outputs(network, np.frombuffer(times), names)


class FinishedOutputs(Outputs):
    """The outputs of workers that give the columns themselves, because each run has a network of its own."""

    def fill(self, recorded: Floats, values: Floats, constants: Mapping[int, Floats] | None = None) -> None:
        values[:] = recorded


@lru_cache(maxsize=4)
def _reproduction(network: net.Network, windows: Windows) -> "EffectiveReproduction":
    """It is kept apart from the outputs, which must be fit to send to a cluster.

    The networks of a template share the algebra, as long as the same constants are 0, 1 or negative.
    """
    template, point = origin_of(network)
    if template and not template.moments and _kinds(template, network) == _kinds(template, template.network):
        free = template.parameters.free
        if all(network.spec.families[name].kind == "param" for name, _ in free):
            changes = {member_name(*key): point[position] for key, position in free.items()}
            return _analysed(template.network, windows.grid.tobytes()).rebound(network, changes)
    return _analysed(network, windows.grid.tobytes())


def _kinds(template: Template, network: net.Network) -> bytes:
    values = np.array([network.constant(node) for node in template.nodes], float)
    return (np.sign(values) + (values == 1) + 0.0).tobytes()


@lru_cache(maxsize=4)
def _analysed(network: net.Network, times: bytes) -> "EffectiveReproduction":
    # Imported only now, as the analysis takes longer to import than most models to run.
    from epidsl.analysis.r0.effective import EffectiveReproduction

    return EffectiveReproduction(network, np.frombuffer(times))
