"""Conservation laws: the weights w with w·d = 0 for every change d, the left null space of the stoichiometry."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from epidsl.model import network as net
from epidsl.model.together import written_steps

Weights = Mapping[int, int]


def conserved_totals(network: net.Network) -> list[dict[int, int]]:
    """A basis of the conserved totals, each as whole weights of compartments."""
    # Compartments that exchange individuals one for one have equal weights. Pooling them keeps the matrix small.
    parents, changes = list(range(network.time)), []

    def root(state: int) -> int:
        while parents[state] != state:
            parents[state] = state = parents[parents[state]]
        return state

    for change in _changes(network):
        if len(change) == 2 and sum(change.values()) == 0:
            first, second = change
            parents[root(second)] = root(first)
        else:
            changes.append(change)
    groups: dict[int, list[int]] = {}
    for state in network.compartments:
        groups.setdefault(root(state), []).append(state)
    # Elimination solves for the early columns. In reverse order, each total is a reactant plus its products.
    pools = sorted(groups.values(), reverse=True)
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
        dict(sorted((state, weight) for pool, weight in _whole(vector).items() for state in pools[pool]))
        for vector in basis.values()
    ]
    return sorted(totals, key=list)


def _whole(weights: Mapping[int, object]) -> dict[int, int]:
    fractions = {pool: QQ.to_sympy(weight) for pool, weight in weights.items()}
    scale = math.lcm(*(fraction.q for fraction in fractions.values()))
    return {pool: int(fraction * scale) for pool, fraction in fractions.items()}


def _changes(network: net.Network) -> Iterator[Weights]:
    for transition in network.transitions:
        # Only an equation can change a var.
        if not transition.arrow.is_equation or network.state(*transition.outcomes[0].products).is_compartment:
            yield from map(transition.change, transition.outcomes)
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
    families: dict[str, list[int]] = {}
    for state in weights:
        families.setdefault(network.state(state).family, []).append(state)
    for family, states in families.items():
        if 1 < len(states) == len(network.members[family]) and len({weights[state] for state in states}) == 1:
            terms[f"sum({family})"] = weights[states[0]]
        else:
            terms |= {network.state(state).name: weights[state] for state in states}
    signed = (f"{'-' if n < 0 else '+'} {f'{abs(n)}*' * (abs(n) != 1)}{name}" for name, n in terms.items())
    return " ".join(signed).removeprefix("+ ")
