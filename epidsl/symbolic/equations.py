"""The deterministic limit of a network: its flows, and the differential or renewal equations that they give."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, count, islice, product
from typing import ClassVar, Self

import sympy
from sympy import Expr, Symbol

from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.ir.forms.symbolic import as_number
from epidsl.ir.operations import SYMPY
from epidsl.model import network as net
from epidsl.model.evaluate import apply
from epidsl.model.means import linear_in_draws, random_periods
from epidsl.model.together import as_written
from epidsl.symbolic.algebra import INTEGRAL, LAG, TIME, Algebra
from epidsl.symbolic.laws import Drawn, Draws, with_mean_draws

_MOST_TERMS = 400


@dataclass(frozen=True)
class Flow:
    """One branch of an arrow, or the mean effect of an action. `rate` is the whole rate, in firings per unit time.

    An individual on both sides of an arrow with a rate is in neither `takes` nor `gives`. A `bare` flow is written
    `0 => X` or `X => 0`, and may be just a term of a differential equation. A flow `from_nowhere` has no reactant.
    """

    rate: Expr
    takes: Mapping[Symbol, int]
    gives: Mapping[Symbol, int]
    span: Span
    bare: bool = False
    from_nowhere: bool = False

    @property
    def change(self) -> dict[Symbol, int]:
        change = {state: self.gives.get(state, 0) - self.takes.get(state, 0) for state in (*self.takes, *self.gives)}
        return {state: delta for state, delta in change.items() if delta}


@dataclass(frozen=True)
class Exit:
    """A timed arrow. `flux` stands for the number who leave by it per unit time; `duration` is in the draws."""

    flux: Symbol
    duration: Expr
    span: Span


@dataclass(frozen=True)
class Stay:
    """A compartment with timed arrows. `entries` is the flow into it, `hazard` the rate per head of other ways out."""

    compartment: Symbol
    exits: tuple[Exit, ...]
    entries: Expr
    hazard: Expr


@dataclass(frozen=True)
class Equations:
    """`exits` has the timed arrows out of each compartment that has any, and is empty for plain ODEs."""

    compartments: tuple[Symbol, ...]
    flows: tuple[Flow, ...]
    exits: Mapping[Symbol, tuple[Exit, ...]]
    draws: Draws

    discrete: ClassVar[bool] = False

    @cached_property
    def rates(self) -> dict[Symbol, Expr]:
        """Each compartment's derivative, in which timed arrows are their `flux`."""
        terms: dict[Symbol, list[Expr]] = {compartment: [] for compartment in self.compartments}
        for flow in self.flows:
            for compartment, delta in flow.change.items():
                terms[compartment].append(delta * flow.rate)
        return {compartment: sympy.Add(*parts) for compartment, parts in terms.items()}

    @property
    def has_delays(self) -> bool:
        """Whether there are timed arrows, or lags as they are written, so that there is no Jacobian."""
        return bool(self.exits) or any(flow.rate.has(LAG) for flow in self.flows)

    @property
    def all_exits(self) -> list[Exit]:
        return [way for group in self.exits.values() for way in group]

    @cached_property
    def stays(self) -> tuple[Stay, ...]:
        return tuple(self._stay(compartment, exits) for compartment, exits in self.exits.items())

    def _stay(self, compartment: Symbol, exits: tuple[Exit, ...]) -> Stay:
        fluxes = {way.flux for way in exits}
        entries = (flow.gives[compartment] * flow.rate for flow in self.flows if compartment in flow.gives)
        losses = (flow for flow in self.flows if compartment in flow.takes and not flow.rate.free_symbols & fluxes)
        hazard = sympy.Add(*(flow.takes[compartment] * flow.rate / compartment for flow in losses))
        return Stay(compartment, exits, sympy.Add(*entries), hazard)

    def replaced(self, values: Mapping[Symbol, Expr]) -> Self:
        """With the values in place of the symbols, and without the flows that are then 0."""
        flows = (replace(flow, rate=substituted(flow.rate, values)) for flow in self.flows)
        exits = {
            compartment: tuple(replace(way, duration=way.duration.xreplace(values)) for way in group)
            for compartment, group in self.exits.items()
        }
        draws = {symbol: draw.replaced(values) for symbol, draw in self.draws.items()}
        return replace(self, flows=tuple(flow for flow in flows if flow.rate != 0), exits=exits, draws=draws)

    def written(self, duration: Expr) -> Expr:
        """A duration with its distributions in place of its draws, for display."""
        while present := duration.free_symbols & self.draws.keys():
            duration = duration.xreplace({symbol: self.draws[symbol].written for symbol in present})
        return duration


