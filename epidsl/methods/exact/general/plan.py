"""Turns a network into the tables of the general kernel. `kernel.records` says what each table means."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, cast

import numpy as np

from epidsl.diagnostics.errors import RunError
from epidsl.diagnostics.records import Diagnostic
from epidsl.methods.agenda import VERBS, agenda
from epidsl.methods.exact.general.kernel.records import MISS_COST, Tables
from epidsl.methods.exact.general.programs import Programs
from epidsl.methods.exact.general.running_sums import plan_columns, plan_terms, running_sums
from epidsl.methods.exact.general.source import shapes_source
from epidsl.methods.obstacles import limitations, timed_integrals
from epidsl.methods.table import METHODS
from epidsl.model import history
from epidsl.model import network as net
from epidsl.model.expressions import Expr
from epidsl.runtime.block import flat


@dataclass(frozen=True)
class GeneralPlan:
    """`arrows`, `steps` and `conditions` are in the kernel's order, by which it names them in a fault.

    `curves` are the nodes whose numbers the kernel has, and `stopping` those at whose knots it stops.
    """

    source: str
    tables: Tables
    arrows: tuple[net.Transition, ...]
    steps: tuple[net.Step, ...]
    conditions: tuple[net.Intervention, ...]
    curves: Sequence[int]
    stopping: Sequence[int]

    def bind(self, network: net.Network) -> "GeneralPlan":
        """The plan with the network's numbers, in tables that share their structure with these."""
        tables, nodes = self.tables.copy(), cast(Any, network.nodes)
        values = [network.constant(node) or 0.0 for node in range(len(nodes))]
        values[: network.time] = [values[initial.value] for initial in network.initials]
        tables.initial = [*values, *(x for node in self.curves for x in (*nodes[node].knots, *nodes[node].heights))]
        tables.initial = np.pad(tables.initial, (0, 3 * tables.integrals)) if tables.integrals else tables.initial
        tables.knots = [*sorted({knot for node in self.stopping for knot in nodes[node].knots}), math.inf]
        timed = self.arrows[tables.rated :]
        stays = [network.constant(arrow.value) if arrow.arrow.kind == "stay" else None for arrow in timed]
        tables.fixed_stay = [math.nan if stay is None else stay for stay in stays]
        entries = agenda(network)
        tables.agenda_origin = [entry.origin for entry in entries]
        tables.agenda_last = [entry.last for entry in entries]
        tables.agenda_period = [network.constant(entry.period) or math.inf for entry in entries]
        return replace(self, tables=tables)


def plan(network: net.Network) -> GeneralPlan:
    return Planner(network, Tables(fires_singly=1), keeps_sums=True).finish(*shapes_source(network.spec))


