"""The output times, and the end of a run."""

import math
from collections.abc import Iterable
from functools import lru_cache
from numbers import Real

import numpy as np

from epidsl.diagnostics.errors import UsageError
from epidsl.ir.forms import arrays
from epidsl.ir.forms.scalars import snap
from epidsl.results.ensemble import Floats
from epidsl.syntax.spelling import number_text

MOST_ROWS = 10_000_000


def output_times(
    start: float,
    model_end: float | None,
    until: float | None,
    every: float | None,
    times: Iterable[float] | None,
    discrete: bool = False,
) -> tuple[Floats, float]:
    end = model_end if until is None else _time(until, "until")
    if end is not None and end < start:
        raise UsageError(f"until is {number_text(end)}, before the model starts at {number_text(start)}")
    if times is not None:
        if every is not None:
            raise UsageError("every and times both give the output times; use one of them")
        listed = _listed(times, start, math.inf if until is None or end is None else end)
        return listed, listed[-1] if end is None else max(end, listed[-1])
    if end is None:
        raise UsageError("the model has no 'time' line, so the run has no end; add 'time 0..100', or give until")
    step = max(_default_step(end - start), float(discrete)) if every is None else _time(every, "every")
    if not step > 0:
        raise UsageError(f"every is {number_text(step)}; it must be above 0")
    if (end - start) / step > MOST_ROWS:
        raise UsageError(f"a step of {number_text(step)} gives more than {MOST_ROWS:,} output times; use a longer one")
    origin = math.floor(start / step) * step if every is None else start
    return _regular(start, end, origin, step), end


@lru_cache(maxsize=4)
def _regular(start: float, end: float, origin: float, step: float) -> Floats:
    """This is cached, because rounding the times takes nearly as long as solving a small model."""
    with np.errstate(all="ignore"):
        inner = arrays.snap(origin + np.arange(1, math.ceil((end - origin) / step) + 1) * step, origin)
    margin = 1e-9 * step
    return np.unique(np.concatenate([[start], inner[(inner > start + margin) & (inner < end - margin)], [end]]))


def require_whole_steps(start: float, times: Floats) -> None:
    for time in (start, *times[times % 1 > 0][:1]):
        if time % 1 > 0:
            raise UsageError(
                f"in discrete time a model has no state at t = {number_text(time)}; "
                "give whole numbers for the start, the end and the output times"
            )


def _time(value: object, name: str) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise UsageError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    return number + 0.0 if number.is_integer() else float(snap(number))


def _listed(times: Iterable[float], start: float, end: float) -> Floats:
    if not isinstance(times, Iterable) or isinstance(times, str):
        raise UsageError(f"times must be a list of numbers, not {times!r}")
    given = times if isinstance(times, np.ndarray) else list(times)
    is_plain = given.ndim == 1 and given.dtype.kind in "fi" if isinstance(given, np.ndarray) else False
    numbers = np.array(given, float) if is_plain or {*map(type, given)} <= {int, float} else None
    if numbers is None or not np.isfinite(numbers).all():
        numbers = np.array([_time(time, "each of times") for time in given])
    listed = _snapped(numbers.tobytes())
    if not len(listed) or (listed[1:] <= listed[:-1]).any():
        raise UsageError("times must list at least one time, each later than the one before")
    if listed[0] < start:
        raise UsageError(f"times has {number_text(listed[0])}, before the model starts at {number_text(start)}")
    if listed[-1] > end:
        raise UsageError(f"times has {number_text(listed[-1])}, after until = {number_text(end)}")
    return listed


@lru_cache(maxsize=4)
def _snapped(times: bytes) -> Floats:
    with np.errstate(all="ignore"):
        return arrays.snap(np.frombuffer(times))


def _default_step(length: float) -> float:
    """A whole time unit where that gives a fair number of rows, else a round step that gives 100 to 1,000."""
    if length == 0 or 10 <= length <= 1000:
        return 1.0
    decade = math.floor(math.log10(length)) - 3
    steps = [float(f"{digit}e{exponent}") for exponent in range(decade, decade + 3) for digit in (1, 2, 5)]
    fitting = [step for step in steps if 100 <= length / step <= 998]
    return fitting[0] if length > 1000 else fitting[-1]
