"""Statistics over runs."""

import math
from collections.abc import Iterator, Sequence
from numbers import Real

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.results.ensemble import Floats

_QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
STATISTICS = ("mean", "sd", "ci_low", "ci_high", *_QUANTILES)
_BLOCK_CELLS = 1 << 18
# A line of the processor's cache, which is read whole in any case.
_FEWEST_COLUMNS = 8


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise UsageError(f"the level must lie between 0 and 1, as 0.95 does, but it is {level!r}")


def is_flat(low: float, high: float) -> bool:
    """Whether a range is mere rounding, as in a conserved total, which a picture must not magnify."""
    return math.isclose(low, high, rel_tol=1e-10)


def summary_blocks(values: Floats, level: float) -> Iterator[Floats]:
    """Rows of `STATISTICS` for each time and then each column, in blocks so that the runs are never copied whole."""
    runs = len(values)
    cells = values.reshape(runs, -1)
    step = max(_FEWEST_COLUMNS, _BLOCK_CELLS // max(runs, len(STATISTICS)))
    for start in range(0, cells.shape[1], step):
        # In this order the runs of a cell lie together, for sorting and adding.
        yield _statistics(np.asfortranarray(cells[:, start : start + step]), level)


@np.errstate(all="ignore")
def mean(samples: Floats) -> Floats:
    """The mean along the first axis; where all runs agree, their very value, free of rounding."""
    return np.where((samples == samples[0]).all(axis=0), samples[0], samples.mean(axis=0))


@np.errstate(all="ignore")
def quantiles(samples: Floats, probabilities: Sequence[float]) -> list[Floats]:
    """Linear quantiles along the first axis. Unlike numpy's, they stay right next to infinite values."""
    ordered = np.sort(samples, axis=0)
    undefined = np.isnan(ordered[-1])
    found = []
    for probability in probabilities:
        rank = probability * (len(ordered) - 1)
        below, above, weight = ordered[int(np.floor(rank))], ordered[int(np.ceil(rank))], rank % 1
        between = np.where(np.isinf(below), below, below + weight * (above - below))
        found.append(np.where(undefined, np.nan, between))
    return found


@np.errstate(all="ignore")
def _statistics(samples: Floats, level: float) -> Floats:
    from scipy.special import stdtrit

    runs = len(samples)
    centre = mean(samples)
    sd = np.sqrt(np.square(samples - centre).sum(axis=0) / (runs - 1))
    margin = stdtrit(runs - 1, (1 + level) / 2) * sd / np.sqrt(runs)
    spread = quantiles(samples, list(_QUANTILES.values()))
    return np.column_stack([centre, sd, centre - margin, centre + margin, *spread])
