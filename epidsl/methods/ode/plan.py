"""Lowers a network to the tables of its ODE model, y' = S v(t, y). `kernel.records` says what each table means.

S is the stoichiometry, and v has the flux through each branch of each arrow.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from epidsl.distributions.table import DISTRIBUTIONS
from epidsl.ir.backends.table import HOLD, HOLD_SIDE, RAMPS, dot_tables, encode
from epidsl.ir.program import Stage
from epidsl.methods.agenda import VERBS, AgendaEntry, agenda
from epidsl.methods.ode.amounts import plan_amounts
from epidsl.methods.ode.kernel.records import OdeTables
from epidsl.methods.ode.program import OdeProgram
from epidsl.methods.ode.sliding import Slide, Threshold
from epidsl.model import history
from epidsl.model import network as net
from epidsl.model.means import is_random, value_of_constant, with_means
from epidsl.model.template import Template, origin_of, shared_plan
from epidsl.runtime.block import flat

# Below this, the loss per head of a compartment that `=>` drains is no longer followed.
_NOBODY = 1e-9
# Exponential stays that fit this often into the run become rates. A cycle of them would keep renewal steps as short.
_SHORT_STAYS = 1e4
# A solver's error may take an amount this far below 0.
_SLACK = 1e-6
_UNKNOWNS = net.State | net.Firings | net.Integral
# A jump is followed through the lags until it is in this derivative, or has given rise to about so many stops.
_HIGHEST_JUMP, _MOST_STOPS = 6, 1000


@dataclass(frozen=True)
class TimedCompartment:
    """A compartment with timed arrows. Two unknowns add up its arrivals, and its loss per head to other arrows.

    The kernel puts the flow through each of `exits` in its register in `outflows`.
    """

    state: int
    arrivals: int
    hazard: int
    exits: tuple[net.Transition, ...]
    outflows: tuple[int, ...]


@dataclass(frozen=True)
class OdePlan:
    """`network` has means for laws. `unknowns` has the register of each state and count, by node.

    `fluxes` has the register of the flow through each outcome of each transition, and `shares` that of its probability.
    `noises` has the register of each diffusion's coefficient, if they were asked for. `steady` has each
    `every` that became a flow, by its number.
    The state may slide along `thresholds`, which take the registers from `written` on.
    """

    network: net.Network
    tables: OdeTables
    program: OdeProgram
    unknowns: dict[int, int]
    actions: tuple[net.Step, ...]
    fluxes: dict[net.Transition, list[int]]
    shares: dict[net.Transition, list[int]]
    timed_compartments: tuple[TimedCompartment, ...]
    noises: tuple[int, ...]
    steady_events: tuple[int, ...]
    thresholds: tuple[Threshold, ...]
    written: int
    # What solvers have made of the tables. All plans that are bound from one another share it.
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def steady(self) -> list[net.Intervention]:
        return [self.network.interventions[event] for event in self.steady_events]

    def bind(self, network: net.Network, point: Sequence[float]) -> "OdePlan | None":
        """The plan with the numbers of `network`, which has means for laws. None if those call for another plan."""
        values: Any = self.program.bind(point)
        if values is None:
            return None
        tables, curves = self.tables.copy(), [numbers(network) for numbers in self.program.curves]
        values[: network.time] = [value_of_constant(network, initial.value) for initial in network.initials]
        tables.initial = values
        tables.unit = _unit(tables.initial[: tables.size][tables.is_compartment].tolist())
        if curves:
            tables.curve_start, tables.curves = flat(curves)
            tables.knots = [*sorted({knot for row in curves for knot in row[: len(row) // 2]}), math.inf]
        if entries := _agenda(network, self.steady_events):
            tables.agenda_origin = [entry.origin for entry in entries]
            tables.agenda_last = [entry.last for entry in entries]
        return replace(self, network=network, tables=tables)


def plan(network: net.Network, with_noise: bool = False, thresholds: tuple[Threshold, ...] = ()) -> OdePlan:
    """Without noise, the networks of a template share all but their numbers."""
    # The networks of a template are told by their identity, so a copy is planned by itself.
    network = replace(network) if with_noise else network
    means, (template, point) = with_means(network, guarded=True), origin_of(network)
    key = OdePlan, thresholds, _steady_events(network), tuple(_rates_of_short_stays(means).items())
    planner = partial(_Planner, network, means, with_noise, thresholds, template, point)
    return shared_plan(network, key, means, lambda: planner().plan, lambda at: at.bind(means, point))


def _unit(counts: Sequence[float]) -> float:
    """The typical count, in a model whose counts are so small that an absolute tolerance would hide them all."""
    sizes = sorted(count for count in counts if count > 0)
    typical = sizes[(len(sizes) - 1) // 2] if sizes else 1.0
    return typical if sizes and (sizes[-1] < 1e-3 or sizes[len(sizes) // 2] < 1e-7) else 1.0


def _steady_events(network: net.Network) -> tuple[int, ...]:
    """Each `every` with a random period."""
    triggers = enumerate(intervention.trigger for intervention in network.interventions)
    return tuple(event for event, at in triggers if isinstance(at, net.Period) and is_random(network, at.length))


def _agenda(network: net.Network, steady: Sequence[int]) -> list[AgendaEntry]:
    return [entry for entry in agenda(network) if entry.event not in steady]


def _window(network: Any, event: int) -> Sequence[float]:
    """A step function that is 1 while an `every` acts."""
    trigger = network.interventions[event].trigger
    first = network.start if trigger.first is None else trigger.first
    return first, first, max(first, trigger.last), 0.0, 1.0, 0.0


def _rates_of_short_stays(network: net.Network) -> dict[net.Transition, float]:
    """The rates of the timed arrows out of each compartment whose stays are very short and have no memory."""
    span = 1.0 if network.end is None else network.end - network.start
    found: dict[net.Transition, float] = {}
    for group in network.exits().values():
        rates = {arrow: rate for arrow in group if (rate := _rate_of_stay(network, arrow))}
        if len({arrow.value for arrow in rates}) == len(group) and sum(rates.values()) * span > _SHORT_STAYS:
            found |= rates
    return found


def _rate_of_stay(network: net.Network, exit: net.Transition) -> float | None:
    draw = network.nodes[exit.value]
    if exit.arrow.kind == "leaving time" or not isinstance(draw, net.Draw):
        return None
    copies, argument, *_ = map(network.constant, draw.operands)
    if copies != 1 or argument is None or not 0 < argument < math.inf:
        return None
    distribution = DISTRIBUTIONS[draw.form]
    return 1 / distribution.mean(argument) if distribution.name == "Exponential" else None


def _reading_states(network: net.Network) -> set[int]:
    found = set(range(network.time))
    for index, node in enumerate(network.nodes):
        if not found.isdisjoint(node.operands):
            found.add(index)
    return found


class _Planner:
    def __init__(
        self,
        given: net.Network,
        network: net.Network,
        with_noise: bool,
        thresholds: tuple[Threshold, ...],
        template: Template | None,
        point: Sequence[float],
    ) -> None:
        self._network = network
        self._steady = _steady_events(given)
        kept = [register for register, node in enumerate(network.nodes) if isinstance(node, _UNKNOWNS)]
        unknowns = {node: register for register, node in enumerate(kept)}
        self._counters = {network.nodes[node]: unknowns[node] for node in kept[network.time :]}
        self._rates = _rates_of_short_stays(network)
        exits = sorted(arrow for arrow in network.exits().items() if arrow[1][0] not in self._rates)
        size = len(kept) + 2 * len(exits)
        flowing = {*network.flowing, *range(network.time, size), *(diffusion.state for diffusion in network.diffusions)}
        flowing.update(step.target or 0 for event in self._steady for step in network.interventions[event].steps)
        program = self._program = OdeProgram(network, unknowns, size, flowing, template, point)
        program.keeps_digits = program.keeps_rows = not with_noise
        self._timed_compartments = {
            state: TimedCompartment(
                state, register, register + 1, tuple(group), tuple(program.input(Stage.STATE) for _ in group)
            )
            for register, (state, group) in zip(range(len(kept), size, 2), exits, strict=True)
        }
        self._tables = OdeTables(size=size, states=network.time)
        self._rows: list[Counter[int]] = [Counter() for _ in range(size)]
        self._fluxes: dict[net.Transition, list[int]] = {}
        self._shares: dict[net.Transition, list[int]] = {}
        self._plan_history(unknowns)
        self._plan_arrows()
        self._plan_reactants(with_noise)
        for event in self._steady:
            self._plan_steady_flow(event, checked=not with_noise)
        actions = self._plan_actions()
        self._plan_agenda()
        noises = tuple(program.node(diffusion.coefficient) for diffusion in network.diffusions if with_noise)
        self._amounts_only = plan_amounts(program, self._tables, actions, bool(self._timed_compartments))
        written = len(program)
        self._plan_slides(thresholds)
        self._amounts_only.difference_update(program.needs(range(written, len(program))))
        self._plan_code(noises)
        timed_compartments = tuple(self._timed_compartments.values())
        self.plan = OdePlan(
            network,
            self._tables,
            program,
            unknowns,
            actions,
            self._fluxes,
            self._shares,
            timed_compartments,
            noises,
            self._steady,
            thresholds,
            written,
        )

    def _plan_history(self, unknowns: dict[int, int]) -> None:
        """A lag is an input that the kernel reads from its past, and an integral is an unknown."""
        network, program, tables = self._network, self._program, self._tables
        groups: dict[float, list[int]] = {}
        for lag in sorted(history.lags_within_a_run(network), key=partial(history.length_of, network)):
            groups.setdefault(history.length_of(network, lag), []).append(lag)
            program.known[lag] = program.input(Stage.STATE)
        tables.lagged = tables.lag_lengths = tables.lag_registers = ()
        if groups:
            tables.lag_lengths, (tables.lag_start, lags) = list(groups), flat(groups.values())
            sources = [unknowns[network.nodes[lag].operands[0]] for lag in lags]
            tables.lagged, tables.lag_columns = np.unique(sources, return_inverse=True)
            tables.lag_registers = [program.known[lag] for lag in lags]
            depths = range(2, _HIGHEST_JUMP + 1)
            tables.most_returns = 1 + sum(math.comb(len(groups) + depth, depth) <= _MOST_STOPS for depth in depths)
        for integral in history.integrals(network):
            self._rows[unknowns[integral]][program.node(network.nodes[integral].operands[0])] += 1

    def _firing(self, transition: net.Transition, spared: int | None = None) -> int:
        """The arrow's rate of firing. With `spared`, it is the rate for each individual of that reactant."""
        program = self._program
        if transition in self._rates:
            return program.mass(program.literal(self._rates[transition]), next(iter(transition.reactants)))
        if transition.arrow.timed:
            timed_compartments = self._timed_compartments[next(iter(transition.reactants))]
            return timed_compartments.outflows[timed_compartments.exits.index(transition)]
        rate = program.node(transition.value)
        if transition.arrow.kind != "mass action":
            return rate if spared is None else self._per_head(rate, spared)
        for state, copies in transition.reactants.items():
            rate = program.times(program.literal(1 / math.factorial(copies)), rate) if copies > 1 else rate
            for _ in range(copies - (state == spared)):
                rate = program.mass(rate, state)
        return rate

    def _per_head(self, flux: int, state: int) -> int:
        program, nobody = self._program, self._program.literal(_NOBODY)
        present = program.maximum(state, program.literal(0.0))
        return program.over(
            program.times(flux, present), program.plus(program.times(state, state), program.times(nobody, nobody))
        )

    def _plan_arrows(self) -> None:
        program, tables, transitions = self._program, self._tables, self._network.transitions
        firings = [self._firing(transition) for transition in transitions]
        for transition, firing in zip(transitions, firings, strict=True):
            shares = self._shares[transition] = [
                program.literal(1.0) if outcome.probability is None else program.node(outcome.probability)
                for outcome in transition.outcomes
            ]
            fluxes = self._fluxes[transition] = [
                program.mass(share, firing) if shares[1:] else firing for share in shares
            ]
            for counter in transition.counters & self._counters.keys():
                self._rows[self._counters[counter]][firing] += 1
            for outcome, share, flux in zip(transition.outcomes, shares, fluxes, strict=True):
                self._plan_outcome(transition, outcome, share, flux)
        tables.firing = firings
        tables.signed = [
            program.node(transition.value) if transition.arrow.kind == "mass action" else program.literal(0.0)
            for transition in transitions
        ]
        can_go_below = any(arrow.kind == "as written" for arrow in self._network.spec.arrows)
        of_states = _reading_states(self._network) if can_go_below else set()
        tables.follows_counts = [arrow.value in of_states for arrow in transitions]
        tables.gauge = [next(iter(arrow.change(arrow.outcomes[0])), 0) for arrow in transitions]
        varying = [() if all(map(program.is_constant, shares)) else shares for shares in self._shares.values()]
        tables.branch_start, tables.branches = flat(varying)

    def _plan_reactants(self, with_noise: bool) -> None:
        """Finds the arrows that would go on without a reactant. Itô equations have a floor of their own."""
        program, tables, transitions = self._program, self._tables, self._network.transitions
        overdrawn = {
            state
            for transition in transitions
            if transition.arrow.kind == "as written" or transition.arrow.is_equation
            for outcome in transition.outcomes
            for state in transition.change(outcome)
        }
        safe = set(self._network.compartments) - overdrawn
        tables.stays_positive = [register in safe for register in range(tables.size)]
        signed, firings = tables.signed.tolist(), tables.firing.tolist()
        divisors, singular = program.poles()
        needs = {}
        for arrow, (transition, rate) in enumerate(zip(transitions, signed, strict=True)):
            suspects = divisors if rate in singular else ()
            scarce = [state for state in transition.reactants if state in overdrawn or state in suspects]
            if scarce and transition.arrow.kind == "mass action" and not with_noise:
                needs[arrow] = scarce
        tables.needy, tables.scarce = list(needs), sorted({state for row in needs.values() for state in row})
        tables.need_start, tables.needs = flat(needs.values())
        tables.flow_start, tables.flows = flat({firings[arrow], *self._fluxes[transitions[arrow]]} for arrow in needs)

    def _plan_outcome(self, transition: net.Transition, outcome: net.Outcome, share: int, flux: int) -> None:
        change = transition.change(outcome)
        for state, delta in change.items():
            self._rows[state][flux] += delta
        for state, number in (outcome.products if transition.arrow.timed else change).items():
            if state not in self._timed_compartments:
                continue
            if transition.arrow.kind == "as written":
                self._plan_signed_flow(state, self._program.times(self._program.literal(float(number)), flux))
            elif number > 0:
                self._rows[self._timed_compartments[state].arrivals][flux] += number
            else:
                loss = self._program.mass(share, self._firing(transition, state))
                self._rows[self._timed_compartments[state].hazard][loss] -= number

    def _plan_signed_flow(self, state: int, gain: int) -> None:
        """A flow into a compartment with timed arrows counts as arrivals where it is positive, and else as a hazard."""
        program, timed_compartments, zero = self._program, self._timed_compartments[state], self._program.literal(0.0)
        self._rows[timed_compartments.arrivals][program.maximum(gain, zero)] += 1
        self._rows[timed_compartments.hazard][self._per_head(program.minimum(gain, zero), state)] -= 1

    def _plan_steady_flow(self, event: int, checked: bool) -> None:
        """What each action would change now, once in each mean period. An action sees what those before it did."""
        program, intervention = self._program, self._network.interventions[event]
        assert isinstance(intervention.trigger, net.Period)
        frequency = program.over(
            program.curve(False, partial(_window, event=event)), program.node(intervention.trigger.length)
        )
        inputs = _UNKNOWNS | net.Lag | net.Time
        seen = {
            node: register for node, register in program.known.items() if isinstance(self._network.nodes[node], inputs)
        }
        for step in intervention.steps:
            amount, changes = program.node(step.amount, dict(seen)), []
            if checked and (step.target is None or self._network.state(step.target).is_compartment):
                amount = program.choose(
                    program.at_least(amount, program.literal(-_SLACK)), amount, program.literal(math.nan)
                )
            if step.source is not None:
                amount = program.minimum(amount, seen[step.source])
                changes.append((step.source, program.negative(amount)))
            if step.target is not None:
                sets = step.action.verb == "set"
                changes.append((step.target, program.minus(amount, seen[step.target]) if sets else amount))
            for state, change in changes:
                seen[state], gain = program.plus(seen[state], change), program.mass(change, frequency)
                self._rows[state][gain] += 1
                if state in self._timed_compartments:
                    self._plan_signed_flow(state, gain)

    def _plan_actions(self) -> tuple[net.Step, ...]:
        program, tables, interventions = self._program, self._tables, self._network.interventions
        actions = tuple(step for intervention in interventions for step in intervention.steps)
        tables.action_start = [0, *accumulate(len(intervention.steps) for intervention in interventions)]
        tables.verb = [VERBS[step.action.verb] for step in actions]
        tables.source = [step.source or 0 for step in actions]
        tables.target = [step.target or 0 for step in actions]
        conditions = {
            event: program.unequal(program.node(intervention.trigger.holds), program.literal(0.0))
            for event, intervention in enumerate(interventions)
            if isinstance(intervention.trigger, net.Condition)
        }
        tables.condition_event, tables.condition = list(conditions), list(conditions.values())
        delays = [getattr(interventions[event].trigger, "delay", None) for event in conditions]
        tables.delay = [-1 if delay is None else program.node(delay) for delay in delays]
        return actions

    def _plan_agenda(self) -> None:
        program, tables, entries = self._program, self._tables, _agenda(self._network, self._steady)
        tables.agenda_event = [entry.event for entry in entries]
        tables.agenda_skips_origin = [entry.skips_origin for entry in entries]
        periods = [
            program.literal(math.inf) if entry.period is None else program.node(entry.period) for entry in entries
        ]
        tables.agenda_period, tables.agenda_is_fixed = periods, list(map(program.is_constant, periods))

    def _plan_slides(self, thresholds: tuple[Threshold, ...]) -> None:
        sliding: list[int] = []
        for threshold in thresholds:
            slide = Slide(self._program, threshold, self._rows, sliding)
            sliding.append(slide.sliding)
            self._rows = [Counter({slide.mixed(flux): delta for flux, delta in row.items()}) for row in self._rows]
            for name in ("firing", "signed", "branches", "flows"):
                setattr(
                    self._tables, name, [slide.mixed(register) for register in getattr(self._tables, name).tolist()]
                )

    def _plan_code(self, noises: tuple[int, ...]) -> None:
        network, program, tables = self._network, self._program, self._tables
        tables.flux_start, tables.fluxes = flat(self._rows)
        tables.deltas = [delta for row in self._rows for delta in row.values()]
        rates = [*tables.fluxes.tolist(), *tables.firing.tolist(), *tables.branches.tolist(), *noises]
        moving = program.moving(rates)
        tables.full_code, tables.rate_code = program.full_code(self._amounts_only), encode(program, moving)
        tables.weight_start, tables.weights, tables.term_start, tables.terms = dot_tables(program)
        tables.ramp_code = encode(program, (register for register in moving if program.operations[register] is RAMPS))
        tables.pulse_code = encode(program, (register for register in moving if program.stages[register] == Stage.TIME))
        felt = program.needs([*rates, *tables.condition.tolist()])
        tables.held = held = [register for register in felt if program.operations[register] in (HOLD, HOLD_SIDE)]
        tables.live = live = [program.operands[register][0] for register in held]
        watched = program.moving(live)
        tables.watch_code, tables.watched = (
            encode(program, watched),
            [register for register in watched if register < tables.size],
        )
        tables.knots = [math.inf]
        has_branches = np.diff(tables.branch_start) > 0
        tables.varies = has_branches | np.array(list(map(program.moves, tables.signed.tolist())), bool)
        compartments = set(network.compartments)
        tables.is_compartment = [register in compartments for register in range(tables.size)]
        tables.is_scarce, tables.is_needy = np.zeros(tables.size), np.zeros(len(program))
        tables.is_scarce[tables.scarce] = tables.is_needy[tables.flows] = True
        tables.hazard = np.zeros(tables.size)
        tables.hazard[list(self._timed_compartments)] = [timed.hazard for timed in self._timed_compartments.values()]
        tables.outflows = [register for timed in self._timed_compartments.values() for register in timed.outflows]
        tables.outflow_source = [timed.state for timed in self._timed_compartments.values() for _ in timed.outflows]
        tables.initial = program.values
