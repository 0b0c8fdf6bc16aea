"""What the kernels that keep cohorts add to the general kernel's tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache

import networkx as nx

from epidsl.methods.cohorts.kernel.counts import poisson_tables
from epidsl.methods.cohorts.kernel.records import BulkTables
from epidsl.methods.exact.general.plan import Planner
from epidsl.methods.exact.general.programs import Programs
from epidsl.model import network as net
from epidsl.runtime.block import flat


def plan_pools(network: net.Network, tables: BulkTables) -> None:
    pools = {state: pool for pool, state in enumerate(sorted(network.exits()))}
    tables.pooled, tables.pool = list(pools), [pools.get(state, -1) for state in range(network.time)]
    tables.poisson_sums, tables.poisson_guide = poisson_tables()
    # These kernels place the occupants who have ages themselves.
    tables.aged = 0


def plan_rivals(network: net.Network, planner: Planner, together: Iterable[Sequence[int]], tables: BulkTables) -> None:
    """`together` has the sets of arrows that fire at one moment. Rivals change what each other's branches read."""
    programs, graph = planner.programs, nx.Graph()
    # A total that the arrows leave as it is makes no rivals, even where the kernel keeps no headcounts.
    counting = cache(lambda: Programs(network))
    for arrows in together:
        branching = [arrow for arrow in arrows if tables.branch_program[arrow] >= 0]
        reads = {arrow: _read_by_branches(network, counting(), planner.arrows[arrow]) for arrow in branching}
        read = set().union(*reads.values())
        changes = {it: _changed(network, counting(), planner.arrows[it], read) for it in branching if reads[it]}
        contested = set().union(*changes.values())
        for arrow, changed in changes.items():
            graph.add_edges_from((arrow, (arrows[0], node)) for node in (reads[arrow] | changed) & contested)
    groups = sorted(sorted(it for it in group if isinstance(it, int)) for group in nx.connected_components(graph))
    number = {arrow: place for place, group in enumerate(groups) for arrow in group}
    tables.rival_group = [number.get(arrow, -1) for arrow in range(len(planner.arrows))]
    tables.rival_start, tables.rivals = flat(groups)
    rows = [sorted({node for it in group for node in programs.rows[tables.branch_program[it]]}) for group in groups]
    tables.rival_node_start, tables.rival_nodes = flat(rows)
    tables.rival_input_start, tables.rival_inputs = flat(
        sorted(set(network.needs(_probabilities(planner.arrows[it] for it in group), programs.is_input)) - set(row))
        for group, row in zip(groups, rows, strict=True)
    )


def _probabilities(arrows: Iterable[net.Transition]) -> list[int]:
    return [it.probability for arrow in arrows for it in arrow.outcomes if it.probability is not None]


def _read_by_branches(network: net.Network, programs: Programs, arrow: net.Transition) -> set[int]:
    """The compartments, headcounts and counts of firings."""
    needed = filter(programs.is_input, network.needs(_probabilities([arrow]), programs.is_input))
    return {it for it in needed if it > network.time or (it < network.time and network.state(it).is_compartment)}


def _changed(network: net.Network, programs: Programs, arrow: net.Transition, nodes: set[int]) -> set[int]:
    changes = [Counter(arrow.change(outcome)) for outcome in arrow.outcomes]
    return {
        node
        for node in nodes
        if (isinstance(count := network.nodes[node], net.Firings) and count in arrow.counters)
        or any(sum(change[state] for state in programs.headcounts.get(node, [node])) for change in changes)
    }
