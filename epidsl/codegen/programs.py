"""The network's nodes as the general kernel sees them: inputs, and programs that compute the rest from those."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, chain

from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.runtime.general.records import DRAW, RAMPS, STEPS, SUM

_MOST_REPEATS = 8


def flat(rows: Iterable[Iterable]) -> tuple[list[int], list]:
    """Where each row starts, and all the rows end to end."""
    lists = [list(row) for row in rows]
    return [0, *accumulate(map(len, lists))], list(chain.from_iterable(lists))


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

    def is_input(self, place: int) -> bool:
        return place in self.headcounts or isinstance(self._network.nodes[place], net.State | net.Time | net.Firings)

    def add(self, roots: Sequence[int], drawn: set[int] | None = None) -> int:
        """A program for the roots, with the last as its result.

        Programs that share `drawn` run one after another, and a law that several of them use is drawn in the first.
        """
        nodes, done = self._network.nodes, drawn or set()
        needed = self._network.needs(roots, stop=lambda place: self.is_input(place) or place in done)
        self.used.update(needed)
        steps = [place for place in needed if nodes[place].operands and not self.is_input(place) and place not in done]
        if drawn is not None:
            drawn.update(place for place in steps if isinstance(nodes[place], net.Draw))
        self.rows.append(steps)
        self.results.append(roots[-1])
        return len(self.rows) - 1

    def inputs(self, program: int) -> list[int]:
        """The inputs that it reads. The time counts only where it matters between the knots of curves too."""
        nodes = self._network.nodes
        smooth = [place for place in self.rows[program] if not _is_step_function(nodes[place])]
        read = {self.results[program], *(operand for place in smooth for operand in nodes[place].operands)}
        return sorted(filter(self.is_input, read))

    def node_tables(self, shapes: Sequence[Expr]) -> tuple[list[float], list[int], list[Sequence[int]]]:
        """The initial value, the kind and the operands of each node. The numbers of curves become nodes at the end."""
        network, numbers = self._network, {shape: number for number, shape in enumerate(shapes)}
        values = [network.constant(place) or 0.0 for place in range(len(network.nodes))]
        values[: network.time] = [network.constant(initial.value) or 0.0 for initial in network.initials]
        kinds = [SUM] * len(values)
        operands: list[Sequence[int]] = [()] * len(values)
        for place in sorted(set(chain.from_iterable(self.rows))):
            node = network.nodes[place]
            kinds[place], operands[place] = _kind(node, numbers), node.operands
            if isinstance(node, net.Curve):
                operands[place] = range(len(values), len(values) + 2 * len(node.knots))
                values += [*node.knots, *node.heights]
        return values, kinds, operands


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
