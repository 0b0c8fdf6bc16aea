"""Subscripts that follow the time, such as `beta[floor(t / 14)]`.

Each is written in terms that every method has: `sum(if(k == i, beta[i], 0) for i)`, where `k` is the subscript. Around
that stands the operation `provided`, which gives no number where `k` names no member. `checks.subscripts` explains it.
"""

from collections.abc import Callable, Sequence

import sympy

from epidsl.diagnostics.collector import Fault
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.functions import walk
from epidsl.model.names import Names
from epidsl.model.spec import Limits, Lookup
from epidsl.syntax import tree

_WHOLE = ("floor", "ceil", "round", "sign", "weekday")
_DEEPEST_LOOK = 8


class Lookups:
    """`found` has each subscript that follows the time. `expanded` writes out the calls of the model's functions."""

    def __init__(self, names: Names, expanded: Callable[[tree.Expression], tree.Expression]) -> None:
        self.found: list[Lookup] = []
        self._names, self._expanded = names, expanded
        self._lets: dict[str, tree.Expression] = {}

    def follows_time(self, subscript: Expr) -> bool:
        parts = list(ex.walk(subscript))
        if any(part is ex.TIME or isinstance(part, ex.Curve) for part in parts):
            return True
        pending = [part.name for part in parts if isinstance(part, ex.Reference) and part.name in self._names.lets]
        seen = set(pending)
        for name in pending:
            words = {part.name.text for part in walk(self._let(name)) if isinstance(part, tree.Reference | tree.Call)}
            if "t" in words or words & {"schedule", "interpolate"} - self._names.families.keys():
                return True
            pending += words & self._names.lets.keys() - seen
            seen |= words
        return False

    def _let(self, name: str) -> tree.Expression:
        if name not in self._lets:
            self._lets[name] = self._expanded(self._names.lets[name])
        return self._lets[name]

    def lowered(self, node: tree.Reference, subscripts: Sequence[Expr], timed: Sequence[int]) -> Expr:
        """`timed` are the positions of the subscripts that follow the time."""
        name = node.name.text
        axes = self._names.families[name].indices
        own = [ex.Index.of(axes[k]) if k in timed else part for k, part in enumerate(subscripts)]
        value = ex.Reference.of(name, *own)
        for position in timed:
            axis, wanted = axes[position], subscripts[position]
            if any(axis in ex.free_indices(part) for part in subscripts):
                message = f"the index '{axis}' cannot stand here, since the time picks the member along it"
                fix = f"declare a second index over the same values, as in 'index {axis}, other in …', and use that"
                raise Fault("E0205", node.span, message, fix)
            is_picked = ex.Apply.of("equal", wanted, ex.Index.of(axis))
            value = ex.Total.of(ex.Apply.of("choose", is_picked, value, sympy.S.Zero), [axis], None)
        for position in timed:
            value = self._guarded(value, node, position, subscripts[position])
        return value

    def _guarded(self, value: Expr, node: tree.Reference, position: int, wanted: Expr) -> Expr:
        axis = self._names.families[node.name.text].indices[position]
        values, written = self._names.indices[axis].values, (node.subscripts or ())[position]
        if isinstance(values, Limits):
            low, high, has_gaps = values.low.expr, values.high.expr, False
        else:
            low, high = sympy.Integer(min(values)), sympy.Integer(max(values))
            has_gaps = high - low >= len(values)
        is_weekday = isinstance(written, tree.Call) and written.name.text == "weekday"
        if is_weekday and (low, high) == (1, 7) and not has_gaps:
            return value
        self.found.append(Lookup(node.span, node.name.text, axis))
        tests = [ex.Apply.of("at_most", low, wanted), ex.Apply.of("at_most", wanted, high)]
        # Bounds on this test stay open across each step, which slows the exact kernel, so it is left out if it can be.
        if has_gaps or not self._is_whole(written, 0):
            tests.append(ex.Total.of(ex.Apply.of("equal", wanted, ex.Index.of(axis)), [axis], None))
        # The last test always holds. Its number tells which subscript is at fault.
        return ex.Apply.of("provided", ex.Apply.of("both", *tests, sympy.Integer(len(self.found))), value)

    def _is_whole(self, node: tree.Expression, lets: int) -> bool:
        match node:
            case tree.Number():
                return float(node.digits).is_integer()
            case tree.Reference() if node.name.text in self._names.lets:
                return lets < _DEEPEST_LOOK and self._is_whole(self._let(node.name.text), lets + 1)
            case tree.Reference():
                return node.name.text in self._names.indices
            case tree.Operation():
                return node.name != "power"
            case tree.Chain() if node.kind == "sum" or not any(node.inverse):
                return all(self._is_whole(item, lets) for item in node.items)
            case tree.Call() if node.name.text in ("min", "max", "mod", "abs", "if"):
                return all(self._is_whole(part, lets) for part in node.positional)
        return isinstance(node, tree.Call) and node.name.text in _WHOLE
