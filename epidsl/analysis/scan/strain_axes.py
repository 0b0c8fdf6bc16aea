"""Axes of a map that are strains' reproduction numbers, which are set by scaling the rates of transmission."""

import math
import re
from collections.abc import Collection, Mapping

from sympy import Symbol

from epidsl.analysis.numeric import NumericSystem, Snapshot
from epidsl.analysis.r0.transmission import strain_symbols, transmission_rates
from epidsl.analysis.scan.ranges import Range, refuse
from epidsl.diagnostics.collector import listing
from epidsl.model.network import Network
from epidsl.symbolic.algebra import symbols_in

_VARY_A_RATE = "vary a rate of transmission instead"


def is_strain_axis(network: Network, name: str) -> bool:
    return re.match(r"R0(_ngm)*(\[|$)", name) is not None and name.partition("[")[0] not in network.spec.families


def strain_range(system: NumericSystem, name: str, low: float, high: float, taken: Collection[str]) -> Range:
    """`taken` are the parameters of the other axis."""
    names, snapshot = [symbol.name for symbol in strain_symbols(system)] if system.infected else [], system.at()
    if name.replace(" ", "") not in names or snapshot.radius is None or snapshot.disease_free is None:
        fix = (
            f"name one of {listing(names, joint='or')}" if names and snapshot.radius is not None else "vary a parameter"
        )
        refuse("E1020", f"the model has no reproduction number called {name}", fix)
    if low < 0:
        refuse("E1020", f"{name} cannot be negative", "start its range at 0 or above")
    strain = names.index(name.replace(" ", ""))
    rows, infected = system.strains[strain], system.infection.compartments
    shared = symbols_in(
        gain
        for k, gain in enumerate(system.infection.gains.values())
        if k not in rows and any(k in other for other in system.strains)
    )
    rates = [rate for rate in transmission_rates(snapshot, rows) if rate not in shared and rate.name not in taken]
    # One rate is scaled for each term of the new infections, as `beta` is, but not `eta`, in `beta*(I + eta*A)`.
    chosen: list[Symbol] = []
    for rate in rates:
        zeros = {**snapshot.values, **dict.fromkeys(chosen, 0.0)}
        before, after = (
            Snapshot(system, values).generations(snapshot.disease_free).part(rows)
            for values in (zeros, zeros | {rate: 0.0})
        )
        chosen += [rate] if before.radius > after.radius else []
    if not chosen:
        where = listing(infected[row].name for row in rows)
        refuse("E1020", f"no other parameter sets the transmission of the strain in {where} alone", _VARY_A_RATE)
    own = snapshot.generations(snapshot.disease_free).part(rows).radius
    return Range(name, tuple(rate.name for rate in chosen), low, high, own, strain)


def snapshot_at(system: NumericSystem, point: Mapping[Range, float]) -> Snapshot:
    """The system with each axis at its value."""
    changes = {name: value for axis, value in point.items() if axis.strain is None for name in axis.members}
    for axis, value in point.items():
        changes |= {} if axis.strain is None else _rates(system, changes, axis, value)
    return system.at(changes)


def _rates(system: NumericSystem, changes: Mapping[str, float], axis: Range, wanted: float) -> dict[str, float]:
    """By the secant method on logarithms, which is exact in one step where the number is a power of the rates."""
    level, last, slope = 0.0, None, 1.0
    for _ in range(60):
        rates = {name: system.system.values[Symbol(name)] * math.exp(level) for name in axis.members}
        snapshot = system.at({**changes, **rates})
        if snapshot.radius is None or snapshot.disease_free is None:
            break
        number = snapshot.generations(snapshot.disease_free).part(system.strains[axis.strain or 0]).radius
        if abs(error := math.log((number or 1e-300) / wanted)) < 1e-10:
            return rates
        slope = (error - last[1]) / (level - last[0]) if last else slope
        if not slope > 1e-6 or abs(level - error / slope) > 200:
            break
        level, last = level - error / slope, (level, error)
    return refuse(
        "E1020",
        f"{axis.name} cannot be made {wanted:.4g} by scaling {listing(axis.members)}",
        f"narrow its range, or {_VARY_A_RATE}",
    )
