"""What the bulk kernels add to the tables and the run of the general kernel."""

from typing import Annotated, Any

import numpy as np

from epidsl.methods.exact.general.kernel.records import Run, Tables
from epidsl.runtime.block import Counts, Flags, Floats, Indices

# How a compartment's stays are found. CERTAIN: one value for all entrants. TABLED: from a fixed table.
# ASKED: from a table that Python makes for the current vars and time. DRAWN: one draw for each entrant.
CERTAIN, TABLED, ASKED, DRAWN = range(4)
# An atom is a row of such a table: an exit, the mean and width of its stays, and its probability given no earlier row.
ATOM = 4


class BulkTables(Tables):
    # If `stepped`, step number k ends at `step_origin + k * step_length`.
    stepped: int
    step_origin: float
    step_length: float
    poisson_sums: Floats
    poisson_guide: Annotated[Any, np.uint8]

    # Each compartment with timed arrows has a pool of cohorts.
    pooled: Indices
    pool: Counts
    stay_kind: Counts
    stay_reads_time: Flags
    atom_start: Counts

    # Rivals are arrows whose branches read what they themselves change. Each arrow has its group of them, or -1.
    # A group's probabilities are computed by its `rival_nodes`, in order, from its `rival_inputs`.
    # `rival_function` is the address of `rivals.fire`, which is compiled only for a model that has rivals.
    rival_function: int
    rival_group: Counts
    rival_start: Indices
    rivals: Indices
    rival_input_start: Indices
    rival_inputs: Indices
    rival_node_start: Indices
    rival_nodes: Indices


class BulkRun(Run):
    # A cohort leaves by one exit, evenly from its time in `clock_times` to its `ends`. Each pool has `slots` of them,
    # and a tree of their sizes. `recent` finds a cohort that newcomers may join.
    slots: int
    tree_size: int
    first_size: int
    sizes: Floats
    sizes_before: Floats
    ends: Floats
    exits: Indices
    used: Counts
    free: Indices
    free_count: Counts
    recent: Indices
    chosen: Floats
    # The longest span over which those who enter in the present leap may be spread, to keep the cohorts few.
    grain: float

    # `ask` is the address of the Python function that writes `asked` atoms after those of the lasting tables.
    atoms: Floats
    ask: int
    asked: int

    # The firings of each outcome, and each pool's gains and losses that are not yet in its cohorts.
    firings: Floats
    entering: Floats
    taken: Floats

    # By outcome: the stored branch probabilities, and a spare copy of them.
    branch_chances: Floats
    earlier_chances: Floats
    # By rival arrow: the firings that are yet to take a branch, and those of them that bounds do not decide.
    waiting: Floats
    doubted: Floats
    # The group of rivals that is to fire.
    group: int
