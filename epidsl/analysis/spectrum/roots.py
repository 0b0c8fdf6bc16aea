"""The rightmost roots of a characteristic function.

A bound on the function confines the roots to the right of a line to a box. The argument principle counts them, and
Newton's method, from ever more starting points, finds them until the count is met. Where the box reaches past the
branch point of a Gamma law's transform, it is slit along the real axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epidsl.analysis.program import Array
from epidsl.analysis.spectrum.characteristic import Characteristic

Logarithm = Callable[[Array], Array]

_WANTED = 3
# The most radians that the longest delay may turn through along the box.
_MOST_PHASE = 2000.0
_MOST_POINTS = 60_000
# The half width of a slit, as a share of its distance from 0.
_SLIT = 1e-2


@dataclass(frozen=True)
class Roots:
    """If `sure`, they are all that lie to the right of `edge`. With `hidden_growth`, one right of 0 was missed.

    Any on the real axis to the left of `cut` were not sought.
    """

    roots: tuple[complex, ...]
    edge: float
    error: float
    sure: bool
    hidden_growth: bool
    cut: float = -np.inf


def rightmost_roots(part: Characteristic) -> Roots:
    delay = sum(sorted(stay.law.span for stay in part.stays)[-4:])
    pace = 1 / max(stay.law.mean for stay in part.stays)
    if (rates := part.paces[part.paces > 0]).size:
        # Very short stays say nothing of how fast the whole moves.
        pace = min(pace, 10 * float(np.exp(np.log(rates).mean())))
    cut = -min((stay.law.reach + stay.hazard for stay in part.stays if stay.law.gamma), default=np.inf)
    zeros = count_near(part.log_determinant, 0j, 1e-9 * pace)

    def logarithm(growth: Array) -> Array:
        return part.log_determinant(growth) - zeros * np.log(growth)

    edge, radius, bounded, count = _box(part, logarithm, delay, pace, cut)
    roots: list[complex] = []
    for density in (1, 3, 9):
        if count is not None and len(roots) >= count:
            break
        found = newton(logarithm, _seeds(edge, radius, delay, pace, density), edge, radius, pace)
        roots = distinct([*roots, *(root for root in found if root.real > cut or abs(root.imag) > -_SLIT * cut)], pace)
        if count is not None and len(roots) < count:
            roots = with_multiplicity(logarithm, roots, pace)
    sure = bounded and count == len(roots)
    growing = None if sure else _count_within(logarithm, 1e-5 * pace, radius, delay, cut)
    hidden = not sure and growing != sum(root.real > 1e-5 * pace for root in roots)
    error = pace * max(1e-8, *(10 * stay.law.error for stay in part.stays))
    return Roots((*roots, *[0j] * zeros), edge, error, sure, hidden, cut)


def _box(
    part: Characteristic, logarithm: Logarithm, delay: float, pace: float, cut: float
) -> tuple[float, float, bool, int | None]:
    """Moves the left edge out until it has a few roots to its right, or can go no further."""
    furthest = max(100 * pace, 2 * part.paces.max())
    limit = min([furthest, -20 * cut, *(stay.law.reach + stay.hazard for stay in part.stays if not stay.law.gamma)])
    depth, box = min(0.0937 * pace, limit, -cut), None
    while True:
        radius = 2 * max(depth, pace)
        while not (bounded := part.gain(-depth, radius) < 1) and radius * delay < _MOST_PHASE:
            radius *= 1.5
        if box and box[2] and not bounded:
            return box
        count = _count_within(logarithm, -depth, radius, delay, cut)
        if count is not None or box is None:
            box = (-depth, radius, bounded, count)
        if depth >= limit or (count or 0) >= (_WANTED if depth < -cut else 1) or not bounded:
            return box
        depth = min(depth * 1.9, limit, -cut if depth < -cut else np.inf)


def winding(logarithm: Logarithm, path: Array, values: Array | None = None) -> float | None:
    """The change of the argument along the path, which is refined until no step is in doubt."""
    values, most = logarithm(path) if values is None else values, max(_MOST_POINTS, 4 * len(path))
    for _ in range(40):
        steps = np.diff(values)
        angles = (steps.imag + np.pi) % (2 * np.pi) - np.pi
        if not np.isfinite(steps).all() or len(path) > most:
            return None
        coarse = np.flatnonzero(np.hypot(steps.real, angles) > 0.7)
        if not len(coarse):
            return float(angles.sum())
        middles = (path[coarse] + path[coarse + 1]) / 2
        path, values = np.insert(path, coarse + 1, middles), np.insert(values, coarse + 1, logarithm(middles))
    return None


def count_near(logarithm: Logarithm, centre: complex, radius: float) -> int:
    angle = winding(logarithm, centre + radius * np.exp(2j * np.pi * np.linspace(0, 1, 65)))
    return max(0, round((angle or 0) / (2 * np.pi)))


def _count_within(logarithm: Logarithm, edge: float, radius: float, delay: float, cut: float) -> int | None:
    """Counts the roots in a box. They come in conjugate pairs, so the upper half of the box's boundary is enough."""
    even = np.linspace(0, radius, 24 + int(2 * radius * delay))
    heights = np.union1d(even, np.geomspace(abs(edge) / 8, radius, 40))
    top = np.union1d(np.linspace(edge, radius, 24), edge + np.geomspace(0.1 / delay, radius - edge, 24))
    left = edge + 1j * heights[::-1]
    if edge < cut:
        lift = -_SLIT * cut
        along = np.linspace(edge, cut, 2 + int(4 * (cut - edge) / lift)) + 1j * lift
        left = np.concatenate([left[left.imag > lift], along, [cut]])
    path = np.concatenate([radius + 1j * np.linspace(0, radius, 24), top[::-1] + 1j * radius, left])
    angle = winding(logarithm, path)
    return None if angle is None else round(angle / np.pi)


