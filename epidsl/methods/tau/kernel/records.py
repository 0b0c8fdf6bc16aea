"""The tables and the run of tau-leaping."""

from epidsl.methods.cohorts.kernel.firing import adjust
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel import clocks
from epidsl.runtime.block import Flags, Floats, Indices


class LeapTables(BulkTables):
    epsilon: float
    longest: float
    # A leap costs about as much as this many exact steps.
    leap_cost: float
    # The counts that arrows change; `is_guarded` marks those on which anything depends.
    changing: Indices
    is_guarded: Flags
    # The nodes of all rates, conditions and branch probabilities, in order.
    bounded: Indices
    follows_time: int
    branches_read_state: Flags


class LeapRun(BulkRun):
    proposed_length: float
    exact_steps: int
    # Whether the run comes from the general kernel, and still has a clock for each individual.
    has_clocks: int
    # By arrow. A critical one changes a small count, and fires singly, by thinning against its ceiling.
    rates: Floats
    expected: Floats
    ceiling: Floats
    is_critical: Flags
    # Whether `branch_chances` holds for this half of the leap.
    has_chances: Flags
    # By node: the mean and the variance of its change in the leap, and the mean of its losses.
    mean_change: Floats
    variance: Floats
    loss: Floats


clocks.register(LeapRun, adjust)