@dataclass(frozen=True)
class Renewal:
    """The equations of one stay, for display, with `legend` in words. Its initial occupants are left out."""

    equations: tuple[sympy.Eq, ...]
    legend: str


def equations_of(network: net.Network) -> Equations:
    """Vars and the time stay symbols. Of the events only an `every` with a random period is there, as a steady flow."""
    algebra, random = Algebra(linear_in_draws(network)), random_periods(network)
    steady = []
    for index, event in enumerate(algebra.network.interventions):
        period = event.trigger
        if isinstance(period, net.Period) and index in random:
            window = ((network.start if period.first is None else period.first) <= TIME) & (period.last >= TIME)
            whole = period.first is None and math.isinf(period.last)
            switch = 1 if whole else sympy.Piecewise((1, window), (0, True))
            steady += [replace(flow, rate=flow.rate * switch) for flow in mean_flows(algebra, event)]
    return build_equations(algebra, steady)


def odes(network: net.Network) -> dict[Symbol, Expr]:
    """The right-hand side of each compartment. Raises `ModelError` where the deterministic limit is no ODE."""
    for transition in network.transitions:
        if transition.arrow.timed and not network.spec.discrete:
            message = "with a timed arrow the deterministic limit is a renewal equation, not an ODE"
            fix = "'epidsl stability' gives the renewal equations; or give the arrow a rate"
            raise ModelError([Diagnostic("E1002", message, transition.arrow.span, fix)])
    rates = equations_of(network).rates
    if network.history and any(rate.has(LAG, INTEGRAL) for rate in rates.values()):
        message = "with a lag or an integral in a rate, the derivatives are no function of the present state alone"
        fix = "'epidsl show ode' gives the equations as text, and 'epidsl stability' their characteristic function"
        raise ModelError([Diagnostic("E1002", message, getattr(network.nodes[network.history[0]], "span", None), fix)])
    return rates


def jacobian(network: net.Network) -> sympy.Matrix:
    """Rows and columns are the compartments, as declared."""
    rates = odes(network)
    return derivatives(rates.values(), rates)


def derivatives(rows: Iterable[Expr], columns: Iterable[Symbol]) -> sympy.Matrix:
    """The Jacobian matrix. Counts are taken as real numbers, and `floor` and `ceiling` have the derivative 0."""
    rows, index = list(rows), {symbol: column for column, symbol in enumerate(columns)}
    matrix = sympy.zeros(len(rows), len(index))
    for row, expr in enumerate(rows):
        for term in sympy.Add.make_args(expr):
            term = in_pieces(term)
            steps = {step: sympy.Dummy() for step in term.atoms(sympy.floor, sympy.ceiling)}
            back, flat = {dummy: step for step, dummy in steps.items()}, term.xreplace(steps)
            for symbol in flat.free_symbols & index.keys():
                matrix[row, index[symbol]] += flat.diff(symbol).xreplace(back)
    return matrix


def substituted(rate: Expr, values: Mapping[Symbol, Expr]) -> Expr:
    """As `xreplace`, but 0/0 is 0, as in any rate."""
    if rate.is_Atom or not rate.free_symbols & values.keys():
        return values.get(rate, rate)
    if not (rate.is_Add or rate.is_Mul):
        return rate.xreplace(values)
    parts = [substituted(part, values) for part in rate.args]
    return sympy.S.Zero if rate.is_Mul and sympy.S.Zero in parts else rate.func(*parts)


def divisors_in(expr: Expr) -> list[Expr]:
    return [power.base for power in expr.atoms(sympy.Pow) if power.exp.is_negative]


