"""Builds the tables of the discrete-time kernel from a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from epidsl.diagnostics.collector import listing
from epidsl.diagnostics.records import Diagnostic, Span
from epidsl.methods.cohorts.tables import plan_pools, plan_rivals
from epidsl.methods.discrete.kernel.records import StepTables
from epidsl.methods.discrete.source import refined_constants, shapes_source
from epidsl.methods.exact.general import source as general
from epidsl.methods.exact.general.plan import GeneralPlan, Planner
from epidsl.methods.faults import Moment
from epidsl.methods.obstacles import sources_of
from epidsl.model import network as net
from epidsl.model.spec import At, Event, Repeat
from epidsl.runtime.block import flat
from epidsl.syntax.spelling import number_text

LOOP = """\
from epidsl.methods.discrete.kernel import loop
from epidsl.methods.discrete.kernel.records import StepRun, StepTables
from epidsl.runtime.jit import entry


@entry(StepTables, StepRun)
def advance(tables, run):
    loop.advance(tables, run)
"""


@dataclass(frozen=True)
class StepPlan(GeneralPlan):
    """`used` are the nodes that the kernel computes or reads."""

    used: set[int]

    def bind(self, network: net.Network) -> GeneralPlan:
        plan = super().bind(network)
        size = len(plan.tables.initial)
        initial = np.concatenate([plan.tables.initial, np.zeros(size)])
        for node, pair in refined_constants(network, self.used).items():
            initial[[node, size + node]] = pair
        plan.tables.initial = initial
        return plan


def lowered(network: net.Network) -> net.Network:
    """Rewrites `past` and phases as things that the general kernel knows.

    A `past` becomes a sum whose last operand the kernel updates. Each phase's actions become an event without a
    trigger, and an empty one stands for the arrows outside all phases. These events come last.
    """
    nodes = list(network.nodes)
    for index, node in enumerate(network.nodes):
        if isinstance(node, net.Past):
            present = node.operands[:1] if network.constant(node.operands[1]) == 0 else ()
            nodes[index] = net.Sum((*present, len(nodes)))
            nodes.append(net.Constant(0.0, False))
    spec, phases = network.spec, []
    for span, actions in [*((phase.span, phase.actions) for phase in spec.phases), (Span(spec.source, 0, 0), ())]:
        spans = [action.span for action in actions]
        steps = tuple(step for step in network.phase_steps if step.action.span in spans)
        phases.append(net.Intervention(Event(span, Repeat(), At(()), actions), net.Timetable(()), steps))
    return replace(network, nodes=tuple(nodes), interventions=(*network.interventions, *phases))


def plan(network: net.Network, written: net.Network, recorded: Sequence[int], steps: int, fractional: bool) -> StepPlan:
    """`network` is the `lowered` form of `written`."""
    tables = StepTables(stepped=1, step_length=1.0, fractional=fractional)
    planner = Planner(network, tables)
    programs = planner.programs
    tables.output_program = [programs.add([node]) for node in recorded if network.nodes[node].operands]
    phases = _plan_phases(network, planner.arrows[: tables.rated], tables)
    plan_rivals(network, planner, [*phases, range(tables.rated, len(planner.arrows))], tables)
    found = planner.finish(*shapes_source(network, programs.used, tables.rival_nodes.tolist()))
    plan_pools(network, tables)
    pasts = {at: node for at, node in enumerate(written.nodes) if at in programs.used and isinstance(node, net.Past)}
    _plan_windows(network, pasts, steps, tables)
    _plan_residues(planner.size, tables)
    tables.watched_inputs = ()
    return StepPlan(**vars(found), used=programs.used)


def plan_from_rates(network: net.Network, step: float) -> GeneralPlan:
    """For the `lowered` form of a model in continuous time, whose steps have that length."""
    tables = StepTables(
        stepped=1, from_rates=1, step_origin=network.start, step_length=step, window_start=[0], window_var=()
    )
    planner = Planner(network, tables)
    phases = _plan_phases(network, planner.arrows[: tables.rated], tables)
    plan_rivals(network, planner, [*phases, range(tables.rated, len(planner.arrows))], tables)
    found = planner.finish(*general.shapes_source(network.spec, bound_branches=True))
    plan_pools(network, tables)
    tables.watched_inputs = ()
    return found


def too_likely(moment: Moment, exits: Sequence[net.Transition]) -> Diagnostic:
    """The fault of a compartment whose probabilities of leaving in one phase add up to more than 1."""
    network, chances = moment.network, [moment.value(exit.value) for exit in exits]
    (source,) = exits[0].reactants
    message = f"the probabilities of leaving {network.state(source).name} add up to {number_text(sum(chances))}"
    places = [f"for {network.describe(exit)} on {exit.arrow.span.line_text}" for exit in exits]
    lines = listing((f"{number_text(p)} {place}" for p, place in zip(chances, places, strict=True)), most=16)
    fix = f"they are {lines}\nin one phase they add up to 1 at most; a rate r is the probability 1 - exp(-r)"
    return moment.fault("E0940", exits[-1].arrow.value.span, message, fix, [source, *(exit.value for exit in exits)])


def _plan_phases(network: net.Network, arrows: Sequence[net.Transition], tables: StepTables) -> list[list[int]]:
    """Groups each phase's arrows by their source. Returns the arrows of each phase."""
    written = network.spec.phases
    phase_of = {arrow: index for index, phase in enumerate(written) for arrow in phase.arrows}
    phases: list[dict[int, list[int]]] = [{} for _ in range(len(written) + 1)]
    for index, transition in enumerate(arrows):
        source = next(iter(sources_of(transition) if tables.from_rates else transition.reactants), -1 - index)
        phases[phase_of.get(transition.arrow, len(written))].setdefault(source, []).append(index)
    tables.phase_event = range(len(network.interventions) - len(phases), len(network.interventions))
    tables.phase_start, tables.group_source = flat([max(source, -1) for source in phase] for phase in phases)
    tables.group_start, tables.group_arrows = flat(group for phase in phases for group in phase.values())
    return [[arrow for group in phase.values() for arrow in group] for phase in phases]


def _plan_windows(network: net.Network, pasts: dict[int, net.Past], steps: int, tables: StepTables) -> None:
    """No window needs to reach further back than the run is long."""
    windows = []
    for index, past in pasts.items():
        var, newest, oldest = past.operands
        lag, last = int(max(network.constant(newest) or 0, 1)), int(min(network.constant(oldest) or 0, steps))
        if lag <= last:
            windows.append((var, network.nodes[index].operands[-1], lag, last - lag + 1))
    columns = list(zip(*windows, strict=True)) or [()] * 4
    tables.window_var, tables.window_sum, tables.window_lag, tables.window_span = columns
    tables.window_start = [0, *accumulate(lag + span for _, _, lag, span in windows)]


def _plan_residues(size: int, tables: StepTables) -> None:
    """Rounding errors are stored after all the values, and each shape gets that offset as its last operand."""
    rows = np.split(tables.operands, tables.operand_start[1:-1])
    tables.operand_start, tables.operands = flat(
        [*row, size] if kind >= 0 else row for row, kind in zip(rows, tables.kind, strict=True)
    )
