"""What each id of an SBML model stands for, how it starts and how it changes. A species is always its amount."""

import math
import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import networkx as nx
import sympy
from sympy import Expr, Symbol

from epidsl.ir.derivatives import Derivative
from epidsl.ir.operations import Backend, Operation
from epidsl.ir.program import Program, Stage
from epidsl.model import expressions as ex
from epidsl.sbml.document import SbmlDocument
from epidsl.sbml.formulas import ONE, ZERO, call, number, power, quotient, substituted, value_of
from epidsl.sbml.mathml import MathReader
from epidsl.sbml.names import RESERVED_IN_EPI, Namer


@dataclass(eq=False)
class SbmlQuantity:
    """`start` may name any quantity, and then means its initial value. `size` turns a concentration into an amount."""

    symbol: Symbol
    element: Any
    start: Expr | None = None
    size: Expr = ONE
    rule: Expr | None = None
    rate: Expr | None = None
    is_assigned: bool = False
    is_species: bool = False

    @property
    def is_state(self) -> bool:
        return self.rule is None and (self.is_species or self.is_assigned or self.rate is not None)


@dataclass(frozen=True, eq=False)
class Reaction:
    """The two sides have the stoichiometry of each species that reactions may change, conversion factors included."""

    element: Any
    symbol: Symbol
    reactants: dict[Symbol, Expr] = field(default_factory=dict)
    products: dict[Symbol, Expr] = field(default_factory=dict)

    def change(self, species: Symbol) -> Expr:
        return self.products.get(species, ZERO) - self.reactants.get(species, ZERO)


