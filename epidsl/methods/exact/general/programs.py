"""The network's nodes as the general kernel sees them: inputs, and programs that compute the rest from those."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress
from typing import Any

import numpy as np

from epidsl.methods.exact.general.kernel.records import DRAW, LINE, RAMPS, STEPS, SUM, WEIGHTED
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.model.history import integrals

_MOST_REPEATS, _LONG_SUM = 8, 16
_INPUTS = net.State | net.Time | net.Firings | net.Lag


class Programs:
    """A headcount is a sum of compartments alone, such as N. It is an input, which each firing keeps up to date."""

    def __init__(self, network: net.Network) -> None:
        self.rows: list[list[int]] = []
        self.results: list[int] = []
        self.used: set[int] = set()
        self.headcounts: dict[int, list[int]] = {}
        self.weights: dict[int, np.ndarray] = {}
        self.running: set[int] = set()
        self.network = network = _with_lines(network)
        counted = {state: [state] for state in network.compartments}
        for index, node in enumerate(network.nodes):
            if isinstance(node, net.Sum) and all(operand in counted for operand in node.operands):
                # In a chain such as `let b = a + a`, `let c = b + b`, the list would double at each step.
                length = sum(len(counted[term]) for term in node.operands)
                if length > len(node.operands) + _MOST_REPEATS * network.time:
                    continue
                counted[index] = self.headcounts[index] = [state for term in node.operands for state in counted[term]]
        self._inputs: list[tuple[list[int], list[set[int]]]] = []
        self._long_sums: dict[int, tuple[list[int], set[int]] | None] = {}
        random: set[int] = set()
        for index, node in enumerate(network.nodes):
            if isinstance(node, net.Draw) or not random.isdisjoint(node.operands):
                random.add(index)
            elif isinstance(node, net.Sum | net.WeightedSum) and len(node.operands) > _LONG_SUM:
                self._long_sums[index] = None

    def is_input(self, index: int) -> bool:
        return index in self.headcounts or index in self.running or isinstance(self.network.nodes[index], _INPUTS)

    def add(self, roots: Sequence[int], drawn: set[int] | None = None) -> int:
        """A program for the roots, with the last as its result.

        Programs that share `drawn` run one after another, and a draw that several of them use is made in the first.
        """
        nodes, done = self.network.nodes, drawn or set()
        needed = self.network.needs(roots, stop=lambda index: self._is_shared(index) or self._ends(index, done))
        self.used.update(needed)
        own = [index for index in needed if nodes[index].operands and not self._ends(index, done)]
        if drawn is not None:
            drawn.update(index for index in own if isinstance(nodes[index], net.Draw))
        shared = [self._shared(index) for index in own if self._is_shared(index)]
        self.rows.append(sorted(set(own).union(*(steps for steps, _ in shared))))
        self._inputs.append((own, [inputs for _, inputs in shared]))
        self.results.append(roots[-1])
        return len(self.rows) - 1

    def inputs(self, program: int) -> list[int]:
        """The inputs that it reads. The time counts only where it matters between the knots of curves too."""
        own, shared = self._inputs[program]
        read = self._read_by(index for index in own if not self._is_shared(index))
        return sorted(read.union(filter(self.is_input, [self.results[program]]), *shared))

    def _ends(self, index: int, done: Container[int]) -> bool:
        return self.is_input(index) or index in done

    def _is_shared(self, index: int) -> bool:
        return index in self._long_sums and index not in self.running

    def _shared(self, root: int) -> tuple[list[int], set[int]]:
        """The steps and the inputs of a long sum, such as a force of infection, which many programs may have."""
        if (found := self._long_sums[root]) is None:
            needed = self.network.needs([root], stop=self.is_input)
            self.used.update(needed)
            steps = [index for index in needed if self.network.nodes[index].operands and not self.is_input(index)]
            found = self._long_sums[root] = steps, self._read_by(steps)
        return found

    def _read_by(self, steps: Iterable[int]) -> set[int]:
        smooth = (node for index in steps if not _is_step_function(node := self.network.nodes[index]))
        return {operand for node in smooth for operand in node.operands if self.is_input(operand)}

    def node_tables(self, shapes: Sequence[Expr]) -> tuple[list[int], list[Sequence[int]], list[int]]:
        """The kind and the operands of each node, and the curves. Curves' and integrals' numbers are further nodes."""
        network, numbers = self.network, {shape: number for number, shape in enumerate(shapes)}
        size, curves = len(network.nodes), []
        kinds = [SUM] * size
        operands: list[Sequence[int]] = [()] * size
        for index in sorted(self.running.union(chain.from_iterable(self.rows))):
            node = network.nodes[index]
            kinds[index], operands[index] = _kind(node, numbers), node.operands
            if isinstance(node, net.Curve):
                operands[index] = range(size, size := size + 2 * len(node.knots))
                curves.append(index)
            elif isinstance(node, net.WeightedSum) or index in self.running:
                weights = node.weights if isinstance(node, net.WeightedSum) else np.ones(len(node.operands))
                kinds[index], self.weights[index] = WEIGHTED, weights[weights != 0]
                operands[index] = node.operands if weights.all() else list(compress(node.operands, weights.tolist()))
        for index in integrals(network):
            kinds[index], operands[index] = LINE, range(size, size := size + 3)
        return kinds, operands, curves


def _with_lines(network: net.Network) -> net.Network:
    """To whatever reads it, an integral is a function of the time alone, whose numbers the kernel keeps up to date."""
    if not (lines := set(integrals(network))):
        return network
    nodes: Any = enumerate(network.nodes)
    return replace(network, nodes=tuple(replace(x, operands=(network.time,)) if k in lines else x for k, x in nodes))


def _is_step_function(node: net.Node) -> bool:
    return isinstance(node, net.Curve) and not node.linear


def _kind(node: net.Node, shapes: Mapping[Expr, int]) -> int:
    match node:
        case net.Computed():
            return shapes[node.shape]
        case net.Curve():
            return RAMPS if node.linear else STEPS
        case net.Integral():
            return LINE
        case net.Draw():
            return DRAW - node.form
    assert isinstance(node, net.Sum | net.WeightedSum)
    return SUM
