"""The deterministic limit in discrete time.

A step is a sequence of stages. Written in the state before the step, their flows add up to the change that the step
makes, so fixed points and conserved totals are those of an ODE with the same flows.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Self

import networkx as nx
import sympy
from sympy import Expr, Symbol

from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.model import network as net
from epidsl.model.means import linear_in_draws, random_periods
from epidsl.model.together import as_written
from epidsl.symbolic.algebra import TIME, Algebra, symbols_in
from epidsl.symbolic.equations import Equations, Flow, Stay, arrow_flows, draws_of, exits_of, substituted
from epidsl.symbolic.laws import with_mean_draws

_PAST = sympy.Function("past")


@dataclass(frozen=True)
class StepStage:
    """`flows` that fire at once, or else the new `value` of a `var`; both in the state that the stage finds."""

    title: str
    span: Span
    flows: tuple[Flow, ...] = ()
    var: Symbol | None = None
    value: Expr = sympy.S.Zero

    def changed(self, change: Callable[[Expr], Expr]) -> "StepStage":
        flows = (replace(flow, rate=change(flow.rate)) for flow in self.flows)
        return replace(self, flows=tuple(flow for flow in flows if flow.rate != 0), value=change(self.value))


@dataclass(frozen=True)
class Window:
    """The sum of a var's values at the ends of the steps from `first` to `last` ago. `first` is at least 1."""

    var: Symbol
    first: Expr
    last: Expr

    @property
    def written(self) -> Expr:
        return _PAST(self.var, self.first, self.last)


@dataclass(frozen=True)
class Walk:
    """One step, in the state before it. `spared` is the share of a timed compartment that no other way takes."""

    flows: tuple[Flow, ...]
    end: Mapping[Symbol, Expr]
    spared: Mapping[Symbol, Expr]


@dataclass(frozen=True)
class Difference(Equations):
    """`flows` and `hazards` are per step, in a steady state, where each of the `windows` sums equal values.

    A var that feeds back on itself is among the `compartments`; any other is its own window, of the last step. An
    exit's `flux` is the number, before the step, of those whose stay ends in it.
    """

    stages: tuple[StepStage, ...]
    windows: Mapping[Symbol, Window]
    hazards: Mapping[Symbol, Expr]

    discrete = True

    def _stay(self, compartment: Symbol, exits: tuple) -> Stay:
        hazard, due = self.hazards[compartment], sympy.Add(*(way.flux for way in exits))
        return Stay(compartment, exits, self.rates[compartment] + hazard * compartment + (1 - hazard) * due, hazard)

    def replaced(self, values: Mapping[Symbol, Expr]) -> Self:
        return replace(
            super().replaced(values),
            stages=tuple(stage.changed(lambda expr: substituted(expr, values)) for stage in self.stages),
            windows={
                symbol: Window(window.var, window.first.xreplace(values), window.last.xreplace(values))
                for symbol, window in self.windows.items()
            },
            hazards={state: substituted(hazard, values) for state, hazard in self.hazards.items()},
        )

    def walk(
        self,
        stages: Sequence[StepStage] | None = None,
        memory: Mapping[Symbol, Expr] | None = None,
        adjust: Callable[[Flow], Expr] = lambda flow: flow.rate,
        moving: bool = True,
    ) -> Walk:
        """Applies the stages in turn. `memory` replaces the windows; without `moving`, no stage changes a count."""
        now: dict[Symbol, Expr] = {state: state for state in self.compartments} | dict(memory or {})
        spared, flows, spans = dict.fromkeys(self.exits, sympy.S.One), [], {}
        for stage in self.stages if stages is None else stages:
            if stage.var is not None:
                now[stage.var], spans[stage.var] = substituted(stage.value, now), stage.span
            due = {way.flux: way.flux * spared[state] for state, ways in self.exits.items() for way in ways if moving}
            fired = [replace(flow, rate=substituted(flow.rate, now | due)) for flow in stage.flows]
            fired = [replace(flow, rate=rate) for flow in fired if (rate := adjust(flow)) != 0]
            for state in spared:
                lost = (flow.rate / state for flow in stage.flows if state in flow.takes and not flow.rate.has(*due))
                spared[state] *= 1 - substituted(sympy.Add(*lost), now)
            for state, delta, rate in ((*pair, flow.rate) for flow in fired for pair in flow.change.items() if moving):
                now[state] += delta * rate
            flows += fired
        looped = [var for var in self.compartments if var in spans]
        flows += [Flow(now[var] - var, {}, {var: 1}, spans[var], True) for var in looped]
        return Walk(tuple(flows), now, spared)

    def of(self, walk: Walk) -> "Difference":
        """The same equations with the flows and hazards of this walk."""
        return replace(self, flows=walk.flows, hazards={state: 1 - share for state, share in walk.spared.items()})

    def memory(self, moving: bool = True) -> dict[Symbol, Expr]:
        """The value of each window in a steady state."""
        end = self.walk(moving=moving).end

        def steady(window: Window) -> Expr:
            value = window.var if window.var in self.compartments else end[window.var]
            inner = {inner: steady(self.windows[inner]) for inner in value.free_symbols & self.windows.keys()}
            return (window.last - window.first + 1) * substituted(value, inner)

        return {symbol: steady(window) for symbol, window in self.windows.items()}

    @cached_property
    def unsteady(self) -> tuple["Difference", dict[Symbol, Expr]]:
        """The equations with the windows left as symbols, and what a step adds to each window that matters."""
        walk = self.walk()
        signals: dict[Symbol, Expr] = {}
        pending = symbols_in(flow.rate for flow in walk.flows)
        while fresh := [window for window in self.windows if window in pending and window not in signals]:
            signals |= {window: walk.end[self.windows[window].var] for window in fresh}
            pending = symbols_in(signals.values())
        return self.of(walk), signals

    @property
    def has_memory(self) -> bool:
        return bool(self.exits or (self.windows and self.unsteady[1]))


