"""Chooses the length of a leap, from the state before it alone.

The conditions on the counts are those of Cao, Gillespie and Petzold (2006). Their factors for the order of an arrow
hold for mass action only; here the rates themselves are bounded over the leap, by interval arithmetic.
"""

import math

import numpy as np

from epidsl.ir.forms import intervals
from epidsl.methods.cohorts.kernel import pools
from epidsl.methods.exact.general.kernel.bands import is_valid
from epidsl.methods.exact.general.kernel.nodes import bound, evaluate, rate, ways
from epidsl.methods.tau.kernel.records import LeapRun, LeapTables
from epidsl.runtime.batch import Status
from epidsl.runtime.jit import kernel

_SMALL_COUNT = 16.0
# In units of epsilon: the share of a count that may leave in a leap, and that by which the state may move a rate.
_TURNOVER, _RATE_CHANGE = 5.0, 10.0
_NEGLIGIBLE_FIRINGS = 1e-5
# A count is taken not to stray further than this many standard deviations and individuals.
_FAR_SDS, _FAR_COUNT = 5.0, 3.0
_UNLIKELY = 1e-4


@kernel
def leap_end(tables: LeapTables, run: LeapRun, limit: float) -> float:
    """The time at which the next leap should end, or the current time if exact steps are better."""
    critical_rate = _classify(tables, run)
    while run.status == Status.GOING:
        wanted = run.time + run.proposed_length
        end = _expect_leavers(tables, run, min(wanted, limit))
        length = end - run.time
        if not _expect_changes(tables, run, length) >= tables.leap_cost * (1.0 + critical_rate * length):
            run.proposed_length *= 4.0
            break
        ratio = _error_ratio(tables, run)
        if ratio <= 1.0 and _is_steady(tables, run, end) and _is_safe(tables, run, end):
            run.proposed_length = length * min(1.5, 0.9 / ratio) if end == wanted else run.proposed_length
            run.grain = length / ratio
            return end
        run.proposed_length = length * (max(0.8 / ratio, 0.1) if ratio > 1.0 else 0.5)
        if not run.time + run.proposed_length < end:
            run.proposed_length = length
            break
    return run.time


@kernel
def _classify(tables: LeapTables, run: LeapRun) -> float:
    """Finds the rates and the critical arrows, and gives the sum of those arrows' rates."""
    total = 0.0
    for arrow in range(len(run.is_critical)):
        critical = False
        first, end = tables.outcome_start[arrow], tables.outcome_start[arrow + 1]
        for index in range(tables.effect_start[first], tables.effect_start[end]):
            node = tables.effects[index]
            critical |= tables.is_guarded[node] and run.values[node] < _SMALL_COUNT * max(-tables.deltas[index], 1.0)
        run.is_critical[arrow] = critical
        if arrow < tables.rated:
            run.rates[arrow] = rate(tables, run, arrow, run.time)
            total += run.rates[arrow] if critical else 0.0
    return total


@kernel
def _expect_leavers(tables: LeapTables, run: LeapRun, end: float) -> float:
    """Shortens the leap to the first departure by a critical timed arrow, and counts the departures before it."""
    cohort = _scan(tables, run, end)
    while cohort >= 0 and run.status == Status.GOING:
        if pools.begins(run, cohort) < run.ends[cohort]:
            pools.single_out(run, cohort)
        else:
            end = run.ends[cohort]
        cohort = _scan(tables, run, end)
    return end


@kernel
def _scan(tables: LeapTables, run: LeapRun, end: float) -> int:
    """Walks the part of the tree of cohorts that begins before `end`. Gives the earliest critical one, or -1."""
    for arrow in range(tables.rated, len(run.expected)):
        run.expected[arrow] = 0.0
    leaves, node, critical, earliest = len(run.clock_times) // 2, 1, -1, end
    while node > 0:
        begin = run.clock_times[node]
        if begin < earliest and node < leaves:
            node *= 2
            continue
        if begin < earliest:
            cohort = node - leaves
            arrow, last = tables.rated + run.exits[cohort], run.ends[cohort]
            run.expected[arrow] += pools.size(run, cohort) * (1.0 if last <= end else (end - begin) / (last - begin))
            # Many rivals who leave at one moment must take their branches one by one.
            is_crowd = tables.rival_group[arrow] >= 0 and begin == last and pools.size(run, cohort) >= _SMALL_COUNT
            if run.is_critical[arrow] or is_crowd:
                critical, earliest = cohort, begin
        while node & 1:
            node >>= 1
        node += node > 0
    return critical


@kernel
def _expect_changes(tables: LeapTables, run: LeapRun, length: float) -> float:
    """Finds the mean and variance of each count's change in the leap. Returns the expected number of firings."""
    for index in range(len(tables.changing)):
        node = tables.changing[index]
        run.mean_change[node], run.variance[node], run.loss[node] = 0.0, 0.0, 0.0
    total = 0.0
    for arrow in range(len(run.expected)):
        if arrow < tables.rated:
            run.expected[arrow] = 0.0 if run.is_critical[arrow] else run.rates[arrow] * length
        if run.expected[arrow] == 0.0:
            continue
        total += run.expected[arrow]
        if tables.branch_program[arrow] >= 0:
            evaluate(tables, run, tables.branch_program[arrow], run.time)
        first, end = tables.outcome_start[arrow], tables.outcome_start[arrow + 1]
        for outcome in range(first, end):
            firings = run.expected[arrow] * (run.values[tables.probability[outcome]] if end - first > 1 else 1.0)
            for index in range(tables.effect_start[outcome], tables.effect_start[outcome + 1]):
                node, delta = tables.effects[index], tables.deltas[index]
                run.mean_change[node] += firings * delta
                run.variance[node] += firings * delta * delta
                run.loss[node] -= firings * min(delta, 0.0)
    return total


