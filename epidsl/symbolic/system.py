"""The autonomous system that a stability report is about: a model with its rates frozen at one time."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy
from sympy import QQ, Expr, Symbol
from sympy.polys.matrices import DomainMatrix

from epidsl.diagnostics.collector import line_list, listing
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.model import network as net
from epidsl.model.history import among, read_by_dynamics
from epidsl.model.means import linear_in_draws, nonlinear_laws
from epidsl.symbolic.algebra import LAG, TIME, Algebra, Parameter, exact, symbols_in
from epidsl.symbolic.changing import changes_after
from epidsl.symbolic.equations import (
    Equations,
    Exit,
    Flow,
    build_equations,
    draws_of,
    mean_flows,
    substituted,
    terms_of,
)
from epidsl.symbolic.laws import with_mean_draws
from epidsl.symbolic.steps import Difference, difference_equations
from epidsl.syntax.spelling import number_text

Weights = Mapping[Symbol, Expr]
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class System:
    """`initial` is in the params. `declared` are the compartments that an `infected` statement names.

    `noise` has the coefficients of each Wiener process. A conserved total eliminates one of the `kept` only if it has
    no other compartment. `changing` has the ways in which the model departs from these equations after `at`.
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
    # The arrows that the user has named as the new infections, if any.
    infections: frozenset[Span] = frozenset()
    # Here a lag is its present value, as it is at an equilibrium. In `delayed` it is what leaves a further compartment,
    # which the lagged value enters for a fixed stay. Those compartments come last.
    delayed: "System | None" = None

    @property
    def lags(self) -> dict[Symbol, tuple[Symbol, Expr]]:
        """The state and the length of each lag, by the symbol that stands for it in `delayed`."""
        stays = self.delayed.equations.stays[len(self.equations.exits) :] if self.delayed else ()
        return {stay.exits[0].flux: (stay.entries, stay.exits[0].duration) for stay in stays}

    @property
    def written(self) -> Equations:
        """The equations with their lags, for display."""
        if not self.delayed:
            return self.equations
        own = set(self.equations.compartments)
        flows = tuple(flow for flow in self.delayed.equations.flows if own.issuperset(flow.change))
        exits = {state: self.delayed.equations.exits[state] for state in self.equations.exits}
        equations = replace(self.delayed.equations, compartments=self.equations.compartments, flows=flows, exits=exits)
        return equations.replaced({symbol: LAG(*lag) for symbol, lag in self.lags.items()})

    @cached_property
    def live(self) -> tuple[Symbol, ...]:
        """The compartments that are not pure sinks."""
        sinks = set(self.sinks)
        return tuple(state for state in self.equations.compartments if state not in sinks)

    @cached_property
    def totals(self) -> list[dict[Symbol, Expr]]:
        """The conserved totals of all compartments."""
        return unchanged(self.changes.values(), self.equations.compartments)

    @cached_property
    def live_totals(self) -> list[dict[Symbol, Expr]]:
        """The conserved totals that have no pure sink. The last compartment of each is in no other total."""
        return unchanged(self.changes.values(), sorted(self.live, key=lambda state: state not in self.kept))

    @cached_property
    def coordinates(self) -> tuple[Symbol, ...]:
        """The compartments that remain once each conserved total has taken the place of one."""
        dependent = {list(total)[-1] for total in self.live_totals}
        return tuple(state for state in self.live if state not in dependent)

    @property
    def values(self) -> dict[Symbol, float]:
        return {symbol: param.value for symbol, param in self.parameters.items() if param.value is not None}

    @property
    def missing(self) -> list[Symbol]:
        return [symbol for symbol, param in self.parameters.items() if param.value is None]

    def typical_values(self) -> dict[Symbol, float]:
        """The params' values, with generic ones for those that are 0, at an end of their range, or have none."""
        values: dict[Symbol, float] = {}
        for index, (symbol, param) in enumerate(self.parameters.items()):
            share = 0.2 + 0.6 * ((index + 1) * _GOLDEN % 1)
            ends = [end.xreplace({**self.values, **values}) for end in param.limits or ()]
            if ends and all(sympy.S(end).is_finite and sympy.S(end).is_number for end in ends):
                low, high = map(float, ends)
                inside = param.value is not None and low < param.value < high
                values[symbol] = self.values[symbol] if inside else low + share * (high - low)
            else:
                values[symbol] = param.value or share
        return values

    def params_read(self) -> list[Symbol]:
        """The params that occur in the equations or the initial state."""
        read = _symbols_read(self.equations, ()) | symbols_in(self.initial.values())
        return [param for param in self.parameters if param in read]

    def amount(self, total: Weights) -> Expr:
        return sympy.Add(*(weight * self.initial[state] for state, weight in total.items()))

    def fixed(self, symbols: Iterable[Symbol]) -> "System":
        """The system with these params replaced by their values."""
        known = self.values
        values = {symbol: exact(known[symbol]) for symbol in symbols}
        parameters = {symbol: param for symbol, param in self.parameters.items() if symbol not in values}
        for symbol, param in parameters.items():
            limits = param.limits and sympy.Tuple(*param.limits).xreplace(values).args
            parameters[symbol] = replace(param, limits=limits)
        initial = {state: count.xreplace(values) for state, count in self.initial.items()}
        equations, noise = self.equations.replaced(values), _noise_at(self.noise, values)
        delayed = self.delayed and self.delayed.fixed(values)
        return replace(self, equations=equations, parameters=parameters, initial=initial, noise=noise, delayed=delayed)

    @cached_property
    def changes(self) -> dict[Expr, Counter[Symbol]]:
        """Each term of the rates, with its effect on the counts. Flows may share a term, as births and deaths do."""
        changes: dict[Expr, Counter[Symbol]] = {}
        for flow in self.equations.flows:
            for term in terms_of(flow.rate):
                factor, rest = term.as_coeff_Mul(rational=True)
                changes.setdefault(rest, Counter()).update({state: factor * n for state, n in flow.change.items()})
        return changes


