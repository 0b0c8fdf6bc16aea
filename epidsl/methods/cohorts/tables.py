"""What the kernels that keep cohorts add to the general kernel's tables: pools, rivals and tables of stays."""

import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import networkx as nx
import numpy as np

from epidsl.methods.cohorts.kernel.counts import poisson_tables
from epidsl.methods.cohorts.kernel.records import ASKED, ATOM, CERTAIN, DRAWN, TABLED, BulkTables
from epidsl.methods.exact.general.kernel.records import Tables
from epidsl.methods.exact.general.plan import Planner
from epidsl.methods.exact.general.programs import Programs
from epidsl.model import network as net
from epidsl.model.means import is_random
from epidsl.results.ensemble import Floats
from epidsl.runtime.block import flat

_REMEMBERED, _BINS_FOR_AGES = 1024, 512


class StayTables:
    """Fills in what `tables` says of stays. `lasting` has the atoms that hold for the whole of every run."""

    def __init__(self, network: net.Network, tables: Tables, horizon: float, bins: int | None) -> None:
        self._network, self._tables, self._bins = network, tables, bins
        self._distributions: dict[int, Any] = {}
        self._made, self._lock = lru_cache(_REMEMBERED)(self._make), threading.Lock()
        self._estimated: set[int] = set()
        grid = (tables.step_origin, tables.step_length, horizon) if tables.stepped else None
        kinds, reads_time = [CERTAIN] * network.time, [False] * network.time
        lasting = [np.zeros((0, ATOM))] * network.time
        for state, exits in network.exits().items():
            needed = network.needs(exit.value for exit in exits)
            reads_time[state] = network.time in needed or any(exit.arrow.kind != "stay" for exit in exits)
            random = any(is_random(network, exit.value) for exit in exits)
            if random or tables.age_program[state] >= 0:
                # Imported only now, as SciPy's statistics take long to load.
                from epidsl.methods.cohorts.stays import StayDistribution

                self._distributions[state] = StayDistribution(network, state, exits, reads_time[state], grid)
            if random:
                kinds[state], lasting[state] = self._kind(state)
        tables.stay_kind, tables.stay_reads_time = kinds, reads_time
        tables.atom_start = np.cumsum([0, *map(len, lasting)])
        self.lasting = np.concatenate([np.zeros((0, ATOM)), *lasting]).ravel()
        self.asks = ASKED in kinds or bool((tables.age_program >= 0).any())

    def _kind(self, state: int) -> tuple[int, Floats]:
        """Chooses how the stays are found. In discrete time `exact` draws each stay unless its table would be exact."""
        distribution, none = self._distributions[state], np.zeros((0, ATOM))
        strict = self._tables.stepped and not self._tables.fractional
        if strict and not distribution.is_enumerable:
            return DRAWN, none
        if distribution.vars or distribution.reads_time:
            return ASKED, none
        atoms = self._make(state, False, (), self._network.start)[0]
        return (DRAWN, none) if strict and state in self._estimated else (TABLED, atoms)

    @property
    def remarks(self) -> tuple[str, ...]:
        limit = self._tables.fractional
        rough = [state for state, stay in self._distributions.items() if limit and not stay.is_enumerable]
        names = sorted({self._network.state(state).family for state in rough})
        return tuple(f"the stays in {name} by quasi-random points" for name in names)

    def ask(self, state: int, aged: bool, values: Floats) -> tuple[Floats, float]:
        """The atoms for the current vars and time. For occupants with ages, also returns an impossible age, or NaN."""
        distribution = self._distributions[state]
        entry = float(values[self._network.time]) if distribution.reads_time else self._network.start
        with self._lock:
            return self._made(state, aged, tuple(values[distribution.vars].tolist()), entry)

    def _make(self, state: int, aged: bool, values: tuple[float, ...], entry: float) -> tuple[Floats, float]:
        from epidsl.methods.cohorts.stays import atom_table

        distribution = self._distributions[state]
        known = dict(zip(distribution.vars, values, strict=True))
        with np.errstate(all="ignore"):
            sample, age = distribution.of_occupants(known) if aged else (distribution.of_entrants(known, entry), np.nan)
            if not sample.exact:
                self._estimated.add(state)
            # Occupants are placed only once in a run, so a finer table costs little.
            bins = max(self._bins, _BINS_FOR_AGES) if self._bins and aged else self._bins
            return atom_table(sample, self._tables.exit_start[state], bins, bool(self._tables.fractional)), age


def plan_pools(network: net.Network, tables: BulkTables) -> None:
    pools = {state: pool for pool, state in enumerate(sorted(network.exits()))}
    tables.pooled, tables.pool = list(pools), [pools.get(state, -1) for state in range(network.time)]
    tables.poisson_sums, tables.poisson_guide = poisson_tables()
    # These kernels place the occupants who have ages themselves.
    tables.aged = 0


def plan_rivals(network: net.Network, planner: Planner, together: Iterable[Sequence[int]], tables: BulkTables) -> None:
    """`together` has the sets of arrows that fire at one moment. Rivals change what each other's branches read."""
    programs, graph = planner.programs, nx.Graph()
    # Headcounts are worked out even if the kernel keeps none, so that reading a conserved total makes no rivals.
    counting = cache(lambda: Programs(network))
    for arrows in together:
        branching = [arrow for arrow in arrows if tables.branch_program[arrow] >= 0]
        reads = {arrow: _read_by_branches(network, counting(), planner.arrows[arrow]) for arrow in branching}
        read = set().union(*reads.values())
        changes = {k: _changed(network, counting(), planner.arrows[k], read) for k in branching if reads[k]}
        contested = set().union(*changes.values())
        for arrow, changed in changes.items():
            graph.add_edges_from((arrow, (arrows[0], node)) for node in (reads[arrow] | changed) & contested)
    groups = sorted(sorted(node for node in group if isinstance(node, int)) for group in nx.connected_components(graph))
    number = {arrow: index for index, group in enumerate(groups) for arrow in group}
    tables.rival_group = [number.get(arrow, -1) for arrow in range(len(planner.arrows))]
    tables.rival_start, tables.rivals = flat(groups)
    rows = [sorted({node for k in group for node in programs.rows[tables.branch_program[k]]}) for group in groups]
    tables.rival_node_start, tables.rival_nodes = flat(rows)
    tables.rival_input_start, tables.rival_inputs = flat(
        sorted(set(network.needs(_probabilities(planner.arrows[k] for k in group), programs.is_input)) - set(row))
        for group, row in zip(groups, rows, strict=True)
    )


def _probabilities(arrows: Iterable[net.Transition]) -> list[int]:
    return [outcome.probability for arrow in arrows for outcome in arrow.outcomes if outcome.probability is not None]


def _read_by_branches(network: net.Network, programs: Programs, arrow: net.Transition) -> set[int]:
    """The compartments, headcounts and counts of firings that the arrow's branch probabilities read."""
    compartments = set(network.compartments)
    needed = filter(programs.is_input, network.needs(_probabilities([arrow]), programs.is_input))
    return {node for node in needed if node > network.time or node in compartments}


def _changed(network: net.Network, programs: Programs, arrow: net.Transition, nodes: set[int]) -> set[int]:
    changes = [Counter(arrow.change(outcome)) for outcome in arrow.outcomes]
    return {
        node
        for node in nodes
        if (isinstance(count := network.nodes[node], net.Firings) and count in arrow.counters)
        or any(sum(change[state] for state in programs.headcounts.get(node, [node])) for change in changes)
    }
