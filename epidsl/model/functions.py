"""A model's own functions. Each call is replaced by the function's body in the syntax tree, so no later stage sees one.

An argument is shared by all its uses in the body, and so a distribution in it is drawn once.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import networkx as nx

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing
from epidsl.diagnostics.records import Span
from epidsl.model.names import Names
from epidsl.syntax import commas, tree

MOST_PARTS, MOST_PARTS_IN_ALL, DEEPEST = 10_000, 200_000, 100


@dataclass(frozen=True)
class _Expanded:
    """`size` and `depth` are those of the node with every shared part written out."""

    node: tree.Expression
    size: int
    depth: int


def declare(names: Names, item: tree.Item) -> None:
    names.claim(item.target.name)
    seen = set()
    for name in item.parameters or ():
        if name.text in seen:
            raise Fault("E0201", name.span, f"this function has two arguments called '{name.text}'", "rename one")
        seen.add(name.text)
    names.functions[item.target.name.text] = item


def drop_recursive(names: Names, found: Collector) -> None:
    graph = nx.DiGraph()
    for name, item in names.functions.items():
        calls = (part for part in walk(item.body) if isinstance(part, tree.Call) and part.name.text in names.functions)
        graph.add_edges_from((name, call.name.text, {"span": call.name.span}) for call in calls)
    while not nx.is_directed_acyclic_graph(graph):
        steps = nx.find_cycle(graph)
        ring = [name for name, _ in steps]
        message = f"the function '{ring[0]}' calls itself: {' -> '.join([*ring, ring[0]])}"
        found.report("E0216", graph.edges[steps[0]]["span"], message, "write it without recursion, perhaps with a sum")
        graph.remove_nodes_from(ring)
        for name in ring:
            del names.functions[name]
            names.failed_functions.add(name)


def walk(node: tree.Expression) -> Iterator[tree.Expression]:
    pending = [node]
    while pending:
        yield (part := pending.pop())
        pending += _children(part)


def _children(node: tree.Expression) -> list[tree.Expression]:
    found: list[tree.Expression] = []
    _mapped(node, lambda child: found.append(child) or child)  # type: ignore[func-returns-value]
    return found


def _mapped(node: tree.Expression, change: Callable[[tree.Expression], tree.Expression]) -> tree.Expression:
    """A copy of the node, with `change` applied to each of its children."""
    match node:
        case tree.Reference(subscripts=tuple(subscripts)):
            return replace(node, subscripts=tuple(map(change, subscripts)))
        case tree.Vector() | tree.Chain():
            return replace(node, items=tuple(map(change, node.items)))
        case tree.Operation():
            return replace(node, operands=tuple(map(change, node.operands)))
        case tree.Comprehension():
            return replace(node, body=change(node.body), where=node.where and change(node.where))
        case tree.Call():
            named = tuple((key, change(value)) for key, value in node.named)
            pairs = tuple((change(time), change(value)) for time, value in node.pairs)
            return replace(node, positional=tuple(map(change, node.positional)), named=named, pairs=pairs)
    return node


class Expander:
    """`called` has the functions that have been called so far."""

    def __init__(self, names: Names) -> None:
        self.called: set[str] = set()
        self._names = names
        self._parts = self._steps = 0
        self._outermost: Span | None = None

    def expanded(self, node: tree.Expression) -> tree.Expression:
        if not (self._names.functions or self._names.failed_functions):
            return node
        self._outermost = None
        return self._expand(node, {}, frozenset(), 0).node

    def _expand(
        self, node: tree.Expression, arguments: Mapping[str, _Expanded], summed: frozenset[str], level: int
    ) -> _Expanded:
        """`summed` has the indices that the sums around the node bind, within the present body."""
        if self._outermost:
            self._steps += 1
            self._check(self._outermost, self._steps, level)
        if isinstance(node, tree.Comprehension):
            summed |= {index.text for index in node.indices}
        argument = arguments.get(node.name.text) if isinstance(node, tree.Reference) else None
        if isinstance(node, tree.Reference) and argument and node.name.text not in summed:
            if node.subscripts is None:
                self._check_capture(argument.node, summed)
                return argument
            node = self._subscripted(node, argument.node)
        # `a < b < c` has one node for both uses of `b`.
        parts: dict[int, _Expanded] = {}
        links = node.operands if isinstance(node, tree.Operation) and node.name == "both" else ()
        shared = [link.operands[-1] for link in links if isinstance(link, tree.Operation) and link.span == node.span]
        if shared:
            arguments = {
                **arguments,
                **{_key(part): self._expand(part, arguments, summed, level + 2) for part in shared},
            }
        own = []

        def change(child: tree.Expression) -> tree.Expression:
            own.append(part := arguments.get(_key(child)) or self._expand(child, arguments, summed, level + 1))
            parts[id(part.node)] = part
            return part.node

        node = _mapped(node, change)
        if isinstance(node, tree.Call) and node.name.text in self._names.failed_functions:
            raise Abandoned
        if isinstance(node, tree.Call) and node.name.text in self._names.functions:
            return self._call(node, parts, level)
        return _Expanded(node, 1 + sum(part.size for part in own), 1 + max((part.depth for part in own), default=0))

    def _call(self, node: tree.Call, parts: Mapping[int, _Expanded], level: int) -> _Expanded:
        name = node.name.text
        self.called.add(name)
        function = self._names.functions[name]
        wanted = [parameter.text for parameter in function.parameters or ()]
        given = dict(zip(wanted, node.positional, strict=False)) | {key.text: value for key, value in node.named}
        count = len(node.positional) + len(node.named) + len(node.pairs)
        if count != len(wanted) or given.keys() != set(wanted):
            takes = f"takes {len(wanted)} argument{'s' * (len(wanted) != 1)}"
            message = f"'{name}' {takes}" + (f", not {count}" if count != len(wanted) else f": {listing(wanted)}")
            raise Fault(
                "E0208", node.span, message, commas.with_advice(node.span, f"write {name}({', '.join(wanted)})")
            )
        is_outermost = self._outermost is None
        if self._outermost is None:
            self._outermost, self._steps = node.span, 0
        body = self._expand(
            function.body, {key: parts[id(part)] for key, part in given.items()}, frozenset(), level + 1
        )
        self._check(self._outermost, body.size, level + body.depth if is_outermost else 0)
        if is_outermost:
            self._outermost, self._parts = None, self._parts + body.size
        return body

    def _check(self, call: Span, size: int, depth: int) -> None:
        if size <= MOST_PARTS and depth <= DEEPEST and self._parts <= MOST_PARTS_IN_ALL:
            return
        excess = f"has more than {MOST_PARTS:,} parts" if size > MOST_PARTS else f"is more than {DEEPEST} levels deep"
        if self._parts > MOST_PARTS_IN_ALL:
            excess = f"takes the model past {MOST_PARTS_IN_ALL:,} parts"
        self._parts += self._steps
        fix = "give inner results names of their own with 'let', which are worked out once"
        raise Fault("E0217", call, f"with its functions written out, this call {excess}", fix)

    def _subscripted(self, use: tree.Reference, argument: tree.Expression) -> tree.Reference:
        if not isinstance(argument, tree.Reference) or argument.subscripts is not None:
            message = f"the function gives this argument subscripts, in '{use.span.text}'"
            raise Fault("E0208", argument.span, message, "pass the bare name of a family")
        return replace(use, name=argument.name)

    def _check_capture(self, argument: tree.Expression, summed: frozenset[str]) -> None:
        """An argument has one value, which a sum in the body must not vary."""
        if not summed:
            return
        if captured := sorted(summed & self._free_indices(argument)):
            message = f"this argument has the index '{captured[0]}', which the function also adds over"
            fix = (
                f"let the function add over a second index with the same values; or pass a family, as x[{captured[0]}]"
            )
            raise Fault("E0205", argument.span, message, fix)
        if any(isinstance(part, tree.Call) and part.name.text[0].isupper() for part in walk(argument)):
            message = "this law could be drawn once for the function's whole sum, or once for each term"
            raise Fault("E0205", argument.span, message, "to draw it once, name it with 'random'")

    def _free_indices(self, node: tree.Expression) -> set[str]:
        if isinstance(node, tree.Call) and node.name.text == "sum":
            return set()
        if isinstance(node, tree.Reference) and node.subscripts is None:
            if node.name.text in self._names.indices:
                return {node.name.text}
            with suppress(Abandoned):
                node = self._names.family(node)
                if node.subscripts is None:
                    return set(self._names.families[node.name.text].indices)
        bound = {index.text for index in node.indices} if isinstance(node, tree.Comprehension) else set()
        return set[str]().union(*map(self._free_indices, _children(node))) - bound


def _key(node: tree.Expression) -> str:
    """A name for the node that no argument can have."""
    return str(id(node))
