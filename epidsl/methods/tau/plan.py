"""Network to the tables of tau-leaping."""

from dataclasses import replace

import numpy as np

from epidsl.methods.cohorts.plan import plan_pools, plan_rivals
from epidsl.methods.exact.general.plan import GeneralPlan, Planner
from epidsl.methods.exact.general.source import shapes_source
from epidsl.methods.tau.kernel.records import LeapTables
from epidsl.model import network as net

LOOP = """\
from epidsl.runtime.jit import entry
from epidsl.methods.tau.kernel import loop
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables


@entry(LeapTables, LeapRun)
def advance(tables, run):
    loop.advance(tables, run)
"""

_STEPS_A_LEAP, _STEPS_AN_ARROW = 12, 2


def plan(network: net.Network, epsilon: float, longest: float) -> GeneralPlan:
    tables = LeapTables(epsilon=epsilon, longest=longest)
    planner = Planner(network, tables)
    found, programs = planner.finish(*shapes_source(network.spec, bound_branches=True)), planner.programs
    plan_pools(network, tables)
    # Outside a leap only a cohort fires an arrow many times at once, and it does so alone.
    plan_rivals(network, planner, [[arrow] for arrow in range(tables.rated, len(found.arrows))], tables)
    tables.branches_read_state = [
        program >= 0 and bool(set(programs.inputs(program)) - {network.time}) for program in tables.branch_program
    ]
    readers = [*range(tables.rated + len(found.conditions)), *(it for it in tables.branch_program if it >= 0)]
    inputs = {node for reader in readers for node in programs.inputs(reader)}
    tables.bounded = sorted({node for reader in readers for node in programs.rows[reader]})
    tables.follows_time = network.time in inputs
    tables.watched_inputs = sorted((inputs | set(tables.watched_inputs.tolist())) - {network.time})
    tables.changing = np.unique(tables.effects)
    tables.is_guarded = np.isin(np.arange(planner.size), [*tables.watched_inputs, *tables.pooled])
    tables.worth = _STEPS_A_LEAP + _STEPS_AN_ARROW * len(found.arrows)
    return replace(found, stopping=found.curves)
