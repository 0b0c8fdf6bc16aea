"""A model's shapes and constants in the arithmetic of `runtime.discrete.near_one`."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from epidsl.codegen import printer
from epidsl.codegen.general_source import bound_function, case, formulas
from epidsl.codegen.printer import Lines
from epidsl.diagnostics.collector import Abandoned
from epidsl.maths import scalars
from epidsl.model import expressions as ex
from epidsl.model import network as net
from epidsl.model.constants import Binding
from epidsl.model.expressions import Expr
from epidsl.model.shapes import Shapes
from epidsl.model.spec import Formula
from epidsl.runtime.discrete import near_one
from epidsl.runtime.discrete.near_one import Pair

_HEAD = [
    "from epidsl.maths import intervals, scalars",
    "from epidsl.runtime.discrete import near_one",
    "from epidsl.runtime.jit import callback",
    "from epidsl.runtime.linkage import BOUND_SIGNATURE, VALUE_SIGNATURE",
    "",
    "# Phases, sums, curves, laws, windows and cohorts are tables that epidsl.runtime.discrete reads.",
    "# What is left of each expression is a shape; `a` has the nodes that it is computed from.",
    "# Each value goes with what rounding took from it, so that 1 - (1 - p)^n keeps its digits.",
]


class _PairLines(Lines):
    def __getattr__(self, operation: str) -> Callable[..., str]:
        if operation in near_one.OPERATIONS:
            return super().__getattr__(operation)
        return lambda *pairs: self.assign(f"scalars.{operation}({', '.join(f'{it}[0]' for it in pairs)}), 0.0")


class _PairMaths:
    def __getattr__(self, operation: str) -> Callable[..., Pair]:
        if operation in near_one.OPERATIONS:
            return getattr(near_one, operation)
        return lambda *pairs: (getattr(scalars, operation)(*(it[0] for it in pairs)), 0.0)


def shapes_source(network: net.Network, used: Iterable[int], rival_nodes: Iterable[int]) -> tuple[str, list[Expr]]:
    """The shapes of the text come first; any others are those of the means of laws. Only rivals need bounds."""
    bounded, others = formulas(network.spec)
    shapes = Shapes(network.spec).within(bounded + others)
    for place in sorted(used):
        if isinstance(node := network.nodes[place], net.Computed):
            shapes.setdefault(node.shape, [])
    body = []
    for number, (shape, spans) in enumerate(shapes.items()):
        code, slots = _PairLines("near_one"), len(shape.free_symbols)
        result = code.shape(shape, [f"(values[a[{k}]], values[a[{k}] + a[{slots}]])" for k in range(slots)])
        body += case(number, spans, [*code.lines, f"values[node], values[node + a[{slots}]] = {result}"])
    function = printer.function("callback(VALUE_SIGNATURE)", "value(shape, node, a, values)", body)
    if wanted := {node.shape for place in rival_nodes if isinstance(node := network.nodes[place], net.Computed)}:
        numbers = {shape: number for number, shape in enumerate(shapes)}
        function += bound_function({shape: spans for shape, spans in shapes.items() if shape in wanted}, numbers)
    return printer.module([*_HEAD, *function]), list(shapes)


def refined_constants(network: net.Network, used: Iterable[int]) -> dict[int, Pair]:
    """Works the constants out again from what was written, through the params that they name."""
    constants, spec = network.constants, network.spec
    sources = cache(constants.sources)
    assert spec.timeline is not None
    span = spec.timeline.span

    @cache
    def param(name: str, member: tuple) -> Pair:
        _, value, binding = sources(name)[member]
        return pair(value.expr, binding) if isinstance(value, Formula) else (value, 0.0)

    def pair(expr: Expr, binding: Binding) -> Pair:
        def leaf(part: Expr) -> Pair:
            formula = Formula(part, span)
            try:
                if isinstance(part, ex.Reference) and part.name in constants.assignments:
                    return param(part.name, constants.member(part, binding, formula))
                return constants.evaluate(part, binding, formula, scalars), 0.0
            except Abandoned:
                return math.nan, 0.0

        return ex.fold(expr, _PairMaths(), leaf)

    with np.errstate(all="ignore"):
        nodes = {place: network.nodes[place] for place in used}
        pairs = {place: pair(*it.origin) for place, it in nodes.items() if isinstance(it, net.Constant) and it.origin}
    return {place: found for place, found in pairs.items() if math.isfinite(sum(found))}
