"""The past that a solve of renewal equations keeps, and the channels by which occupants leave."""

from epidsl.runtime.block import Block, Floats, Indices

# An owner is a compartment with timed arrows. A channel is a row that says how some of its occupants leave:
#   LAG     WEIGHT of those who enter at s, from FIRST to LAST, leave at LEAVE + SLOPE * (s - FIRST).
#   PASS    WEIGHT of them leave at once.
#   SPREAD  They leave after a stay whose tail is in the cells from CELL to END.
#   COHORT  As SPREAD, for a number WEIGHT who entered together at FIRST, when the summed hazard was HAZARD.
#   DUE     As COHORT, but they all leave at LEAVE.
#   CREST   Nobody leaves. The density of a SPREAD has a crest of the width HAZARD at the lag that LEAVE gives.
# OWNER is the number of the compartment among those with timed arrows, and OUTFLOW the place of the exit's flow.
LAG, PASS, SPREAD, COHORT, DUE, CREST = range(6)
KIND, OWNER, OUTFLOW, FIRST, LAST, WEIGHT, LEAVE, SLOPE, HAZARD, CELL, END, COLUMNS = range(12)

# A piece is one step of the past. It has, for each owner,
# the rate of arrivals as a cubic and the summed hazard as a quartic in the step's share.
# From SURVIVORS on it has the rate of those arrivals who survive, at the piece's four Gauss points.
RATE_TERMS, SURVIVORS, PIECE_TERMS = 4, 9, 13
# A cell has the chance of leaving by its exit after an age, as a quintic in the cell's share.
CELL_TERMS = 6
# Where the far tail of a law begins, and the share of a compartment from which the cells must go on into it.
FAR_TAIL, REMOTE = 1e-7, 3e-4


class History(Block):
    # The unknowns of each owner, and the places of all outflows.
    states: Indices
    arrivals: Indices
    hazards: Indices
    outflows: Indices

    channels: Floats
    cell_low: Floats
    cell_high: Floats
    tails: Floats
    # The longest piece over which one Gauss rule can follow the density, from each cell on.
    cell_reach: Floats

    # Piece `k` is the step from `mesh[k]`, whose polynomials were made for `lengths[k]`. Piece number `pieces` is
    # the present guess at the step under way, and `reliance` the share of an owner's outflow that rests on it.
    pieces: int
    mesh: Floats
    lengths: Floats
    past: Floats
    reliance: Floats
    is_smooth: int

    # For each owner: the summed hazard that its SURVIVORS have survived, and the end of its last steep piece.
    reference: Floats
    steep_until: Floats
    # The weights of the SURVIVORS of the pieces from `oldest` to `newest`, and the time and channel that they are for.
    weights: Floats
    oldest: int
    newest: int
    weighed_at: float
    weighed_for: Floats

    # The outflows that the past gives, and the largest sum of them within the step.
    scheduled: Floats
    busiest: float
    # The most that each owner has held since it was last counted anew.
    crest: Floats
    # For each owner: its highest rate of arrivals, and those arrivals that its unknown no longer holds.
    fastest: Floats
    retired: Floats
    # The share of each owner, when it was last counted anew, that had stayed into the far tail of its law.
    remote: Floats
    in_far_tail: float
    # Whether the cells go on into the far tails.
    is_deep: int
