"""R0 at many points."""

from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from epidsl.analysis.numeric import NumericSystem, Snapshot, frozen
from epidsl.analysis.r0.guards import guard_fault, guarded_r0
from epidsl.analysis.r0.periodic import NotPeriodic, Seasonal
from epidsl.analysis.stability import with_zeros
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic
from epidsl.model.network import Network
from epidsl.model.template import Binder
from epidsl.simulate.fitted import DrawBinder, Fitted
from epidsl.syntax.spelling import member_name


class R0Evaluator:
    """One analysis serves all points at which the same constants are 0, 1 or negative, as those may drop a flow."""

    def __init__(self, networks: Binder, time: float | None = None) -> None:
        self._networks, self._time = networks, time
        self._systems: dict[bytes, NumericSystem] = {}
        self._seasonal: WeakKeyDictionary[NumericSystem, Seasonal | None] = WeakKeyDictionary()

    def at(self, point: Sequence[float]) -> tuple[float | None, Diagnostic | None]:
        """The number, and a warning where there is none or it is no threshold."""
        snapshot = self._snapshot(point)
        if (value := self._periodic(snapshot, point)) is not None:
            return value, None
        value, system = guarded_r0(snapshot), snapshot.model.system
        if value is None:
            fix = guard_fault(snapshot) or "'epidsl stability' says why"
            return None, Diagnostic("W1201", "the model has no R0, so r0 is nan", None, fix)
        if not system.changing:
            return value, None
        message = f"r0 is that of the equations frozen at t = {system.at:g}, and is no threshold"
        fix = f"the model changes: {'; '.join(system.changing)}; to see whether infection lasts, sweep a metric of runs"
        return value, Diagnostic("W1005", message, None, fix)

    def _periodic(self, snapshot: Snapshot, point: Sequence[float]) -> float | None:
        """The periodic R0, where the rates repeat."""
        model = snapshot.model
        if self._time is not None or not model.system.changing or model.system.equations.discrete:
            return None
        with suppress(NotPeriodic), np.errstate(all="ignore"):
            if model not in self._seasonal:
                self._seasonal[model] = None
                self._seasonal[model] = Seasonal(frozen(self._networks.at(point), None, keep_time=True), with_zeros)
            if seasonal := self._seasonal[model]:
                return max(seasonal.at(snapshot.values).numbers)
        return None

    def _snapshot(self, point: Sequence[float]) -> Snapshot:
        network, template = self._networks.at(point), self._networks.template
        _check_values(network)
        families = network.spec.families
        if (
            template is None
            or template.curves
            or template.moments
            or any(families[name].kind != "param" for name, _ in template.parameters.free)
        ):
            return _system(network, self._time).at()
        values = np.array([*point, *(network.constant(node) for node in template.nodes)], float)
        kind = (np.sign(values) + (values == 1) + 0.0).tobytes()
        if kind not in self._systems:
            self._systems[kind] = _system(network, self._time)
        free = template.parameters.free
        return self._systems[kind].at({member_name(*key): point[position] for key, position in free.items()})


def r0_of_draws(network: Network, fitted: Fitted, draws: Sequence[int], time: float | None = None) -> np.ndarray:
    """R0 with each of these draws in place of the network's fitted values; NaN where there is none."""
    binder = DrawBinder(network, fitted)
    evaluator = R0Evaluator(binder.binder, time)
    found = {draw: evaluator.at(binder.point(draw))[0] for draw in dict.fromkeys(draws)}
    return np.array([found[draw] for draw in draws], float)


def _system(network: Network, time: float | None) -> NumericSystem:
    return NumericSystem(with_zeros(frozen(network, time)))


def _check_values(network: Network) -> None:
    if network.missing:
        families, fix = network.spec.families, "give it one in the model, in a scenario, or with --set"
        names = sorted(network.missing)
        raise ModelError(
            Diagnostic("E0214", f"r0 needs a value for '{name}'", families[name].span, fix) for name in names
        )
