"""Writes a network as SBML Level 3."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from epidsl.diagnostics.collector import Collector, listing
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.model import network as net
from epidsl.model.constants import Member
from epidsl.model.spec import Family, Formula
from epidsl.sbml import terms
from epidsl.sbml.document import OWN_NAMESPACE, SECONDS
from epidsl.sbml.names import as_id
from epidsl.sbml.nodes import Nodes, no_form
from epidsl.sbml.terms import MATHML, Markup, MathTerm, child
from epidsl.sbml.timetable import kept_states, write_events
from epidsl.syntax.spelling import member_name, number_text


@dataclass(frozen=True)
class Written:
    """`warnings` say what SBML could not keep. The file's notes say so too."""

    text: str
    warnings: tuple[Diagnostic, ...]


def to_sbml(network: net.Network, found: Collector) -> Written:
    """Raises `ModelError` with all that has no SBML form."""
    spec = network.spec
    if spec.timeline and spec.discrete:
        found.add(no_form(spec.timeline.span, "discrete time", "write the model with rates").diagnostic)
    for noise in spec.noises:
        found.add(no_form(noise.span, "'noise'", "remove it to convert the rest").diagnostic)
    for arrow in (own.arrow for own in network.transitions if own.arrow.timed and not spec.discrete):
        fix = "--erlang K approximates each stay by K stages with the same mean"
        found.add(no_form(arrow.span, "a timed arrow", fix).diagnostic)
    found.raise_if_failed()
    try:
        with np.errstate(all="ignore"):
            markup = _SbmlWriter(network, found).markup()
    except terms.NoMathML as lack:
        span = spec.calls.get(str(lack), Span(spec.source, 0, 0))
        found.add(no_form(span, f"the function '{lack}'", "write the formula without it").diagnostic)
    found.raise_if_failed()
    notes = [f"Line {warning.line} of the .epi model: {warning.message}." for warning in found.in_order()]
    return Written(markup.text(notes), found.in_order())


