"""The tables that describe a model's deterministic limit to a kernel, and the state of a solve.

Every value has a place. The unknowns come first, the model's states leading, and then the time. Code is a list of
instructions, each of `WIDTH` numbers: an operation, the place of its result, and those of three operands.
A list for each row is stored flat: row `r` of `x` is `x[x_start[r]:x_start[r + 1]]`.
"""

from enum import IntEnum

from epidsl.runtime.block import Block, Counts, Flags, Floats, Indices
from epidsl.runtime.jit import kernel

WIDTH = 5
# MASS multiplies a rate by a reactant, and gives 0 without it. A curve's second operand is its number.
# HOLD copies a switch, and is left out of the code that runs within a step, so that rates are smooth there.
# HOLD_SIDE is for either side of an equality, both of which hold at the moment of a crossing.
# The numbers from GENERATED up are those of the generated functions.
TIMES, MASS, PLUS, MINUS, OVER, STEPS, RAMPS, HOLD, HOLD_SIDE, GENERATED = range(10)
# The coefficients of each unknown's polynomial over a step.
TERMS = 5
# The least error that is asked of a state. Floats end soon below it.
DEEPEST = 1e-290
# The troughs that a wave can grow from: far less than one individual, and less than the solver resolves.
FEW, LOST = range(2)


class OdeStatus(IntEnum):
    """Why a kernel returned. After a fault, `faulty_index` and `faulty_value` say where and with what value."""

    GOING = 0
    FINISHED = 1
    STIFF = 2
    BAD_RATE = 3
    BAD_BRANCHES = 4
    BAD_AMOUNT = 5
    BAD_PERIOD = 6
    BAD_CONDITION = 7
    STUCK = 8
    CHATTER = 9
    NO_STEP = 10
    NEEDS_ROOM = 11
    ENDLESS_PASSAGE = 12


class OdeTables(Block):
    # The addresses of the generated functions.
    value_function: int
    bound_function: int
    slope_function: int

    size: int
    states: int
    initial: Floats
    is_compartment: Flags
    # The compartments that neither a `=>` arrow nor an equation can take below 0.
    stays_positive: Flags

    # With timed arrows: each state's summed hazard, which follows its arrivals, or 0; and where each outflow is from.
    hazard: Indices
    outflows: Indices
    outflow_source: Indices

    # `rate_code` has only what changes between two stops. `pulse_code` has the rates' smooth functions of time alone.
    full_code: Indices
    rate_code: Indices
    watch_code: Indices
    pulse_code: Indices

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


class OdeRun(Block):
    status: int
    faulty_index: int
    faulty_value: float
    budget: int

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
    spare: Floats
    low: Floats
    high: Floats
    least: Floats
    most: Floats
    peak: Floats
    deficit: Floats
    # The first compartment to fall below 0, counted from 1, and when.
    negative: int
    negative_at: float

    # States that have risen from 0 as a power of the time, and what `scales.find_rounding` works with and finds.
    is_filling: Flags
    partials: Floats
    errors: Floats
    rounding: Floats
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
    # For each kind: the first state to grow into a wave, counted from 1, and the size and time of its trough.
    wave: Counts
    wave_from: Floats
    wave_at: Floats

    # The step under way goes to `reach`, which is no later than `stop`. `step` is the length to try next.
    step: float
    reach: float
    stop: float
    stages: Floats
    trial: Floats
    sixth: Floats
    scale: Floats
    dense: Floats
    rejected: int
    taken: int
    strained: int
    next_knot: int

    # Switches.
    crossed: int
    quiet_until: float
    crossings: int
    counted_since: float

    # Events. `action` is the next of those of the event under way, and `moved` the amount of the last.
    unsettled: int
    just_stopped: int
    holds: Flags
    pending: Counts
    is_prompt: Flags
    agenda_times: Floats
    agenda_ticks: Floats
    entry: int
    event: int
    action: int
    last_action: int
    moved: float
    fired: int


@kernel
def halt(run: OdeRun, status: OdeStatus, faulty_index: int, faulty_value: float) -> None:
    """The first fault stands: later ones may only follow from it."""
    if run.status == OdeStatus.GOING:
        run.status = status.value
        run.faulty_index = faulty_index
        run.faulty_value = faulty_value
