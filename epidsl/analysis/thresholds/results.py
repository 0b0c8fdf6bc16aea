"""Adds to an analysis all that follows from R0."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from sympy import Symbol

from epidsl.analysis.context import Context
from epidsl.analysis.equilibria.listing import Candidate
from epidsl.analysis.findings import Analysis, Periodic, Quantity, Reproduction, Sensitivity, Strain
from epidsl.analysis.r0.periodic import NotPeriodic, Seasonal
from epidsl.analysis.r0.sensitivity import ParameterResponse
from epidsl.analysis.r0.transmission import r0_symbol, strain_symbols
from epidsl.analysis.search.newton import same_state
from epidsl.analysis.thresholds.bifurcation import sketch_of, threshold_of
from epidsl.analysis.thresholds.endemic import endemic_polynomial
from epidsl.analysis.thresholds.invasion import with_invasion
from epidsl.analysis.thresholds.outbreak import outbreak_of
from epidsl.model.network import Network

# Limits the parameters that are varied, by the size of the matrices that each evaluation multiplies.
_ELASTICITY_WORK = 120


def with_thresholds(
    analysis: Analysis, context: Context, candidates: Sequence[Candidate], network: Network, scanned: str | None
) -> Analysis:
    """Nothing is added for frozen equations, whose R0 is no threshold."""
    if (r0 := analysis.r0) is None:
        return analysis
    if analysis.changing:
        return replace(analysis, why_not={"outbreak": "the model changes with time"})
    if context.system.delayed:
        note = "The outbreak, the invasion numbers and the bifurcation at R0 = 1 are not worked out with lags."
        return replace(analysis, notes=(*analysis.notes, note))
    equilibria = tuple(map(partial(with_invasion, context, r0), analysis.equilibria, candidates))
    pairs = zip(equilibria, candidates, strict=True)
    feasible = [(found.kind, one.x) for found, one in pairs if found.feasible and one.x is not None]
    free = np.asarray(context.snapshot.disease_free)
    arrows = {arrow.span for arrow in network.spec.arrows if not arrow.is_equation}
    infected, system = set(context.model.infection.compartments), context.system
    has_equations = any(flow.span not in arrows and infected & flow.change.keys() for flow in system.equations.flows)
    outbreak = outbreak_of(context, r0, has_equations or any(infected & terms.keys() for terms in system.noise))
    threshold, no_threshold = threshold_of(context, r0, scanned)
    polynomial, no_polynomial = endemic_polynomial(context, r0, [x for kind, x in feasible if kind == "endemic"])
    causes = {"threshold": no_threshold, "endemic_polynomial": no_polynomial}
    return replace(
        analysis,
        equilibria=equilibria,
        outbreak=outbreak,
        threshold=threshold,
        endemic_polynomial=polynomial,
        why_not={name: cause for name, cause in causes.items() if cause},
        sketch=sketch_of(
            context, threshold, [x for _, x in sorted(feasible, key=lambda pair: not same_state(pair[1], free))]
        ),
        shorthand=context.shorthand,
    )


def periodic_r0(seasonal: Seasonal) -> Periodic:
    """Raises `NotPeriodic` if there is none."""
    cycle, model, values = seasonal.at({}), seasonal.model, seasonal.system.values

    def number(param: Symbol, value: float) -> float | None:
        try:
            return max(seasonal.at({param: value}).numbers)
        except NotPeriodic:
            return None

    rows = []
    for param in list(seasonal.system.parameters.values())[: _ELASTICITY_WORK // (len(model.compartments) + 4)]:
        elasticity = ParameterResponse(number, max(cycle.numbers), param, values).elasticity()
        rows.append(
            Sensitivity(param.symbol.name, Quantity(None, elasticity and round(elasticity, 4)), Quantity(None, None))
        )
    names = [tuple(model.compartments[model.infected[row]] for row in strain) for strain in model.strains]
    strains = tuple(map(Strain, strain_symbols(model), names, (Quantity(None, value) for value in cycle.numbers)))
    state = {name: Quantity(None, count) for name, count in zip(model.compartments, cycle.state.tolist(), strict=True)}
    r0 = Reproduction(r0_symbol(model), Quantity(None, max(cycle.numbers)), state, strains, None, tuple(rows))
    return Periodic(cycle.period, r0, cycle.multipliers, cycle.averaged, seasonal.system.written)