def pure_sinks(equations: Equations) -> tuple[Symbol, ...]:
    """The compartments that some flow enters, that nobody leaves, and that no rate reads."""
    flows = equations.flows
    active = {state for flow in flows for state in (*flow.takes, *flow.rate.free_symbols)}
    # Where a rate as written may turn negative, the compartment can settle, and so has a say in the equilibria.
    active |= {state for flow in flows if flow.bare and _has_negative_term(flow.rate) for state in flow.gives}
    fed = {state for flow in flows for state in flow.gives}
    idle = tuple(state for state in equations.compartments if state in fed and state not in active)
    return idle if len(idle) < len(equations.compartments) else ()


def _has_negative_term(rate: Expr) -> bool:
    return any(term.could_extract_minus_sign() for term in sympy.Add.make_args(rate))


def unchanged(changes: Iterable[Mapping[Symbol, Expr | int]], among: Sequence[Symbol]) -> list[dict[Symbol, Expr]]:
    """A basis of the weighted sums of `among` that none of the changes alters, with whole weights."""
    index = {symbol: column for column, symbol in enumerate(among)}
    rows = [{index[state]: QQ.convert(n) for state, n in change.items() if n and state in index} for change in changes]
    rows = [row for row in rows if row]
    basis = DomainMatrix(dict(enumerate(rows)), (len(rows), len(among)), QQ).rep.nullspace()[0]
    totals = []
    for vector in basis.values():
        weights = {among[column]: QQ.to_sympy(vector[column]) for column in sorted(vector)}
        scale = sympy.ilcm(1, *(weight.q for weight in weights.values()))
        totals.append({symbol: weight * scale for symbol, weight in weights.items()})
    return totals


class FrozenAlgebra(Algebra):
    """Takes a lag as its present value, and an integral as 0. `now` is what will take the place of the time."""

    def __init__(self, network: net.Network, at: float) -> None:
        super().__init__(linear_in_draws(network))
        self.now = exact(at)

    def _build(self, node: net.Node, operands: list[Expr]) -> Expr:
        if isinstance(node, net.Lag | net.Integral):
            return operands[0] if isinstance(node, net.Lag) else sympy.S.Zero
        return super()._build(node, operands)


