"""What the kernels that read the general tables share: the state of a run, why it stopped, and their worker."""

import threading
from collections.abc import Callable, Collection
from functools import partial
from types import ModuleType
from typing import TypeVar

import numpy as np
import psutil

from epidsl.diagnostics.records import Diagnostic
from epidsl.methods import faults
from epidsl.methods.exact.general.kernel.bands import LARGEST_RATE
from epidsl.methods.exact.general.kernel.records import Run
from epidsl.methods.exact.general.plan import GeneralPlan
from epidsl.methods.faults import Moment
from epidsl.methods.job import Job
from epidsl.methods.runaway import Checkpoint
from epidsl.methods.worker import KernelWorker
from epidsl.model import network as net
from epidsl.runtime.background import in_background
from epidsl.runtime.batch import Status
from epidsl.runtime.block import aligned_zeros
from epidsl.runtime.random.draws import MOST_TERMS
from epidsl.runtime.trees import time_tree_size, weight_tree_size
from epidsl.syntax.spelling import number_text

AnyRun = TypeVar("AnyRun", bound=Run)

_FIRST_QUEUE = 256
_KEPT = net.State | net.Firings | net.Constant | net.Lag | net.Integral


def new_run(kind: type[AnyRun], plan: GeneralPlan, **fields: np.ndarray) -> AnyRun:
    tables, conditions = plan.tables, len(plan.conditions)
    nodes, exits, entries = len(tables.initial), len(tables.fixed_stay), len(tables.agenda_event)
    has_queue = len(tables.tracked) > tables.integrals or bool((tables.delay_program >= 0).any())
    first_leaf, tree = weight_tree_size(tables.rated)
    low, high = tables.initial.copy(), tables.initial.copy()
    changing = np.concatenate([np.arange(tables.time), tables.effects, tables.tallies, tables.tracked]).astype(int)
    low[changing], high[changing] = -np.inf, np.inf
    return kind(
        budget=200_000,
        first_leaf=first_leaf,
        queue=np.zeros(_FIRST_QUEUE if has_queue else 1),
        latest_source=np.zeros(len(tables.tracked)),
        low=low,
        high=high,
        probe_low=tables.initial.copy(),
        probe_high=tables.initial.copy(),
        **fields,
        **zeros(nodes + 1, "moved", "is_moved"),
        **zeros(nodes, "values", "width", "wasted_cost"),
        **zeros(nodes if len(tables.running_sums) else 0, "terms", "rounded"),
        weights=aligned_zeros(tree, first=1),
        before=aligned_zeros(tree, first=1),
        **zeros(tables.rated, "floor", "unproved", "is_unproved"),
        **zeros(tables.rated + conditions, "charged"),
        **zeros(exits, "offset", "capacity", "head", "length", "live"),
        **zeros(time_tree_size(exits), "clock_times", "clock_owners"),
        **zeros(conditions, "holds", "watched", "is_watched", "quiet_until", "pending", "is_prompt"),
        **zeros(time_tree_size(entries + has_queue), "agenda_times", "agenda_owners"),
        **zeros(entries, "agenda_ticks"),
    )


def zeros(size: int, *fields: str) -> dict[str, np.ndarray]:
    return {field: np.zeros(size) for field in fields}


def impossible_age(network: net.Network, state: int, age: float) -> Diagnostic:
    message = f"an occupant of {network.state(state).name} has the age {number_text(age)}"
    message += ", and stays that long are impossible or too rare to draw" if age >= 0 else ""
    return Diagnostic("E0908", message, network.initials[state].age_span, "give ages from 0 to the longest stay")


def moment_of(network: net.Network, run: Run) -> Moment:
    kept = [k for k, node in enumerate(network.nodes) if isinstance(node, _KEPT)]
    return Moment(network, run.time, {node: run.values[node] for node in kept})


