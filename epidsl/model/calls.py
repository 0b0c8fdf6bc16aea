"""Reads calls: functions, sums, counts, curves and distributions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import sympy

from epidsl.diagnostics.collector import Abandoned, Collector, Fault, listing, suggest
from epidsl.diagnostics.errors import FileError
from epidsl.diagnostics.records import Span
from epidsl.distributions.record import FAR
from epidsl.distributions.table import DISTRIBUTIONS, MODIFIERS, Form
from epidsl.io.tables import TableFile
from epidsl.io.times.calendars import MIDNIGHT_SLACK
from epidsl.io.times.dates import length_in_days
from epidsl.ir.operations import FUNCTIONS
from epidsl.model import expressions as ex
from epidsl.model.expressions import Expr
from epidsl.model.names import NOUNS, Names
from epidsl.syntax import commas, tree

_DISTRIBUTION_NAMES = {law.name for law in DISTRIBUTIONS.values()} | set(MODIFIERS)
# Models have always been free to use these as names and to call them too. A model's name hides any other built-in.
_NEVER_HIDDEN = {
    *("if", "min", "max", "mod", "abs", "floor", "ceil", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh"),
    *("sum", "count", "incidence", "past", "schedule", "interpolate", "table", "labels", "SumOf", "Choice", "Uniform"),
    *("Triangular", "Beta", "Exponential", "Gamma", "Weibull", "Normal", "LogNormal", "Poisson", "Binomial"),
    *("Bernoulli", "DiscreteUniform", "Geometric", "NegBinomial"),
}
# How to write what other languages have a function for. A near spelling would often be another function.
_ELSEWHERE = {
    "ln": "log(x)",
    "log2": "log(x) / log(2)",
    "pow": "x^y",
    "exp2": "2^x",
    "cbrt": "x^(1/3)",
    "ceiling": "ceil(x)",
    "trunc int": "sign(x) * floor(abs(x))",
    "expit sigmoid plogis invlogit inv_logit ilogit": "logistic(x)",
    "qlogis": "logit(x)",
    "arcsin": "asin(x)",
    "arccos": "acos(x)",
    "arctan": "atan(x)",
    "asinh arcsinh": "log(x + sqrt(x^2 + 1))",
    "acosh arccosh": "log(x + sqrt(x^2 - 1))",
    "atanh arctanh": "log((1 + x) / (1 - x)) / 2",
    "cot": "1 / tan(x)",
    "coth": "1 / tanh(x)",
    "erfc": "1 - erf(x)",
    "pnorm Phi": "(1 + erf(x / sqrt(2))) / 2",
    "gamma": "exp(lgamma(x)) for the gamma function, or Gamma(shape=…, mean=…) for the distribution",
    "factorial": "exp(lgamma(n + 1))",
    "gammaln loggamma": "lgamma(x)",
    "sgn signum": "sign(x)",
    "step heaviside Heaviside": "(x >= 0)",
    "ifelse": "if(condition, a, b)",
    "pmin fmin minimum": "min(a, b)",
    "pmax fmax maximum": "max(a, b)",
    "clip clamp": "min(max(x, low), high)",
    "delay": "lag(x, tau)",
}


class ArgumentReader(Protocol):
    """What a call needs of the reader of expressions, which reads its arguments."""

    names: Names
    found: Collector
    curve_files: list[tuple[Span, TableFile]]

    def read(self, node: tree.Expression) -> Expr: ...

    def table(self, call: tree.Call) -> TableFile: ...

    def loose_subscripts(self, node: tree.Reference) -> list[Expr]: ...


def read(reader: ArgumentReader, node: tree.Call | tree.Comprehension) -> Expr:
    name = node.name.text
    if isinstance(node, tree.Comprehension):
        return _comprehension(reader, node)
    own = reader.names.families.get(name)
    if own and name not in _NEVER_HIDDEN and not (own.definition and own.definition.holds(node.span)):
        fix = f"write '{name} * (…)' for a product, or '{name}[…]' for a subscript"
        if name in {*FUNCTIONS, *_DISTRIBUTION_NAMES, *_SPECIAL}:
            message = f"'{name}' is {NOUNS[own.kind]} of this model, which hides the built-in of that name"
            raise Fault("E0207", node.name.span, message, f"rename it on {own.span.line_text}; or {fix}")
        raise Fault("E0207", node.name.span, f"there is no function or law '{name}'", fix)
    if name in FUNCTIONS:
        operation = FUNCTIONS[name]
        arguments = (*operation.arguments, *["…"] * operation.variadic)
        return ex.Apply.of(operation.name, *map(reader.read, _plain_arguments(node, *arguments)))
    if name in _DISTRIBUTION_NAMES:
        return _draw(reader, node, sympy.S.One)
    if name in _SPECIAL:
        return _SPECIAL[name](reader, node)
    if name in ("table", "labels"):
        fix = """write 'param C[a,b] = table("file.csv")' or 'index a in labels("file.csv")'"""
        raise Fault("E0208", node.span, f"'{name}' cannot be part of an expression", fix)
    if name in reader.names.failed:
        raise Abandoned
    raise Fault("E0207", node.name.span, f"there is no function or law '{name}'", _instead_of(name, reader.names))


def _instead_of(name: str, names: Names) -> str:
    for words, formula in _ELSEWHERE.items():
        if name in words.split():
            return f"write {formula}"
    known = f"the functions are {listing(FUNCTIONS, most=len(FUNCTIONS))}; declare others with 'let'"
    # Among short names, one that differs by a letter is seldom the one that was meant.
    candidates = [*names.functions, *FUNCTIONS, *_DISTRIBUTION_NAMES, *_SPECIAL]
    return suggest(name, candidates, known, closeness=0.8)


def _plain_arguments(node: tree.Call, *wanted: str) -> Sequence[tree.Expression]:
    given = len(node.positional)
    enough = given >= len(wanted) - 1 if wanted[-1] == "…" else given == len(wanted)
    if node.named or node.pairs or not enough:
        name = node.name.text
        fix = commas.with_advice(node.span, f"write {name}({', '.join(wanted)})")
        raise Fault("E0208", node.span, f"these arguments do not fit '{name}'", fix)
    return node.positional


def _comprehension(reader: ArgumentReader, node: tree.Comprehension) -> Expr:
    if node.name.text != "sum":
        raise Fault("E0208", node.span, "'for' fits only within 'sum'", "write sum(expression for index)")
    indices = [index.name for index in reader.found.every(reader.names.index, node.indices)]
    if len(set(indices)) < len(indices):
        raise Fault("E0301", node.span, "this sum names an index twice", "give each position an index of its own")
    return ex.Total.of(reader.read(node.body), indices, reader.read(node.where) if node.where else None)


def _sum(reader: ArgumentReader, node: tree.Call) -> Expr:
    (body,) = _plain_arguments(node, "family")
    if isinstance(body, tree.Reference) and reader.names.family(body).subscripts is None:
        return ex.FamilyTotal.of(reader.read(body), reader.names.families[body.name.text].indices, None)
    indices = ", ".join(ex.free_indices(reader.read(body))) or "index"
    fix = f"write sum({body.span.text} for {indices})"
    raise Fault("E0303", node.span, "this sum does not say which indices it adds over", fix)


def _firings(reader: ArgumentReader, node: tree.Call) -> Expr:
    (label,) = _plain_arguments(node, "label")
    if not isinstance(label, tree.Reference):
        raise Fault("E0208", label.span, f"'{node.name.text}' takes the label of an arrow", "name one label")
    label = reader.names.arrow_label(label)
    name, rank = label.name.text, reader.names.label_ranks[label.name.text]
    if label.subscripts is not None and len(label.subscripts) != rank:
        fix = f"give the label its indices where it stands before the arrow, as in '{name}[a]:', and the same here"
        message = f"the label '{name}' takes {rank} subscripts, not {len(label.subscripts)}"
        raise Fault("E0301", label.span, message, fix)
    return (ex.Count if node.name.text == "count" else ex.Incidence).of(name, *reader.loose_subscripts(label))


def _incidence(reader: ArgumentReader, node: tree.Call) -> Expr:
    if [key.text for key, _ in node.named] not in ([], ["over"]) or node.pairs or len(node.positional) != 1:
        fix = commas.with_advice(node.span, "write incidence(label) or incidence(label, over=7)")
        raise Fault("E0208", node.span, "these arguments do not fit 'incidence'", fix)
    firings = _firings(reader, replace(node, named=()))
    return ex.Over.of("over", firings, reader.read(node.named[0][1])) if node.named else firings


def _past(reader: ArgumentReader, node: tree.Call) -> Expr:
    var, newest, oldest = map(reader.read, _plain_arguments(node, "var", "i", "j"))
    if not isinstance(var, ex.Reference) or reader.names.families[var.name].kind != "var":
        raise Fault("E0206", node.positional[0].span, "'past' looks back on a var", "copy the value to one with 'set'")
    return ex.Past.of("past", var, newest, oldest)


def _weekday(reader: ArgumentReader, node: tree.Call) -> Expr:
    (argument,), calendar = _plain_arguments(node, "t"), reader.names.calendar
    if calendar is None:
        fix = "write dates in the 'time' line, as in 'time 2024-09-02..2024-12-22'; or use mod(floor(t), 7) + 1"
        raise Fault("E0109", node.span, "'weekday' needs the date of time 0", fix)
    if (length := length_in_days(calendar.unit)) is None:
        message = f"'weekday' needs a unit of fixed length, which '{calendar.unit}' is not"
        raise Fault("E0109", node.span, message, "count the time in days or weeks")
    days = reader.read(argument)
    if length != 1:
        days = ex.add([ex.multiply([days, sympy.Rational(length)]), sympy.Rational(repr(MIDNIGHT_SLACK))])
    since_monday = ex.add([ex.Apply.of("floor", days), sympy.Integer(calendar.origin.weekday())])
    return ex.add([ex.Apply.of("mod", since_monday, sympy.Integer(7)), sympy.S.One])


def _lag(reader: ArgumentReader, node: tree.Call) -> Expr:
    return ex.Lag.of("lag", *map(reader.read, _plain_arguments(node, "x", "tau")))


def _integral(reader: ArgumentReader, node: tree.Call) -> Expr:
    return ex.Integral.of("integral", *map(reader.read, _plain_arguments(node, "x")))


def _reproduction_number(_reader: ArgumentReader, node: tree.Call) -> Expr:
    if node.positional or node.named or node.pairs:
        raise Fault("E0208", node.span, "'reproduction_number' takes no arguments", "write reproduction_number()")
    return ex.Reproduction.of("reproduction_number")


def _curve(reader: ArgumentReader, node: tree.Call) -> Expr:
    name = node.name.text
    if node.pairs and not node.positional and not node.named:
        times, values = zip(*node.pairs, strict=True)
        return ex.Curve.of(name, *map(reader.read, times + values))
    if not node.positional or not isinstance(node.positional[0], tree.Text):
        fix = f'write {name}(0: 1, 90: 0.45) or {name}("file.csv")'
        raise Fault("E0208", node.span, f"'{name}' takes pairs of a time and a value, or a file", fix)
    try:
        knots, heights = (table := reader.table(node)).pairs(reader.names.calendar)
    except FileError as error:
        raise Fault("E0306", node.span, error.cause, error.fix) from None
    reader.curve_files.append((node.span, table))
    return ex.Curve.of(name, *map(sympy.Rational, (*knots, *heights)))


def _sum_of(reader: ArgumentReader, node: tree.Call) -> Expr:
    number, law = _plain_arguments(node, "n", "law")
    if not isinstance(law, tree.Call) or law.name.text not in _DISTRIBUTION_NAMES:
        raise Fault("E0208", law.span, "'SumOf' adds draws from one law, written out", "write SumOf(n, Poisson(mean))")
    draw = _draw(reader, law, reader.read(number))
    if any(isinstance(part, ex.Draw) for argument in draw.arguments for part in ex.walk(argument)):
        message = "the inner law could be drawn once for the whole sum, or once for each term"
        raise Fault("E0205", law.span, message, "to draw it once, name it with 'random'")
    return draw


def _draw(reader: ArgumentReader, node: tree.Call, copies: Expr) -> ex.Draw:
    if node.name.text in MODIFIERS:
        return _modified(reader, node, copies)
    form, arguments = _match_form(node)
    if DISTRIBUTIONS[form].takes_lists:
        lists = [argument.items for argument in arguments if isinstance(argument, tree.Vector)]
        if len(lists) != 2 or len(lists[0]) != len(lists[1]):
            fix = "write Choice([1, 2, 3], [0.5, 0.3, 0.2])"
            raise Fault("E0208", node.span, "'Choice' takes two lists of the same length", fix)
        arguments = [*lists[0], *lists[1]]
    return ex.Draw.of(node.span.start, form, copies, [reader.read(argument) for argument in arguments])


def _modified(reader: ArgumentReader, node: tree.Call, copies: Expr) -> ex.Draw:
    name = node.name.text
    wanted = {"Truncated": ("law", "a", "b"), "Rounded": ("law",), "ZeroInflated": ("p", "law")}[name]
    given = dict(zip(wanted, _plain_arguments(node, *wanted), strict=True))
    law = given.pop("law")
    inner = reader.read(law) if isinstance(law, tree.Call) else None
    if inner is sympy.S.One:
        # The reader has reported what is wrong within.
        raise Abandoned
    if not isinstance(inner, ex.Draw) or inner.copies != 1 or DISTRIBUTIONS[inner.form].takes_lists:
        message = f"'{name}' takes one law, written out, other than Choice or SumOf"
        raise Fault("E0208", law.span, message, f"write {name}({', '.join(wanted)}) with a law such as Normal(5, 2)")
    if inner.form >= MODIFIERS[name]:
        fix = "use each once at most, in the order ZeroInflated(p, Rounded(Truncated(law, a, b)))"
        raise Fault("E0208", law.span, f"'{name}' cannot stand around this law", fix)

    def read(part: tree.Expression) -> Expr:
        if name == "Truncated" and part.span.text.lstrip("-−") == "inf" and "inf" not in reader.names.families:
            return sympy.Integer(int(FAR if part.span.text == "inf" else -FAR))
        return reader.read(part)

    arguments = [*inner.arguments, *map(read, given.values())]
    return ex.Draw.of(node.span.start, Form(inner.form + MODIFIERS[name]), copies, arguments)


def _column(reader: ArgumentReader, node: tree.Call) -> Expr:
    (heading,) = _plain_arguments(node, '"heading"')
    if not isinstance(heading, tree.Text) or not heading.value.strip():
        raise Fault("E0208", heading.span, "'column' takes a heading of the data file", 'write column("tested")')
    return ex.Column.of(heading.value.strip())


def _match_form(node: tree.Call) -> tuple[Form, list[tree.Expression]]:
    name = node.name.text
    forms = {form: law for form, law in DISTRIBUTIONS.items() if law.name == name}
    named = {key.text: value for key, value in node.named}
    for form, law in forms.items():
        rest = list(law.arguments)[len(node.positional) :]
        complete = len(node.positional) + len(node.named) == len(law.arguments) and set(rest) == set(named)
        if complete and not node.pairs and len(node.positional) <= law.most_unnamed:
            return form, [*node.positional, *(named[argument] for argument in rest)]
    fix = f"write {listing((law.usage for law in forms.values()), joint='or')}"
    if not any(law.positional or len(node.positional) <= law.unnamed for law in forms.values()):
        raise Fault("E0501", node.span, f"conventions for '{name}' differ, so its arguments must be named", fix)
    raise Fault("E0208", node.span, f"these arguments do not fit '{name}'", commas.with_advice(node.span, fix))


_SPECIAL: dict[str, Callable[[ArgumentReader, tree.Call], Expr]] = {
    "sum": _sum,
    "count": _firings,
    "incidence": _incidence,
    "past": _past,
    "lag": _lag,
    "integral": _integral,
    "reproduction_number": _reproduction_number,
    "schedule": _curve,
    "interpolate": _curve,
    "SumOf": _sum_of,
    "weekday": _weekday,
    "column": _column,
}
