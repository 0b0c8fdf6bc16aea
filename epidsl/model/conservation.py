"""Conservation laws: the weights w with w·d = 0 for every change d, the left null space of the stoichiometry."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import networkx as nx
from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from epidsl.model import network as net
from epidsl.model.together import written_steps

Weights = Mapping[int, int]


def conserved_totals(network: net.Network) -> list[dict[int, int]]:
    """A basis of the conserved totals, each as whole weights of compartments."""
    changes = list(_changes(network))
    # Compartments that exchange individuals one for one have equal weights. Pooling them keeps the matrix small.
    passages = nx.Graph()
    passages.add_nodes_from(network.compartments)
    passages.add_edges_from(tuple(change) for change in changes if len(change) == 2 and sum(change.values()) == 0)
    # Elimination solves for the early columns. In reverse order, each total is a reactant plus its products.
    pools = sorted(map(sorted, nx.connected_components(passages)), reverse=True)
    pool_of = {state: number for number, pool in enumerate(pools) for state in pool}
    rows = set()
    for change in changes:
        pooled: Counter[int] = Counter()
        for state, delta in change.items():
            pooled[pool_of[state]] += delta
        rows.add(frozenset((pool, delta) for pool, delta in pooled.items() if delta))
    entries = {number: {pool: QQ(delta) for pool, delta in row} for number, row in enumerate(rows - {frozenset()})}
    basis = DomainMatrix(entries, (len(entries), len(pools)), QQ).rep.nullspace()[0]
    totals = [
        _whole({state: weight for pool, weight in vector.items() for state in pools[pool]}) for vector in basis.values()
    ]
    return sorted(totals, key=list)


def _whole(weights: Mapping[int, object]) -> dict[int, int]:
    fractions = {state: QQ.to_sympy(weights[state]) for state in sorted(weights)}
    scale = math.lcm(*(fraction.q for fraction in fractions.values()))
    return {state: int(fraction * scale) for state, fraction in fractions.items()}


def _changes(network: net.Network) -> Iterator[Weights]:
    for transition in network.transitions:
        for change in map(transition.change, transition.outcomes):
            yield {state: delta for state, delta in change.items() if network.state(state).is_compartment}
    for step in written_steps(network):
        if step.source != step.target:
            sides = ((step.source, -1), (step.target, 1))
            yield {state: sign for state, sign in sides if state is not None and network.state(state).is_compartment}
    shared: dict[tuple[str, int], Counter[int]] = {}
    for diffusion in network.diffusions:
        if network.state(diffusion.state).is_compartment:
            shared.setdefault((diffusion.process, diffusion.coefficient), Counter())[diffusion.state] += diffusion.sign
    yield from ({state: sign for state, sign in signs.items() if sign} for signs in shared.values())


def total_text(network: net.Network, weights: Weights) -> str:
    """The total as an expression of the language, with `sum(X)` for a whole family."""
    terms: dict[str, int] = {}
    for family in dict.fromkeys(network.state(state).family for state in weights):
        states = list(network.members[family].values())
        if len(states) > 1 and len({weights.get(state) for state in states}) == 1:
            terms[f"sum({family})"] = weights[states[0]]
        else:
            terms |= {network.state(state).name: weights[state] for state in states if state in weights}
    signed = (f"{'-' if n < 0 else '+'} {f'{abs(n)}*' * (abs(n) != 1)}{name}" for name, n in terms.items())
    return " ".join(signed).removeprefix("+ ")
