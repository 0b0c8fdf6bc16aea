"""R0 at many points."""

from collections.abc import Sequence

import numpy as np

from epidsl.analysis.numeric import NumericSystem
from epidsl.diagnostics.errors import ModelError
from epidsl.diagnostics.records import Diagnostic
from epidsl.fit.sweep_points import Networks
from epidsl.model.network import Network
from epidsl.syntax.spelling import member_name


class Reproduction:
    """One analysis serves all points at which the same constants are 0, 1 or negative, as those may drop a flow."""

    def __init__(self, networks: Networks) -> None:
        self._networks = networks
        self._systems: dict[bytes, NumericSystem] = {}

    def at(self, point: Sequence[float]) -> float | None:
        network, trace = self._networks.at(point), self._networks.trace
        _check_values(network)
        families = network.spec.families
        if (
            trace is None
            or trace.curves
            or trace.moments
            or any(families[name].kind != "param" for name, _ in trace.inputs)
        ):
            return NumericSystem(network).at().r0()
        values = np.array([*point, *(network.constant(node) for node in trace.nodes)], float)
        kind = (np.sign(values) + (values == 1) + 0.0).tobytes()
        if kind not in self._systems:
            self._systems[kind] = NumericSystem(network)
        return self._systems[kind].at({member_name(*it): point[place] for it, place in trace.inputs.items()}).r0()


def _check_values(network: Network) -> None:
    if network.missing:
        families, fix = network.spec.families, "give it one in the model, in a scenario, or with --set"
        names = sorted(network.missing)
        raise ModelError(Diagnostic("E0214", f"r0 needs a value for '{it}'", families[it].span, fix) for it in names)
