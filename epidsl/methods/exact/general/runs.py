"""What the kernels that read the general tables share: the state of a run, and why it stopped."""

from typing import TypeVar

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.exact.general.kernel.bands import LARGEST_RATE
from epidsl.methods.exact.general.kernel.records import Run
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.faults import Moment
from epidsl.model import network as net
from epidsl.runtime.batch import Status
from epidsl.runtime.block import aligned_zeros
from epidsl.runtime.random.draws import MOST_TERMS
from epidsl.runtime.trees import time_tree_size, weight_tree_size
from epidsl.syntax.spelling import number_text

AnyRun = TypeVar("AnyRun", bound=Run)


def new_run(kind: type[AnyRun], plan: GeneralPlan, **fields: np.ndarray) -> AnyRun:
    tables, conditions = plan.tables, len(plan.conditions)
    nodes, exits, entries = len(tables.initial), len(tables.fixed_stay), len(tables.agenda_event)
    first_leaf, tree = weight_tree_size(tables.rated)
    low, high = tables.initial.copy(), tables.initial.copy()
    changing = np.concatenate([np.arange(tables.time), tables.effects, tables.tallies]).astype(int)
    low[changing], high[changing] = -np.inf, np.inf
    return kind(
        budget=200_000,
        first_leaf=first_leaf,
        low=low,
        high=high,
        probe_low=tables.initial.copy(),
        probe_high=tables.initial.copy(),
        **fields,
        **zeros(nodes + 1, "moved", "is_moved"),
        **zeros(nodes, "values", "width", "debt"),
        weights=aligned_zeros(tree, first=1),
        before=aligned_zeros(tree, first=1),
        **zeros(tables.rated, "floor", "doubtful", "is_doubtful"),
        **zeros(tables.rated + conditions, "turn"),
        **zeros(exits, "offset", "capacity", "head", "length", "live"),
        **zeros(time_tree_size(exits), "clock_times", "clock_owners"),
        **zeros(conditions, "holds", "watched", "is_watched", "quiet_until", "pending", "is_prompt"),
        **zeros(time_tree_size(entries), "agenda_times", "agenda_owners"),
        **zeros(entries, "agenda_ticks"),
    )


def zeros(size: int, *fields: str) -> dict[str, np.ndarray]:
    return {field: np.zeros(size) for field in fields}


def impossible_age(network: net.Network, state: int, age: float) -> Diagnostic:
    message = f"an occupant of {network.state(state).name} has the age {number_text(age)}"
    message += ", and stays that long are impossible or too rare to draw" if age >= 0 else ""
    return Diagnostic("E0908", message, network.initials[state].age_span, "give ages from 0 to the longest stay")


def moment_of(network: net.Network, run: Run) -> Moment:
    kept = [place for place, it in enumerate(network.nodes) if isinstance(it, net.State | net.Firings | net.Constant)]
    return Moment(network, run.time, {node: run.values[node] for node in kept})


def diagnose(network: net.Network, plan: GeneralPlan, run: Run) -> Diagnostic:
    moment, faulty_index = moment_of(network, run), run.faulty_index
    match run.status:
        case Status.BAD_RATE if 0 <= run.faulty_value <= LARGEST_RATE:
            return faults.unbounded(moment, plan.arrows[faulty_index])
        case Status.BAD_RATE:
            return faults.bad_rate(moment, plan.arrows[faulty_index], run.faulty_value)
        case Status.BAD_BRANCHES:
            return faults.bad_branches(moment, plan.arrows[faulty_index])
        case Status.BAD_STAY:
            return faults.bad_stay(moment, plan.arrows[faulty_index], run.faulty_value)
        case Status.BAD_DRAW:
            draw = network.nodes[faulty_index]
            assert isinstance(draw, net.Draw)
            return faults.bad_draw(moment, draw, run.values[list(draw.operands)].tolist(), MOST_TERMS)
        case Status.BAD_AMOUNT:
            return faults.bad_amount(moment, plan.steps[faulty_index], run.faulty_value)
        case Status.BAD_PERIOD:
            return faults.bad_trigger(
                moment, network.interventions[plan.tables.agenda_event[faulty_index]], run.faulty_value
            )
        case Status.BAD_CONDITION | Status.UNDECIDED:
            return faults.bad_trigger(moment, plan.conditions[faulty_index], run.faulty_value)
        case Status.BAD_INITIAL:
            return faults.bad_initial(network, faulty_index, run.faulty_value)
        case Status.OVERFLOW:
            return faults.overflow(moment, plan.arrows[faulty_index])
        case Status.NEEDS_ROOM:
            transition = plan.arrows[plan.tables.rated + faulty_index]
            message = f"there is no memory for the clocks of {network.describe(transition)}"
            fix = "look for growth without bound; for a population this large, use the method tau or ode"
            return moment.fault("E0909", transition.arrow.span, message, fix, transition.reactants)
    if run.last_event >= 0:
        intervention = network.interventions[run.last_event]
        return faults.stuck(moment, intervention.event.span, [it.target or it.source or 0 for it in intervention.steps])
    return faults.stuck(moment, plan.arrows[run.last_arrow].arrow.span, plan.arrows[run.last_arrow].reactants)
