"""The tables that describe an ODE model to a kernel, the state of a solve, and that of the stiff solver.

Every value has a register. The unknowns come first, led by the model's states, and then the time. Code is in the format
of `ir.backends.opcodes`. A list for each row is stored flat: row `r` of `x` is `x[x_start[r]:x_start[r + 1]]`.
"""

from enum import IntEnum

from epidsl.runtime.block import Block, Counts, Flags, Floats, Indices
from epidsl.runtime.jit import hot, kernel, template

# The stages of an explicit step, the coefficients of each unknown's dense output, and the stiff solver's highest order.
STAGES, TERMS, HIGHEST_ORDER = 7, 5, 5
# The least error that is asked of a state. Floats end soon below it.
DEEPEST = 1e-290
# The troughs that a wave can grow from: far less than one individual, and less than the solver resolves.
FEW, LOST = range(2)


class OdeStatus(IntEnum):
    """Why a kernel returned. After a fault, `faulty_index` and `faulty_value` say where and with what value."""

    GOING = 0
    FINISHED = 1
    NEEDS_ROOM = 2
    BAD_RATE = 3
    BAD_BRANCHES = 4
    BAD_AMOUNT = 5
    BAD_PERIOD = 6
    BAD_CONDITION = 7
    STUCK = 8
    CHATTER = 9
    NO_STEP = 10
    ENDLESS_PASSAGE = 11
    BAD_DELAY = 12
    QUEUE_FULL = 13


class OdeTables(Block):
    # The addresses of the generated functions.
    value_function: int
    bound_function: int
    partial_function: int

    size: int
    states: int
    initial: Floats
    # What `atol` is a share of. It is 1 unless the counts are tiny, as amounts in moles are.
    unit: float
    is_compartment: Flags
    # The compartments that neither a `=>` arrow nor an equation can take below 0.
    stays_positive: Flags

    # With timed arrows: each state's summed hazard, which follows its arrivals, or 0; and where each outflow is from.
    hazard: Indices
    outflows: Indices
    outflow_source: Indices

    # `rate_code` has only what changes between two stops, and `ramp_code` the curves among that. `watch_code` has
    # what the switches compare, and `pulse_code` the rates' smooth functions of time alone.
    full_code: Indices
    rate_code: Indices
    ramp_code: Indices
    watch_code: Indices
    pulse_code: Indices

    # The weights of each DOT, by register, and its terms unless those are in consecutive registers.
    weight_start: Indices
    weights: Floats
    term_start: Indices
    terms: Indices

    # A curve's row has its knots, then its heights. `knots` has those of all curves, and ends with infinity.
    curve_start: Indices
    curves: Floats
    knots: Floats

    # The stoichiometry: an unknown's derivative adds up `deltas` times the values of `fluxes`.
    flux_start: Indices
    fluxes: Indices
    deltas: Floats

    # For each arrow: how often it fires, the rate as written if that may not be negative, an unknown that it changes,
    # and the probabilities of its branches if they vary.
    firing: Indices
    signed: Indices
    gauge: Indices
    # Whether that rate or those probabilities change between two stops.
    varies: Flags
    # Whether a count that a `=>` arrow has taken below 0 may be what makes the rate negative.
    follows_counts: Flags
    branch_start: Indices
    branches: Indices

    # A `scarce` reactant may run out, or be overdrawn, without its arrow fading. Each such arrow in `needy` has a row
    # of those reactants in `needs`, and one of the places of its firing and fluxes in `flows`, which `is_needy` marks.
    scarce: Indices
    is_scarce: Flags
    needy: Indices
    need_start: Indices
    needs: Indices
    flow_start: Indices
    flows: Indices
    is_needy: Flags

    # Each switch as it would be now and as it is held, and the unknowns that any of them reads.
    live: Indices
    held: Indices
    watched: Indices

    # Events. The agenda has an entry for each time of an `at` and one for each `every`, in file order.
    action_start: Indices
    verb: Counts
    amount: Indices
    # Unless an action `reads_all` values, its amount has code of its own, which reads the unknowns in `amount_inputs`.
    reads_all: Flags
    amount_code_start: Indices
    amount_code: Indices
    amount_input_start: Indices
    amount_inputs: Indices
    refreshes_always: int
    source: Indices
    target: Indices
    condition: Indices
    condition_event: Indices
    agenda_event: Indices
    agenda_origin: Floats
    agenda_skips_origin: Flags
    agenda_last: Floats
    agenda_period: Indices
    agenda_is_fixed: Flags
    # By condition: the register of its `after`, or -1.
    delay: Counts

    # The unknowns whose past is kept, and the lengths of the lags, rising. Each length has a row of lags, each with its
    # register and its column in `lagged`. A jump is followed until it has returned `most_returns` times.
    lagged: Indices
    lag_lengths: Floats
    lag_start: Indices
    lag_registers: Indices
    lag_columns: Indices
    most_returns: int


