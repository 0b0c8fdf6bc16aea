"""Chooses the sums that the general kernel keeps up to date firing by firing, and fills in their tables.

If K rates read a sum of K terms, bounding it from its terms costs K² whenever one of them leaves its band. A running
sum s = Σ wᵢ xᵢ is an input with a band of its own, and a change of one term adds wᵢ Δxᵢ to it.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Sequence

import numpy as np

from epidsl.methods.exact.general.kernel.records import Tables
from epidsl.methods.exact.general.programs import Programs
from epidsl.model import network as net
from epidsl.runtime.block import flat

# A sum that is written out runs only if it has this many terms and readers. Below that, bounds are as fast.
_MANY = 400
# Each firing computes anew the terms that read a count which it changes, so they must be few.
_MOST_TERMS_A_COUNT = 32


def running_sums(network: net.Network, roots: Sequence[int], headcounts: Container[int]) -> set[int]:
    """The large sums below the roots whose terms change only with a few counts or vars."""
    nodes = network.nodes
    if not any(len(node.operands) >= _MANY or isinstance(node, net.WeightedSum) for node in nodes):
        return set()
    readers, chosen, suitable = Counter(roots), set(), dict[tuple[int, ...], bool]()
    for index in reversed(network.needs(roots, stop=headcounts.__contains__)):
        node = nodes[index]
        if index in headcounts:
            continue
        is_shared = isinstance(node, net.Sum) and min(len(node.operands), readers[index]) >= _MANY
        if is_shared or isinstance(node, net.WeightedSum):
            if node.operands not in suitable:
                suitable[node.operands] = _are_local(network, node.operands, headcounts)
            if suitable[node.operands]:
                chosen.add(index)
                continue
        for operand in node.operands:
            readers[operand] = min(readers[operand] + readers[index], _MANY)
    return chosen


def _are_local(network: net.Network, terms: Sequence[int], headcounts: Container[int]) -> bool:
    counts: dict[int, set[int]] = {}
    for index in network.needs(terms, stop=headcounts.__contains__):
        node = network.nodes[index]
        if (
            index in headcounts
            or isinstance(node, net.Firings)
            or (isinstance(node, net.State) and node.is_compartment)
        ):
            counts[index] = {index}
        elif isinstance(node, net.State | net.Constant | net.Computed | net.Sum) and len(node.operands) < _MANY:
            counts[index] = set().union(*(counts[operand] for operand in node.operands))
        else:
            return False
    return max(Counter(count for term in terms for count in counts[term]).values(), default=0) <= _MOST_TERMS_A_COUNT


def plan_terms(network: net.Network, programs: Programs, tables: Tables) -> set[int]:
    """Gives each term a program. Returns the inputs that the terms read."""
    rows = {network.nodes[total].operands for total in programs.running}
    terms = {term: programs.add([term]) for term in sorted(set().union(*rows))}
    followers = defaultdict(list)
    for program in terms.values():
        for node in programs.inputs(program):
            followers[node].append(program)
    tables.running_sums, tables.term_programs = sorted(programs.running), list(terms.values())
    tables.follower_start, tables.followers = flat(followers.get(node, ()) for node in range(len(network.nodes)))
    return set(followers)


def plan_columns(tables: Tables) -> None:
    """Transposes the rows of the running sums."""
    sums = tables.running_sums.astype(int)
    if not len(sums):
        return
    starts, weight_starts = tables.operand_start, tables.weight_start
    terms = np.concatenate([tables.operands[starts[total] : starts[total + 1]] for total in sums])
    weights = np.concatenate([tables.weights[weight_starts[total] : weight_starts[total + 1]] for total in sums])
    order = np.argsort(terms, kind="stable")
    tables.column_start = np.append(0, np.cumsum(np.bincount(terms.astype(int), minlength=len(tables.kind))))
    tables.column_sums = np.repeat(sums, np.diff(starts.astype(int))[sums])[order]
    tables.column_weights = weights[order]