class _SbmlWriter:
    def __init__(self, network: net.Network, found: Collector) -> None:
        self._network, self._spec, self._found = network, network.spec, found
        self._nodes = Nodes(network)
        self._markup = Markup(network.spec.title)
        self._space = self._nodes.namer.fresh("population")
        self._species_ids: set[str | None] = set()

    def markup(self) -> Markup:
        network, found = self._network, self._found
        self._markup.add("compartment", id=self._space, spatialDimensions=3, size=1, constant=True)
        self._time()
        found.keep(self._state, sorted(kept_states(network)))
        found.keep(self._param, self._spec.of_kind("param"))
        found.keep(self._rules, self._spec.of_kind("compartment", "let", "observe"))
        with found.attempt():
            write_events(self._nodes, self._markup)
        # Every count must have come up before the first reaction that adds to it is written.
        laws = found.keep(self._laws, network.transitions)
        found.raise_if_failed()
        for name, integrand in self._nodes.integrals.values():
            self._markup.add("parameter", id=name, value=0, constant=False)
            self._markup.add("rateRule", integrand, variable=name)
        for counter, name in self._nodes.counters.items():
            self._species(name, counter.name, 0.0)
        for transition, own in zip(network.transitions, laws, strict=True):
            self._reactions(transition, own)
        self._losses()
        return self._markup

    def _warn(self, span: Span, message: str, fix: str) -> None:
        self._found.report("W1106", span, message, fix)

    def _time(self) -> None:
        timeline, network, model = self._spec.timeline, self._network, self._markup.model
        if timeline is None or network.end is None:
            return
        span = np.format_float_positional(network.end - network.start, trim="-")
        child(child(model, "annotation"), "time", xmlns=OWN_NAMESPACE, end=span, unit=timeline.unit)
        if seconds := SECONDS.get((timeline.unit or "").removesuffix("s")):
            model.set("timeUnits", "time_unit")
            units = child(self._markup.add("unitDefinition", id="time_unit", name=timeline.unit), "listOfUnits")
            child(units, "unit", kind="second", exponent=1, scale=0, multiplier=seconds)
        if network.start:
            message = f"SBML's time starts at 0, which stands for {number_text(network.start)} here"
            self._warn(timeline.span, message, "add that to the times of a run of the SBML file")

    def _species(self, name: str, label: str, amount: float | None) -> None:
        self._species_ids.add(name)
        flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        self._markup.add("species", id=name, name=label, compartment=self._space, initialAmount=amount, **flags)

    def _start(self, name: str, value: MathTerm) -> float | None:
        """The number for a declaration. Anything but a plain number gets an initial assignment too."""
        if value.element.find(".//ci") is not None or value.element.tag == "ci":
            self._markup.add("initialAssignment", value, symbol=name)
        return value.initial if math.isfinite(value.initial) else None

    def _state(self, node_id: int) -> None:
        state, name = self._network.state(node_id), self._nodes.state_id(node_id)
        value = self._start(name, self._nodes.term(self._network.initials[node_id].value))
        if state.is_compartment:
            self._species(name, state.name, value)
        else:
            self._markup.add("parameter", id=name, name=state.name, value=value, constant=False)

    def _param(self, family: Family) -> None:
        constants = self._network.constants
        sources = constants.sources(family.name)
        for member in constants.members[family.name]:
            name = self._nodes.ids[family.name, member]
            _, value, binding = sources.get(member, (None, None, {}))
            if isinstance(value, Formula):
                self._start(name, self._nodes.fold(value.expr, binding))
            label, number = member_name(family.name, member), constants.known(family.name, member)
            self._markup.add("parameter", id=name, name=label, value=number, constant=True)

    def _rules(self, family: Family) -> None:
        members: Mapping[Member, int] = self._network.members[family.name]
        if "R" in self._spec.reads[family.name]:
            message = f"'{family.name}' is left out, as SBML has no form for the reproduction number"
            self._warn(family.span, message, "write its formula to keep it")
            return
        if "incidence" in self._spec.reads[family.name]:
            for node in self._network.needs(members.values()):
                if isinstance(self._network.nodes[node], net.Firings):
                    self._nodes.term(node)
            message = f"'{family.name}' is left out, as SBML has no form for incidence"
            self._warn(family.span, message, "the running count is a species; take its differences")
            return
        for member, node in members.items():
            # A compartment has a rule only where it is the sum of its stages.
            if family.kind != "compartment" or node > self._network.time:
                self._rule(family, member, node)

    def _rule(self, family: Family, member: Member, node: int) -> None:
        name, label = self._nodes.ids[family.name, member], member_name(family.name, member)
        definition = self._nodes.definition(node, name)
        if family.kind == "let" and not self._spec.reads[family.name] and math.isfinite(definition.initial):
            self._markup.add("parameter", id=name, name=label, value=self._start(name, definition), constant=True)
            return
        if family.kind == "compartment":
            self._species(name, label, None)
        else:
            self._markup.add("parameter", id=name, name=label, constant=False)
        self._markup.add("assignmentRule", definition, variable=name)

    def _laws(self, transition: net.Transition) -> list[MathTerm]:
        law = self._nodes.term(transition.value)
        for state, copies in transition.reactants.items() if transition.arrow.kind == "mass action" else ():
            count = self._nodes.term(state)
            if copies > 1:
                count = MATHML.over(MATHML.power(count, terms.number(copies)), terms.number(math.factorial(copies)))
                message = "the law is that of the deterministic limit, such as A^2/2; a jump process has A*(A - 1)/2"
                self._warn(transition.arrow.span, message, "for a stochastic simulator, write the rate out with '=>'")
            law = MATHML.times(law, count)
        shares = (outcome.probability for outcome in transition.outcomes)
        return [law if share is None else MATHML.times(self._nodes.term(share), law) for share in shares]

    def _reactions(self, transition: net.Transition, laws: list[MathTerm]) -> None:
        nodes, label = self._nodes, transition.label
        for outcome, law in zip(transition.outcomes, laws, strict=True):
            reactants = {nodes.state_id(state): n for state, n in transition.reactants.items()}
            products = {nodes.state_id(state): n for state, n in outcome.products.items()}
            if transition.arrow.is_equation:
                self._markup.add("rateRule", law, variable=next(iter(products)))
                continue
            ends = "_to_".join("_".join(side) or "none" for side in (reactants, products))
            name = nodes.namer.fresh(as_id(member_name(label.label, label.member)) if label else ends)
            products |= {count: 1 for counter, count in nodes.counters.items() if counter in transition.counters}
            reaction = self._markup.add("reaction", id=name, reversible=False)
            _participants(reaction, "listOfReactants", reactants)
            _participants(reaction, "listOfProducts", products)
            named = dict.fromkeys(leaf.text for leaf in law.element.iter("ci") if leaf.text in self._species_ids)
            if others := [other for other in named if other not in reactants and other not in products]:
                modifiers = child(reaction, "listOfModifiers")
                for other in others:
                    child(modifiers, "modifierSpeciesReference", species=other)
            child(reaction, "kineticLaw", law)

    def _losses(self) -> None:
        spec = self._spec
        for family in spec.of_kind("data"):
            self._warn(family.span, f"the data column '{family.name}' is left out", "SBML has no place for it")
        if spans := [setting.span for group in spec.scenarios.values() for setting in group]:
            message = f"SBML holds one set of values, and not the scenarios {listing(spec.scenarios)}"
            self._warn(spans[0], message, "convert once for each, with --scenario")
        if bounded := [family for family in spec.families.values() if family.limits or family.prior]:
            message = f"the range or prior of {listing(family.name for family in bounded)} is left out"
            self._warn(bounded[0].span, message, "SBML has no place for it; runs are the same without")
        for _, member in spec.infected[:1]:
            self._warn(member.span, "'infected' is left out", "SBML has no place for it; runs are the same without")


def _participants(reaction: Element, tag: str, side: Mapping[str, int]) -> None:
    if side:
        group = child(reaction, tag)
        for species, copies in side.items():
            child(group, "speciesReference", species=species, stoichiometry=copies, constant=True)
