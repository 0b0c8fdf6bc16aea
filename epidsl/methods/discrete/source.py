"""A model's shapes and constants in the arithmetic of `methods.discrete.kernel.compensated`."""

import math
from collections.abc import Iterable

import numpy as np

from epidsl.ir.backends import source as printer
from epidsl.ir.backends.source import Lines
from epidsl.ir.forms import scalars
from epidsl.ir.operations import Backend, Operation
from epidsl.methods.discrete.kernel import compensated
from epidsl.methods.discrete.kernel.compensated import Pair
from epidsl.methods.exact.general.source import bound_function, case, formulas
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Constants, Member
from epidsl.model.evaluate import apply
from epidsl.model.expressions import Expr
from epidsl.model.parameters import ConstantFolder, Key
from epidsl.model.shapes import Shapes
from epidsl.model.spec import Formula

_HEAD = [
    "from epidsl.ir.forms import intervals, scalars",
    "from epidsl.methods.discrete.kernel import compensated",
    "from epidsl.runtime.jit import callback",
    "from epidsl.runtime.function_pointers import BOUND_SIGNATURE, VALUE_SIGNATURE",
    "",
    "# Phases, sums, curves, laws, windows and cohorts are tables that epidsl.methods.discrete.kernel reads.",
    "# What is left of each expression is a shape; `a` has the nodes that it is computed from.",
    "# Each value goes with what rounding took from it, so that 1 - (1 - p)^n keeps its digits.",
]


class _PairLines(Lines):
    def apply(self, operation: Operation, *pairs: str) -> str:
        if operation.name in compensated.OPERATIONS:
            return super().apply(operation, *pairs)
        return self.assign(f"scalars.{operation.name}({', '.join(f'{pair}[0]' for pair in pairs)}), 0.0")


class _Pairs(Backend[Pair]):
    def apply(self, operation: Operation, *pairs: Pair) -> Pair:
        if operation.name in compensated.OPERATIONS:
            return getattr(compensated, operation.name)(*pairs)
        return getattr(scalars, operation.name)(*(pair[0] for pair in pairs)), 0.0


class _PairConstants(ConstantFolder[Pair]):
    def __init__(self, constants: Constants) -> None:
        super().__init__(constants, _Pairs())
        self._members: dict[Key, Pair] = {}

    def number(self, value: float) -> Pair:
        return value, 0.0

    def is_opaque(self, part: Expr) -> bool:
        return isinstance(part, ex.Total)

    def member(self, name: str, member: Member) -> Pair:
        if (name, member) not in self._members:
            _, value, binding = self.sources(name)[member]
            self._members[name, member] = self.fold(value.expr, binding) if isinstance(value, Formula) else (value, 0.0)
        return self._members[name, member]


def shapes_source(network: net.Network, used: Iterable[int], rival_nodes: Iterable[int]) -> tuple[str, list[Expr]]:
    """Generates the value function, and bounds for rival arrows. Shapes that come from means are numbered last."""
    bounded, others = formulas(network.spec)
    shapes = Shapes(network.spec).within(bounded + others)
    for index in sorted(used):
        if isinstance(node := network.nodes[index], net.Computed):
            shapes.setdefault(node.shape, [])
    body = []
    for number, (shape, spans) in enumerate(shapes.items()):
        code, slots = _PairLines("compensated"), len(shape.free_symbols)
        result = apply(shape, code, [f"(values[a[{k}]], values[a[{k}] + a[{slots}]])" for k in range(slots)])
        body += case(number, spans, [*code.lines, f"values[node], values[node + a[{slots}]] = {result}"])
    function = printer.function("callback(VALUE_SIGNATURE)", "value(shape, node, a, values)", body)
    if wanted := {node.shape for index in rival_nodes if isinstance(node := network.nodes[index], net.Computed)}:
        numbers = {shape: number for number, shape in enumerate(shapes)}
        function += bound_function({shape: spans for shape, spans in shapes.items() if shape in wanted}, numbers)
    return printer.module([*_HEAD, *function]), list(shapes)


def refined_constants(network: net.Network, used: Iterable[int]) -> dict[int, Pair]:
    """Recomputes the constants from their expressions in compensated arithmetic."""
    constants, nodes = _PairConstants(network.constants), {index: network.nodes[index] for index in used}
    origins = {index: node.origin for index, node in nodes.items() if isinstance(node, net.Constant) and node.origin}
    with np.errstate(all="ignore"):
        pairs = {index: constants.fold(*origin) for index, origin in origins.items()}
    return {index: found for index, found in pairs.items() if math.isfinite(sum(found))}
