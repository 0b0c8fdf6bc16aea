"""The autonomous system that stability is about: a model frozen at one moment."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy
from sympy import QQ, Expr, Symbol
from sympy.polys.matrices import DomainMatrix

from epidsl.diagnostics.collector import line_list, listing
from epidsl.diagnostics.records import Span
from epidsl.model import network as net
from epidsl.model.means import linear_in_draws, nonlinear_laws
from epidsl.symbolic.algebra import TIME, Algebra, Parameter, exact
from epidsl.symbolic.autonomy import changes_after
from epidsl.symbolic.equations import Equations, build_equations, draws_of, mean_flows, substituted, terms_of
from epidsl.symbolic.laws import with_mean_draws
from epidsl.symbolic.steps import Difference, difference_equations
from epidsl.syntax.spelling import number_text

Weights = Mapping[Symbol, Expr]
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class System:
    """`initial` is in the params. `declared` are the compartments that an `infected` statement names.

    `noise` has the coefficients of each Wiener process. A conserved total takes the place of one of the `kept` only if
    it must. `changing` has the ways in which the model departs from these equations after `at`.
    """

    at: float
    equations: Equations
    sinks: tuple[Symbol, ...]
    parameters: Mapping[Symbol, Parameter]
    initial: Mapping[Symbol, Expr]
    families: Mapping[Symbol, str]
    declared: tuple[Symbol, ...]
    notes: tuple[str, ...]
    noise: tuple[Weights, ...] = ()
    kept: frozenset[Symbol] = frozenset()
    changing: tuple[str, ...] = ()

    @cached_property
    def live(self) -> tuple[Symbol, ...]:
        """The compartments that are not pure sinks."""
        sinks = set(self.sinks)
        return tuple(it for it in self.equations.compartments if it not in sinks)

    @cached_property
    def totals(self) -> list[dict[Symbol, Expr]]:
        """The conserved totals of all compartments."""
        return unchanged(self.changes.values(), self.equations.compartments)

    @cached_property
    def live_totals(self) -> list[dict[Symbol, Expr]]:
        """Those without a pure sink. The last compartment of each is in no other."""
        return unchanged(self.changes.values(), sorted(self.live, key=lambda it: it not in self.kept))

    @cached_property
    def coordinates(self) -> tuple[Symbol, ...]:
        """The compartments that remain once each conserved total has taken the place of one."""
        dependent = {list(total)[-1] for total in self.live_totals}
        return tuple(it for it in self.live if it not in dependent)

    @property
    def values(self) -> dict[Symbol, float]:
        return {symbol: it.value for symbol, it in self.parameters.items() if it.value is not None}

    @property
    def missing(self) -> list[Symbol]:
        return [symbol for symbol, it in self.parameters.items() if it.value is None]

    def typical_values(self) -> dict[Symbol, float]:
        """The params' values, with unremarkable ones for those that are 0, at an end of their range, or have none."""
        values: dict[Symbol, float] = {}
        for place, (symbol, param) in enumerate(self.parameters.items()):
            share = 0.2 + 0.6 * ((place + 1) * _GOLDEN % 1)
            ends = [end.xreplace({**self.values, **values}) for end in param.limits or ()]
            if ends and all(sympy.S(end).is_finite and sympy.S(end).is_number for end in ends):
                low, high = map(float, ends)
                inside = param.value is not None and low < param.value < high
                values[symbol] = self.values[symbol] if inside else low + share * (high - low)
            else:
                values[symbol] = param.value or share
        return values

    def params_read(self) -> list[Symbol]:
        """Those that the equations or the initial state have."""
        read = _symbols_read(self.equations, ()).union(*(it.free_symbols for it in self.initial.values()))
        return [it for it in self.parameters if it in read]

    def amount(self, total: Weights) -> Expr:
        return sympy.Add(*(weight * self.initial[it] for it, weight in total.items()))

    def fixed(self, symbols: Iterable[Symbol]) -> "System":
        """With these params replaced by their values."""
        values = {symbol: exact(self.values[symbol]) for symbol in symbols}
        parameters = {
            symbol: replace(it, limits=it.limits and (it.limits[0].xreplace(values), it.limits[1].xreplace(values)))
            for symbol, it in self.parameters.items()
            if symbol not in values
        }
        initial = {state: count.xreplace(values) for state, count in self.initial.items()}
        equations, noise = self.equations.replaced(values), _noise_at(self.noise, values)
        return replace(self, equations=equations, parameters=parameters, initial=initial, noise=noise)

    @cached_property
    def changes(self) -> dict[Expr, Counter[Symbol]]:
        """What each term of the rates does. A term may be in several flows, as when births make up for deaths."""
        changes: dict[Expr, Counter[Symbol]] = {}
        for flow in self.equations.flows:
            for term in terms_of(flow.rate):
                factor, rest = term.as_coeff_Mul(rational=True)
                changes.setdefault(rest, Counter()).update({it: factor * n for it, n in flow.change.items()})
        return changes


