"""Method `exact` in continuous time: picks the kernel, and drives it."""

from dataclasses import replace
from types import ModuleType

import numpy as np
import psutil

from epidsl.codegen import cache, direct, general, general_source
from epidsl.diagnostics.records import Diagnostic
from epidsl.model import network as net
from epidsl.runtime.batch import Status
from epidsl.runtime.general.records import Run, Tables
from epidsl.runtime.laws import MOST_TERMS
from epidsl.runtime.trees import time_tree_size, weight_tree_size
from epidsl.simulate import faults, small
from epidsl.simulate.ageing import Ageing, ImpossibleAge
from epidsl.simulate.counts import with_whole_counts
from epidsl.simulate.faults import Moment
from epidsl.simulate.worker import Job, KernelWorker, Prepared
from epidsl.syntax.spelling import number_text

# Only the part of the arena that clocks come to fill takes up memory.
_FIRST_ARENA = 1 << 23
_LARGEST_ARENA = 1 << 29


def kernel_source(network: net.Network) -> str:
    if direct.suits(network):
        return direct.plan(network).source
    return (
        f"{general_source.shapes_source(network.spec)[0]}\n\n# The loop, which all models share.\n{general_source.LOOP}"
    )


def prepare(job: Job) -> Prepared:
    """Compiles what the cache lacks, and gives the maker of a worker for each thread."""
    job, announce = replace(job, network=with_whole_counts(job.network)), job.watcher.compiling
    if direct.suits(job.network):
        return small.prepare(job)
    plan = general.plan(job.network)
    shapes, loop = cache.load(plan.source, announce), cache.load(general_source.LOOP, announce)
    plan.tables.value_function, plan.tables.bound_function = shapes.value.address, shapes.bound.address
    ageing = None
    if plan.tables.aged:
        ageing = Ageing(job.network, plan.tables, cache.load(general_source.AGEING, announce), job.seed)
    return Prepared(lambda: _GeneralWorker(job, plan, loop, ageing))


class _GeneralWorker(KernelWorker):
    _run: Run

    def __init__(self, job: Job, plan: general.GeneralPlan, kernel: ModuleType, ageing: Ageing | None) -> None:
        super().__init__(job, _new_run(plan.tables, len(plan.conditions)))
        self._run.recorded = job.recorded
        self._plan, self._kernel, self._ageing = plan, kernel, ageing

    def _waiting(self) -> int:
        return int(self._run.live.sum())

    def _advance(self) -> None:
        run = self._run
        self._kernel.advance(self._plan.tables, run)
        if run.status == Status.NEEDS_AGES and self._ageing:
            run.status = Status.GOING
            try:
                self._ageing.place_occupants(run)
            except ImpossibleAge as fault:
                raise self._error(self._impossible_age(fault)) from None
        size = 4 * len(run.arena)
        if run.status == Status.NEEDS_ROOM and size <= min(_LARGEST_ARENA, psutil.virtual_memory().available // 8):
            # The run starts again, and takes the same path.
            run.arena, run.arena_used, run.started, run.status = np.empty(size), 0, 0, Status.GOING
            run.capacity[:] = 0

    def _impossible_age(self, fault: ImpossibleAge) -> Diagnostic:
        network = self._job.network
        message = f"an occupant of {network.state(fault.state).name} has the age {number_text(fault.age)}"
        message += ", and stays that long are impossible or too rare to draw" if fault.age >= 0 else ""
        return Diagnostic(
            "E0908", message, network.initials[fault.state].age_span, "give ages from 0 to the longest stay"
        )

    def _diagnose(self) -> Diagnostic:
        run, plan, network = self._run, self._plan, self._job.network
        kept = [place for place, node in enumerate(network.nodes) if isinstance(node, net.State | net.Firings)]
        moment, culprit = Moment(network, run.time, {node: run.values[node] for node in kept}), run.culprit
        match run.status:
            case Status.BAD_RATE:
                return faults.bad_rate(moment, plan.arrows[culprit], run.offence)
            case Status.BAD_BRANCHES:
                return faults.bad_branches(moment, plan.arrows[culprit])
            case Status.BAD_STAY:
                return faults.bad_stay(moment, plan.arrows[culprit], run.offence)
            case Status.BAD_DRAW:
                draw = network.nodes[culprit]
                assert isinstance(draw, net.Draw)
                return faults.bad_draw(moment, draw, run.values[list(draw.operands)].tolist(), MOST_TERMS)
            case Status.BAD_AMOUNT:
                return faults.bad_amount(moment, plan.steps[culprit], run.offence)
            case Status.BAD_PERIOD:
                return faults.bad_trigger(moment, network.interventions[plan.tables.agenda_event[culprit]], run.offence)
            case Status.BAD_CONDITION | Status.UNDECIDED:
                return faults.bad_trigger(moment, plan.conditions[culprit], run.offence)
            case Status.BAD_INITIAL:
                return faults.bad_initial(network, culprit, run.offence)
            case Status.NEEDS_ROOM:
                transition = plan.arrows[plan.tables.rated + culprit]
                message = f"there is no memory for the clocks of {network.describe(transition)}"
                fix = "use a smaller population, or look for growth without bound"
                return moment.fault("E0909", transition.arrow.span, message, fix, transition.reactants)
        if run.last_event >= 0:
            intervention = network.interventions[run.last_event]
            return faults.stuck(
                moment, intervention.event.span, [it.target or it.source or 0 for it in intervention.steps]
            )
        return faults.stuck(moment, plan.arrows[run.last_arrow].arrow.span, plan.arrows[run.last_arrow].reactants)


def _new_run(tables: Tables, conditions: int) -> Run:
    nodes, exits, entries = len(tables.initial), len(tables.fixed_stay), len(tables.agenda_event)
    first_leaf, tree = weight_tree_size(tables.rated)
    low, high = tables.initial.copy(), tables.initial.copy()
    changing = np.concatenate([np.arange(tables.time), tables.effects, tables.tallies]).astype(int)
    low[changing], high[changing] = -np.inf, np.inf
    return Run(
        budget=200_000,
        first_leaf=first_leaf,
        low=low,
        high=high,
        probe_low=tables.initial.copy(),
        probe_high=tables.initial.copy(),
        arena=np.empty(_FIRST_ARENA if exits else 0),
        **_zeros(nodes + 1, "moved", "is_moved"),
        **_zeros(nodes, "values", "width"),
        **_zeros(tree, "weights", "before"),
        **_zeros(tables.rated, "floor", "misses", "doubtful", "is_doubtful"),
        **_zeros(exits, "offset", "capacity", "head", "length", "live"),
        **_zeros(time_tree_size(exits), "clock_times", "clock_owners"),
        **_zeros(conditions, "holds", "watched", "is_watched", "quiet_until", "pending", "is_prompt"),
        **_zeros(time_tree_size(entries), "agenda_times", "agenda_owners"),
        **_zeros(entries, "agenda_ticks"),
    )


def _zeros(size: int, *fields: str) -> dict[str, np.ndarray]:
    return {field: np.zeros(size) for field in fields}
