"""The tables that describe a model to the general kernel, and the state of one of its runs.

A list for each row is stored flat: row `r` of `x` is `x[x_start[r]:x_start[r + 1]]`.
"""

from epidsl.runtime.batch import Batch
from epidsl.runtime.block import Block, Counts, Flags, Floats, Indices

# Kinds of node. From 0 up a kind is the number of a shape, and from DRAW down that of a distribution's form.
SUM, WEIGHTED, STEPS, RAMPS, LINE, DRAW = -1, -2, -3, -4, -5, -6
# The cost, roughly in nanoseconds, of a candidate that its rate's lower bound does not accept at once.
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
    operand_start: Indices
    operands: Indices
    program_start: Indices
    programs: Indices
    result: Indices
    # A weighted sum has a weight for each operand.
    weight_start: Indices
    weights: Floats

    # A running sum is a weighted sum that is an input. Each of its terms has a program, and `followers` has those that
    # read each input. A term's column, which goes by node, has the sums that it is in and its weights there.
    running_sums: Indices
    term_programs: Indices
    follower_start: Indices
    followers: Indices
    column_start: Indices
    column_sums: Indices
    column_weights: Floats

    # Readers are the arrows with a rate, and then the `on` conditions. Reader `r` has program `r`. The rows of
    # `affected` and `readers` go by input, and the last of each stands for all inputs at once.
    rated: int
    input_start: Indices
    inputs: Indices
    affected_start: Indices
    affected: Indices
    reader_start: Indices
    readers: Indices
    watched_inputs: Indices
    is_count: Flags
    knots: Floats
    # The cost of computing each rate, and that of narrowing each input's band and widening it again.
    evaluation_cost: Floats
    refresh_cost: Floats

    # Arrows: those with a rate, then the timed ones. An outcome's `effects` add `deltas` to inputs, and its `clocked`
    # compartments gain or lose `arrivals` individuals.
    mass_action: Flags
    reactant_start: Indices
    reactants: Indices
    copies: Floats
    outcome_start: Indices
    branch_program: Counts
    probability: Indices
    effect_start: Indices
    effects: Indices
    deltas: Floats
    clocked_start: Indices
    clocked: Indices
    arrivals: Counts

    # Timed arrow `rated + e` is exit `e`, with queue `e`. The exits of a compartment are consecutive.
    # A stay that is not fixed is NaN in `fixed_stay`.
    exit_start: Indices
    fixed_stay: Floats
    stay_program: Indices
    stay_is_length: Flags

    # States. `tallies` are the headcounts that a compartment is part of, once for each time it is counted.
    is_compartment: Flags
    tally_start: Indices
    tallies: Indices
    initial_program: Counts
    age_program: Counts
    aged: int

    # Events. The agenda has an entry for each time of an `at` and one for each `every`, in file order.
    step_start: Indices
    verb: Counts
    amount_program: Indices
    source: Indices
    target: Indices
    condition_event: Indices
    reads_time: Flags
    agenda_event: Indices
    agenda_origin: Floats
    agenda_skips_origin: Flags
    agenda_last: Floats
    agenda_period: Floats
    agenda_program: Counts
    # By condition: the program of its `after`, or -1.
    delay_program: Counts

    # The nodes that `history` tracks: the integrals whose integrand reads the time, the other integrals, and the lags.
    # A program gives the integrand or the lag's source. `trackers` has a row for each input, of those that read it.
    tracked: Indices
    timed_integrals: int
    integrals: int
    tracked_program: Indices
    lag_length: Floats
    tracker_start: Indices
    trackers: Indices
    is_integral_read: int
    # Whether every firing is one by `arrows.fire`, so that `last_arrow` tells what has changed.
    fires_singly: int


class Run(Batch):
    # The band of every input and the bounds of every node. `moved` lists the inputs whose band has changed.
    low: Floats
    high: Floats
    width: Floats
    window_end: float
    next_knot: int
    moved: Indices
    moved_count: int
    is_moved: Flags

    # By node: each term as the running sums have it, and the summed sizes of all that was rounded in each such sum.
    terms: Floats
    rounded: Floats

    # The tree of the rates' upper bounds, and their lower bounds in `floor`. The bounds of an `unproved` rate do not
    # yet show that it is finite and not negative. `bands.charge` keeps `charged` and `wasted_cost`.
    first_leaf: int
    weights: Floats
    before: Floats
    floor: Floats
    charged: Counts
    wasted_cost: Floats
    unproved: Indices
    unproved_count: int
    is_unproved: Flags
    short_windows: int
    short_windows_since: float

    # `jump` is the time of the next candidate, drawn at the total rate `drawn_for`. `pause` is the next time at which
    # an event is due, a condition changes or the window ends. If the run is `unsettled`, `loop.settle` comes first.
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
    clock_owners: Indices

    # Conditions. One is `watched` while its bounds allow both true and false, and `pending` until its event has fired.
    holds: Flags
    watched: Indices
    watched_count: int
    is_watched: Flags
    quiet_until: Floats
    pending: Counts
    pending_count: int
    is_prompt: Flags
    probe_low: Floats
    probe_high: Floats

    agenda_times: Floats
    agenda_owners: Indices
    agenda_ticks: Floats
    last_event: int
    last_arrow: int

    # The delayed events and lagged changes that are waiting, and the rank of the latest change. The tracked nodes are
    # up to date with that many firings, unless an event has made them stale.
    queue: Floats
    rank: float
    latest_source: Floats
    tracked_up_to: int
    is_stale: int
