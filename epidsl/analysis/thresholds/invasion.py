"""Invasion numbers: the reproduction number of a strain at an equilibrium from which it is absent.

Only that strain's compartments count as infected, so taking over another strain's host is a new infection (van den
Driessche and Watmough 2002, Math Biosci 180:29, section 4.4).
"""

from dataclasses import replace

import numpy as np
import sympy

from epidsl.analysis.context import Context
from epidsl.analysis.equilibria.listing import Candidate
from epidsl.analysis.findings import Equilibrium, Quantity, Reproduction
from epidsl.analysis.next_generation.infection import find_infection
from epidsl.analysis.next_generation.matrices import NextGeneration, generation_rows
from epidsl.analysis.notation import checked
from epidsl.analysis.program import Floats, jacobian_of
from epidsl.analysis.r0.formulas import Linearisation, strain_formula
from epidsl.analysis.search.newton import same_state
from epidsl.analysis.spectrum.eigenvalues import blocks_of

_MOST_STRAINS, _MOST_WITH_FORMULA = 16, 12


def with_invasion(context: Context, r0: Reproduction | None, found: Equilibrium, candidate: Candidate) -> Equilibrium:
    model, free = context.model, context.snapshot.disease_free
    states = [candidate.x] if candidate.x is not None else candidate.branch and context.states_of(candidate.branch)
    if r0 is None or free is None or not states or found.feasible is False or model.infection.imports:
        return found
    x, numbers = states[0], {}
    for strain, rows in zip(r0.strains, model.strains, strict=True):
        own = [model.infected[row] for row in rows]
        if same_state(x, free):
            formula = strain.symbol if strain.symbol in context.shorthand.definitions else strain.number.formula
            numbers[strain.symbol.name] = replace(strain.number, formula=formula)
        elif not x[own].any():
            is_small = len(r0.strains) <= _MOST_STRAINS
            numbers[strain.symbol.name] = _number(context, found, x, own) if is_small else Quantity(None, None)
    return replace(found, invasion=numbers)


def _number(context: Context, found: Equilibrium, x: Floats, own: list[int]) -> Quantity:
    system, snapshot = context.system, context.snapshot
    absent = [row for row in context.model.infected if not x[row]]
    jacobian = jacobian_of(snapshot.drift, x)
    # Beside a resident strain, those who carry both strains belong to the invader too.
    blocks = ([absent[k] for k in block] for block in blocks_of(jacobian[np.ix_(absent, absent)] != 0))
    rows = sorted(row for block in blocks if not set(own).isdisjoint(block) for row in block)
    infection = find_infection(replace(system, declared=tuple(system.live[row] for row in rows)))
    generations, growth = (
        NextGeneration(system, infection).at(snapshot, context.values, x),
        jacobian[np.ix_(rows, rows)],
    )
    if generations.fault or snapshot.on_switch(x):
        return Quantity(None, None)
    if not np.allclose(generations.gains - generations.losses, growth, atol=1e-9 * np.abs(generations.losses).max()):
        return Quantity(None, None)
    formulas = {state: found.state[state.name].formula for state in system.live}
    counts = {state: sympy.Dummy() if count is None else count for state, count in formulas.items()}
    equations = tuple(generation_rows(system, infection, False))
    problem = Linearisation(system, infection.compartments, equations, counts, context.constant_rates)
    results = context.budget.run(None, 0.05, strain_formula, problem) if len(rows) <= _MOST_WITH_FORMULA else []
    return checked(context, results[0].number if results else None, generations.radius)
