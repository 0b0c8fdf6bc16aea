"""Converts an SBML file to `.epi` text."""

import html
import math
import re
import textwrap
from collections.abc import Iterable
from typing import Any

from sympy import Expr, Symbol

from epidsl.diagnostics.collector import Collector, listing
from epidsl.diagnostics.records import Source, printable
from epidsl.model.expressions import TIME
from epidsl.model.files import Converted
from epidsl.model.network import Network
from epidsl.sbml.document import SECONDS, SbmlDocument, libsbml
from epidsl.sbml.events import SbmlEvent, events_of, mark_assigned
from epidsl.sbml.formulas import ZERO, Printer, substituted
from epidsl.sbml.loading import read_document
from epidsl.sbml.names import RESERVED_IN_EPI
from epidsl.sbml.quantities import Quantities, SbmlQuantity, work_out_rates
from epidsl.sbml.reactions import RateSigns, SbmlArrow, Side, arrows_of

_WIDTH = 118
_PARAGRAPH_END = re.compile(r"</(?:\w+:)?(?:p|div|h\d|li|tr|pre)>|<(?:\w+:)?br\s*/?>")
_TIME_UNITS = {seconds: unit for unit, seconds in SECONDS.items()}


class Page:
    def __init__(self, document: SbmlDocument) -> None:
        self._document = document
        self._lines: list[str] = []
        self._places: list[tuple[int, int]] = []

    def line(self, text: str, element: Any) -> None:
        span = self._document.place(element)
        self._lines.append(text)
        self._places.append((span.line, span.column))

    def gap(self) -> None:
        if self._lines and self._lines[-1]:
            self.line("", self._document.tree)

    def comment(self, text: str) -> None:
        for row in textwrap.wrap(one_line(text), _WIDTH, break_long_words=False, break_on_hyphens=False):
            self.line(f"# {row}", self._document.tree)

    def notes(self, element: Any) -> None:
        for paragraph in _PARAGRAPH_END.split(element.getNotesString()):
            self.comment(html.unescape(re.sub(r"<[^<>]*>", "", paragraph)))

    def statement(self, text: str, element: Any) -> None:
        """With the element's notes above it, and its name beside it where that says more than its id."""
        self.notes(element)
        name = one_line(element.getName())
        is_news = re.sub(r"[\W_]", "", name) not in ("", element.getId().replace("_", ""))
        self.line(f"{text}  # {name}" if is_news else text, element)

    def source(self) -> Converted:
        self.gap()
        original, warnings = self._document.source, self._document.found.in_order()
        return Converted(original.name, "\n".join(self._lines), original, tuple(self._places), warnings)


def one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def with_settings(network: Network) -> str:
    """The text of a converted model, with the value of each `--set` in its declaration."""
    text, edits = network.spec.source.text, {}
    for name, assignments in network.constants.assignments.items():
        family = network.spec.families[name]
        if assignments and assignments[-1] is not family.assignment:
            end = family.assignment.span.end if family.assignment else family.span.end
            edits[family.span.end, end] = f" = {assignments[-1].value.span.text}"
    for (start, end), value in sorted(edits.items(), reverse=True):
        text = text[:start] + value + text[end:]
    return text


def from_sbml(source: Source) -> Converted:
    """Raises `ModelError` with all that cannot be honoured."""
    found = Collector()
    document = read_document(source, found)
    try:
        with found.attempt():
            converted = _convert(document)
    except RecursionError:
        what = "formulas that are nested this deeply, or rates of change that need themselves"
        found.add(document.refusal(document.tree.getModel(), what, "simplify them").diagnostic)
    found.raise_if_failed()
    return converted


def _convert(document: SbmlDocument) -> Converted:
    quantities = Quantities(document)
    mark_assigned(quantities)
    work_out_rates(quantities)
    events = events_of(quantities)
    arrows = arrows_of(quantities, RateSigns(quantities, events))
    for constraint in quantities.model.getListOfConstraints():
        message = f"the constraint '{libsbml.formulaToL3String(constraint.getMath())}' is not checked"
        document.warn(constraint, message, "to see whether it holds, 'observe' it in the converted model")
    return _EpiWriter(quantities, arrows, events).source()