class OdeRun(Block):
    status: int
    faulty_index: int
    faulty_value: float
    # A kernel returns after so many tries of a step, which `steps` counts.
    budget: int
    steps: int
    # The address of `rate_code` and the sums of the fluxes as machine code, or 0.
    native_function: int

    start: float
    end: float
    times: Floats
    recorded: Indices
    output: Floats
    row: int

    rtol: float
    atol: float
    # Whether small states are held to `rtol` too, and the size below which a state is not followed.
    is_relative: int
    resolution: float
    longest: float

    time: float
    state: Floats
    values: Floats
    # Further sets of values: for trials, for the bounds over a stretch, and for what a step's stages have seen.
    spare: Floats
    low: Floats
    high: Floats
    least: Floats
    most: Floats
    # The largest size of each unknown so far, and for each arrow the integral of its rate while that is negative.
    peak: Floats
    deficit: Floats
    # The arrows whose rates or branches could be invalid before the next stop, and how many they are.
    suspects: Indices
    suspect_count: int
    # The first compartment to fall below 0, counted from 1, and when.
    negative: int
    negative_at: float

    # The states that are rising from 0 as a power of the time.
    is_filling: Flags
    # The unknowns that are neither filling nor in a trough.
    is_ordinary: Flags
    # What `tolerances.widen_by_rounding` works with, and whether rounding was last found to limit the accuracy.
    partials: Floats
    errors: Floats
    rounding_matters: int

    # The values with a trace in each empty compartment; its inflow, what its arrows would take, and their share.
    traced: Floats
    supply: Floats
    demand: Floats
    served: Floats

    # For each kind of trough, and in it each unknown: its lowest, when that was, and whether it grows by itself since.
    trough: Floats
    trough_at: Floats
    regrows: Flags
    is_gone: Flags
    # Whether some compartment has been so large that the counts are taken to be individuals, and not shares.
    has_individuals: int
    # For each kind: the first state to grow into a wave, counted from 1, and the size and time of its trough.
    wave: Counts
    wave_from: Floats
    wave_at: Floats

    # The step under way goes to `step_end`, which is no later than `stop`. `step` is the length to try next.
    step: float
    step_end: float
    stop: float
    stages: Floats
    trial: Floats
    scratch: Floats
    scale: Floats
    dense: Floats
    rejected: int
    # Whether the last step kept a count from turning negative.
    was_clipped: int
    next_knot: int

    # The stiff solver takes over after `patience` steps that stability limited, if `worth_switching` more lie ahead.
    is_stiff: int
    stiff_steps: int
    nonstiff_steps: int
    patience: int
    worth_switching: float
    explicit_step: float

    # Whether a switch has just changed, until when it is left alone, and how many have changed since a time.
    crossed: int
    quiet_until: float
    crossings: int
    counted_since: float

    # Events. While `at_stop`, some may still be due. `action` is the next of the event under way, and `moved` is
    # the amount of the last.
    at_stop: int
    just_stopped: int
    holds: Flags
    pending: Counts
    is_prompt: Flags
    # A binary tree with its root at 1. Its second half has the entries' times, and each other node the least below it.
    agenda_times: Floats
    agenda_ticks: Floats
    entry: int
    event: int
    action: int
    last_action: int
    moved: float
    fired: int

    # The delayed events wait in the `queue_room` cells of `queue` from `queue_start` on.
    queue: Floats
    queue_start: int
    queue_room: int
    # What `lags` keeps. For each length, `cursors` has the piece that is read at the present time.
    past: Floats
    pieces: int
    cursors: Counts
    discontinuities: Floats


class Bdf(Block):
    """The stiff solver. `sparse_lu` describes the pattern. An `order` of 0 asks for a new start."""

    # Entry `e` of the Jacobian adds up `weights` times the `values` of `terms`. Those values begin with the run's.
    code: Indices
    native_function: int
    values: Floats
    term_start: Indices
    terms: Indices
    weights: Floats
    jacobian: Floats
    fastest_rate: float

    pivots: Indices
    row_start: Indices
    diagonal: Indices
    columns: Indices
    row: Floats
    factors: Floats
    # The c of the factors, the steps since they were made, and whether that was in this try.
    factored_for: float
    age: int
    is_fresh: int

    order: int
    length: float
    equal_steps: int
    differences: Floats

    coefficient: float
    correction: Floats
    iterations: int
    last_update: float
    convergence_rate: float
    has_converged: int
    error: float
    failures: int


@template
def stage(run: OdeRun, number: int) -> Floats:
    """The derivatives of one stage. The first stage is at the start of the step, and the last at its end."""
    size = len(run.state)
    return run.stages[number * size : (number + 1) * size]


@hot
def interpolate(dense: Floats, unknown: int, share: float) -> float:
    at = TERMS * unknown
    return dense[at] + share * (
        dense[at + 1] + share * (dense[at + 2] + share * (dense[at + 3] + share * dense[at + 4]))
    )


@hot
def enclose(dense: Floats, unknown: int, early: float, late: float) -> tuple[float, float]:
    """Bounds on an unknown's dense output between those shares of the step."""
    a, b, at = interpolate(dense, unknown, early), interpolate(dense, unknown, late), TERMS * unknown
    bend = (2 * abs(dense[at + 2]) + 6 * abs(dense[at + 3]) + 12 * abs(dense[at + 4])) * (late - early) ** 2
    margin = 0.0 if abs(b - a) > bend else bend / 8
    return min(a, b) - margin, max(a, b) + margin


@kernel
def halt(run: OdeRun, status: OdeStatus, faulty_index: int, faulty_value: float) -> None:
    """The first fault stands: later ones may only follow from it."""
    if run.status == OdeStatus.GOING:
        run.status = status.value
        run.faulty_index = faulty_index
        run.faulty_value = faulty_value