class _DelayedAlgebra(FrozenAlgebra):
    """`lags` has the symbol and the span of each lag of a state that flows, by its state and its length."""

    def __init__(self, network: net.Network, at: float) -> None:
        super().__init__(network, at)
        self.lags: dict[tuple[Expr, ...], tuple[Symbol, Span]] = {}
        self._flowing = {self.states[state] for state in network.flowing}

    def _build(self, node: net.Node, operands: list[Expr]) -> Expr:
        if not isinstance(node, net.Lag):
            return super()._build(node, operands)

        def lagged(state: Symbol) -> Symbol:
            return self.lags.setdefault((state, operands[1]), (sympy.Dummy(f"exit_lag_{state}"), node.span))[0]

        # A compartment that is split into stages is their sum.
        return operands[0].xreplace({state: lagged(state) for state in operands[0].free_symbols & self._flowing})


def freeze(network: net.Network, at: float | None, keep_time: bool = False) -> System:
    """The model at the time `at`, by default its start. With `keep_time`, the rates still have the time in them."""
    at = network.start if at is None else at
    system = without_delays(network, at, FrozenAlgebra(network, at), keep_time)
    if not read_by_dynamics(network):
        return system
    delayed = without_delays(network, at, lagging := _DelayedAlgebra(network, at), keep_time)
    read = _symbols_read(delayed.equations, ())
    lags = {lag: found for lag, found in lagging.lags.items() if found[0] in read}
    if not lags:
        return system
    if network.spec.discrete:
        message = "in discrete time the stability of a model with a 'lag' is not analysed"
        fix = "copy the value to a var in a phase, and read it with past(…)"
        raise ModelError([Diagnostic("E1003", message, next(iter(lags.values()))[1], fix)])
    return _with_lags(system, delayed, lags, lagging.parameters)


def _with_lags(
    system: System,
    delayed: System,
    lags: Mapping[tuple[Expr, ...], tuple[Symbol, Span]],
    known: Mapping[Symbol, Parameter],
) -> System:
    equations, initial = delayed.equations, dict(delayed.initial)
    flows, exits = list(equations.flows), dict(equations.exits)
    for (state, length), (symbol, span) in lags.items():
        waiting = sympy.Dummy(f"lag_{state}")
        flows += [Flow(state, {}, {waiting: 1}, span), Flow(symbol, {waiting: 1}, {}, span)]
        exits[waiting], initial[waiting] = (Exit(symbol, length, span),), length * initial[state]
    compartments = (*equations.compartments, *list(exits)[len(equations.exits) :])
    equations = replace(equations, compartments=compartments, flows=tuple(flows), exits=exits)
    parameters = {**system.parameters, **{name: known[name] for name in _symbols_read(equations, ()) & known.keys()}}
    sinks = tuple(sink for sink in system.sinks if sink in pure_sinks(equations))
    delayed = replace(delayed, equations=equations, sinks=sinks, parameters=parameters, initial=initial)
    note = "R0, the conserved totals and the equilibria take each lag(x, tau) as x. Stability is judged with the lags."
    return replace(system, sinks=sinks, parameters=parameters, notes=(*system.notes, note), delayed=delayed)