def pure_sinks(equations: Equations) -> tuple[Symbol, ...]:
    """The compartments that some flow enters, that nobody leaves, and that no rate reads."""
    flows = equations.flows
    active = {it for flow in flows for it in (*flow.takes, *flow.rate.free_symbols)}
    # Where a rate as written may turn negative, the compartment can settle, and so has a say in the equilibria.
    active |= {it for flow in flows if flow.bare and _has_negative_term(flow.rate) for it in flow.gives}
    fed = {it for flow in flows for it in flow.gives}
    idle = tuple(it for it in equations.compartments if it in fed and it not in active)
    return idle if len(idle) < len(equations.compartments) else ()


def _has_negative_term(rate: Expr) -> bool:
    return any(term.could_extract_minus_sign() for term in sympy.Add.make_args(rate))


def unchanged(changes: Iterable[Mapping[Symbol, Expr | int]], among: Sequence[Symbol]) -> list[dict[Symbol, Expr]]:
    """A basis of the weighted sums of `among` that none of the changes alters, with whole weights."""
    place = {symbol: column for column, symbol in enumerate(among)}
    rows = [{place[it]: QQ.convert(n) for it, n in change.items() if n and it in place} for change in changes]
    rows = [row for row in rows if row]
    basis = DomainMatrix(dict(enumerate(rows)), (len(rows), len(among)), QQ).rep.nullspace()[0]
    totals = []
    for vector in basis.values():
        weights = {among[column]: QQ.to_sympy(vector[column]) for column in sorted(vector)}
        scale = sympy.ilcm(1, *(weight.q for weight in weights.values()))
        totals.append({symbol: weight * scale for symbol, weight in weights.items()})
    return totals


def freeze(network: net.Network, at: float | None) -> System:
    """The model at the time `at`, by default its start."""
    at = network.start if at is None else at
    nonlinear, network = nonlinear_laws(network), linear_in_draws(network)
    algebra = Algebra(network)
    periodic = [it for it in network.interventions if _in_force(it, network, at)]
    if network.spec.discrete:
        equations: Equations = difference_equations(algebra, periodic, exact(at))
    else:
        equations = build_equations(algebra, [flow for it in periodic for flow in mean_flows(algebra, it)])
    noise = noise_terms(algebra)
    starts = [algebra.node(it.value) for it in network.initials]
    draws = draws_of(algebra)
    initial = {symbol: with_mean_draws(it, draws) for symbol, it in zip(algebra.states, starts, strict=True)}
    compartments = set(equations.compartments)
    held = {symbol: initial.pop(symbol) for symbol in algebra.states if symbol not in compartments}
    counts = [Symbol(node.name) for node in network.nodes if isinstance(node, net.Firings)]
    read = _symbols_read(equations, noise)
    if isinstance(equations, Difference):
        held = {it: value for it, value in held.items() if all(it != stage.var for stage in equations.stages)}
    constant = {TIME: exact(at), **held, **dict.fromkeys(counts, sympy.S.Zero)}
    equations, noise = equations.replaced(constant), _noise_at(noise, constant)
    notes = _event_notes(network, periodic)
    values = [it.value for it in network.transitions] + [it.amount for it in network.phase_steps]
    if TIME in read or (equations.discrete and network.time in network.needs(values)):
        notes.insert(0, f"Whatever depends on time is frozen at t = {number_text(at)}.")
    if names := [it.name for it in (*held, *counts) if it in read]:
        notes.append(f"Vars and counts of firings are held at their initial values: {listing(names, most=12)}.")
    if any(it.has(*draws) for it in starts):
        notes.append("An initial count that is drawn is taken at its mean.")
    notes += _mean_notes(nonlinear)
    if network.diffusions:
        notes.append("R0 and the equilibria are those of the deterministic limit; the noise has a section of its own.")
    free = [algebra.states[it] for it in range(network.time) if not network.state(it).is_compartment]
    if names := [it.name for it in free if it in compartments]:
        notes.append(
            f"These vars count as compartments, so states where one is negative are not sought: {listing(names)}."
        )
    used = _symbols_read(equations, noise).union(*(it.free_symbols for it in initial.values()))
    used |= {it for symbol, param in algebra.parameters.items() if symbol in used for it in _limit_symbols(param)}
    parameters = {symbol: it for symbol, it in algebra.parameters.items() if symbol in used}
    order = {name: place for place, name in enumerate(network.spec.families)}
    parameters = dict(sorted(parameters.items(), key=lambda pair: order[pair[0].name.partition("[")[0]]))
    families = {algebra.states[it]: network.state(it).family for it in range(network.time)}
    sinks = pure_sinks(equations)
    changing = changes_after(algebra, at, periodic, [it for it in (*held, *counts) if it in read])
    declared = _declared(algebra)
    return System(at, equations, sinks, parameters, initial, families, declared, tuple(notes), noise, changing=changing)


