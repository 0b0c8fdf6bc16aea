"""The stays in one compartment, for those who enter at one moment and for those who enter over an epoch.

An epoch is a stretch of time in which the stay's distribution is constant, or its point masses move linearly.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from epidsl.ir.forms import scalars
from epidsl.methods.ode.renewal.stays.distribution import Atom, InvalidStay, StayDistribution
from epidsl.model import network as net
from epidsl.results.ensemble import Floats

_PROBES = np.linspace(0, 1, 17)
_POINTS, _POINTS_FOR_EACH_EPOCH = 1 << 20, 1 << 16
# How far, as a share of it, a stay may stray from what its epoch takes it to be, for each unit of tolerance.
_STRAYING, _LEAST_STRAYING = 1000.0, 1e-8
# At the usual tolerance: the same for a law that is held over an epoch, and the least number of epochs in a run
# where the stays read a var that flows.
_USUAL, _FROZEN_STRAYING, _EPOCHS = 1e-8, 1e-4, 500
_MOST_KEPT = 32
_KEPT: dict[tuple, StayDistribution] = {}


@dataclass(frozen=True)
class Epoch:
    """Until `end`, the stay of each atom grows by its `drifts` for each unit of time. `error` is that of the law."""

    end: float
    law: StayDistribution
    drifts: Sequence[float]
    error: float


def distribution_of(
    network: net.Network,
    roots: Sequence[int],
    known: Mapping[int, Any],
    less: Sequence[float],
    points: int = _POINTS,
    seed: int = 0,
) -> StayDistribution:
    """The law of the least of the roots' values, each less its number in `less`. Raises `InvalidStay`."""
    fixed = [network.constant(root) for root in roots]
    stays = [stay for stay in fixed if stay is not None and stay >= 0]
    if len(stays) == len(roots) and not any(less):
        return StayDistribution((Atom(stays.index(min(stays)), min(stays), 1.0),))
    # Imported only now, as they bring scipy.stats with them.
    from epidsl.methods.ode.renewal.stays.linear import NotLinear, linear_distribution
    from epidsl.methods.ode.renewal.stays.sampled import sampled_distribution

    key = _description(network, roots, known), *less
    try:
        if (found := _KEPT.get(key)) is None:
            if len(_KEPT) >= _MOST_KEPT:
                _KEPT.clear()
            found = _KEPT[key] = linear_distribution(network, roots, known, less)
        return found
    except NotLinear:
        return sampled_distribution(network, roots, known, less, points, seed)


def _description(network: net.Network, roots: Sequence[int], known: Mapping[int, Any]) -> tuple:
    """All that decides the roots' values. It is equal for members of a family, and for later solves, with one stay."""
    needed = {node_id: position for position, node_id in enumerate(network.needs(roots, stop=known.__contains__))}

    def described(node_id: int) -> object:
        node = network.nodes[node_id]
        if node_id in known or isinstance(node, net.Constant):
            return known.get(node_id, network.constant(node_id))
        what = node.form if isinstance(node, net.Draw) else node.shape if isinstance(node, net.Computed) else node
        return what, *map(needed.get, node.operands)

    return *map(described, needed), tuple(map(needed.get, roots))


