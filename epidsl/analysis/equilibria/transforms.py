"""The characteristic matrix of `characteristic`, as formulas in the Laplace transforms of the stays."""

from collections.abc import Mapping

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import EIGENVALUE, Transform
from epidsl.symbolic.equations import Equations, Exit, derivatives, substituted
from epidsl.symbolic.laws import stay_transform
from epidsl.symbolic.steady import fluxes
from epidsl.symbolic.system import System


def _transform(way: Exit, argument: Expr) -> Expr:
    return sympy.Function(way.flux.name.replace("exit", "Laplace", 1))(argument)


def transforms_of(equations: Equations) -> tuple[Transform, ...]:
    found = []
    for stay in () if equations.discrete else equations.stays:
        alone = len(stay.exits) == 1
        for way in stay.exits:
            meaning = f"the stay in {stay.compartment.name} on line {way.span.line}"
            meaning += "" if alone else ", counting as 0 those for whom another clock runs out first"
            formula = stay_transform(way.duration, equations.draws, EIGENVALUE) if alone else None
            found.append(Transform(_transform(way, EIGENVALUE), meaning, formula))
    return tuple(found)


def characteristic_rows(
    system: System, equations: Equations, state: Mapping[Symbol, Expr], rates: Mapping[Symbol, Expr]
) -> tuple[list[Symbol], list[list[Expr]]]:
    """The compartment that each row belongs to, and the rows. `rates` are those per head of the timed arrows."""
    steady = {flux: substituted(it, state) for flux, it in fluxes(equations, rates).items()}
    there, unknowns = {**state, **steady}, [*system.live, *steady]

    def slopes(expr: Expr) -> list[Expr]:
        return [substituted(it, there) for it in derivatives([expr], unknowns)]

    rows = {it: [-slope for slope in slopes(equations.rates[it])] for it in system.live if it not in equations.exits}
    for symbol, row in rows.items():
        row[unknowns.index(symbol)] += EIGENVALUE
    owners = {it: it for it in system.live}
    for stay in equations.stays:
        shifted, entries = substituted(stay.hazard, there) + EIGENVALUE, substituted(stay.entries, there)
        kernels = {it.flux: _transform(it, shifted) for it in stay.exits}
        kernels[stay.compartment] = (1 - sympy.Add(*kernels.values())) / shifted
        felt = slopes(stay.hazard) if entries != 0 else [sympy.S.Zero] * len(unknowns)
        for symbol, kernel in kernels.items():
            spared = (there[symbol] - entries * kernel) / EIGENVALUE
            rows[symbol] = [spared * dh - kernel * du for dh, du in zip(felt, slopes(stay.entries), strict=True)]
            rows[symbol][unknowns.index(symbol)] += 1
            owners[symbol] = stay.compartment
    return [owners[it] for it in unknowns], [rows[it] for it in unknowns]