def _seeds(edge: float, radius: float, delay: float, pace: float, density: int) -> Array:
    heights = np.linspace(0, radius, density * min(200, 4 + int(radius * delay / 3)))[1:]
    heights = np.concatenate([heights, np.geomspace(1e-3 * pace, radius, 6 * density)])
    near = -np.geomspace(1e-3 * min(pace, -edge), -edge / 4, 3 * density)
    right = np.geomspace(1e-3 * pace, radius, 5 * density)
    widths = np.concatenate([np.linspace(edge, 0, 3 * density + 1)[:-1], near, right])
    lines = [edge / 2] if density == 1 else [0.8 * edge, 0.1 * edge, pace]
    return np.concatenate([widths + 0j, widths * (1 + 1j), *(line + 1j * heights for line in lines)])


def newton(logarithm: Logarithm, points: Array, edge: float, radius: float, pace: float) -> list[complex]:
    found: list[complex] = []
    with np.errstate(all="ignore"):
        for _ in range(60):
            size = np.abs(points) + 1e-2 * pace
            here, beside = np.split(logarithm(np.concatenate([points, points + 1e-7 * size])), 2)
            step = np.where(np.isneginf(here.real), 0, -1e-7 * size / np.expm1(beside - here))
            points = points + step / np.maximum(1, np.abs(step) / (size + pace))
            done = np.abs(step) < 1e-10 * size
            found += points[done].tolist()
            points = points[~done & (points.real > 1.1 * edge - pace) & (np.abs(points) < 2 * radius)]
            if not len(points):
                break
        else:
            # At a multiple root the steps never get that small.
            found += [point for point in distinct(points.tolist(), pace) if count_near(logarithm, point, 1e-5 * pace)]
    return [root for root in found if root.real > edge]


def distinct(roots: list[complex], pace: float) -> list[complex]:
    """Each root once, with its conjugate."""
    upper: list[complex] = []
    for root in roots:
        near = 1e-6 * (abs(root) + pace)
        root = complex(root.real, abs(root.imag) if abs(root.imag) > near else 0.0)
        if all(abs(root - other) > near for other in upper):
            upper.append(root)
    return upper + [root.conjugate() for root in upper if root.imag]


def with_multiplicity(logarithm: Logarithm, roots: list[complex], pace: float) -> list[complex]:
    return [root for root in roots for _ in range(max(1, count_near(logarithm, root, 1e-5 * (abs(root) + pace))))]