def without_delays(network: net.Network, at: float, algebra: FrozenAlgebra, keep_time: bool = False) -> System:
    """The frozen model as that algebra gives it, with no `delayed`."""
    nonlinear, network = nonlinear_laws(network), algebra.network
    periodic = [event for event in network.interventions if in_force(event, at)]
    if network.spec.discrete:
        equations: Equations = difference_equations(algebra, periodic, algebra.now)
    else:
        equations = build_equations(algebra, [flow for event in periodic for flow in mean_flows(algebra, event)])
    noise = noise_terms(algebra)
    starts = [algebra.node(initial.value) for initial in network.initials]
    draws = draws_of(algebra)
    initial = {symbol: with_mean_draws(start, draws) for symbol, start in zip(algebra.states, starts, strict=True)}
    compartments = set(equations.compartments)
    held = {symbol: initial.pop(symbol) for symbol in algebra.states if symbol not in compartments}
    counts = [Symbol(node.name) for node in network.nodes if isinstance(node, net.Firings)]
    read = _symbols_read(equations, noise)
    if isinstance(equations, Difference):
        held = {var: value for var, value in held.items() if all(var != stage.var for stage in equations.stages)}
    constant = {TIME: TIME if keep_time else algebra.now, **held, **dict.fromkeys(counts, sympy.S.Zero)}
    equations, noise = equations.replaced(constant), _noise_at(noise, constant)
    notes = _event_notes(network, periodic)
    values = [arrow.value for arrow in network.transitions] + [step.amount for step in network.phase_steps]
    if TIME in read or (equations.discrete and network.time in network.needs(values)):
        notes.insert(0, f"Whatever depends on time is frozen at t = {number_text(at)}.")
    if names := [var.name for var in (*held, *counts) if var in read]:
        notes.append(f"Vars and counts of firings are held at their initial values: {listing(names, most=12)}.")
    if any(start.has(*draws) for start in starts):
        notes.append("An initial count that is drawn is taken at its mean.")
    notes += _mean_notes(nonlinear)
    if network.diffusions:
        notes.append("R0 and the equilibria are those of the deterministic limit; the noise has a section of its own.")
    free = [algebra.states[state] for state in range(network.time) if not network.state(state).is_compartment]
    if names := [var.name for var in free if var in compartments]:
        notes.append(
            f"These vars count as compartments, so states where one is negative are not sought: {listing(names)}."
        )
    known, used = algebra.parameters, _symbols_read(equations, noise) | symbols_in(initial.values())
    used |= symbols_in(end for name in used & known.keys() for end in known[name].limits or ())
    parameters = {symbol: param for symbol, param in algebra.parameters.items() if symbol in used}
    order = {name: index for index, name in enumerate(network.spec.families)}
    parameters = dict(sorted(parameters.items(), key=lambda pair: order[pair[0].name.partition("[")[0]]))
    families = {algebra.states[state]: network.state(state).family for state in range(network.time)}
    sinks = pure_sinks(equations)
    changing = changes_after(algebra, at, periodic, [var for var in (*held, *counts) if var in read])
    if any(isinstance(network.nodes[node], net.Integral) for node in among(network, values)):
        notes.append("Integrals are held at 0.")
        changing += ("rates depend on an integral",)
    declared = _declared(algebra)
    return System(at, equations, sinks, parameters, initial, families, declared, tuple(notes), noise, changing=changing)


def noise_terms(algebra: Algebra) -> tuple[Weights, ...]:
    """The coefficients of each Wiener process."""
    processes: dict[str, dict[Symbol, Expr]] = {}
    for diffusion in algebra.network.diffusions:
        terms, state = processes.setdefault(diffusion.process, {}), algebra.states[diffusion.state]
        terms[state] = terms.get(state, 0) + diffusion.sign * algebra.node(diffusion.coefficient)
    return tuple(processes.values())


def _mean_notes(nonlinear: Mapping[Span, bool]) -> Iterator[str]:
    for is_found, consequence in (
        (True, "Its mean is a number, which formulas and scans keep fixed when the params within it change."),
        (False, "Each law in it is taken at its mean, which does not give the mean of the value."),
    ):
        if lines := [span for span, found in nonlinear.items() if found == is_found]:
            yield f"A random value on {line_list(lines)} is not linear in its draws. {consequence}"


def _noise_at(noise: Iterable[Weights], values: Mapping[Symbol, Expr]) -> tuple[Weights, ...]:
    return tuple({state: substituted(term, values) for state, term in process.items()} for process in noise)


def _symbols_read(equations: Equations, noise: Iterable[Weights]) -> set[Symbol]:
    parts = [flow.rate for flow in equations.flows] + [way.duration for way in equations.all_exits]
    parts += [term for process in noise for term in process.values()]
    if isinstance(equations, Difference):
        parts += [end for window in equations.windows.values() for end in (window.first, window.last)]
    read = symbols_in(parts)
    for symbol, draw in reversed(list(equations.draws.items())):
        if symbol in read:
            read |= symbols_in([draw.copies, *draw.arguments])
    return read


def in_force(event: net.Intervention, at: float) -> bool:
    period = event.trigger
    return isinstance(period, net.Period) and (period.first is None or period.first <= at) and at <= period.last


def _event_notes(network: net.Network, periodic: Sequence[net.Intervention]) -> list[str]:
    counted = {event.event for event in periodic}
    aside = [event for event in network.spec.events if event not in counted]
    notes = []
    if counted:
        lines = line_list(event.span for event in counted)
        rest = "" if network.spec.discrete else "; what it does to vars is set aside"
        notes.append(f"An 'every' in force counts as its mean flow ({lines}){rest}.")
    if aside:
        lines = line_list(event.span for event in aside)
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
    named = set(network.needs(state for state in states if state is not None))
    return tuple(algebra.states[state] for state in network.flowing if state in named)