def diagnose(network: net.Network, plan: GeneralPlan, run: Run) -> Diagnostic:
    moment, index, value = moment_of(network, run), run.faulty_index, run.faulty_value
    match run.status:
        case Status.BAD_RATE if 0 <= value <= LARGEST_RATE:
            return faults.unbounded(moment, plan.arrows[index])
        case Status.BAD_RATE:
            return faults.bad_rate(moment, plan.arrows[index], value)
        case Status.BAD_BRANCHES:
            return faults.bad_branches(moment, plan.arrows[index])
        case Status.BAD_STAY:
            return faults.bad_stay(moment, plan.arrows[index], value)
        case Status.BAD_DRAW:
            draw = network.nodes[index]
            assert isinstance(draw, net.Draw)
            return faults.bad_draw(moment, draw, run.values[list(draw.operands)].tolist(), MOST_TERMS)
        case Status.BAD_AMOUNT:
            return faults.bad_amount(moment, plan.steps[index], value)
        case Status.BAD_PERIOD:
            return faults.bad_trigger(moment, network.interventions[plan.tables.agenda_event[index]], value)
        case Status.BAD_CONDITION | Status.UNDECIDED:
            return faults.bad_trigger(moment, plan.conditions[index], value)
        case Status.BAD_DELAY:
            return faults.bad_delay(moment, plan.conditions[index], value)
        case Status.BAD_INTEGRAL:
            return faults.bad_integral(moment, index)
        case Status.QUEUE_FULL:
            return faults.too_much_history(moment)
        case Status.BAD_INITIAL:
            return faults.bad_initial(network, index, value)
        case Status.OVERFLOW:
            return faults.overflow(moment, plan.arrows[index])
        case Status.NEEDS_ROOM:
            transition = plan.arrows[plan.tables.rated + index]
            message = f"there is no memory for the clocks of {network.describe(transition)}"
            fix = "look for growth without bound; for a population this large, use the method tau or ode"
            return moment.fault("E0909", transition.arrow.span, message, fix, transition.reactants)
    if run.last_event >= 0:
        event = network.interventions[run.last_event]
        return faults.stuck(moment, event.event.span, [step.target or step.source or 0 for step in event.steps])
    return faults.stuck(moment, plan.arrows[run.last_arrow].arrow.span, plan.arrows[run.last_arrow].reactants)


class TableWorker(KernelWorker):
    """Drives a kernel that reads the general tables. Sweeps change its tables, and particle filters copy its run."""

    def __init__(self, job: Job, plan: GeneralPlan, kernel: ModuleType, run: Run) -> None:
        super().__init__(job, run)
        run.recorded = job.recorded
        self.plan, self.kernel, self.run = plan, kernel, run

    def _drive(self, wanted: Callable[[], bool]) -> None:
        """One step may start millions of clocks, and the main thread could not take Ctrl-C meanwhile."""
        drive = partial(super()._drive, wanted)
        if threading.current_thread() is threading.main_thread():
            in_background(drive)
        else:
            drive()

    def attend(self) -> None:
        """Does what the kernel has left to Python, other than making room. Call it after each `kernel.advance`."""
        raise NotImplementedError

    def fault(self) -> Diagnostic:
        """Why the run has stopped."""
        return self._diagnose()

    def forget_constants(self, nodes: Collection[int]) -> list[int]:
        """Makes the kernel compute the stays that read these nodes, and returns the compartments that have them."""
        network, tables = self._job.network, self.plan.tables
        stays = {state: network.needs(arrow.value for arrow in exits) for state, exits in network.exits().items()}
        states = [state for state, read in stays.items() if any(node in nodes for node in read)]
        for state in states:
            tables.fixed_stay[tables.exit_start[state] : tables.exit_start[state + 1]] = np.nan
        return states

    def shrink(self) -> None:
        """Leaves the run little room for clocks, so that its copies are small."""
        raise NotImplementedError

    def enlarge(self) -> None:
        """Gives the run more room for clocks. It must then start again."""
        raise NotImplementedError

    def enlarge_queue(self) -> None:
        """Gives the run more room for delayed events and lagged changes. It must then start again."""
        self.run.queue = np.zeros(4 * len(self.run.queue))

    def _recover(self) -> None:
        run = self.run
        if run.status == Status.QUEUE_FULL and 8 * run.queue.nbytes <= psutil.virtual_memory().available:
            # The run starts again, and takes the same path.
            self.enlarge_queue()
            run.started, run.status = 0, Status.GOING

    def look(self, calls: int) -> Checkpoint:
        run = self.run
        return Checkpoint(moment_of(self._job.network, run), calls * run.budget, run.fired, run.last_event)