class Planner:
    """Fills in the tables, which may be those of a kernel that extends the general one."""

    def __init__(self, network: net.Network, tables: Tables, keeps_sums: bool = False) -> None:
        self._network = network
        self._exits = dict(sorted(network.exits().items()))
        self._rated = [transition for transition in network.transitions if not transition.arrow.timed]
        self.arrows = [*self._rated, *(transition for group in self._exits.values() for transition in group)]
        self.conditions = [event for event in network.interventions if isinstance(event.trigger, net.Condition)]
        self.steps = [step for intervention in network.interventions for step in intervention.steps]
        self.programs = Programs(network)
        self.tables = tables
        tables.time, tables.rated = network.time, len(self._rated)
        if tables.fractional:
            # A running sum of real numbers would drift by rounding, so each sum is computed anew.
            self.programs.headcounts.clear()
        self._plan_readers(keeps_sums)
        self._plan_stays()
        self._plan_states()
        self._plan_actions()
        self._plan_agenda()
        self._plan_arrows()
        self._plan_history()
        self._plan_effects()

    def finish(self, source: str, shapes: Sequence[Expr]) -> GeneralPlan:
        tables, programs = self.tables, self.programs
        tables.kind, operands, curves = programs.node_tables(shapes)
        tables.operand_start, tables.operands = flat(operands)
        tables.weight_start = [0, *accumulate(len(programs.weights.get(node, ())) for node in range(len(operands)))]
        tables.weights = np.concatenate([[], *programs.weights.values()])
        plan_columns(tables)
        tables.program_start, tables.programs = flat(programs.rows)
        tables.result = programs.results
        self.size = len(self._network.nodes) + sum(len(operands[curve]) for curve in curves) + 3 * tables.integrals
        self._plan_dependents(self.size)
        arrows, steps, conditions = tuple(self.arrows), tuple(self.steps), tuple(self.conditions)
        return GeneralPlan(source, tables, arrows, steps, conditions, curves, self._stopping)

    def _plan_readers(self, keeps_sums: bool) -> None:
        tables, programs = self.tables, self.programs
        holds = [event.trigger.holds for event in self.conditions if isinstance(event.trigger, net.Condition)]
        if keeps_sums:
            roots = [*(arrow.value for arrow in self._rated), *holds]
            programs.running = running_sums(self._network, roots, programs.headcounts)
        inputs = [sorted({*programs.inputs(programs.add([arrow.value])), *arrow.reactants}) for arrow in self._rated]
        inputs += [programs.inputs(programs.add([node])) for node in holds]
        tables.input_start, tables.inputs = flat(inputs)
        tables.reads_time = [tables.time in row for row in inputs[len(self._rated) :]]
        self._followed = plan_terms(self._network, programs, tables)
        tables.watched_inputs = sorted(self._followed.union(*inputs) - {tables.time})
        self._stopping = [node for node in programs.used if isinstance(self._network.nodes[node], net.Curve)]
        self._reader_inputs = inputs

    def _plan_dependents(self, size: int) -> None:
        nodes, programs, tables = self.programs.network.nodes, self.programs, self.tables
        bounded = sorted({node for row in programs.rows[: len(self._reader_inputs)] for node in row})
        reads: dict[int, set[int]] = {}
        affected, readers = defaultdict(list), defaultdict(list)
        for index in bounded:
            operands = nodes[index].operands
            reads[index] = set(filter(programs.is_input, operands)).union(*(reads.get(k, ()) for k in operands))
            for node in reads[index]:
                affected[node].append(index)
        for reader, inputs in enumerate(self._reader_inputs):
            for node in {*inputs, *reads.get(programs.results[reader], ())}:
                readers[node].append(reader)
        affected[size], readers[size] = bounded, list(range(len(self._reader_inputs)))
        tables.affected_start, tables.affected = flat(affected.get(node, ()) for node in range(size + 1))
        tables.reader_start, tables.readers = flat(readers.get(node, ()) for node in range(size + 1))
        costs = {node: 3 + len(nodes[node].operands) for node in bounded}
        tables.evaluation_cost = [MISS_COST + sum(map(costs.__getitem__, row)) for row in programs.rows[: tables.rated]]
        tables.refresh_cost = [
            MISS_COST + 1.5 * sum(map(costs.__getitem__, affected.get(node, ()))) + 20 * len(readers.get(node, ()))
            for node in range(size)
        ]
        tables.is_count = [node > tables.time or node in self._compartments for node in range(size)]
        for lag in tables.tracked[tables.integrals :]:
            source = nodes[lag].operands[0]
            tables.is_count[lag] = source in self._compartments or isinstance(nodes[source], net.Firings)
        tables.is_count[list(self._followed)] = False

    def _plan_stays(self) -> None:
        network, tables = self._network, self.tables
        tables.exit_start = [0, *accumulate(len(self._exits.get(state, ())) for state in range(network.time))]
        timed = self.arrows[len(self._rated) :]
        tables.stay_is_length = [transition.arrow.kind == "stay" for transition in timed]
        programs = []
        for group in self._exits.values():
            drawn: set[int] = set()
            programs += [self.programs.add([transition.value], drawn) for transition in group]
        tables.stay_program = programs

    def _plan_states(self) -> None:
        network, tables, add = self._network, self.tables, self.programs.add
        self._compartments = set(network.compartments)
        tables.is_compartment = [state in self._compartments for state in range(network.time)]
        drawn: set[int] = set()
        tables.initial_program = [
            add([initial.value], drawn) if network.constant(initial.value) is None else -1
            for initial in network.initials
        ]
        tables.age_program = [
            add([initial.age]) if initial.age is not None and state in self._exits else -1
            for state, initial in enumerate(network.initials)
        ]
        tables.aged = int((tables.age_program >= 0).any())

    def _plan_actions(self) -> None:
        tables, interventions = self.tables, self._network.interventions
        tables.step_start = [0, *accumulate(len(intervention.steps) for intervention in interventions)]
        tables.verb = [VERBS[step.action.verb] for step in self.steps]
        tables.source = [step.source or 0 for step in self.steps]
        tables.target = [step.target or 0 for step in self.steps]
        programs = []
        for intervention in interventions:
            drawn: set[int] = set()
            programs += [self.programs.add([step.amount], drawn) for step in intervention.steps]
        tables.amount_program = programs
        triggers = [event.trigger for event in interventions]
        tables.condition_event = [k for k, trigger in enumerate(triggers) if isinstance(trigger, net.Condition)]

    def _plan_history(self) -> None:
        network, tables, programs = self._network, self.tables, self.programs
        delays = [event.trigger.delay for event in self.conditions if isinstance(event.trigger, net.Condition)]
        tables.delay_program = [-1 if delay is None else programs.add([delay]) for delay in delays]
        tables.tracked = tables.tracked_program = ()
        if not network.history:
            return
        if refused := list(limitations(network, METHODS["exact"])):
            raise RunError(Diagnostic("E0801", f"this method {what}", span, "use ode") for what, span in refused)
        timed, lags = timed_integrals(network), history.lags_within_a_run(network)
        tracked = [*dict.fromkeys([*timed, *history.integrals(network)]), *lags]
        tables.tracked, tables.timed_integrals, tables.integrals = tracked, len(timed), len(tracked) - len(lags)
        tables.tracked_program = [programs.add(network.nodes[node].operands[:1]) for node in tracked]
        tables.lag_length = [0.0] * tables.integrals + [history.length_of(network, lag) for lag in lags]
        trackers = defaultdict(list)
        for item, program in enumerate(tables.tracked_program.tolist()[len(timed) :], len(timed)):
            for node in programs.inputs(program):
                trackers[node].append(item)
        tables.tracker_start, tables.trackers = flat(trackers.get(node, ()) for node in range(len(network.nodes)))
        # A running sum changes without being among the effects of any arrow.
        tables.fires_singly &= programs.running.isdisjoint(trackers)
        tables.is_integral_read = not set(tracked[: tables.integrals]).isdisjoint(history.read_by_dynamics(network))
        curves = (node for node in network.needs(timed) if isinstance(network.nodes[node], net.Curve))
        self._stopping = list(dict.fromkeys([*self._stopping, *curves]))

    def _plan_agenda(self) -> None:
        network, tables, entries = self._network, self.tables, agenda(self._network)
        tables.agenda_event = [entry.event for entry in entries]
        tables.agenda_skips_origin = [entry.skips_origin for entry in entries]
        tables.agenda_program = [
            -1 if period is None or network.constant(period) is not None else self.programs.add([period])
            for period in (entry.period for entry in entries)
        ]

    def _plan_arrows(self) -> None:
        network, tables = self._network, self.tables
        tables.mass_action = [transition.arrow.kind == "mass action" for transition in self._rated]
        tables.reactant_start, tables.reactants = flat(transition.reactants for transition in self._rated)
        tables.copies = [copies for transition in self._rated for copies in transition.reactants.values()]
        probabilities = [[outcome.probability or 0 for outcome in arrow.outcomes] for arrow in self.arrows]
        tables.outcome_start, tables.probability = flat(probabilities)
        tables.branch_program = [
            self.programs.add(nodes) if arrow.arrow.branches and None in map(network.constant, nodes) else -1
            for arrow, nodes in zip(self.arrows, probabilities, strict=True)
        ]

    def _plan_effects(self) -> None:
        """Comes last, as it needs to know which headcounts any program uses."""
        network, tables = self._network, self.tables
        tallies = defaultdict(list)
        for tally in sorted(self.programs.used & self.programs.headcounts.keys()):
            for state in self.programs.headcounts[tally]:
                tallies[state].append(tally)
        tables.tally_start, tables.tallies = flat(tallies.get(state, ()) for state in range(network.time))
        counters = {node: index for index, node in enumerate(network.nodes) if isinstance(node, net.Firings)}
        effects, clocked = [], []
        for transition in self.arrows:
            for outcome in transition.outcomes:
                change = transition.change(outcome)
                effect = Counter(counters[counter] for counter in transition.counters if counter in counters)
                for state, delta in change.items():
                    for node in (state, *tallies.get(state, ())):
                        effect[node] += delta
                effects.append({node: delta for node, delta in effect.items() if delta})
                arrivals = outcome.products if transition.arrow.timed else change
                clocked.append({state: number for state, number in arrivals.items() if state in self._exits})
        tables.effect_start, tables.effects = flat(effects)
        tables.deltas = [delta for effect in effects for delta in effect.values()]
        tables.clocked_start, tables.clocked = flat(clocked)
        tables.arrivals = [number for arrivals in clocked for number in arrivals.values()]
