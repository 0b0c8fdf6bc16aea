"""The tables and the run of a model in discrete time."""

from epidsl.methods.cohorts.kernel.firing import adjust
from epidsl.methods.cohorts.kernel.records import BulkRun, BulkTables
from epidsl.methods.exact.general.kernel import clocks
from epidsl.runtime.block import Counts, Floats, Indices


class StepTables(BulkTables):
    # Whether arrows have rates, as under `binomial`, and not probabilities.
    from_rates: int

    # A phase has the actions of one event, and groups of arrows. A group is those out of one compartment, or a lone
    # arrow out of nothing, whose source is -1.
    phase_event: Indices
    phase_start: Indices
    group_source: Counts
    group_start: Indices
    group_arrows: Indices

    # A window adds `span` values of a var, the newest of them `lag` steps old, into the node `window_sum`.
    window_var: Indices
    window_sum: Indices
    window_lag: Counts
    window_span: Counts
    window_start: Counts
    output_program: Counts


class StepRun(BulkRun):
    # The ends of the last step and of the next, and the number of steps taken.
    step: float
    next_step: float
    steps: int
    chances: Floats
    remaining: Floats
    history: Floats
    latest: Floats
    newer_sum: Floats


clocks.register(StepRun, adjust)
