"""Cuts short the channels that would take more than there is. Each is cut as a whole, which keeps totals."""

from epidsl.methods.sde.kernel.records import Paths, Scheme
from epidsl.runtime.jit import kernel

# After so many rounds an unknown may no longer spend what it gains in the same step, which ends any cycle of cuts.
_HOPEFUL_ROUNDS = 30
_ROUNDING = 1e-14


@kernel
def _move(scheme: Scheme, run: Paths, lane: int, move: int) -> float:
    size = scheme.delta[move] * run.cells[scheme.amount[move] * run.stride + lane]
    return size * run.cells[scheme.half_step * run.stride + lane] if scheme.is_rate[move] else size


@kernel
def stop_at_zero(scheme: Scheme, run: Paths, lane: int) -> None:
    """Replaces what the lane's step has reached."""
    cells, gain, loss, share, cut = run.cells, run.gain, run.loss, run.share, run.cut
    for channel in range(len(share)):
        share[channel], cut[channel] = 1.0, 1.0
    for attempt in range(_HOPEFUL_ROUNDS + len(gain) + 2):
        for unknown in range(len(gain)):
            gain[unknown], loss[unknown] = 0.0, 0.0
        for move in range(len(scheme.delta)):
            size = share[scheme.channel[move]] * _move(scheme, run, lane, move)
            gain[scheme.unknown[move]] += max(size, 0.0)
            loss[scheme.unknown[move]] -= min(size, 0.0)
        overdrawn = False
        for move in range(len(scheme.delta)):
            spender, owner = scheme.unknown[move], scheme.channel[move]
            present = cells[spender * run.stride + lane]
            means = present + gain[spender]
            short = scheme.is_floored[spender] and means < loss[spender] * (1.0 - _ROUNDING)
            if short and _move(scheme, run, lane, move) < 0.0:
                cut[owner] = min(cut[owner], (means if attempt < _HOPEFUL_ROUNDS else present) / loss[spender])
                overdrawn = True
        if not overdrawn:
            break
        for channel in range(len(share)):
            share[channel], cut[channel] = share[channel] * cut[channel], 1.0
    for unknown in range(len(gain)):
        left = cells[unknown * run.stride + lane] + gain[unknown] - loss[unknown]
        is_empty = scheme.is_floored[unknown] and left < _ROUNDING * loss[unknown]
        cells[scheme.reached[unknown] * run.stride + lane] = 0.0 if is_empty else left
