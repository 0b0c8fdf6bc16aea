"""Which indices a statement runs over."""

from collections.abc import Iterable, Sequence

from epidsl.diagnostics.collector import Fault
from epidsl.model import expressions as ex
from epidsl.model.reader import Reader
from epidsl.model.spec import Formula, Repeat
from epidsl.model.usage import CONSTANT
from epidsl.syntax import tree


def indices_of(formulas: Iterable[Formula | None]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(index for formula in formulas if formula for index in ex.free_indices(formula.expr)))


def repeat_over(reader: Reader, formulas: Iterable[Formula | None], where: tree.Expression | None) -> Repeat:
    indices = indices_of(formulas)
    condition = reader.optional(where, CONSTANT)
    return Repeat(indices, check_bound(condition, indices) if condition else None)


def check_bound(formula: Formula, indices: Sequence[str]) -> Formula:
    """Refuses a formula that uses an index to which its statement gives no value."""
    for index in ex.free_indices(formula.expr):
        if index not in indices:
            span = formula.place(ex.Index.of(index))
            within = "" if span.text == index else f", which '{span.text}' has,"
            fix = f"add over it with sum(… for {index}), or name one member"
            raise Fault("E0303", span, f"nothing in this statement gives the index '{index}'{within} a value", fix)
    return formula
