"""The model's own part of the general kernel: one function for the value of each shape, and one for its bounds."""

from collections.abc import Mapping, Sequence

from epidsl.diagnostics.records import Span
from epidsl.ir.backends import source as printer
from epidsl.ir.backends.source import Lines, function, indented
from epidsl.model import expressions as ex
from epidsl.model.evaluate import apply
from epidsl.model.expressions import Expr
from epidsl.model.shapes import Shapes
from epidsl.model.spec import Every, Formula, On, Spec
from epidsl.model.usage import reads_of

_MOST_COMMENTS = 4
# An expression with the shape that a lag gives the time.
_LAGGED_TIME = ex.Apply.of("maximum", ex.add((ex.TIME, ex.negated(ex.TIME))), ex.TIME)

# The loop is the same for all models. These stubs let it be compiled and cached once.
LOOP = """\
from epidsl.methods.exact.general.kernel import loop
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.jit import entry


@entry(Tables, Run)
def advance(tables, run):
    loop.advance(tables, run)
"""

AGEING = """\
from numba import float64, int64

from epidsl.methods.exact.general.kernel import start
from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.jit import entry


@entry(Tables, Run, int64, float64[::1])
def draw_ages(tables, run, state, ages):
    start.draw_ages(tables, run, state, ages)


@entry(Tables, Run, int64, float64[::1], int64, float64[::1], int64[::1])
def draw_remaining(tables, run, state, ages, tries, leaving, exits):
    start.draw_remaining(tables, run, state, ages, tries, leaving, exits)


@entry(Tables, Run, float64[::1], int64[::1])
def queue_occupants(tables, run, leaving, exits):
    start.queue_occupants(tables, run, leaving, exits)
"""


def formulas(spec: Spec) -> tuple[list[Formula], list[Formula]]:
    """The formulas that a kernel computes: the rates, conditions and integrands, which it also bounds, and the rest."""
    bounded = [arrow.value for arrow in spec.arrows if not arrow.timed]
    bounded += [event.trigger.condition for event in spec.events if isinstance(event.trigger, On)]
    others = [arrow.value for arrow in spec.arrows if arrow.timed]
    others += [branch.probability for arrow in spec.arrows for branch in arrow.branches]
    others += [event.trigger.period for event in spec.events if isinstance(event.trigger, Every)]
    others += [action.amount for event in spec.events for action in event.actions]
    others += [action.amount for phase in spec.phases for action in phase.actions]
    declared = [family.assignment for family in spec.of_kind("compartment", "var") if family.assignment]
    others += [formula for assignment in (*declared, *spec.inits) for formula in assignment.formulas()]
    others += [event.trigger.delay for event in spec.events if isinstance(event.trigger, On) and event.trigger.delay]
    defined = [family.formula for family in spec.of_kind("let", "observe", "random", "data")]
    parts = ((part, formula) for formula in (*bounded, *others, *defined) for part in ex.walk(formula.expr))
    for part, formula in [pair for pair in parts if isinstance(pair[0], ex.Lag | ex.Integral)]:
        is_lag = isinstance(part, ex.Lag)
        if not is_lag or "time" in reads_of(part, spec.reads):
            bounded.append(Formula(_LAGGED_TIME if is_lag else part, formula.span))
    return bounded, others


def shapes_source(spec: Spec, bound_branches: bool = False) -> tuple[str, list[Expr]]:
    """The source, and the shapes in the order of their numbers in it. Neither depends on any param's value."""
    bounded, others = formulas(spec)
    if bound_branches:
        bounded += [branch.probability for arrow in spec.arrows for branch in arrow.branches]
    shapes = Shapes(spec)
    every = shapes.within(bounded + others)
    numbers = {shape: number for number, shape in enumerate(every)}
    source = [
        "from epidsl.ir.forms import intervals, scalars",
        "from epidsl.runtime.jit import callback",
        "from epidsl.runtime.function_pointers import BOUND_SIGNATURE, VALUE_SIGNATURE",
        "",
        "# Mass action, sums, curves, distributions and clocks are tables that the general kernel reads.",
        "# What is left of each expression is a shape; `a` has the nodes that it is computed from.",
        *function("callback(VALUE_SIGNATURE)", "value(shape, node, a, values)", _cases(every, numbers, False)),
        *bound_function(shapes.within(bounded), numbers),
    ]
    return printer.module(source), list(every)


def bound_function(shapes: Mapping[Expr, Sequence[Span]], numbers: Mapping[Expr, int]) -> list[str]:
    return function("callback(BOUND_SIGNATURE)", "bound(shape, node, a, low, high)", _cases(shapes, numbers, True))


def _cases(shapes: Mapping[Expr, Sequence[Span]], numbers: Mapping[Expr, int], bounds: bool) -> list[str]:
    lines = []
    for shape, spans in shapes.items():
        code = Lines("intervals" if bounds else "scalars")
        slots = range(len(shape.free_symbols))
        result = apply(shape, code, [f"(low[a[{k}]], high[a[{k}]])" if bounds else f"values[a[{k}]]" for k in slots])
        target = "low[node], high[node]" if bounds else "values[node]"
        lines += case(numbers[shape], spans, [*code.lines, f"{target} = {result}"])
    return lines


def case(number: int, spans: Sequence[Span], body: Sequence[str]) -> list[str]:
    comments = list(dict.fromkeys(map(printer.comment, spans)))[:_MOST_COMMENTS]
    return [f"if shape == {number}:", *indented([*comments, *body, "return"])]
