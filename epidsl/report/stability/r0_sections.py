"""The part of the report about the reproduction number."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy
from sympy import Symbol

from epidsl.analysis.findings import Analysis, Matrices, Quantity, Reproduction, Strain
from epidsl.diagnostics.collector import listing
from epidsl.report.equations.document import Block, Heading, Matrix, Notation, Paragraph
from epidsl.report.stability.displays import MOST_ROWS, cells, equality, is_short, quantity_table, table
from epidsl.report.stability.wording import number, roots

_INITIAL = Symbol("R_initial")


def reproduction_blocks(analysis: Analysis) -> Iterator[Block]:
    if not analysis.infected.names:
        return
    yield Heading("The frozen reproduction number" if analysis.periodic else "The reproduction number", label="r0")
    if analysis.changing and (analysis.r0 or analysis.r_initial):
        yield Paragraph(f"It is that of the equations frozen at t = {number(analysis.at)}, and is no threshold.")
    if analysis.r0:
        yield from _reproduction(analysis.r0, analysis.r0.symbol, analysis)
    else:
        yield Paragraph(analysis.why_no_r0 or "")
    if analysis.r0 and analysis.r_initial:
        yield Paragraph("The same number at the initial state, in place of the disease-free one:")
        yield equality(_INITIAL, _brief(analysis.r_initial.number, analysis))
    elif analysis.r_initial:
        yield from _reproduction(analysis.r_initial, _INITIAL, analysis)
    if (found := analysis.r0 or analysis.r_initial) and not analysis.periodic:
        yield from _sensitivities(found, found.symbol if analysis.r0 else _INITIAL, analysis)


def periodic_blocks(analysis: Analysis) -> Iterator[Block]:
    if (periodic := analysis.periodic) is None:
        return
    r0, equation = periodic.r0, Notation("w' = (F(t)/r - V(t)) w", r"w' = \left(F(t)/r - V(t)\right) w")
    yield Heading("The periodic reproduction number")
    lead = f"The rates repeat with period {number(periodic.period)}, as does the disease-free solution. Then "
    rest = " has spectral radius 1 over one period (Bacaer and Guernaoui 2006; Wang and Zhao 2008):"
    yield Paragraph(
        [lead, r0.symbol, " is the number ", Symbol("r"), " at which the monodromy matrix of ", equation, rest]
    )
    yield from (
        equality(strain.symbol, strain.number, verbatim=True) for strain in r0.strains[:MOST_ROWS] if r0.strains[1:]
    )
    yield equality(r0.symbol, r0.number, verbatim=True)
    if periodic.averaged is not None:
        yield Paragraph(f"The model with its rates averaged over a period would have {number(periodic.averaged)}.")
    multipliers = ", ".join(roots(periodic.multipliers)[:12])
    yield Paragraph(
        f"The Floquet multipliers of the disease-free solution, largest first and without those near 0: {multipliers}. "
        f"One is outside the unit circle exactly when {r0.symbol} > 1."
    )
    yield from _sensitivities(r0, r0.symbol, analysis)


def _brief(quantity: Quantity, analysis: Analysis) -> Quantity:
    """The quantity in shorthand, or its value alone if the formula is long even so."""
    formula = quantity.formula if quantity.formula is None else analysis.shorthand(quantity.formula)
    return replace(
        quantity, formula=formula if formula is None or quantity.value is None or is_short(formula) else None
    )


def _reproduction(found: Reproduction, name: Symbol, analysis: Analysis) -> Iterator[Block]:
    occupied = {state: count for state, count in found.state.items() if count.formula != 0 and count.value != 0}
    where = [state + f" = {number(count.value)}" * bool(count.value) for state, count in occupied.items()]
    place = "the initial state" if name == _INITIAL else "the disease-free equilibrium"
    yield Paragraph(f"It is taken at {place}, " + (f"with {listing(where, most=12)}." if where else "which is empty."))
    if found.matrices:
        yield from _matrices(found.matrices, analysis.infected.names)
    yield Paragraph("The reproduction number is the spectral radius of the next-generation matrix:")
    if len(found.strains) == 1:
        yield from _strain(found.strains[0], name, analysis)
        return
    largest = sympy.Max(*(strain.symbol for strain in found.strains)) if name != _INITIAL else None
    if name == _INITIAL or len(found.strains) > 4:
        yield equality(name, Quantity(None, found.number.value))
    else:
        yield Paragraph("It is the largest of the strains' numbers.")
    for strain in found.strains[:MOST_ROWS]:
        yield Paragraph(f"The strain in {listing(strain.compartments, most=12)}:")
        yield from _strain(strain, Symbol(strain.symbol.name.replace(found.symbol.name, name.name)), analysis)
    if largest is not None and len(found.strains) <= 4:
        yield equality(name, Quantity(largest, found.number.value))


def _matrices(matrices: Matrices, infected: Sequence[str]) -> Iterator[Block]:
    gains, losses, whole = map(Symbol, "FVK")
    product = Notation("F V^-1", r"F\,V^{-1}")
    order = listing(infected, most=20)
    lead = f"Following van den Driessche and Watmough (2002), over {order} the new infections "
    yield Paragraph([lead, gains, " and the transitions ", losses, " are"])
    yield from (Matrix(gains, matrices.new_infections), Matrix(losses, matrices.transitions))
    rows = [row for row in range(len(infected)) if any(matrices.new_infections.row(row))] or [0]
    names = listing((infected[row] for row in rows), most=20)
    within = f", over {names}, which new infections enter," * (len(rows) < len(infected))
    yield Paragraph(["The next-generation matrix ", product, f"{within} is"])
    yield Matrix(whole, matrices.next_generation.extract(rows, rows))


def _strain(strain: Strain, name: Symbol, analysis: Analysis) -> Iterator[Block]:
    definitions = analysis.shorthand.definitions
    yield equality(
        name,
        replace(
            strain.number,
            formula=definitions.get(name, strain.number.formula),
        ),
    )
    if len(strain.routes) < 2:
        return
    if all(route.symbol for route in strain.routes):
        through = listing((route.through for route in strain.routes), most=MOST_ROWS)
        # No paragraph comes between, as the terms would then be defined twice.
        yield from (equality(way.symbol, replace(way.term, formula=definitions[way.symbol])) for way in strain.routes)
        yield Paragraph(f"Each term counts the infections by one route: those caused by {through}.")
    else:
        rows = [(Symbol(route.through), _brief(route.term, analysis)) for route in strain.routes]
        yield table(["Infections by", "Term", "Value"], [[name, *cells(term)] for name, term in rows])


def _sensitivities(found: Reproduction, name: Symbol, analysis: Analysis) -> Iterator[Block]:
    ranked = sorted(found.sensitivities, key=lambda row: -round(abs(row.elasticity.value or 0), 9))
    if not ranked:
        return
    yield Heading("Elasticities", 3)
    yield Paragraph(
        f"An elasticity, or normalised sensitivity index, is the change in {name}, in per cent, for a rise of one per "
        "cent in the parameter."
    )
    elasticities = {row.param: _brief(row.elasticity, analysis) for row in ranked}
    yield from _by_parameter(["Parameter", "Formula", "Elasticity"], "Upsilon[{}]", elasticities)
    reachable = {row.param: _brief(row.threshold, analysis) for row in ranked if row.threshold != Quantity(None, None)}
    if reachable:
        yield Heading("Critical values", 3)
        yield Paragraph(f"The value of each parameter at which {name} = 1, with the others as they are:")
        yield from _by_parameter(["Parameter", "Formula", "Threshold"], "critical[{}]", reachable)
    if not analysis.changing and (others := [row.param for row in ranked if row.param not in reachable]):
        yield Paragraph(f"No value at which {name} = 1 was found within the range of {listing(others, most=12)}.")


def _by_parameter(head: list[str], pattern: str, rows: dict[str, Quantity]) -> Iterator[Block]:
    """If they are too long for a table, the formulas are displayed under names of this `pattern`."""
    are_short = all(row.formula is None or is_short(row.formula) for row in rows.values())
    yield from quantity_table(
        head, [(Symbol(name if are_short else pattern.format(name)), rows[name]) for name in rows]
    )