@lru_cache(maxsize=16_384)
def terms_of(expr: Expr) -> list[Expr]:
    """The terms of the expression with its products multiplied out, unless they would be very many."""
    if expr.is_Add:
        return [term for part in expr.args for term in terms_of(part)]
    # A sum that also divides stays whole, so that it cancels in N*(I/N + A/N).
    divisors = divisors_in(expr) if expr.is_Mul else ()
    factors = [[part] if part in divisors else terms_of(part) for part in expr.args] if expr.is_Mul else []
    if not 1 < math.prod(map(len, factors)) <= _MOST_TERMS:
        return [expr]
    return [sympy.Mul(*choice) for choice in product(*factors)]


def in_pieces(expr: Expr) -> Expr:
    """With `abs`, `min` and `max` as cases, and `mod` by way of `floor`."""

    def rewritten(call: Expr) -> Expr:
        first, *others = call.args
        if isinstance(call, sympy.Mod):
            return first - others[0] * sympy.floor(first / others[0])
        if isinstance(call, sympy.Abs):
            return sympy.Piecewise((first, first >= 0), (-first, True))
        for other in others:
            wins = first >= other if call.func is sympy.Max else first <= other
            first = sympy.Piecewise((first, wins), (other, True))
        return first

    kinds = (sympy.Abs, sympy.Min, sympy.Max, sympy.Mod)
    return expr.replace(lambda part: isinstance(part, kinds), rewritten) if expr.has(*kinds) else expr


def renewal_equations(equations: Equations) -> list[Renewal]:
    return [_renewal(stay, equations) for stay in equations.stays]


def _renewal(stay: Stay, equations: Equations) -> Renewal:
    name = stay.compartment.name
    taken = {symbol.name for symbol in stay.entries.free_symbols | stay.hazard.free_symbols | {stay.compartment}}
    names = chain("auvw", (f"a{number}" for number in count(1)))
    age, moment = islice((Symbol(name) for name in names if name not in taken), 2)
    entries, hazard, lasts = (sympy.Function(f"{word}_{name}") for word in ("entries", "hazard", "survival"))
    varying = stay.hazard.has(TIME, *equations.compartments)
    spared = sympy.Integral(hazard(moment), (moment, TIME - age, TIME)) if varying else stay.hazard * age

    def cohorts(kernel: Expr) -> Expr:
        return sympy.Integral(entries(TIME - age) * kernel * sympy.exp(-spared), (age, 0, sympy.oo))

    densities = [sympy.Function(way.flux.name.replace("exit", "density", 1)) for way in stay.exits]
    sides = [(entries(TIME), stay.entries), *[(hazard(TIME), stay.hazard)] * varying]
    sides += [(stay.compartment, cohorts(lasts(age)))]
    sides += [(way.flux, cohorts(density(age))) for way, density in zip(stay.exits, densities, strict=True)]
    arrows = "; ".join(
        f"{density.name}({age}) is the density of leaving at age {age} by '{way.span.text}'"
        for way, density in zip(stay.exits, densities, strict=True)
    )
    legend = f"{lasts.name}({age}) is the chance that no clock has run out by age {age}; {arrows}."
    return Renewal(tuple(sympy.Eq(*pair, evaluate=False) for pair in sides), legend)


def build_equations(algebra: Algebra, further: Iterable[Flow] = ()) -> Equations:
    """The equations of the arrows, and of any `further` flows."""
    network, symbols = algebra.network, algebra.states
    if network.spec.timeline and network.spec.discrete:
        message = "this needs differential equations, and the model is in discrete time"
        fix = "'epidsl show ode' gives its difference equations, and 'epidsl stability' their Jacobians"
        raise ModelError([Diagnostic("E1001", message, network.spec.timeline.span, fix)])
    exits, fluxes = exits_of(algebra)
    flows = [flow for arrow in network.transitions for flow in arrow_flows(algebra, arrow, fluxes.get(arrow))]
    compartments = tuple(symbols[state] for state in network.flowing)
    return Equations(compartments, (*flows, *further), exits, draws_of(algebra))


