"""The chart of the race."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

if TYPE_CHECKING:
    from race import Outcome

_STYLES = {
    "rebop": ("o", "#0072B2"),
    "GillesPy2": ("s", "#E69F00"),
    "libRoadRunner": ("^", "#009E73"),
    "COPASI": ("D", "#CC79A7"),
}


def draw(outcomes: Sequence["Outcome"], ours: str, path: Path) -> None:
    figure = Figure(figsize=(8, 1.5 + 0.45 * len(outcomes)), layout="constrained")
    axes = figure.add_subplot(xscale="log")
    for place, (name, (marker, colour)) in enumerate(_STYLES.items()):
        ran = {row: it.seconds[name] / it.seconds[ours] for row, it in enumerate(outcomes) if name in it.seconds}
        heights = [row + (place - 1.5) * 0.1 for row in ran]
        axes.plot(list(ran.values()), heights, marker, color=colour, label=name)
    targets = [outcome.target for outcome in outcomes]
    axes.plot(targets, range(len(outcomes)), "|", color="black", markersize=18, label="target for the fastest peer")
    low, high = min(0.5, axes.get_xlim()[0]), axes.get_xlim()[1]
    axes.axvspan(low, 1, color="#F6DDDD", linewidth=0, label="epidsl loses")
    ticks = [tick for power in range(-2, 5) for step in (1, 2, 5) if low <= (tick := step * 10**power) <= high]
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(range(len(outcomes)), [outcome.title for outcome in outcomes])
    axes.set(xlim=(low, high), ylim=(len(outcomes) - 0.5, -0.5), xlabel="time taken, as a multiple of epidsl's")
    axes.grid(color="#EEEEEE")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=9, columnspacing=1.2)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "epidsl"}):
        figure.savefig(path, metadata={"Date": None})