def noise_terms(algebra: Algebra) -> tuple[Weights, ...]:
    """The coefficients of each Wiener process."""
    processes: dict[str, dict[Symbol, Expr]] = {}
    for it in algebra.network.diffusions:
        terms, state = processes.setdefault(it.process, {}), algebra.states[it.state]
        terms[state] = terms.get(state, 0) + it.sign * algebra.node(it.coefficient)
    return tuple(processes.values())


def _mean_notes(nonlinear: Mapping[Span, bool]) -> Iterator[str]:
    for is_found, consequence in (
        (True, "Its mean is a number, which formulas and scans keep fixed when the params within it change."),
        (False, "Each law in it is taken at its mean, which does not give the mean of the value."),
    ):
        if lines := [span.line for span, found in nonlinear.items() if found == is_found]:
            yield f"A random value on {line_list(lines)} is not linear in its draws. {consequence}"


def _noise_at(noise: Iterable[Weights], values: Mapping[Symbol, Expr]) -> tuple[Weights, ...]:
    return tuple({it: substituted(term, values) for it, term in process.items()} for process in noise)


def _limit_symbols(param: Parameter) -> set[Symbol]:
    return {symbol for end in param.limits or () for symbol in end.free_symbols}


def _symbols_read(equations: Equations, noise: Iterable[Weights]) -> set[Symbol]:
    parts = [flow.rate for flow in equations.flows] + [it.duration for way in equations.exits.values() for it in way]
    parts += [term for process in noise for term in process.values()]
    if isinstance(equations, Difference):
        parts += [end for it in equations.windows.values() for end in (it.first, it.last)]
    read = set().union(*(part.free_symbols for part in parts))
    for symbol, draw in reversed(list(equations.draws.items())):
        if symbol in read:
            read.update(*(part.free_symbols for part in (draw.copies, *draw.arguments)))
    return read


def _in_force(event: net.Intervention, network: net.Network, at: float) -> bool:
    period = event.trigger
    return isinstance(period, net.Period) and (period.first is None or period.first <= at) and at <= period.last


def _event_notes(network: net.Network, periodic: Sequence[net.Intervention]) -> list[str]:
    counted = {it.event for it in periodic}
    aside = [it for it in network.spec.events if it not in counted]
    notes = []
    if counted:
        lines = line_list(it.span.line for it in counted)
        rest = "" if network.spec.discrete else "; what it does to vars is set aside"
        notes.append(f"An 'every' in force counts as its mean flow ({lines}){rest}.")
    if aside:
        lines = line_list(it.span.line for it in aside)
        notes.append(f"Events 'at' and 'on', and an 'every' that is not in force, are set aside ({lines}).")
    return notes


def _declared(algebra: Algebra) -> tuple[Symbol, ...]:
    network, constants = algebra.network, algebra.network.constants
    states = set()
    for repeat, formula in network.spec.infected:
        members = network.members[formula.expr.name]
        for binding in constants.bindings(repeat, formula.span):
            states.add(members.get(constants.subscripts(formula.expr, binding, formula)))
    # A compartment that is split into stages is their sum.
    named = set(network.needs(it for it in states if it is not None))
    return tuple(algebra.states[it] for it in network.flowing if it in named)