def exits_of(algebra: Algebra) -> tuple[dict[Symbol, tuple[Exit, ...]], dict[net.Transition, Symbol]]:
    """The timed arrows out of each compartment, and the flux of each."""
    exits, fluxes, symbols = {}, {}, algebra.states
    for state, group in algebra.network.exits().items():
        for number, transition in enumerate(group, 1):
            fluxes[transition] = sympy.Dummy(f"exit{number if len(group) > 1 else ''}_{symbols[state].name}")
        exits[symbols[state]] = tuple(Exit(fluxes[way], _duration(algebra, way), way.arrow.span) for way in group)
    return exits, fluxes


def draws_of(algebra: Algebra) -> dict[Symbol, Drawn]:
    """The distribution of each draw that the algebra has met so far."""
    operands = {symbol: [algebra.node(node) for node in draw.operands] for symbol, draw in list(algebra.draws.items())}
    return {symbol: Drawn(algebra.draws[symbol].form, nodes[0], tuple(nodes[1:])) for symbol, nodes in operands.items()}


def _duration(algebra: Algebra, transition: net.Transition) -> Expr:
    value = algebra.node(transition.value)
    return value if transition.arrow.kind == "stay" else value - TIME


def arrow_flows(algebra: Algebra, transition: net.Transition, flux: Symbol | None) -> Iterator[Flow]:
    symbols = algebra.states
    rate = algebra.node(transition.value) if flux is None else flux
    if flux is None and transition.arrow.kind == "mass action":
        rate *= sympy.Mul(*(symbols[k] ** n / math.factorial(n) for k, n in transition.reactants.items()))
    for outcome in transition.outcomes:
        change = transition.change(outcome)
        takes = {k: -n for k, n in change.items() if n < 0} if flux is None else transition.reactants
        gives = {k: n for k, n in change.items() if n > 0} if flux is None else outcome.products
        share = 1 if outcome.probability is None else algebra.node(outcome.probability)
        if takes or gives:
            taken, given = ({symbols[k]: n for k, n in side.items()} for side in (takes, gives))
            bare = transition.arrow.kind == "as written" and not (transition.reactants and outcome.products)
            for part in _summands(algebra, transition.value) if bare else [rate]:
                yield Flow(part * share, taken, given, transition.arrow.span, bare, not transition.reactants)


def _summands(algebra: Algebra, value: int) -> list[Expr]:
    """A rate in one piece, or in its terms where sympy would merge two, as the gain and the loss in `0.5*I - 0.2*I`."""
    node, whole = algebra.network.nodes[value], algebra.node(value)
    if not (isinstance(node, net.Computed) and node.shape.is_Add):
        return [whole]
    operands = [algebra.node(operand) for operand in node.operands]
    terms = [as_number(apply(term, SYMPY, operands)) for term in node.shape.args]
    parts = [part.as_coeff_Mul() for term in terms for part in sympy.Add.make_args(term)]
    merges = {part for n, part in parts if n > 0 and part != 1} & {part for n, part in parts if n < 0}
    return terms if merges and whole != 0 else [whole]


def mean_flows(algebra: Algebra, event: net.Intervention) -> Iterator[Flow]:
    """What the actions of an `every` do to the compartments, spread evenly over its mean period."""
    assert isinstance(event.trigger, net.Period)
    symbols, network = algebra.states, algebra.network
    for step in as_written(network, event.steps):
        ends = [end for end in (step.source, step.target) if end is not None]
        if step.source == step.target or not all(network.state(end).is_compartment for end in ends):
            continue
        amount, period = algebra.node(step.amount), algebra.node(event.trigger.length)
        rate = with_mean_draws(amount / period, draws_of(algebra))
        takes, gives = ({} if end is None else {symbols[end]: 1} for end in (step.source, step.target))
        if step.action.verb == "set":
            emptying = with_mean_draws(symbols[ends[0]] / period, draws_of(algebra))
            takes, gives = {}, {symbols[ends[0]]: 1}
            yield Flow(emptying, gives, {}, step.action.span)
        yield Flow(rate, takes, gives, step.action.span)