class _EpiWriter:
    def __init__(self, quantities: Quantities, arrows: list[SbmlArrow], events: list[SbmlEvent]) -> None:
        self._quantities, self._arrows, self._events = quantities, arrows, events
        self._page = Page(quantities.document)
        self._initials: dict[Symbol, Expr] = {TIME: ZERO}
        for quantity in list(quantities.all.values()):
            if quantity.rule is None and quantity.start is not None:
                quantity.start = self._at_start(quantity.start)
            elif quantity.is_state:
                self._initial(quantity.symbol)
        self._all = list(quantities.all.values())
        self._varying = {TIME, *(quantity.symbol for quantity in self._all if quantities.reads(quantity.symbol))}
        self._text = Printer(self._varying).text
        dynamics = [arrow.rate for arrow in arrows] + [own.rate for own in self._all if own.rate is not None]
        dynamics += [part for event in events for part in (event.trigger, *event.assignments.values())]
        self._driving = self._needed(dynamics)
        shown = (own.symbol for own in self._all if own.is_state or (own.rule is not None and not _is_law(own)))
        self._used = self._driving | self._needed(shown)

    def _at_start(self, expr: Expr) -> Expr:
        return substituted(expr, {symbol: self._initial(symbol) for symbol in sorted(expr.free_symbols, key=str)})

    def _initial(self, symbol: Symbol) -> Expr:
        """A param for the initial value of something that changes, as an initial value can use only params."""
        if symbol in self._initials or not self._quantities.reads(symbol):
            return self._initials.get(symbol, symbol)
        quantity = self._quantities.all[symbol]
        value = quantity.start if quantity.rule is None else quantity.rule
        value = None if value is None else self._at_start(value)
        if value is None or not value.is_Symbol:
            value = self._quantities.add(f"{symbol}_0", quantity.element, value).symbol
        self._initials[symbol] = quantity.start = value
        return value

    def _needed(self, exprs: Iterable[Expr]) -> set[Symbol]:
        needed: set[Symbol] = set()
        pending = list(exprs)
        while pending:
            for symbol in pending.pop().free_symbols - needed - {TIME}:
                needed.add(symbol)
                quantity = self._quantities.all[symbol]
                pending += [expr for expr in (quantity.rule, quantity.start) if expr is not None][:1]
        return needed

    def source(self) -> Converted:
        page, used = self._page, [quantity for quantity in self._all if quantity.symbol in self._used]
        self._heading()
        declarations = [(self._keyword(quantity), quantity) for quantity in used]
        for keyword in ("param", "compartment", "var", "let"):
            self._declare(keyword, declarations)
        page.gap()
        for arrow in self._arrows:
            page.statement(self._arrow(arrow), arrow.element)
        for quantity in used:
            if quantity.rate is not None:
                rule = self._quantities.model.getRule(quantity.element.getId()) or quantity.element
                page.line(f"{quantity.symbol}' = {self._text(quantity.rate)}", rule)
        page.gap()
        for event in self._events:
            self._event(event)
        self._declare("observe", declarations)
        self._leftovers()
        return page.source()

    def _heading(self) -> None:
        page, model = self._page, self._quantities.model
        page.notes(self._quantities.document.tree)
        page.notes(model)
        page.gap()
        if title := one_line(model.getName() or model.getId()).replace('"', "'"):
            page.line(f'model "{title}"', model)
        own, unit = self._quantities.document.own, _time_unit(model)
        if (end := own.get("end", "")).replace(".", "", 1).isdecimal():
            unit = own.get("unit", "")
            fits = unit.isidentifier() and unit not in (*RESERVED_IN_EPI, "discrete")
            page.line(f"time 0..{end} {unit * fits}".strip(), model)
        else:
            page.comment(f"SBML gives a run no end: use --until, or a line such as 'time 0..100{unit and ' '}{unit}'.")
        if names := [space.getId() for space in self._quantities.unit_sizes]:
            page.comment(f"Species are amounts. The size of {listing(names, most=20)} is 1, and so is left out.")

    def _keyword(self, quantity: SbmlQuantity) -> str:
        value = self._quantities.initial_value(quantity.symbol)
        if quantity.is_state:
            is_moved = any(quantity.symbol in (*arrow.reactants, *arrow.products) for arrow in self._arrows)
            is_counted = quantity.is_species and quantity.rate is not None and not value < 0
            return "compartment" if is_moved or is_counted else "var"
        if quantity.rule is not None and quantity.is_species:
            return "observe"
        if quantity.symbol in self._varying:
            return "let" if quantity.symbol in self._driving else "observe"
        if quantity.rule is None:
            return "param" if quantity.start is None or math.isfinite(value) else "let"
        return "param" if math.isfinite(value) and quantity.symbol in self._driving else "let"

    def _declare(self, keyword: str, declarations: list[tuple[str, SbmlQuantity]]) -> None:
        self._page.gap()
        for quantity in (quantity for word, quantity in declarations if word == keyword):
            self._page.statement(f"{keyword} {self._definition(quantity)}", quantity.element)

    def _definition(self, quantity: SbmlQuantity) -> str:
        value = quantity.start if quantity.rule is None else quantity.rule
        return quantity.symbol.name if value is None else f"{quantity.symbol} = {self._text(value)}"

    def _arrow(self, arrow: SbmlArrow) -> str:
        def side(copies: Side) -> str:
            return " + ".join(f"{f'{n} ' * (n > 1)}{species}" for species, n in copies.items()) or "0"

        sign = "->" if arrow.is_mass_action else "=>"
        return f"{arrow.label}: {side(arrow.reactants)} {sign} {side(arrow.products)} @ {self._text(arrow.rate)}"

    def _event(self, event: SbmlEvent) -> None:
        page, element = self._page, event.element
        page.comment(element.getName() or element.getId())
        page.notes(element)
        head = f"{'at' if event.is_timed else 'on'} {self._text(event.trigger)}"
        actions = [f"set {target} = {self._text(value)}" for target, value in event.assignments.items()]
        block = [f"{head} {{", *(f"  {action}" for action in actions), "}"]
        for line in [f"{head}: {actions[0]}"] if len(actions) == 1 else block:
            page.line(line, element)

    def _leftovers(self) -> None:
        written = {arrow.label for arrow in self._arrows}
        unused = [own for own in self._all if own.symbol not in self._used and own.symbol.name not in written]
        self._page.gap()
        if unused:
            self._page.comment("These are in the SBML file, but have no effect:")
        for quantity in unused:
            self._page.statement(f"#   {self._definition(quantity)}", quantity.element)


def _is_law(quantity: SbmlQuantity) -> bool:
    return quantity.element.getElementName() == "reaction"


def _time_unit(model: Any) -> str:
    name = model.getTimeUnits() or "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
        return "second" if name == "second" else ""
    unit = definition.getUnit(0)
    return _TIME_UNITS.get(unit.getMultiplier(), "") if unit.getScale() == 0 else ""
