"""The start and the end of an outbreak: its growth rate, the herd-immunity threshold and the final size.

The growth rate is the rightmost root of the infected compartments' characteristic equation, which with stays is the
Euler–Lotka equation. The threshold is 1 - 1/T, where T is the type-reproduction number of the hosts (Roberts and
Heesterbeek 2003, Proc R Soc B 270:1359).
"""

import math
import warnings

import networkx as nx
import numpy as np
import sympy
from scipy.optimize import brentq
from sympy import Expr

from epidsl.analysis.context import Context
from epidsl.analysis.findings import Outbreak, Quantity, Reproduction
from epidsl.analysis.next_generation.matrices import Generations
from epidsl.analysis.notation import checked, formula_of
from epidsl.analysis.numeric import Snapshot
from epidsl.analysis.program import Evaluator, Floats, jacobian_of
from epidsl.analysis.r0.formulas import Linearisation, strain_formula
from epidsl.analysis.r0.transmission import leading_vector
from epidsl.analysis.spectrum.characteristic import Characteristic
from epidsl.analysis.thresholds.extinction import extinction
from epidsl.analysis.thresholds.hosts import Hosts, hosts_of, moves_of
from epidsl.symbolic.shorthand import size_of

_NONE = Quantity(None, None)
_SEED, _MOST_STEPS, _LARGEST_FOLLOWED = 1e-13, 20_000, 300


class _NoAnswer(Exception):
    """The message completes "… since"."""


def outbreak_of(context: Context, r0: Reproduction, has_equations: bool) -> Outbreak:
    """`has_equations` says that something other than arrows changes the infected."""
    x = context.snapshot.disease_free
    assert x is not None
    notes, hosts, found = [], hosts_of(context.snapshot, x), {}
    parts = {"growth rate": _growth_rate, "herd-immunity threshold": _herd_immunity, "final size": _final_size}
    for name, work in parts.items():
        try:
            found[name] = work(context, r0, x, hosts)
        except _NoAnswer as error:
            found[name] = _NONE
            notes.append(f"There is no {name}, since {error}.")
    growth, herd, size = found.values()
    doubling = _NONE
    if (growth.value or 0) > 0 or (not context.has_values and growth.formula is not None):
        formula = None if growth.formula is None else sympy.log(2) / growth.formula
        doubling = Quantity(formula, growth.value and math.log(2) / growth.value)
    chances, cause = extinction(context, x, has_equations)
    notes += [f"There is no probability of dying out, since {cause}."] if cause else []
    names = tuple(state.name for state in hosts.compartments) if hosts else ()
    return Outbreak(growth, doubling, herd, size, chances, names, tuple(notes))


def _growth_rate(context: Context, r0: Reproduction, x: Floats, _: Hosts | None) -> Quantity:
    model, snapshot, generations = context.model, context.snapshot, context.snapshot.generations(x)
    rate = float(np.linalg.eigvals(generations.gains - generations.losses).real.max())
    timed = [stay for stay in model.dynamics.stays if stay.compartment in model.infection.compartments]
    if context.system.equations.discrete:
        if model.lookback and generations.radius <= 1:
            raise _NoAnswer("with stays or windows in discrete time it is found only where R0 > 1")
        if model.lookback:
            return checked(context, None, max(root.real for root in snapshot.spectrum(x).roots))
        if rate <= -1:
            raise _NoAnswer("every infection ends within a few steps")
        return checked(context, None, math.log1p(rate))
    if timed:
        return checked(context, None, _euler_lotka(snapshot, x, generations))
    formula = None
    if r0.matrices and len(model.infected) <= 2 and not r0.matrices.transitions.has(sympy.Float):
        matrix = r0.matrices.new_infections - r0.matrices.transitions
        formula = matrix[0, 0]
        if matrix.rows == 2:
            spread = sympy.sqrt((matrix[0, 0] - matrix[1, 1]) ** 2 + 4 * matrix[0, 1] * matrix[1, 0])
            formula = (
                sympy.Mul(sympy.S.Half, matrix.trace() + spread, evaluate=False)
                if matrix[0, 1] * matrix[1, 0]
                else sympy.Max(*matrix.diagonal())
            )
    return checked(context, formula, rate, 1e-12 * np.abs(generations.losses).max())


