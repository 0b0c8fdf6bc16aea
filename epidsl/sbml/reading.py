"""An SBML file as `.epi` text."""

import math
from collections.abc import Iterable
from typing import Any

from sympy import Expr, Symbol

from epidsl.diagnostics.collector import Collector, listing
from epidsl.diagnostics.records import Source
from epidsl.model.expressions import TIME
from epidsl.model.files import Converted
from epidsl.sbml.derivatives import work_out_rates
from epidsl.sbml.document import SECONDS, Document, libsbml
from epidsl.sbml.events import Event, events_of, mark_assigned
from epidsl.sbml.formulas import ZERO, Printer, substituted
from epidsl.sbml.loading import read_document
from epidsl.sbml.names import RESERVED_IN_EPI
from epidsl.sbml.page import Page, one_line
from epidsl.sbml.quantities import Quantities, Quantity
from epidsl.sbml.reactions import Arrow, Side, arrows_of
from epidsl.sbml.signs import Signs

_TIME_UNITS = {seconds: unit for unit, seconds in SECONDS.items()}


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


def _convert(document: Document) -> Converted:
    quantities = Quantities(document)
    mark_assigned(quantities)
    work_out_rates(quantities)
    events = events_of(quantities)
    arrows = arrows_of(quantities, Signs(quantities, events))
    for constraint in quantities.model.getListOfConstraints():
        message = f"the constraint '{libsbml.formulaToL3String(constraint.getMath())}' is not checked"
        document.warn(constraint, message, "to see whether it holds, 'observe' it in the converted model")
    return _Writer(quantities, arrows, events).source()


class _Writer:
    def __init__(self, quantities: Quantities, arrows: list[Arrow], events: list[Event]) -> None:
        self._quantities, self._arrows, self._events = quantities, arrows, events
        self._page = Page(quantities.document)
        self._initials: dict[Symbol, Expr] = {TIME: ZERO}
        for quantity in list(quantities.all.values()):
            if quantity.rule is None and quantity.start is not None:
                quantity.start = self._at_start(quantity.start)
            elif quantity.is_state:
                self._initial(quantity.symbol)
        self._all = list(quantities.all.values())
        self._varying = {TIME, *(it.symbol for it in self._all if quantities.reads(it.symbol))}
        self._text = Printer(self._varying).text
        dynamics = [it.rate for it in arrows] + [it.rate for it in self._all if it.rate is not None]
        dynamics += [part for it in events for part in (it.trigger, *it.assignments.values())]
        self._driving = self._needed(dynamics)
        shown = (it.symbol for it in self._all if it.is_state or (it.rule is not None and not _is_law(it)))
        self._used = self._driving | self._needed(shown)

    def _at_start(self, expr: Expr) -> Expr:
        return substituted(expr, {it: self._initial(it) for it in sorted(expr.free_symbols, key=str)})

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
                pending += [it for it in (quantity.rule, quantity.start) if it is not None][:1]
        return needed

    def source(self) -> Converted:
        page, used = self._page, [it for it in self._all if it.symbol in self._used]
        self._heading()
        declarations = [(self._keyword(it), it) for it in used]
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
        if names := [it.getId() for it in self._quantities.unit_sizes]:
            page.comment(f"Species are amounts. The size of {listing(names, most=20)} is 1, and so is left out.")

    def _keyword(self, quantity: Quantity) -> str:
        value = self._quantities.initial_value(quantity.symbol)
        if quantity.is_state:
            is_moved = any(quantity.symbol in (*it.reactants, *it.products) for it in self._arrows)
            is_counted = quantity.is_species and quantity.rate is not None and not value < 0
            return "compartment" if is_moved or is_counted else "var"
        if quantity.rule is not None and quantity.is_species:
            return "observe"
        if quantity.symbol in self._varying:
            return "let" if quantity.symbol in self._driving else "observe"
        if quantity.rule is None:
            return "param" if quantity.start is None or math.isfinite(value) else "let"
        return "param" if math.isfinite(value) and quantity.symbol in self._driving else "let"

    def _declare(self, keyword: str, declarations: list[tuple[str, Quantity]]) -> None:
        self._page.gap()
        for quantity in (it for word, it in declarations if word == keyword):
            self._page.statement(f"{keyword} {self._definition(quantity)}", quantity.element)

    def _definition(self, quantity: Quantity) -> str:
        value = quantity.start if quantity.rule is None else quantity.rule
        return quantity.symbol.name if value is None else f"{quantity.symbol} = {self._text(value)}"

    def _arrow(self, arrow: Arrow) -> str:
        def side(copies: Side) -> str:
            return " + ".join(f"{f'{n} ' * (n > 1)}{species}" for species, n in copies.items()) or "0"

        sign = "->" if arrow.is_mass_action else "=>"
        return f"{arrow.label}: {side(arrow.reactants)} {sign} {side(arrow.products)} @ {self._text(arrow.rate)}"

    def _event(self, event: Event) -> None:
        page, element = self._page, event.element
        page.comment(element.getName() or element.getId())
        page.notes(element)
        head = f"{'at' if event.is_timed else 'on'} {self._text(event.trigger)}"
        actions = [f"set {target} = {self._text(value)}" for target, value in event.assignments.items()]
        lines = [f"{head}: {actions[0]}"] if len(actions) == 1 else [f"{head} {{", *(f"  {it}" for it in actions), "}"]
        for line in lines:
            page.line(line, element)

    def _leftovers(self) -> None:
        written = {it.label for it in self._arrows}
        unused = [it for it in self._all if it.symbol not in self._used and it.symbol.name not in written]
        self._page.gap()
        if unused:
            self._page.comment("These are in the SBML file, but have no effect:")
        for quantity in unused:
            self._page.statement(f"#   {self._definition(quantity)}", quantity.element)


def _is_law(quantity: Quantity) -> bool:
    return quantity.element.getElementName() == "reaction"


def _time_unit(model: Any) -> str:
    name = model.getTimeUnits() or "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
        return "second" if name == "second" else ""
    unit = definition.getUnit(0)
    return _TIME_UNITS.get(unit.getMultiplier(), "") if unit.getScale() == 0 else ""