def written_steps(algebra: Algebra, events: Iterable[net.Intervention], switched: bool = False) -> Difference:
    """The stages of a step. Each of the `events` acts in every step at its mean, if `switched` only while in force."""
    network = algebra.network
    exits, fluxes = exits_of(algebra)
    stages = [*_phases(algebra, fluxes)]
    for event, members in groupby(events, lambda member: member.event):
        shares = [(member, _share(algebra, member, switched)) for member in members]
        steps = [(step, share) for member, share in shares for step in as_written(network, member.steps)]
        stages += _actions(algebra, steps, f"The 'every' on {event.span.line_text}", event.order == "together")
    compartments = tuple(algebra.states[state] for state in network.compartments)
    return Difference(compartments, (), exits, draws_of(algebra), tuple(stages), {}, {})


def steps_of(network: net.Network) -> Difference:
    """The stages with the time as a symbol, and with the events that method `ode` applies in every step."""
    algebra, random = Algebra(linear_in_draws(network)), random_periods(network)
    events = [
        event
        for index, event in enumerate(algebra.network.interventions)
        if index in random or (isinstance(event.trigger, net.Period) and algebra.node(event.trigger.length) == 1)
    ]
    return written_steps(algebra, events, True)


def difference_equations(algebra: Algebra, events: Iterable[net.Intervention], at: Expr) -> Difference:
    """The difference equations at the time `at`, without the vars that no flow depends on."""
    written = written_steps(algebra, events).replaced({TIME: at})
    vars_set = list(dict.fromkeys(stage.var for stage in written.stages if stage.var is not None))
    windows = {var: Window(var, sympy.S.One, sympy.S.One) for var in vars_set}

    def split(var: Symbol, first: Expr, last: Expr) -> Expr:
        if var not in vars_set:
            return (last - first + 1) * var
        present = first.xreplace(algebra.values()) == 0
        window = Window(var, first + 1 if present else first, last)
        symbol = next((known for known, old in windows.items() if old == window and known != var), sympy.Dummy("past"))
        windows[symbol] = window
        return var * int(present) + symbol * int(last != 0)

    stages = tuple(stage.changed(lambda expr: expr.replace(_PAST, split)) for stage in written.stages)
    written = replace(written, stages=stages, windows=windows)
    walk, signals = written.walk(), written.unsteady[1]
    graph = nx.DiGraph()
    for window in map(windows.get, signals):
        assert window is not None
        read = walk.end[window.var].free_symbols & signals.keys()
        graph.add_edges_from((window.var, windows[other].var) for other in read)
    looped = [var for var in vars_set if var in graph and any(nx.has_path(graph, to, var) for to in graph[var])]
    windows = {symbol: window for symbol, window in windows.items() if symbol in signals and symbol not in looped}
    written = replace(written, compartments=(*written.compartments, *looped), windows=windows)
    found = written.of(written.walk(memory=written.memory()))
    _check_stays(found, vars_set)
    return found