@kernel
def _error_ratio(tables: LeapTables, run: LeapRun) -> float:
    """The largest ratio of a count's change in the leap to the change that is allowed."""
    worst, turnover = 0.0, min(_TURNOVER * tables.epsilon, 0.25)
    for index in range(len(tables.changing)):
        node = tables.changing[index]
        if tables.is_guarded[node]:
            allowed = max(tables.epsilon * run.values[node], 1.0)
            worst = max(worst, abs(run.mean_change[node]) / allowed, run.variance[node] / (allowed * allowed))
            worst = max(worst, run.loss[node] / max(turnover * run.values[node], 1.0))
    # Those whose stay ends count even if they enter again, which leaves the count as it is.
    for pool in range(len(tables.pooled)):
        state, leaving = tables.pooled[pool], 0.0
        for exit in range(tables.exit_start[state], tables.exit_start[state + 1]):
            leaving += run.expected[tables.rated + exit]
        worst = max(worst, leaving / max(turnover * run.values[state], 1.0))
    return worst


@kernel
def _rate_change(tables: LeapTables) -> float:
    return min(_RATE_CHANGE * tables.epsilon, 0.5)


@kernel
def _probe(tables: LeapTables, run: LeapRun, end: float, drifts: float, sds: float, margin: float) -> None:
    """Bounds all rates over the leap, letting each count move by multiples of its mean change and of its noise."""
    low, high = run.probe_low, run.probe_high
    for node in range(tables.time):
        low[node] = high[node] = run.values[node]
    for index in range(len(tables.watched_inputs)):
        node = tables.watched_inputs[index]
        low[node] = high[node] = run.values[node]
    for index in range(len(tables.changing)):
        node = tables.changing[index]
        mean_change = drifts * run.mean_change[node]
        noise = sds * math.sqrt(run.variance[node]) + margin * (run.variance[node] > _UNLIKELY)
        # The rates may change in the leap, which moves its gains and its losses.
        noise += _rate_change(tables) * (run.mean_change[node] + 2.0 * run.loss[node]) if margin > 0.0 else 0.0
        gains = run.mean_change[node] + run.loss[node] > 0.0
        low[node] = max(run.values[node] + min(mean_change, 0.0) - noise * (run.loss[node] > 0.0), 0.0)
        high[node] = run.values[node] + max(mean_change, 0.0) + noise * gains
    low[tables.time], high[tables.time] = run.time, np.nextafter(end, -np.inf)
    bound(tables, tables.bounded, low, high)


@kernel
def _rate_bounds(tables: LeapTables, run: LeapRun, arrow: int) -> tuple[float, float]:
    most, result = ways(tables, arrow, run.probe_high), tables.result[arrow]
    if most == 0.0:
        return 0.0, 0.0
    return ways(tables, arrow, run.probe_low) * run.probe_low[result], most * run.probe_high[result]


@kernel
def _is_steady(tables: LeapTables, run: LeapRun, end: float) -> bool:
    """Whether the non-critical rates change little in the leap, both with time alone and with the likely state."""
    if tables.follows_time:
        _probe(tables, run, end, 0.0, 0.0, 0.0)
        if not _are_within(tables, run, end - run.time, tables.epsilon, _NEGLIGIBLE_FIRINGS):
            return False
    _probe(tables, run, end, 1.0, 1.0, 0.0)
    return _are_within(tables, run, end - run.time, _rate_change(tables), tables.epsilon)


@kernel
def _are_within(tables: LeapTables, run: LeapRun, length: float, share: float, firings: float) -> bool:
    for arrow in range(len(run.expected)):
        if run.is_critical[arrow]:
            continue
        if arrow < tables.rated:
            low, high = _rate_bounds(tables, run, arrow)
            if not (high - low <= share * high or (high - low) * length <= firings):
                return False
        if tables.branch_program[arrow] >= 0:
            for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
                low, high = run.probe_low[tables.probability[outcome]], run.probe_high[tables.probability[outcome]]
                if run.expected[arrow] > 0.0 and not (
                    high - low <= share * high or (high - low) * run.expected[arrow] <= firings
                ):
                    return False
    return True


@kernel
def _is_safe(tables: LeapTables, run: LeapRun, end: float) -> bool:
    """Whether even an unlikely leap flips no condition, switches no arrow on or off, and halves no branch.

    Also sets the ceilings of the critical arrows' rates.
    """
    _probe(tables, run, end, 1.0, _FAR_SDS, _FAR_COUNT)
    for condition in range(len(run.holds)):
        result = tables.result[tables.rated + condition]
        least, most = intervals.truth((run.probe_low[result], run.probe_high[result]))
        if least != most:
            return False
    for arrow in range(tables.rated):
        low, high = _rate_bounds(tables, run, arrow)
        run.ceiling[arrow] = high if run.is_critical[arrow] else 0.0
        if not (is_valid(low) and is_valid(high)):
            return False
        if not run.is_critical[arrow] and low == 0.0 and high * (end - run.time) > _NEGLIGIBLE_FIRINGS:
            return False
    for arrow in range(len(run.expected)):
        if tables.branches_read_state[arrow] and run.expected[arrow] > 0.0 and not run.is_critical[arrow]:
            for outcome in range(tables.outcome_start[arrow], tables.outcome_start[arrow + 1]):
                low, high = run.probe_low[tables.probability[outcome]], run.probe_high[tables.probability[outcome]]
                if not (low > 0.5 * high or (high - low) * run.expected[arrow] <= _NEGLIGIBLE_FIRINGS):
                    return False
    return True