class Quantities:
    """A reaction is a quantity too, whose rule is its law. Raises `ModelError`."""

    def __init__(self, document: SbmlDocument) -> None:
        self.document = document
        self.model = model = document.tree.getModel()
        self.all: dict[Symbol, SbmlQuantity] = {}
        self.unit_sizes: list[Any] = []
        self._by_id: dict[str, SbmlQuantity] = {}
        self._meanings: dict[str, Expr] = {}
        self.math = MathReader(document, self._meanings)
        self._targets = {rule.getVariable() for rule in model.getListOfRules()}
        self._targets |= {given.getSymbol() for given in model.getListOfInitialAssignments()}
        for event in model.getListOfEvents():
            self._targets |= {given.getVariable() for given in event.getListOfEventAssignments()}
        self._laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw()]
        self._local_ids = Counter(local.getId() for law in self._laws for local in _locals(law))
        self.namer = Namer([*RESERVED_IN_EPI, *(element.getId() for element in self._declarations())])
        self.reads, self.initial_value = cache(self._reads), cache(self._initial_value)
        found = document.found
        found.keep(self._declare, self._declarations())
        with found.attempt():
            self._check_repeats()
        found.raise_if_failed()
        found.keep(self._read_rule, model.getListOfRules())
        found.keep(self._read_initial_assignment, model.getListOfInitialAssignments())
        self.reactions = found.keep(self._reaction, model.getListOfReactions())
        found.raise_if_failed()
        with found.attempt():
            self._check_cycles()
        found.raise_if_failed()

    def _declarations(self) -> Iterator[Any]:
        model = self.model
        yield from (*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies())
        for reaction in model.getListOfReactions():
            yield reaction
            sides = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            yield from (reference for reference in sides if reference.isSetId())

    def add(self, name: str, element: Any, start: Expr | None = None) -> SbmlQuantity:
        """A quantity that has no id of its own."""
        quantity = SbmlQuantity(Symbol(self.namer.fresh(name)), element, start)
        self.all[quantity.symbol] = quantity
        return quantity

    def _declare(self, element: Any) -> None:
        name, kind = element.getId(), element.getElementName()
        if name in self._meanings:
            raise self.document.invalid(element, f"the id '{name}' is declared twice")
        if kind == "compartment" and name not in self._targets and self._size_of(element) == 1:
            self.unit_sizes.append(element)
            self._meanings[name] = ONE
            return
        symbol = Symbol(self.namer.fresh(name) if name in RESERVED_IN_EPI else name)
        quantity = self.all[symbol] = self._by_id[name] = SbmlQuantity(symbol, element, _given(element))
        if kind == "species":
            quantity.is_species = True
            space = self.model.getCompartment(element.getCompartment())
            if space is None:
                raise self.document.invalid(element, f"there is no compartment '{element.getCompartment()}'")
            size = self._meanings[space.getId()]
            quantity.size = ONE if element.getHasOnlySubstanceUnits() else size
            if element.isSetInitialConcentration():
                if element.isSetInitialAmount():
                    raise self.document.invalid(element, f"'{name}' has both an initial amount and a concentration")
                quantity.start = number(element.getInitialConcentration()) * size
        self._meanings[name] = symbol / quantity.size

    def _size_of(self, compartment: Any) -> Expr:
        if (given := _given(compartment)) is not None:
            return given
        if compartment.getSpatialDimensionsAsDouble() != 0:
            message = f"the compartment '{compartment.getId()}' has no size, which is taken to be 1"
            self.document.warn(compartment, message, "give it its size")
        return ONE

    def _check_repeats(self) -> None:
        """libsbml does not look for these as it reads, and only one of the two would count."""
        model = self.model
        events = [event.getListOfEventAssignments() for event in model.getListOfEvents()]
        groups = [
            [(function.getId(), function) for function in model.getListOfFunctionDefinitions()],
            [(given.getSymbol(), given) for given in model.getListOfInitialAssignments()]
            + [(rule.getVariable(), rule) for rule in model.getListOfRules() if rule.isAssignment()],
            *([(local.getId(), local) for local in _locals(law)] for law in self._laws),
            *([(given.getVariable(), given) for given in assignments] for assignments in events),
        ]
        for group in groups:
            first: dict[str, Any] = {}
            for name, element in group:
                if first.setdefault(name, element) is not element:
                    raise self.document.invalid(element, f"'{name}' is given on line {first[name].getLine()} as well")

    def target(self, name: str, element: Any) -> SbmlQuantity:
        if name not in self._by_id or self._by_id[name].element.getElementName() == "reaction":
            raise self.document.invalid(element, f"'{name}' is not something that can be given a value")
        return self._by_id[name]

    def _read_rule(self, rule: Any) -> None:
        if rule.isAlgebraic():
            raise self.document.refusal(rule, "an algebraic rule", "solve it, and write an assignment rule")
        quantity = self.target(rule.getVariable(), rule)
        if quantity.rule is not None or quantity.rate is not None:
            raise self.document.invalid(rule, f"'{rule.getVariable()}' has two rules")
        value = self.math.read(rule) * quantity.size
        if rule.isRate():
            dilution = ZERO if quantity.size == 1 else quantity.symbol / quantity.size * call("rate", quantity.size)
            quantity.rate = value + dilution
        else:
            quantity.rule = value

    def _read_initial_assignment(self, assignment: Any) -> None:
        quantity = self.target(assignment.getSymbol(), assignment)
        quantity.start = self.math.read(assignment) * quantity.size

    def _reaction(self, element: Any) -> Reaction:
        name, law = element.getId(), element.getKineticLaw()
        if element.isSetFast() and element.getFast():
            raise self.document.refusal(element, f"the fast reaction '{name}'", "give it a large, finite rate")
        if law is None:
            raise self.document.refusal(element, f"the reaction '{name}', which has no kinetic law", "give it one")
        local = {own.getId(): self._local(own, name) for own in _locals(law)}
        self._by_id[name].rule = self.math.read(law, local)
        sides = (self._side(side) for side in (element.getListOfReactants(), element.getListOfProducts()))
        return Reaction(element, self._by_id[name].symbol, *sides)

    def _local(self, parameter: Any, reaction: str) -> Symbol:
        name = parameter.getId()
        shared = name in self._meanings or self._local_ids[name] > 1
        return self.add(f"{reaction}_{name}" if shared else name, parameter, _given(parameter)).symbol

    def derivative(self, quantity: SbmlQuantity) -> Expr:
        """The rate rule, or else the net flow from all reactions."""
        symbol = quantity.symbol
        own = (reaction for reaction in self.reactions if symbol in reaction.reactants or symbol in reaction.products)
        flows = (reaction.change(symbol) * reaction.symbol for reaction in own)
        return sympy.Add(*flows) if quantity.rate is None else quantity.rate

    def _side(self, references: Any) -> dict[Symbol, Expr]:
        side: dict[Symbol, Expr] = {}
        for reference in references:
            quantity = self._by_id.get(reference.getSpecies())
            if quantity is None or not quantity.is_species:
                raise self.document.invalid(reference, f"there is no species '{reference.getSpecies()}'")
            species = quantity.element
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or quantity.rule is not None or quantity.rate is not None:
                message = f"a reaction changes '{species.getId()}', which is constant or has a rule"
                raise self.document.invalid(reference, message)
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            scale = self.target(factor, species).symbol if factor else ONE
            side[quantity.symbol] = side.get(quantity.symbol, ZERO) + scale * self._stoichiometry(reference)
        return side

    def _stoichiometry(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.math.read(reference.getStoichiometryMath())
        if reference.isSetId() and reference.getId() in self._targets:
            return self._meanings[reference.getId()]
        if (given := _given(reference)) is None:
            raise self.document.invalid(reference, f"'{reference.getSpecies()}' has no stoichiometry")
        return given

    def _check_cycles(self) -> None:
        needs = nx.DiGraph()
        for symbol, quantity in self.all.items():
            needs.add_edges_from((symbol, read) for read in _definition(quantity).free_symbols)
        for cycle in nx.simple_cycles(needs):
            raise self.document.invalid(self.all[cycle[0]].element, f"'{cycle[0]}' is defined in terms of itself")

    def _reads(self, symbol: Symbol) -> frozenset[Symbol]:
        """The states, and the time, that a symbol's value follows."""
        quantity = self.all.get(symbol)
        if quantity is None or quantity.is_state:
            return frozenset({symbol})
        return frozenset() if quantity.rule is None else self.reads_of(quantity.rule)

    def reads_of(self, expr: Expr) -> frozenset[Symbol]:
        return frozenset().union(*map(self.reads, expr.free_symbols))

    def _initial_value(self, symbol: Symbol) -> float:
        return 0.0 if symbol == ex.TIME else self.at_start(_definition(self.all[symbol]))

    def at_start(self, expr: Expr) -> float:
        return value_of(expr, self.initial_value)


def _locals(law: Any) -> Iterator[Any]:
    return iter(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _definition(quantity: SbmlQuantity) -> Expr:
    """What gives a quantity its initial value."""
    return next(expr for expr in (quantity.rule, quantity.start, number(math.nan)) if expr is not None)


def _given(element: Any) -> Expr | None:
    """The number that stands in a declaration."""
    match element.getElementName():
        case "compartment" if element.isSetSize():
            return number(element.getSize())
        case "species" if element.isSetInitialAmount():
            return number(element.getInitialAmount())
        case "parameter" | "localParameter" if element.isSetValue():
            return number(element.getValue())
        case "speciesReference" if not math.isnan(element.getStoichiometry()):
            return number(element.getStoichiometry()) / element.getDenominator()
    return None


class _Formulas(Backend[Expr]):
    """Builds the expressions of `sbml.formulas`."""

    plus, minus, negative = operator.add, operator.sub, operator.neg
    times = mass = operator.mul
    over, power = staticmethod(quotient), staticmethod(power)

    def apply(self, operation: Operation, *operands: Expr) -> Expr:
        return call(operation.name, *operands)


def work_out_rates(quantities: Quantities) -> None:
    for quantity in quantities.all.values():
        quantity.start, quantity.rule, quantity.rate = (
            None if expr is None else with_rates(quantities, expr, quantity.element)
            for expr in (quantity.start, quantity.rule, quantity.rate)
        )


def with_rates(quantities: Quantities, expr: Expr, element: Any) -> Expr:
    calls = [part for part in expr.atoms(ex.Apply) if part.name == "rate"]
    return substituted(expr, {part: _derivative(quantities, part.operands[0], element) for part in calls})


def _derivative(quantities: Quantities, expr: Expr, element: Any) -> Expr:
    if quantity := quantities.all.get(expr):
        if quantity.rule is not None:
            return _derivative(quantities, quantity.rule, element)
        return with_rates(quantities, quantities.derivative(quantity), element)
    if expr.is_Atom:
        return ONE if expr == ex.TIME else ZERO
    program = Program()
    inputs: dict[Expr, int] = {}

    def leaf(part: Expr) -> int:
        if part.is_number:
            return program.literal(float(part))
        return inputs[part] if part in inputs else inputs.setdefault(part, program.input(Stage.STATE))

    root = ex.fold(with_rates(quantities, expr, element), program, leaf)
    known, direction = {register: symbol for symbol, register in inputs.items()}, {}
    for symbol, register in inputs.items():
        if (rate := _derivative(quantities, symbol, element)) != 0:
            direction[register] = program.input(Stage.STATE)
            known[direction[register]] = rate
    return program.evaluate(_Formulas(), [Derivative(program, direction)(root)], known, number)[0]
