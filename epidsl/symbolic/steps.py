"""The deterministic limit in discrete time.

A step is a row of stages. Written in the state before the step, their flows add up to the change that the step makes,
so fixed points and conserved totals are those of an ODE with the same flows.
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
from epidsl.symbolic.algebra import TIME, Algebra
from epidsl.symbolic.equations import Equations, Flow, Stay, arrow_flows, draws_of, exits_of, substituted
from epidsl.symbolic.laws import with_mean_draws

_PAST = sympy.Function("past")


@dataclass(frozen=True)
class Stage:
    """`flows` that fire at once, or else the new `value` of a `var`; both in the state that the stage finds."""

    title: str
    span: Span
    flows: tuple[Flow, ...] = ()
    var: Symbol | None = None
    value: Expr = sympy.S.Zero

    def changed(self, change: Callable[[Expr], Expr]) -> "Stage":
        flows = (replace(it, rate=change(it.rate)) for it in self.flows)
        return replace(self, flows=tuple(it for it in flows if it.rate != 0), value=change(self.value))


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

    stages: tuple[Stage, ...]
    windows: Mapping[Symbol, Window]
    hazards: Mapping[Symbol, Expr]

    discrete = True

    def _stay(self, compartment: Symbol, exits: tuple) -> Stay:
        hazard, due = self.hazards[compartment], sympy.Add(*(it.flux for it in exits))
        return Stay(compartment, exits, self.rates[compartment] + hazard * compartment + (1 - hazard) * due, hazard)

    def replaced(self, values: Mapping[Symbol, Expr]) -> Self:
        return replace(
            super().replaced(values),
            stages=tuple(it.changed(lambda expr: substituted(expr, values)) for it in self.stages),
            windows={
                symbol: Window(it.var, it.first.xreplace(values), it.last.xreplace(values))
                for symbol, it in self.windows.items()
            },
            hazards={it: substituted(hazard, values) for it, hazard in self.hazards.items()},
        )

    def walk(
        self,
        stages: Sequence[Stage] | None = None,
        memory: Mapping[Symbol, Expr] | None = None,
        adjust: Callable[[Flow], Expr] = lambda flow: flow.rate,
        moving: bool = True,
    ) -> Walk:
        """`memory` stands for the windows, and `adjust` gives a flow another rate. Unless `moving`, counts stay put."""
        now: dict[Symbol, Expr] = {it: it for it in self.compartments} | dict(memory or {})
        spared, flows, spans = dict.fromkeys(self.exits, sympy.S.One), [], {}
        for stage in self.stages if stages is None else stages:
            if stage.var is not None:
                now[stage.var], spans[stage.var] = substituted(stage.value, now), stage.span
            due = {it.flux: it.flux * spared[state] for state, way in self.exits.items() for it in way if moving}
            fired = [replace(it, rate=substituted(it.rate, now | due)) for it in stage.flows]
            fired = [replace(it, rate=rate) for it in fired if (rate := adjust(it)) != 0]
            for state in spared:
                lost = (it.rate / state for it in stage.flows if state in it.takes and not it.rate.has(*due))
                spared[state] *= 1 - substituted(sympy.Add(*lost), now)
            for state, delta, rate in ((*pair, it.rate) for it in fired for pair in it.change.items() if moving):
                now[state] += delta * rate
            flows += fired
        flows += [Flow(now[it] - it, {}, {it: 1}, spans[it], True) for it in self.compartments if it in spans]
        return Walk(tuple(flows), now, spared)

    def of(self, walk: Walk) -> "Difference":
        """With the flows of this walk."""
        return replace(self, flows=walk.flows, hazards={it: 1 - share for it, share in walk.spared.items()})

    def memory(self, moving: bool = True) -> dict[Symbol, Expr]:
        """Each window in a steady state."""
        end = self.walk(moving=moving).end

        def steady(window: Window) -> Expr:
            value = window.var if window.var in self.compartments else end[window.var]
            inner = {it: steady(self.windows[it]) for it in value.free_symbols & self.windows.keys()}
            return (window.last - window.first + 1) * substituted(value, inner)

        return {symbol: steady(it) for symbol, it in self.windows.items()}

    @cached_property
    def unsteady(self) -> tuple["Difference", dict[Symbol, Expr]]:
        """The equations with the windows left as symbols, and what a step adds to each window that matters."""
        walk = self.walk()
        signals: dict[Symbol, Expr] = {}
        pending = _read(it.rate for it in walk.flows)
        while fresh := [it for it in self.windows if it in pending and it not in signals]:
            signals |= {it: walk.end[self.windows[it].var] for it in fresh}
            pending = _read(signals.values())
        return self.of(walk), signals

    @property
    def has_memory(self) -> bool:
        return bool(self.exits or (self.windows and self.unsteady[1]))


def _read(exprs: Iterable[Expr]) -> set[Symbol]:
    return set().union(*(it.free_symbols for it in exprs))


def written_steps(algebra: Algebra, events: Iterable[net.Intervention], switched: bool = False) -> Difference:
    """The stages alone. Each of the `events` does its mean share in every step; if `switched`, only while in force."""
    network = algebra.network
    exits, fluxes = exits_of(algebra)
    stages = [*_phases(algebra, fluxes)]
    for event, members in groupby(events, lambda it: it.event):
        steps = [(step, _share(algebra, it, switched)) for it in members for step in as_written(network, it.steps)]
        stages += _actions(algebra, steps, f"The 'every' on line {event.span.line}", event.order == "together")
    compartments = tuple(algebra.states[it] for it in network.compartments)
    return Difference(compartments, (), exits, draws_of(algebra), tuple(stages), {}, {})


def steps_of(network: net.Network) -> Difference:
    """As written, with the time. Of the events, those that method `ode` applies in every step are there."""
    algebra, random = Algebra(linear_in_draws(network)), random_periods(network)
    events = [
        it
        for place, it in enumerate(algebra.network.interventions)
        if place in random or (isinstance(it.trigger, net.Period) and algebra.node(it.trigger.length) == 1)
    ]
    return written_steps(algebra, events, True)


def difference_equations(algebra: Algebra, events: Iterable[net.Intervention], at: Expr) -> Difference:
    """At the time `at`, without the vars that no flow depends on."""
    written = written_steps(algebra, events).replaced({TIME: at})
    vars_set = list(dict.fromkeys(it.var for it in written.stages if it.var is not None))
    windows = {it: Window(it, sympy.S.One, sympy.S.One) for it in vars_set}

    def split(var: Symbol, first: Expr, last: Expr) -> Expr:
        if var not in vars_set:
            return (last - first + 1) * var
        present = first.xreplace(algebra.values()) == 0
        window = Window(var, first + 1 if present else first, last)
        symbol = next((it for it, old in windows.items() if old == window and it != var), sympy.Dummy("past"))
        windows[symbol] = window
        return var * int(present) + symbol * int(last != 0)

    stages = tuple(it.changed(lambda expr: expr.replace(_PAST, split)) for it in written.stages)
    written = replace(written, stages=stages, windows=windows)
    walk, signals = written.walk(), written.unsteady[1]
    graph = nx.DiGraph()
    for window in map(windows.get, signals):
        assert window is not None
        graph.add_edges_from((window.var, windows[it].var) for it in walk.end[window.var].free_symbols & signals.keys())
    looped = [it for it in vars_set if it in graph and any(nx.has_path(graph, to, it) for to in graph[it])]
    windows = {symbol: it for symbol, it in windows.items() if symbol in signals and symbol not in looped}
    written = replace(written, compartments=(*written.compartments, *looped), windows=windows)
    found = written.of(written.walk(memory=written.memory()))
    _check_stays(found, vars_set)
    return found


def _check_stays(equations: Difference, vars_set: Sequence[Symbol]) -> None:
    fluxes = [it.flux for way in equations.exits.values() for it in way]
    for stay in equations.stays:
        if stay.hazard.has(*fluxes) or any(equations.written(it.duration).has(*vars_set) for it in stay.exits):
            message = "this stay cannot be analysed: it depends on what changes within a step"
            fix = "give the compartment's exits as probabilities per step"
            raise ModelError([Diagnostic("E1003", message, stay.exits[0].span, fix)])


def _phases(algebra: Algebra, fluxes: Mapping[net.Transition, Symbol]) -> Iterator[Stage]:
    network = algebra.network
    owners = {id(it): phase.name for phase in network.spec.phases for it in (*phase.actions, *phase.arrows)}

    def together(title: str, transitions: Iterable[net.Transition]) -> list[Stage]:
        flows = tuple(flow for it in transitions for flow in arrow_flows(algebra, it, fluxes.get(it)))
        return [Stage(title, flows[0].span, flows)] if flows else []

    for name in (*(it.name for it in network.spec.phases), None):
        title = "Arrows outside any phase" if name is None else f"Phase {name}"
        steps = [
            (it, sympy.S.One) for it in as_written(network, network.phase_steps) if owners.get(id(it.action)) == name
        ]
        at_once = any(it.name == name and it.order == "together" for it in network.spec.phases)
        yield from _actions(algebra, steps, title, at_once)
        arrows = (it for it in network.transitions if it not in fluxes and owners.get(id(it.arrow)) == name)
        yield from together(title, arrows)
    yield from together("Stays that end", fluxes)


def _share(algebra: Algebra, event: net.Intervention, switched: bool) -> Expr:
    period = event.trigger
    assert isinstance(period, net.Period)
    share = 1 / with_mean_draws(algebra.node(period.length), draws_of(algebra))
    in_force = (sympy.true if period.first is None else period.first <= TIME) & (period.last >= TIME)
    whole = period.first is None and period.last == float("inf")
    return share if whole or not switched else sympy.Piecewise((share, in_force), (0, True))


def _actions(algebra: Algebra, steps: Sequence[tuple[net.Step, Expr]], title: str, together: bool) -> list[Stage]:
    """Each step with its share. If `together`, the new values of vars are noted first, and all flows fire at once."""
    if not together or not steps:
        return [_action(algebra, step, title, share) for step, share in steps]
    stages: list[Stage] = []
    taken: dict[int | None, Expr] = {}
    for step, share in sorted(steps, key=lambda it: it[0].source is None):
        end = step.target if step.action.verb == "set" else step.source
        stages.append(_action(algebra, step, title, share, taken.get(end, sympy.S.Zero)))
        taken[end] = taken.get(end, sympy.S.Zero) + sum(it.rate for it in stages[-1].flows if it.takes)
    sets = {Symbol(f"new({it.var.name})"): it for it in stages if it.var is not None}
    return [
        *(replace(it, var=new) for new, it in sets.items()),
        Stage(title, stages[0].span, tuple(flow for it in stages for flow in it.flows)),
        *(replace(it, value=new) for new, it in sets.items()),
    ]


def _action(algebra: Algebra, step: net.Step, title: str, share: Expr, taken: Expr = sympy.S.Zero) -> Stage:
    """`taken` is what actions that fire together with this one have taken from the compartment that it empties."""
    span = step.action.span
    amount = with_mean_draws(algebra.node(step.amount), draws_of(algebra))
    source, target = (None if it is None else algebra.states[it] for it in (step.source, step.target))
    if step.target is not None and not algebra.network.state(step.target).is_compartment:
        return Stage(title, span, (), target, share * amount + (1 - share) * target)
    if step.action.verb == "set":
        return Stage(
            title,
            span,
            (Flow(share * target - taken, {target: 1}, {}, span), Flow(share * amount, {}, {target: 1}, span)),
        )
    if source is not None:
        per_head = ((amount + taken) / source).xreplace(algebra.values())
        is_part = not per_head.has(*algebra.states, TIME) and not (per_head - 1).is_positive
        amount = amount if is_part else sympy.Min(amount, source - taken)
    takes, gives = ({} if it is None else {it: 1} for it in (source, target))
    return Stage(title, span, () if source == target else (Flow(share * amount, takes, gives, span),))