def _check_stays(equations: Difference, vars_set: Sequence[Symbol]) -> None:
    fluxes = [way.flux for way in equations.all_exits]
    for stay in equations.stays:
        if stay.hazard.has(*fluxes) or any(equations.written(way.duration).has(*vars_set) for way in stay.exits):
            message = "this stay cannot be analysed: it depends on what changes within a step"
            fix = "give the compartment's exits as probabilities per step"
            raise ModelError([Diagnostic("E1003", message, stay.exits[0].span, fix)])


def _phases(algebra: Algebra, fluxes: Mapping[net.Transition, Symbol]) -> Iterator[StepStage]:
    network = algebra.network
    owners = {id(part): phase.name for phase in network.spec.phases for part in (*phase.actions, *phase.arrows)}
    written = as_written(network, network.phase_steps)

    def together(title: str, transitions: Iterable[net.Transition]) -> list[StepStage]:
        flows = tuple(flow for arrow in transitions for flow in arrow_flows(algebra, arrow, fluxes.get(arrow)))
        return [StepStage(title, flows[0].span, flows)] if flows else []

    for name in (*(phase.name for phase in network.spec.phases), None):
        title = "Arrows outside any phase" if name is None else f"Phase {name}"
        steps = [(step, sympy.S.One) for step in written if owners.get(id(step.action)) == name]
        at_once = any(phase.name == name and phase.order == "together" for phase in network.spec.phases)
        yield from _actions(algebra, steps, title, at_once)
        arrows = (arrow for arrow in network.transitions if arrow not in fluxes and owners.get(id(arrow.arrow)) == name)
        yield from together(title, arrows)
    yield from together("Stays that end", fluxes)


def _share(algebra: Algebra, event: net.Intervention, switched: bool) -> Expr:
    period = event.trigger
    assert isinstance(period, net.Period)
    share = 1 / with_mean_draws(algebra.node(period.length), draws_of(algebra))
    in_force = (sympy.true if period.first is None else period.first <= TIME) & (period.last >= TIME)
    whole = period.first is None and period.last == float("inf")
    return share if whole or not switched else sympy.Piecewise((share, in_force), (0, True))


def _actions(algebra: Algebra, steps: Sequence[tuple[net.Step, Expr]], title: str, together: bool) -> list[StepStage]:
    """The stages of some actions. If `together`, the vars' new values are saved first, and all flows fire at once."""
    if not together or not steps:
        return [_action(algebra, step, title, share) for step, share in steps]
    stages: list[StepStage] = []
    taken: dict[int | None, Expr] = {}
    for step, share in sorted(steps, key=lambda pair: pair[0].source is None):
        end = step.target if step.action.verb == "set" else step.source
        stages.append(_action(algebra, step, title, share, taken.get(end, sympy.S.Zero)))
        taken[end] = taken.get(end, sympy.S.Zero) + sum(flow.rate for flow in stages[-1].flows if flow.takes)
    sets = {Symbol(f"new({stage.var.name})"): stage for stage in stages if stage.var is not None}
    return [
        *(replace(stage, var=new) for new, stage in sets.items()),
        StepStage(title, stages[0].span, tuple(flow for stage in stages for flow in stage.flows)),
        *(replace(stage, value=new) for new, stage in sets.items()),
    ]


def _action(algebra: Algebra, step: net.Step, title: str, share: Expr, taken: Expr = sympy.S.Zero) -> StepStage:
    """`taken` is what actions that fire together with this one have taken from the compartment that it empties."""
    span = step.action.span
    amount = with_mean_draws(algebra.node(step.amount), draws_of(algebra))
    source, target = (None if end is None else algebra.states[end] for end in (step.source, step.target))
    if step.target is not None and not algebra.network.state(step.target).is_compartment:
        return StepStage(title, span, (), target, share * amount + (1 - share) * target)
    if step.action.verb == "set":
        flows = Flow(share * target - taken, {target: 1}, {}, span), Flow(share * amount, {}, {target: 1}, span)
        return StepStage(title, span, flows)
    if source is not None:
        per_head = ((amount + taken) / source).xreplace(algebra.values())
        is_part = not per_head.has(*algebra.states, TIME) and not (per_head - 1).is_positive
        amount = amount if is_part else sympy.Min(amount, source - taken)
    takes, gives = ({} if end is None else {end: 1} for end in (source, target))
    return StepStage(title, span, () if source == target else (Flow(share * amount, takes, gives, span),))
