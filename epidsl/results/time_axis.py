"""The axis of time in a plot, which shows dates where the model has them."""

from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date

from epidsl.io.times.calendars import Calendar
from epidsl.results.figure import LITERAL
from epidsl.results.wording import shortened


def label_time(axes: Axes, unit: str | None, calendar: Calendar | None, titled: bool = True) -> None:
    """Call it once the axis has its limits. The data stay in the model's time, and only the ticks are dates."""
    low, high = axes.get_xlim()
    ends = calendar.dates(np.array([low, high])) if calendar else None
    if calendar is None or ends is None or not ends[0] < ends[1] < np.datetime64("9000"):
        axes.set_xlabel((f"time ({shortened(unit, 24)})" if unit else "time") * titled, fontsize=9, **LITERAL)
        return
    first, last = (datetime.fromisoformat(str(end)) for end in ends)
    locator = AutoDateLocator(minticks=2, maxticks=7)
    moments = [num2date(tick).replace(tzinfo=None) for tick in locator.tick_values(first, last)]
    shown = {moment: time for moment in moments if low <= (time := calendar.time_of(moment)) <= high}
    axes.set_xticks(list(shown.values()), ConciseDateFormatter(locator).format_ticks(list(map(date2num, shown))))
    axes.set_xlabel(f"date, from {calendar.dates(np.zeros(1))[0]}" * titled, fontsize=9)
