"""The network's nodes as the general kernel sees them: inputs, and programs that compute the rest from those."""

from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import chain

from epidsl.methods.exact.general.kernel.records import DRAW, RAMPS, STEPS, SUM
from epidsl.model import network as net
from epidsl.model.expressions import Expr

_MOST_REPEATS, _LONG_SUM = 8, 16


class Programs:
    """`headcounts` has the compartments of each sum that adds nothing else. Those that are `used` are inputs."""

    def __init__(self, network: net.Network) -> None:
        self.rows: list[list[int]] = []
        self.results: list[int] = []
        self.used: set[int] = set()
        self.headcounts: dict[int, list[int]] = {}
        self._network = network
        counted = {state: [state] for state in network.compartments}
        for place, node in enumerate(network.nodes):
            if isinstance(node, net.Sum) and all(operand in counted for operand in node.operands):
                # Lets that each add the last to itself would double the list again and again.
                if sum(len(counted[it]) for it in node.operands) > len(node.operands) + _MOST_REPEATS * network.time:
                    continue
                counted[place] = self.headcounts[place] = [state for it in node.operands for state in counted[it]]
        self._inputs: list[tuple[list[int], list[set[int]]]] = []
        self._long_sums: dict[int, tuple[list[int], set[int]] | None] = {}
        random: set[int] = set()
        for place, node in enumerate(network.nodes):
            if isinstance(node, net.Draw) or not random.isdisjoint(node.operands):
                random.add(place)
            elif isinstance(node, net.Sum) and len(node.operands) > _LONG_SUM:
                self._long_sums[place] = None

    def is_input(self, place: int) -> bool:
        return place in self.headcounts or isinstance(self._network.nodes[place], net.State | net.Time | net.Firings)

    def add(self, roots: Sequence[int], drawn: set[int] | None = None) -> int:
        """A program for the roots, with the last as its result.

        Programs that share `drawn` run one after another, and a law that several of them use is drawn in the first.
        """
        nodes, done = self._network.nodes, drawn or set()
        needed = self._network.needs(roots, stop=lambda place: self._is_shared(place) or self._ends(place, done))
        self.used.update(needed)
        own = [place for place in needed if nodes[place].operands and not self._ends(place, done)]
        if drawn is not None:
            drawn.update(place for place in own if isinstance(nodes[place], net.Draw))
        shared = [self._shared(place) for place in own if self._is_shared(place)]
        self.rows.append(sorted(set(own).union(*(steps for steps, _ in shared))))
        self._inputs.append((own, [inputs for _, inputs in shared]))
        self.results.append(roots[-1])
        return len(self.rows) - 1

    def inputs(self, program: int) -> list[int]:
        """The inputs that it reads. The time counts only where it matters between the knots of curves too."""
        own, shared = self._inputs[program]
        read = self._read_by(place for place in own if not self._is_shared(place))
        return sorted(read.union(filter(self.is_input, [self.results[program]]), *shared))

    def _ends(self, place: int, done: Container[int]) -> bool:
        return self.is_input(place) or place in done

    def _is_shared(self, place: int) -> bool:
        return place in self._long_sums

    def _shared(self, root: int) -> tuple[list[int], set[int]]:
        """The steps and the inputs of a long sum, such as a force of infection, which many programs may have."""
        if (found := self._long_sums[root]) is None:
            needed = self._network.needs([root], stop=self.is_input)
            self.used.update(needed)
            steps = [place for place in needed if self._network.nodes[place].operands and not self.is_input(place)]
            found = self._long_sums[root] = steps, self._read_by(steps)
        return found

    def _read_by(self, steps: Iterable[int]) -> set[int]:
        smooth = (node for place in steps if not _is_step_function(node := self._network.nodes[place]))
        return {operand for node in smooth for operand in node.operands if self.is_input(operand)}

    def node_tables(self, shapes: Sequence[Expr]) -> tuple[list[int], list[Sequence[int]], list[int]]:
        """The kind and the operands of each node, and the curves, whose numbers become further nodes at the end."""
        network, numbers = self._network, {shape: number for number, shape in enumerate(shapes)}
        size, curves = len(network.nodes), []
        kinds = [SUM] * size
        operands: list[Sequence[int]] = [()] * size
        for place in sorted(set(chain.from_iterable(self.rows))):
            node = network.nodes[place]
            kinds[place], operands[place] = _kind(node, numbers), node.operands
            if isinstance(node, net.Curve):
                operands[place] = range(size, size := size + 2 * len(node.knots))
                curves.append(place)
        return kinds, operands, curves


def _is_step_function(node: net.Node) -> bool:
    return isinstance(node, net.Curve) and not node.linear


def _kind(node: net.Node, shapes: Mapping[Expr, int]) -> int:
    match node:
        case net.Computed():
            return shapes[node.shape]
        case net.Curve():
            return RAMPS if node.linear else STEPS
        case net.Draw():
            return DRAW - node.form
    return SUM