class CompartmentStays:
    """`inputs` are the vars that the stays read, and `varies` tells whether they depend on the time of entry."""

    def __init__(self, network: net.Network, exits: Sequence[net.Transition], end: float, tolerance: float) -> None:
        self._network, self._end = network, end
        self._roots = [exit.value for exit in exits]
        self._is_moment = np.array([exit.arrow.kind == "leaving time" for exit in exits])
        needed = network.needs(self._roots)
        self.inputs = [node_id for node_id in needed if isinstance(network.nodes[node_id], net.State | net.Firings)]
        self.varies = network.time in needed or bool(self._is_moment.any())
        curves = [node for node_id in needed if isinstance(node := network.nodes[node_id], net.Curve)]
        self._knots = sorted({knot for curve in curves for knot in curve.knots})
        self._straying = max(_STRAYING * tolerance, _LEAST_STRAYING)
        self.coarseness = coarseness = max(tolerance / _USUAL, 1e-3)
        self._frozen_straying = _FROZEN_STRAYING * coarseness**0.5
        self._longest_trend = (end - network.start) / _EPOCHS * coarseness**0.4
        # Solves at two tolerances take other points, so that the quadrature's error shows in their difference.
        self._points, self._seed = _POINTS if coarseness <= 1 else _POINTS // 4, abs(round(math.log2(tolerance)))
        # When the latest epoch began, and how fast the inputs changed then.
        self._origin, self._trends = network.start, [0.0] * len(self.inputs)
        self._length = (end - network.start) / 64
        self._laws: dict[tuple[float, ...], StayDistribution] = {}

    def law(self, time: float, inputs: Sequence[float]) -> StayDistribution:
        key = (time * self.varies, *inputs)
        if key not in self._laws:
            points = _POINTS_FOR_EACH_EPOCH if self.varies or len(self._laws) > 8 else self._points
            less = (time * self._is_moment).tolist()
            known = {**dict(zip(self.inputs, inputs, strict=True)), self._network.time: time}
            self._laws[key] = distribution_of(self._network, self._roots, known, less, points, self._seed)
        return self._laws[key]

    def _later(self, time: Any, inputs: Sequence[float]) -> list[Any]:
        pairs = zip(inputs, self._trends, strict=True)
        return [value + trend * (time - self._origin) if trend else value for value, trend in pairs]

    def _known(self, time: Any, inputs: Sequence[float]) -> dict[int, Any]:
        return {**dict(zip(self.inputs, self._later(time, inputs), strict=True)), self._network.time: time}

    def epoch(
        self, start: float, inputs: Sequence[float], trends: Sequence[float]
    ) -> Epoch | tuple[float, InvalidStay]:
        """The epoch that begins then; or, where nobody can enter, until when that is so and why.

        `trends` has how fast each input changes, or nothing if none flows.
        """
        self._origin, self._trends = start, list(trends) or [0.0] * len(inputs)
        end = latest = start + self._longest_trend if trends else math.inf
        try:
            if not self.varies and not any(trends):
                law = self.law(start, inputs)
                return Epoch(end, law, [0.0] * len(law.atoms), law.error)
            from epidsl.methods.ode.renewal.stays.sampled import NotListable

            try:
                end = self._longest(start, latest, partial(self._bending, start, inputs))
                return self._drifting(start, end, inputs)
            except NotListable:
                end = self._longest(start, latest, partial(self._changing, start, inputs))
                law = self.law((start + end) / 2, self._later((start + end) / 2, inputs))
                changing = self._changing(start, inputs, end)
                error = changing * self._frozen_straying * (10.0 if law.atoms and law.spreads else 0.2)
                return Epoch(end, law, [0.0] * len(law.atoms), max(law.error, error))
        except InvalidStay as fault:
            return end, fault

    def _longest(self, start: float, latest: float, strays: Callable[[float], float]) -> float:
        """The end of about the longest epoch that strays by no more than 1. A jump is found to rounding."""
        span = self._end - self._network.start
        knots = (knot for knot in self._knots if knot > start)
        limit = min([self._end, latest, start + min(2 * self._length, span / 16), *knots])
        good, bad, least = start, limit, min(start + 1e-9 * span, limit)
        if strays(limit) <= 1:
            self._length = max(self._length, limit - start)
            return limit
        while bad > least and good < (middle := (good + bad) / 2) < bad:
            straying = strays(middle)
            good, bad = (middle, bad) if straying <= 1 else (good, middle)
            if 0.2 < straying <= 1:
                self._length = good - start
                break
        return max(float(scalars.snap(good)), least)

    @staticmethod
    def _probes(start: float, end: float) -> Floats:
        inset = min(4 * np.spacing(abs(start) + 1e-3 * (end - start)), (end - start) / 4)
        return np.clip(start + _PROBES * (end - start), start + inset, np.nextafter(end, start))

    def _listed(self, times: Floats, inputs: Sequence[float]) -> tuple[Floats, Any, Floats]:
        """For each case of discrete draws and each time: the stay and its exit; and the cases' chances."""
        from epidsl.methods.ode.renewal.stays.sampled import cases

        values, chances = cases(self._network, self._roots, self._known(times, inputs))
        stays = values - self._is_moment[:, None, None] * times
        return stays.min(axis=0), stays.argmin(axis=0), chances

    def _bending(self, start: float, inputs: Sequence[float], end: float) -> float:
        stays, exits, _ = self._listed(self._probes(start, end), inputs)
        kinds = np.where(stays >= -1e-13 * abs(end), np.where(np.isinf(stays), -2, exits), -1)
        if (kinds != kinds[:, :1]).any():
            return math.inf
        stays = np.where(kinds >= 0, stays, 0.0)
        bend = abs(stays - stays[:, :1] - (stays[:, -1:] - stays[:, :1]) * _PROBES).max(axis=1)
        return float((bend / (self._straying * stays.max(axis=1) + 1e-13 * abs(end) + 1e-300)).max())

    def _drifting(self, start: float, end: float, inputs: Sequence[float]) -> Epoch:
        times = self._probes(start, end)[[0, -1]]
        stays, exits, chances = self._listed(times, inputs)
        atoms, drifts = [], []
        for (first, last), exit, chance in zip(stays, exits[:, 0], chances, strict=True):
            if not last >= -1e-13 * abs(end):
                raise InvalidStay(exit, last)
            drift = (last - first) / (times[1] - times[0]) if last != first else 0.0
            drifts.append(-1.0 if abs(drift + 1) < 1e-6 else drift)
            atoms.append(Atom(exit, max(first - drifts[-1] * (times[0] - start), 0.0), chance))
        return Epoch(end, StayDistribution(tuple(atoms)), drifts, self._straying * self._bending(start, inputs, end))

    def _changing(self, start: float, inputs: Sequence[float], end: float) -> float:
        """How much a few quantiles of the stays change. Over an epoch far shorter than a stay, errors cancel."""
        from epidsl.methods.ode.renewal.stays import draws

        times, levels = self._probes(start, end), np.array([[0.1], [0.5], [0.9]])
        arguments: list[Floats] = []

        def draw(node_id: int, operands: list[Any]) -> Any:
            node = self._network.nodes[node_id]
            assert isinstance(node, net.Draw)
            arguments.extend(np.ravel(operand) for operand in operands if np.size(operand) == len(times))
            return operands[0] * draws.quantiles(node.form, operands[1:], levels)

        values = draws.values_at(self._network, self._roots, self._known(times, inputs), draw)
        stays = np.array(np.broadcast_arrays(*values, times, levels)[:-2]) - self._is_moment[:, None, None] * times
        stays = np.nan_to_num(stays, nan=-1.0, posinf=1e100)
        typical = max(abs(stays[:, 1]).min(axis=0).max(), 1e-9 * (self._end - self._network.start))
        change = (np.ptp(stays, axis=2) / np.maximum(abs(stays).max(axis=2), typical)).max()
        if not change:
            change = max((np.ptp(argument) / (abs(argument).max() + 1e-300) for argument in arguments), default=0.0)
        # A jump is never averaged over.
        return float(change * min(1.0, max((end - start) / typical, change)) / self._frozen_straying)
