"""Steps that several proofs share, about what solutions do in the long run.

A system whose coefficients converge has the same limit as the system with the final coefficients, if all solutions of
that one converge. More generally, the limit set of a bounded solution is chain transitive for the limit system
(Mischaikow, Smith and Thieme 1995, Trans Amer Math Soc 347:1669), so it lies in an attractor if it meets its basin.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import networkx as nx
import sympy
from flint import arb, arb_mat
from sympy import Symbol

from epidsl.analysis.theorem_findings import Proof, star
from epidsl.analysis.theorems.exact import ExactSystem, NotProved
from epidsl.analysis.theorems.inequalities import has_no_negative_term
from epidsl.analysis.theorems.linear import echelon, growth_sign, nearest_fraction, solve
from epidsl.analysis.theorems.region import Plane, Polyhedron
from epidsl.symbolic.field import Ratio, as_number, coefficients, indices_in

State = dict[Symbol, Ratio]
Groups = list[tuple[Symbol, ...]]

_MOST_CHOICES = 64


def solved_for(exact: ExactSystem, plane: Plane, member: Symbol) -> State:
    return {member: exact.of(member) + plane.form / plane.weights[member]}


def constant_divisors(exact: ExactSystem, planes: Sequence[Plane]) -> tuple[State, list[Plane]]:
    """The divisors that are constant on the planes, with their values, and the planes that make them so."""
    values, used = State(), list[Plane]()
    read = set().union(*map(exact.read_by, exact.rates.values()))
    for symbol in (symbol for symbol in exact.divisors if symbol in read):
        base = exact.replaced(exact.divisors[symbol], values)
        own = [plane for plane in planes if plane.weights.keys() <= exact.read_by(base)]
        for plane in own:
            base = exact.replaced(base, solved_for(exact, plane, list(plane.weights)[-1]))
        if not exact.read_by(base):
            values[symbol] = base
            used += own
    return values, used


def on_planes(exact: ExactSystem, rates: State, planes: Sequence[Plane]) -> tuple[State, dict[Symbol, list[Plane]]]:
    """Each rate in the shortest form that it has on the planes, and the planes that were used for it."""
    constants, dividing = constant_divisors(exact, planes)
    shortened, used = {}, {}
    for state, rate in rates.items():
        read = exact.read_by(rate)
        used[state] = [plane for plane in dividing if read & constants.keys() and read & plane.weights.keys()]
        rate = exact.replaced(rate, constants)
        for plane in (plane for plane in planes if len(plane.weights.keys() - exact.read_by(rate)) <= 1):
            forms = [exact.replaced(rate, solved_for(exact, plane, member)) for member in reversed(plane.weights)]
            if (shortest := min(rate, *forms, key=lambda form: len(exact.terms(form)))) is not rate:
                rate, used[state] = shortest, [*used[state], plane]
        shortened[state] = rate
    return shortened, used


def dependence(exact: ExactSystem, rates: State) -> nx.DiGraph:
    """An edge leads from each compartment to those whose rates read it."""
    graph = nx.DiGraph()
    graph.add_nodes_from(rates)
    graph.add_edges_from((read, state) for state in rates for read in exact.read_by(rates[state]) & rates.keys())
    return graph


@dataclass(frozen=True)
class Core:
    """The infected and whatever acts on them. Their `rates` hold on the `planes`; the `inner` ones lie among them."""

    rates: State
    planes: list[Plane]
    inner: list[Plane]


def core_of(region: Polyhedron, with_limits: bool) -> Core:
    """Conserved totals are always used, and totals that tend to a constant only `with_limits`."""
    exact = region.exact
    planes = [plane for plane in region.planes if plane.weights.keys() <= {*exact.live}]
    planes = [plane for plane in planes if with_limits or not plane.attracts]
    rates, used = on_planes(exact, {state: exact.rates[state] for state in exact.live}, planes)
    graph, seeds = dependence(exact, rates), exact.problem.infected or exact.live
    members = set(seeds).union(*(nx.ancestors(graph, state) for state in seeds))
    if any(exact.read_by(rates[state]) - {*exact.live, *exact.divisors} for state in members):
        raise NotProved("it needs rates that are rational functions, and no stays")
    inner = [plane for plane in planes if plane.weights.keys() <= members]
    needed = [plane for plane in planes if plane in inner or any(plane in used[state] for state in members)]
    return Core({state: rate for state, rate in rates.items() if state in members}, needed, inner)


def eliminated(exact: ExactSystem, planes: Sequence[Plane], avoid: Collection[Symbol]) -> State:
    """A compartment of each plane in terms of the others. It is one to `avoid` only if there is no other."""
    result: State = {}
    for plane in planes:
        form = exact.replaced(plane.form, result)
        members = [state for state in reversed(exact.live) if state in exact.read_by(form)]
        if members:
            member = min(members, key=lambda state: state in avoid)
            new = {member: exact.of(member) - form / exact.partial(form, member)}
            result = {state: exact.replaced(value, new) for state, value in result.items()} | new
    return result


def enclose(exact: ExactSystem, core: Core, guess: Mapping[Symbol, float]) -> State:
    """Proves by Krawczyk's test that there is an equilibrium near the guess, and makes it the system's `point`.

    Returns its counts: as fractions if they are such and the params are fixed, and otherwise as symbols.
    """
    absent = {state: exact.zero for state in core.rates if guess[state] == 0}
    present = [state for state in core.rates if state not in absent]
    if any(exact.replaced(core.rates[state], absent) for state in absent):
        raise NotProved("an empty compartment does not stay empty")
    dependent = eliminated(exact, core.inner, absent)
    forms = [exact.of(x) - dependent[x] if x in dependent else core.rates[x] for x in present]
    slopes = [[exact.partial(form, state) for state in present] for form in forms]

    def evaluated(rows: Sequence[Sequence[Ratio]], x: arb_mat) -> arb_mat:
        set_point(exact, dict.fromkeys(absent, 0) | dict(zip(present, x.entries(), strict=True)))
        return arb_mat([[exact.value(entry) if entry else 0 for entry in row] for row in rows])

    x, column = arb_mat([[guess[state]] for state in present]), [[form] for form in forms]
    try:
        for _ in range(5 if present else 0):
            inverse = evaluated(slopes, x).inv().mid()
            x = (x - inverse * evaluated(column, x)).mid()
    except ZeroDivisionError:
        raise NotProved("the equilibrium is not isolated") from None
    if present:
        box = arb_mat([[entry * arb(0, arb(2) ** -400)] for entry in x.entries()])
        image = (inverse * evaluated(slopes, x + box) * -1 + _identity(len(present))) * box - inverse * evaluated(
            column, x
        )
        pairs = zip(image.entries(), box.entries(), x.entries(), present, strict=True)
        if not all(b.contains_interior(k) and abs(float(middle) / guess[s] - 1) < 1e-4 for k, b, middle, s in pairs):
            raise NotProved("the equilibrium could not be enclosed")
        x += box
    fractions = dict(zip(present, map(nearest_fraction, x.entries()), strict=True))
    set_point(exact, dict.fromkeys(absent, 0) | fractions)
    if any(exact.value(form) != 0 for form in forms) or min(fractions.values(), default=1) <= 0:
        evaluated([], x)
    elif not exact.general:
        return absent | {state: exact.of(as_number(count)) for state, count in fractions.items()}
    state = absent | {state: exact.of(star(state)) for state in present}
    if exact.general:
        equations = [exact.at(form, state) for form in forms]
        exact.rewritings = [_solved_for_params(exact, equations, is_plain) for is_plain in (True, False)]
    return state


def _identity(size: int) -> arb_mat:
    return arb_mat([[int(i == j) for j in range(size)] for i in range(size)])


def set_point(exact: ExactSystem, counts: Mapping[Symbol, object]) -> None:
    """From now on the compartments, and their starred symbols, have these values."""
    index = exact.field.index
    exact.point = {index[name]: count for state, count in counts.items() for name in (state, star(state))}
    for symbol, base in exact.divisors.items():
        if exact.read_by(base) - exact.divisors.keys() <= counts.keys():
            exact.point[index[symbol]] = exact.value(base)


def _solved_for_params(exact: ExactSystem, equations: list[Ratio], is_plain: bool) -> list[tuple[int, Ratio]]:
    """Solves each equation of the equilibrium for one symbol, as papers do, so that the others become free.

    The symbol is if possible a rate of loss that few other equations have. If `is_plain`, those symbols come first
    whose solution is plainly positive.
    """
    steps: list[tuple[int, Ratio]] = []
    while equations := [equation for equation in equations if equation]:
        options = []
        for number, equation in enumerate(equations):
            for index in indices_in(equation.top):
                atom = exact.field.atoms[index]
                if equation.top.degrees()[index] == 1 and atom.is_Symbol:
                    rest, slope = map(exact.signs.of, coefficients(equation.top, index))
                    others = sum(index in indices_in(other.top) for other in equations)
                    is_loss = slope * exact.signs.of(equation.bottom) < 0
                    rank = (is_plain and not rest, atom not in exact.parameters and not is_plain, others, not is_loss)
                    options += [(rank, number, index)] if slope else []
        if not options:
            break
        *_, number, index = min(options)
        rest, slope = coefficients(equations.pop(number).top, index)
        steps.append((index, Ratio.of(-rest, slope)))
        equations = [equation.substituted(*steps[-1]) for equation in equations]
    return steps


def settle(region: Polyhedron, known: State) -> tuple[State, Groups]:
    """The limits of the other compartments, given that these converge, and the groups that must not start empty.

    One block at a time must then obey linear equations with a stable Metzler matrix, or a logistic equation. A timed
    arrow counts at its steady rate per head, since the linear renewal equation is stable exactly when that ODE is.
    """
    exact, state = region.exact, dict(known)
    if state.keys() >= {*exact.live}:
        return state, []
    region.require_bounded()
    starts = region.require_regular([name for name, count in known.items() if count])
    planes = [plane for plane in region.planes if plane.weights.keys() <= {*exact.live}]
    starts += [tuple(plane.weights) for plane in planes if plane.needs_start]
    fluxes = {flux: exact.per_head[flux] * exact.of(x) for flux, x in exact.fluxes.items() if flux in exact.per_head}
    idle = {flux: exact.zero for flux, x in exact.fluxes.items() if x in known and not known[x]}
    idle |= {window: exact.zero for window in exact.problem.windows if window in known}
    shortened, _ = on_planes(exact, {name: exact.rates[name] for name in exact.live if name not in state}, planes)
    while rest := [name for name in exact.live if name not in state]:
        if last := [(plane, *left) for plane in planes if len(left := plane.weights.keys() - state.keys()) == 1]:
            state[last[0][1]] = exact.at(solved_for(exact, *last[0])[last[0][1]], state)
            continue
        rates = {name: exact.at(exact.replaced(shortened[name], fluxes | idle), state) for name in rest}
        blocks = nx.condensation(dependence(exact, rates))
        sources = [blocks.nodes[k]["members"] for k in blocks if not blocks.in_degree(k)]
        for members in sorted(sources, key=lambda members: min(map(rest.index, members))):
            block = {name: rates[name] for name in rest if name in members}
            with exact.aside() as conditions:
                found = _linear_limit(exact, block, planes, state) or _logistic_limit(region, block, state, starts)
            if found:
                state |= found
                exact.conditions += conditions
                break
        else:
            raise NotProved(f"{', '.join(map(str, block))} could not be shown to converge")
    return state, starts


def _linear_limit(exact: ExactSystem, block: State, planes: Sequence[Plane], state: State) -> State | None:
    options = [block]
    for plane in planes:
        members = [name for name in plane.weights if name not in state]
        # A conserved total gives the block an eigenvalue of 0, which goes when one compartment is eliminated.
        for member in members if block.keys() >= {*members} and not exact.fluxes else ():
            count = {member: exact.at(solved_for(exact, plane, member)[member], state)}
            options.append({name: exact.at(rate, count) for name, rate in block.items() if name != member})
    for rates in options:
        matrix = [[exact.partial(rate, name) for name in rates] for rate in rates.values()]
        inflows = [exact.replaced(rate, dict.fromkeys(rates, exact.zero)) for rate in rates.values()]
        is_linear = not any(map(exact.read_by, (*inflows, *(entry for row in matrix for entry in row))))
        if is_linear and _suits_stays(exact, rates) and growth_sign(exact, with_margin(exact, matrix)) < 0:
            return dict(zip(rates, solve(exact, matrix, [-inflow for inflow in inflows]), strict=True))
        exact.conditions.clear()
    return None


def _suits_stays(exact: ExactSystem, block: Collection[Symbol]) -> bool:
    """Whether the stays in the block make a positive renewal equation: no inflow falls when a count or a flux rises."""
    stays = [stay for stay in exact.problem.system.equations.stays if stay.compartment in block]
    inflows = [exact.of(stay.entries) for stay in stays]
    for name in block if stays else ():
        foreign = [flux for flux, owner in exact.fluxes.items() if owner != name]
        inflows += [exact.partial(exact.rates[name], flux) for flux in foreign]
    return all(has_no_negative_term(exact, inflow) for inflow in inflows)


def with_margin(exact: ExactSystem, matrix: Sequence[Sequence[Ratio]]) -> list[list[Ratio]]:
    """With stays, each entry is raised by far more than the error of the quadrature that gave the exit rates."""
    if exact.general or not exact.per_head:
        return list(map(list, matrix))
    margin = exact.of(sympy.Rational(f"{exact.problem.error:.1e}"))
    fastest = max(exact.per_head.values(), key=exact.value)

    def raised(entry: Ratio, is_diagonal: bool) -> Ratio:
        return entry + margin * (
            (entry if exact.value(entry) > 0 else -entry) + (fastest if is_diagonal else exact.zero)
        )

    return [[raised(entry, i == j) for j, entry in enumerate(row)] for i, row in enumerate(matrix)]


def _logistic_limit(region: Polyhedron, block: State, state: State, starts: Groups) -> State | None:
    exact, ((name, rate), *others) = region.exact, block.items()
    curvature = exact.partial(exact.partial(rate, name), name) / exact.of(2)
    if (
        others
        or exact.discrete
        or name in exact.fluxes.values()
        or exact.read_by(curvature)
        or not exact.is_positive(-curvature)
    ):
        return None
    growth = rate / exact.of(name) - curvature * exact.of(name)
    if exact.read_by(growth) or not exact.is_positive(growth):
        return None
    # The other limit, 0, is ruled out by a total that stays positive, or by growth per head near 0.
    floors = [group for group in region.floors if all(x == name or not state.get(x, exact.one) for x in group)]
    if not floors and (exact.replaced(exact.rates[name], {name: exact.zero}) or exact.shares or exact.unknowns):
        return None
    starts += [group for group in floors[:1] if region.floors[group]] if floors else [(name,)]
    return {name: -growth / curvature}


def fills(region: Polyhedron, seeds: Collection[Symbol], wanted: Collection[Symbol]) -> bool:
    """Whether all the `wanted` compartments become positive when the `seeds` start so."""
    exact, feeders = region.exact, {}
    for state in exact.live:
        face = exact.replaced(exact.rates[state], {state: exact.zero})
        terms = exact.terms(face) if has_no_negative_term(exact, face) else {}
        feeders[state] = [
            exact.factors(key).keys() - exact.divisors.keys() for key, a in terms.items() if exact.is_positive(a)
        ]

    def closure(positive: set[Symbol]) -> set[Symbol]:
        while new := {x for x in feeders.keys() - positive if any(group <= positive for group in feeders[x])}:
            positive |= new
        return positive

    # A total that is conserved or tends to a constant has somebody in at least one of its compartments.
    positive = closure(set(seeds))
    totals = [plane.weights for plane in region.planes if positive.isdisjoint(plane.weights)]
    totals = [weights for weights in totals if region.floors.get(tuple(weights)) is not None]
    for number, choice in enumerate(product(*totals)):
        if number == _MOST_CHOICES or not closure(positive | {*choice}) >= {*wanted}:
            return False
    return True


def repels(exact: ExactSystem, rates: State, group: Sequence[Symbol], state: State) -> bool:
    """Whether the group, which is empty at this equilibrium, grows near it. No solution that has any of it tends there.

    That holds if its block of the Jacobian is irreducible and unstable: the left Perron vector gives a sum that grows.
    """
    empty = dict.fromkeys(group, exact.zero)
    if any(exact.replaced(part[name], empty) for part in (rates, exact.rates) for name in group):
        return False
    matrix = [[exact.at(exact.partial(rates[row], name), state) for name in group] for row in group]
    links = nx.DiGraph(
        [(i, j) for i, row in enumerate(matrix) for j, a in enumerate(row) if i == j or exact.is_clear(a)]
    )
    with exact.aside():
        return nx.is_strongly_connected(links) and growth_sign(exact, matrix) > 0


def concluded(region: Polyhedron, core: Core, state: State, proof: Proof, interior: Collection[Symbol] | None) -> Proof:
    """Extends a proof about the core to the whole model.

    It covers the states of the planes at which the `interior` compartments are positive. If that is None, the proof
    has itself dealt with the boundary, and has its `starts`.
    """
    exact, infected = region.exact, region.exact.problem.infected
    limits = [plane for plane in core.planes if plane.attracts]
    starts = [*proof.starts, *(tuple(plane.weights) for plane in limits if plane.needs_start)]
    if limits:
        region.require_bounded()
        starts += region.require_regular()
    if interior is not None and not fills(region, (), interior):
        is_single = bool(infected) and all(state[x] and fills(region, [x], interior) for x in infected)
        starts += [infected] if is_single else [(name,) for name in interior if not fills(region, (), [name])]
        if limits:
            # The limit set could otherwise lie on the boundary, of which the proof says nothing.
            free, more = settle(region, dict.fromkeys(infected, exact.zero)) if is_single else ({}, [])
            if not is_single or not repels(exact, exact.rates, infected, free):
                raise NotProved("solutions were not shown to stay away from the boundary")
            starts += more
            proof = replace(proof, threshold="above")
    whole, more = settle(region, state)
    return replace(
        proof,
        starts=tuple(dict.fromkeys(tuple(map(exact.restored, group)) for group in (*starts, *more))),
        state={name: exact.number(count) for name, count in whole.items()},
        scope=region.scope(),
        limits=region.relations([side for plane in limits for side in plane.sides])[: len(limits)],
        followers=tuple(name for name in exact.problem.system.live if name not in state),
    )


def rank_of(exact: ExactSystem, forms: Sequence[Ratio], among: Sequence[Symbol]) -> int:
    rows = [{k: slope for k, name in enumerate(among) if (slope := exact.partial(form, name))} for form in forms]
    return len(echelon(rows, exact.is_clear)[0])
