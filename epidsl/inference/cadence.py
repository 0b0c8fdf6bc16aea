"""The time that each row's `incidence` covers, and warnings where that is unlikely to be what the row counts."""

from collections.abc import Iterator, Sequence

import numpy as np

from epidsl.diagnostics.records import Diagnostic
from epidsl.io.series import Series
from epidsl.model import network as net
from epidsl.simulate.windows import over

# Windows within this factor are alike. That of January to February is 1.11.
_ALIKE = 1.125
# So many alike in a row are a change of the file's cadence, and not a gap.
_SETTLED = 4


def spans_of(series: Series, start: float) -> tuple[np.ndarray, np.ndarray]:
    """When each row's window opens, and when it closes."""
    if series.periods is None:
        return np.r_[start, series.times[:-1]], series.times
    return np.maximum(series.periods[0], start), series.periods[1]


def odd_windows(network: net.Network, series: Series, laws: Sequence[net.Draw]) -> Iterator[Diagnostic]:
    """At most one for each `data` line, and none twice."""
    opens, closes = spans_of(series, network.start)
    told: set[object] = set()
    for name, law, values in zip(series.columns, laws, series.values, strict=True):
        increases = [place for place in network.needs(law.operands) if isinstance(network.nodes[place], net.Increase)]
        if law.span in told or all(over(network, place) for place in increases):
            continue
        found = _sparse(series, name, values, opens, closes) or _unlike(series, values, opens, closes)
        if found and found not in told:
            told |= {law.span, found}
            yield Diagnostic("W1225", found[0], law.span, found[1])


def _sparse(
    series: Series, name: str, values: np.ndarray, opens: np.ndarray, closes: np.ndarray
) -> tuple[str, str] | None:
    """A column that is filled in only every so many rows probably counts all the time between them."""
    filled = np.flatnonzero(~np.isnan(values))
    skipped = np.diff(filled, prepend=-1)[filled > 0] - 1
    is_steady = (skipped[2:] > 0) & (skipped[2:] == skipped[1:-1]) & (skipped[2:] == skipped[:-2])
    is_mostly = skipped.sum() > 1 and np.mean(skipped > 0) >= 0.75
    if not (is_mostly or (is_steady & (skipped[2:] > 1)).any()):
        return None
    place = len(filled) - len(skipped) + np.flatnonzero(skipped)[-1]
    row, since = filled[place], closes[filled[place - 1]] if place else opens[0]
    own, whole = closes[row] - opens[row], closes[row] - since
    message = (
        f"{series.name}: '{name}' has values in only some rows, and 'incidence' covers just the row's own time: "
        f"{own:.4g} of the {whole:.4g} that lead up to row {series.rows[row]}"
    )
    return message, f"if each value counts all that time, write incidence(…, over={whole:.4g})"


def _unlike(series: Series, values: np.ndarray, opens: np.ndarray, closes: np.ndarray) -> tuple[str, str] | None:
    lengths = closes - opens
    # A count of 0 at the very start is what a run gives.
    rows = np.flatnonzero(~np.isnan(values) & ((lengths > 0) | (values != 0)))
    if not (lengths[rows] > 0).any():
        return None
    if series.periods is None:
        usual, places = _odd_ones(lengths[rows])
        odd = rows[places].tolist()
    else:
        odd = [row for row in rows if series.periods[0, row] < opens[row]]
        usual = np.diff(series.periods, axis=0)[0, odd[0] if odd else 0]
    if not odd:
        return None
    row = odd[0]
    message = (
        f"{series.name}, row {series.rows[row]}: 'incidence' covers the time from {opens[row]:.6g} to "
        f"{closes[row]:.6g}, which is {lengths[row]:.4g} where other rows have {usual:.4g}"
    )
    if len(odd) > 1:
        message += f"; the like holds for {len(odd) - 1} more"
    if lengths[row] > usual:
        fix = f"if each value counts only the last {usual:.4g}, write incidence(…, over={usual:.4g})"
        return message, f"{fix}, or add a row with NA at the time {closes[row] - usual:.6g}"
    if row == 0:
        return message, "the model starts too late for that row; start it earlier, or write NA there"
    return (
        message,
        f"check that row's time; if each value counts the last {usual:.4g}, write incidence(…, over={usual:.4g})",
    )


def _odd_ones(lengths: np.ndarray) -> tuple[float, list[int]]:
    """The usual length, and the places of those unlike it. Among irregular visits, only a far longer one is odd."""
    ranked = np.sort(lengths[lengths > 0])
    usual = ranked[(len(ranked) - 1) // 2]
    is_odd = _differ(lengths, usual)
    if (~is_odd).sum() <= min(len(ranked) // 2, 2):
        is_odd = (lengths == 0) | (lengths >= 2 * ranked[-2])
    runs = np.split(np.arange(len(lengths)), np.flatnonzero(_differ(lengths[1:], lengths[:-1])) + 1)
    return usual, [place for run in runs if len(run) < _SETTLED for place in run if is_odd[place]]


def _differ(lengths: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.maximum(lengths, others) > _ALIKE * np.minimum(lengths, others)