def _euler_lotka(snapshot: Snapshot, x: Floats, generations: Generations) -> float:
    """The characteristic matrix has no positive entry off its diagonal, and its least eigenvalue rises through 0."""
    whole, infected = Characteristic.at(snapshot, x), set(snapshot.model.infected)
    stays = [stay for stay in whole.stays if not infected.isdisjoint(stay.rows)]
    part = whole.part(sorted(infected.union(*(stay.rows for stay in stays))))

    def least(rate: float) -> float:
        matrix = part.matrices(np.array([complex(rate)]))[0].real
        return float(np.linalg.eigvals(matrix).real.min()) if np.isfinite(matrix).all() else math.nan

    if abs(generations.radius - 1) < 1e-12:
        return 0.0
    # A transform exists only to the right of its abscissa.
    edge = -min(stay.law.reach + stay.hazard for stay in stays) if generations.radius < 1 else math.inf
    step = float(np.diag(generations.losses).min()) * (1 if generations.radius > 1 else -1)
    for power in range(-10, 50):
        end = step * 2.0**power if step > 0 else max(step * 2.0**power, edge)
        if least(end) * step > 0:
            return float(brentq(least, 0.0, end, xtol=1e-300, rtol=1e-13))
        if end == edge:
            break
    raise _NoAnswer("the cases decline as slowly as the longest stays end, and not at a rate of their own")


def _by_hosts(snapshot: Snapshot, x: Floats, hosts: Hosts | None) -> Generations:
    """F and V where only the infection of a susceptible host is a new infection."""
    model, whole = snapshot.model, snapshot.generations(x)
    infected = model.infection.compartments
    if hosts is None:
        return whole
    if model.system.equations.discrete:
        gains = whole.gains * np.array([state in hosts.compartments for state in infected])[:, None]
    else:
        rows = Evaluator(map(hosts.gains, infected), model.dynamics.variables).bind(snapshot.values)
        gains = jacobian_of(lambda state: rows(snapshot.extended(state)), x)[:, model.infected]
    rest = whole.gains - gains
    return Generations(gains, whole.losses - np.where(np.abs(rest) <= 1e-12 * gains, 0, rest))


def _herd_immunity(context: Context, r0: Reproduction, x: Floats, hosts: Hosts | None) -> Quantity:
    model, generations = context.model, _by_hosts(context.snapshot, x, hosts)
    if generations.fault:
        raise _NoAnswer("infection would last even if every host were immune")
    number, formula = generations.radius, None
    generic = Snapshot(model, context.system.typical_values())
    if (whole := formula_of(context, r0)) is not None and not generic.generations(x).fault:
        # The powers are compared at values where no parameter is 0, so that the formula holds in general.
        there = _by_hosts(generic, x, hosts)
        powers = (
            n for n in (1, 2, 3) if not there.fault and math.isclose(there.radius, generic.generations(x).radius ** n)
        )
        formula = next((whole**n for n in powers), None)
    if formula is None and hosts and whole is not None and len(r0.strains) == 1 and len(model.infected) <= 14:
        formula = _type_number(context, hosts)
    share = 1 - 1 / number if number else -math.inf
    formula = None if formula is None or not number else 1 - 1 / formula
    if context.has_values and share < 0:
        formula, share = None if formula is None else sympy.Max(0, formula), 0.0
    return checked(context, formula, share, 1e-9)


def _type_number(context: Context, hosts: Hosts) -> Expr | None:
    infection = context.model.infection
    gains = list(map(hosts.gains, infection.compartments))
    rest = (infection.losses[state] - infection.gains[state] for state in infection.compartments)
    rows = (*gains, *(gain + loss for gain, loss in zip(gains, rest, strict=True)))
    counts = {state: context.free_state.get(state, sympy.Dummy()) for state in context.system.live}
    problem = Linearisation(
        context.system, infection.compartments, rows, counts, context.constant_rates, context.shorthand
    )
    for formula in context.budget.run(None, 0.05, strain_formula, problem):
        if size_of(formula.number) < 400:
            return context.shorthand.define("R_T", formula.number, positive=True)
    return None


