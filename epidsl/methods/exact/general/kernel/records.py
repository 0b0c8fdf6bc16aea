"""The tables that describe a model to the general kernel, and the state of one of its runs.

A list for each row is stored flat: row `r` of `x` is `x[x_start[r]:x_start[r + 1]]`.
"""

from epidsl.runtime.batch import Batch
from epidsl.runtime.block import Block, Counts, Flags, Floats, Places

# Kinds of node. From 0 up a kind is the number of a shape, and from DRAW down that of a law's form.
SUM, STEPS, RAMPS, DRAW = -1, -2, -3, -4
# Costs are roughly in nanoseconds. This is that of a candidate which its lower bound does not decide.
MISS_COST = 15.0


class Tables(Block):
    # The addresses of the model's two compiled functions.
    value_function: int
    bound_function: int
    # Whether counts are real numbers, as in a deterministic limit.
    fractional: int

    # Nodes. An input is a state, a headcount, a count of firings or the time; the others are computed from those.
    # A program lists the nodes to compute, in order, for one result.
    initial: Floats
    time: int
    kind: Counts
    operand_start: Places
    operands: Places
    program_start: Places
    programs: Places
    result: Places

    # Readers are the arrows with a rate, and then the `on` conditions. Reader `r` has program `r`. The rows of
    # `affected` and `readers` go by input, and the last of each stands for all inputs at once.
    rated: int
    input_start: Places
    inputs: Places
    affected_start: Places
    affected: Places
    reader_start: Places
    readers: Places
    watched_inputs: Places
    is_count: Flags
    knots: Floats
    # Of computing a rate exactly, and of narrowing an input's band and widening it again.
    evaluation_cost: Floats
    refresh_cost: Floats

    # Arrows: those with a rate, then the timed ones. An outcome's `effects` add `deltas` to inputs, and its `clocked`
    # compartments gain or lose `arrivals` individuals.
    mass_action: Flags
    reactant_start: Places
    reactants: Places
    copies: Floats
    outcome_start: Places
    branch_program: Counts
    probability: Places
    effect_start: Places
    effects: Places
    deltas: Floats
    clocked_start: Places
    clocked: Places
    arrivals: Counts

    # Timed arrow `rated + e` is exit `e`, with queue `e`. The exits of a compartment are consecutive.
    # A stay that is not fixed is NaN in `fixed_stay`.
    exit_start: Places
    fixed_stay: Floats
    stay_program: Places
    stay_is_length: Flags

    # States. `tallies` are the headcounts that a compartment is part of, once for each time it is counted.
    is_compartment: Flags
    tally_start: Places
    tallies: Places
    initial_program: Counts
    age_program: Counts
    aged: int

    # Events. The agenda has an entry for each time of an `at` and one for each `every`, in file order.
    step_start: Places
    verb: Counts
    amount_program: Places
    source: Places
    target: Places
    condition_event: Places
    reads_time: Flags
    agenda_event: Places
    agenda_origin: Floats
    agenda_skips_origin: Flags
    agenda_last: Floats
    agenda_period: Floats
    agenda_program: Counts


class Run(Batch):
    # The band of every input and the bounds of every node. `moved` lists the inputs whose band has changed.
    low: Floats
    high: Floats
    width: Floats
    window_end: float
    next_knot: int
    moved: Places
    moved_count: int
    is_moved: Flags

    # The tree of the rates' upper bounds. A `doubtful` rate's bounds do not yet prove it valid.
    first_leaf: int
    weights: Floats
    before: Floats
    floor: Floats
    turn: Counts
    debt: Floats
    doubtful: Places
    doubtful_count: int
    is_doubtful: Flags
    doubts: int
    doubts_since: float

    # The next candidate, which was drawn at the rate `drawn_for`, and the next time at which all else must be seen to.
    jump: float
    drawn_for: float
    picked: int
    mark: float
    picked_floor: float
    pause: float
    unsettled: int
    just_paused: int
    clocks_at: float

    # Queues of leaving times, each in its own part of `arena`. `length` includes the cancelled entries of a ring.
    arena: Floats
    arena_used: int
    offset: Counts
    capacity: Counts
    head: Counts
    length: Counts
    live: Counts
    clock_times: Floats
    clock_owners: Places

    # Conditions. Those `watched` are the ones whose bounds do not prove that they still are as they were.
    holds: Flags
    watched: Places
    watched_count: int
    is_watched: Flags
    quiet_until: Floats
    pending: Counts
    pending_count: int
    is_prompt: Flags
    probe_low: Floats
    probe_high: Floats

    agenda_times: Floats
    agenda_owners: Places
    agenda_ticks: Floats
    last_event: int
    last_arrow: int
