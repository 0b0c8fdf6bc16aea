"""The largest difference between two recorded results."""

import math
import re
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"(?<![\w.])(\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)")


class Difference(NamedTuple):
    """`size` is relative. It is 0 only for equal results, and infinite where more than numbers differ."""

    size: float = 0.0
    where: str = ""
    what: str = ""


def compare(old, new, where: str = "") -> Difference:
    """The new result may have keys that the old one lacks."""
    if isinstance(old, dict) and isinstance(new, dict):
        if lost := [key for key in old if key not in new]:
            return Difference(math.inf, where, f"has lost {lost[0]!r}, and is {str(new)[:100]}")
        return _largest(compare(old[key], new[key], f"{where}/{key}") for key in old)
    if isinstance(old, str) and isinstance(new, str):
        return _texts(old, new, where)
    before, after = _array(old), _array(new)
    if before is not None and after is not None and before.shape == after.shape:
        return _numbers(before, after, where)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return _largest(compare(*pair, f"{where}/{index}") for index, pair in enumerate(zip(old, new, strict=True)))
    return Difference() if old == new else Difference(math.inf, where, f"{str(old)[:80]} -> {str(new)[:80]}")


def _largest(differences) -> Difference:
    return max(differences, key=lambda difference: difference.size, default=Difference())


def _array(value) -> np.ndarray | None:
    try:
        array = np.array(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "if" else None


def _numbers(old: np.ndarray, new: np.ndarray, where: str) -> Difference:
    """Relative to the largest entry, so that a count that has all but died out does not hide the rest."""
    differs = (old != new) & ~(np.isnan(old) & np.isnan(new))
    if not differs.any():
        return Difference()
    both = np.abs([old, new])
    with np.errstate(all="ignore"):
        gaps = np.abs(old[differs] - new[differs]) / both[np.isfinite(both)].max(initial=0.0)
    gaps = np.where(np.isnan(gaps), math.inf, np.maximum(gaps, math.ulp(0.0)))
    worst = gaps.argmax()
    return Difference(float(gaps[worst]), where, f"{float(old[differs][worst])} -> {float(new[differs][worst])}")


def _texts(old: str, new: str, where: str) -> Difference:
    """Decimal numbers in a text are compared as numbers."""
    if old == new:
        return Difference()
    before, after = _NUMBER.split(old), _NUMBER.split(new)
    if before[::2] == after[::2]:
        pairs = zip(before[1::2], after[1::2], strict=True)
        return _largest(compare(float(first), float(second), where) for first, second in pairs)
    start = next((index for index, pair in enumerate(zip(old, new, strict=False)) if pair[0] != pair[1]), None)
    start = max(0, (min(len(old), len(new)) if start is None else start) - 20)
    return Difference(math.inf, where, f"{old[start : start + 70]!r} -> {new[start : start + 70]!r}")