def _final_size(context: Context, r0: Reproduction, x: Floats, hosts: Hosts | None) -> Quantity:
    model, snapshot = context.model, context.snapshot
    if hosts is None or not _is_closed(context, x, hosts):
        raise _NoAnswer("the susceptible are replaced, by births or by the loss of immunity")
    if not context.has_values:
        raise _NoAnswer("it has no closed form")
    if snapshot.generations(x).radius <= 1:
        return Quantity(None, 0.0)
    if len(r0.strains) > 1:
        raise _NoAnswer("with several strains it depends on how each is seeded")
    if model.lookback or len(x) > _LARGEST_FOLLOWED:
        raise _NoAnswer("it is not worked out for a model this large, or for stays and windows in discrete time")
    end, exposure, infections = _epidemic(snapshot, x, hosts)
    pools = [model.dynamics.index[state] for way in hosts.contacts for state in way.sources]
    if snapshot.laws:
        # Where each susceptible escapes with probability exp(-force), only the mean of each stay matters.
        forces = -jacobian_of(snapshot.drift, x)[np.ix_(pools, model.infected)] @ exposure
        is_steady = np.allclose(snapshot.hazards(x), snapshot.hazards((x + end) / 2 + exposure.sum() / len(x)))
        if not (
            pools
            and is_steady
            and np.allclose(end[pools], x[pools] * np.exp(-forces / np.maximum(x[pools], 1e-300)), 1e-6, 1e-9 * x.sum())
        ):
            raise _NoAnswer("here it depends on the distributions of the stays; run the model with method ode")
    if pools:
        sinks = Evaluator(
            [context.system.initial[state] for state in context.system.sinks if state in hosts.compartments]
        )
        members = [row for state, row in model.dynamics.index.items() if state in hosts.compartments]
        return Quantity(None, infections / float(x[members].sum() + sinks.numbers(context.values).sum()))
    remainders = {way.remainder for way in hosts.contacts}
    if len(remainders) > 1:
        raise _NoAnswer("the susceptible have no compartments, and the sizes of their groups are not known")
    left = Evaluator(remainders, context.system.live).bind(context.values)
    return Quantity(None, float((left(x) - left(end))[0] / left(0 * x)[0]))


def _is_closed(context: Context, x: Floats, hosts: Hosts) -> bool:
    """Whether no host is born, and none returns to being susceptible."""
    model, members = context.model, set(hosts.compartments)
    ill, moves = members.intersection(model.infection.compartments), moves_of(model)
    later = ill.union(*(nx.descendants(moves, state) for state in ill))
    ways = [way for way in model.infection.passages if way not in hosts.contacts]
    is_born = any(not way.sources and way.remainder == 1 and members & {*way.flow.gives} - ill for way in ways)
    is_reinfected = any(not later.isdisjoint(way.sources) for way in hosts.contacts)
    is_depleted = context.snapshot.continuum(x) > 0
    return is_depleted and not (is_born or is_reinfected or model.infection.imports)


def _epidemic(snapshot: Snapshot, x: Floats, hosts: Hosts) -> tuple[Floats, Floats, float]:
    """Follows a tiny seed until it has died out: the last state, the time spent infected, and the hosts infected."""
    from scipy.integrate import LSODA

    model, size = snapshot.model, len(x)
    rows, scale = model.infected, float(x.sum()) or snapshot.scale
    ill = set(model.infection.compartments)
    taken = sympy.Add(*(way.flow.rate * way.remainder for way in hosts.contacts if ill.isdisjoint(way.sources)))
    is_discrete, pools = (
        model.system.equations.discrete,
        [model.dynamics.index[state] for way in hosts.contacts for state in way.sources],
    )
    incidence = Evaluator([0 if is_discrete else taken], model.dynamics.variables).bind(snapshot.values)

    def drift(_: float, y: Floats) -> Floats:
        state = np.maximum(y[:size], 0)
        return np.concatenate([snapshot.drift(state), state[rows], incidence(snapshot.extended(state))])

    y = np.concatenate([x, np.zeros(len(rows) + 1)])
    y[rows] = _SEED * scale * leading_vector(jacobian_of(snapshot.drift, x)[np.ix_(rows, rows)])
    seed, peak = y[rows].sum(), 0.0
    with warnings.catch_warnings(action="ignore"):
        solver = LSODA(drift, 0.0, y, np.inf, rtol=1e-10, atol=1e-6 * _SEED * scale, first_step=1e-6)
        for _ in range(_MOST_STEPS):
            if is_discrete:
                y = y + drift(0.0, y)
            elif solver.step() is None:
                y = solver.y
            peak = max(peak, y[rows].sum())
            if not np.isfinite(y).all() or solver.status != "running":
                break
            if peak > 100 * seed and y[rows].sum() < 10 * seed:
                infections = (x - y[:size])[sorted(set(pools))].sum() if is_discrete else y[-1]
                return y[:size], y[size:-1], float(infections)
    raise _NoAnswer("the outbreak was not seen to end")
