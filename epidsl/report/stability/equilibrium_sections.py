"""The part of the report about each equilibrium and its local stability."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from epidsl.analysis.findings import EIGENVALUE, Analysis, Equilibrium, Factor
from epidsl.diagnostics.collector import listing
from epidsl.report.equations.document import Block, Bullets, Formula, Heading, Matrix, Paragraph
from epidsl.report.latex import name_parts
from epidsl.report.stability import wording
from epidsl.report.stability.displays import MOST_ROWS, equality, is_short, quantity_table
from epidsl.report.stability.rewriting import coefficients, hurwitz_in, in_terms_of, with_named_minors, within_length

_MOST_ROOTS, _HIGHEST_NAMED_DEGREE = 12, 5


def equilibrium_blocks(analysis: Analysis) -> Iterator[Block]:
    yield Heading("Equilibria", label="equilibria")
    yield Paragraph(analysis.completeness)
    # A param may well be called lambda.
    taken = {name.replace("λ", "lambda") for name in (*analysis.params, *map(str, analysis.equations.compartments))}
    taken |= {symbol.name for symbol in analysis.shorthand.definitions}
    names = ("z", "zeta") if analysis.equations.discrete else ("lambda", "z", "zeta")
    variable = Symbol(next((name for name in names if name not in taken), "root"))
    for transform in analysis.transforms[:MOST_ROWS]:
        applied = transform.applied.xreplace({EIGENVALUE: variable})
        yield Paragraph(
            [applied, " is the mean of ", sympy.exp(-variable * Symbol("stay")), f" for {transform.meaning}."]
        )
        if transform.formula is not None:
            yield Formula([applied, transform.formula.xreplace({EIGENVALUE: variable})])
    for index, found in enumerate(analysis.equilibria):
        found = found if analysis.equations.discrete else with_named_minors(found)
        equilibrium = in_terms_of(within_length(found, analysis), analysis.shorthand)
        yield Heading(wording.equilibrium_name(analysis, index), 3)
        yield Paragraph(wording.qualified(analysis, f"It {wording.standing(equilibrium, briefly=True)}."))
        yield from _state(equilibrium)
        yield from _invasion(equilibrium, analysis)
        yield from _linearisation(equilibrium, variable, analysis)


def _state(equilibrium: Equilibrium) -> Iterator[Block]:
    # A root of a quadratic is long in closed form, and the quadratic follows.
    state, root = equilibrium.state, equilibrium.root_of
    if root:
        state = {name: replace(count, formula=None) for name, count in state.items() if count.value is not None}
    yield from quantity_table(["Compartment", "Formula", "Value"], [(Symbol(name), state[name]) for name in state])
    if root:
        yield Paragraph(f"Here {root.unknown.name} is a root of")
        yield Formula([root.polynomial, sympy.S.Zero], root.unknown)
        others = {
            Symbol(name): formula for name, formula in root.state.items() if name != root.unknown.name and formula != 0
        }
        yield from (Formula(pair) for pair in others.items())
    if equilibrium.notes:
        yield Bullets(equilibrium.notes)


def _invasion(equilibrium: Equilibrium, analysis: Analysis) -> Iterator[Block]:
    rows = [(Symbol(name), found) for name, found in equilibrium.invasion.items() if found.formula != Symbol(name)]
    if rows and equilibrium.kind == "endemic":
        yield Paragraph("A strain that is absent here can invade if its invasion number is above 1:")
        for name, found in rows[:MOST_ROWS]:
            formula = found.formula if found.formula is None else analysis.shorthand.with_r0(found.formula)
            yield equality(Symbol(name.name.replace("[", "_inv[")), replace(found, formula=formula))


def _linearisation(equilibrium: Equilibrium, variable: Symbol, analysis: Analysis) -> Iterator[Block]:
    equations, discrete = analysis.equations, analysis.equations.discrete
    conserving = len(equilibrium.coordinates) < len(equations.compartments) - len(analysis.sinks)
    timed = any(
        not factor.hurwitz and not factor.polynomial.is_polynomial(EIGENVALUE) for factor in equilibrium.factors
    )
    if equilibrium.jacobian is not None and equilibrium.coordinates:
        counts = ", with each compartment standing for its count here" * equilibrium.jacobian.has(
            *equations.compartments
        )
        yield Paragraph(
            f"The Jacobian{' of a step' * discrete}, over {listing(equilibrium.coordinates, most=20)}{counts}:"
        )
        yield Matrix(Symbol("J"), equilibrium.jacobian)
    if equilibrium.factors:
        yield Paragraph(f"The characteristic {'function' if timed else 'polynomial'} is the product of these factors:")
    factors = sorted(equilibrium.factors, key=lambda factor: len(factor.hurwitz))
    if len(factors) > MOST_ROWS:
        yield Paragraph(f"(Only the last {MOST_ROWS} of {len(factors)} are printed.)")
    for index, factor in enumerate(factors[-MOST_ROWS:], 1):
        name = Symbol(f"P_{index}")
        if discrete:
            yield from _step_factor(factor, name, variable)
        else:
            yield from _factor(factor, name, variable, equations.has_delays)
    criteria = equilibrium.conditions if equilibrium.criteria is None else equilibrium.criteria
    if criteria and sympy.false not in criteria:
        yield Paragraph(wording.qualified(analysis, "It is feasible and stable exactly when:"))
        yield from (Formula([test]) for test in criteria)
        if (root := equilibrium.root_of) and any(test.has(root.unknown) for test in criteria):
            yield Paragraph(f"Here {root.unknown.name} is its count at this equilibrium, as given above.")
    if roots := wording.roots(equilibrium.eigenvalues, 10 if discrete else 7):
        which = "Rightmost roots" if equations.has_delays else "Eigenvalues"
        which = "Multipliers, largest first" if discrete else which
        others = "smaller ones" if discrete else "more to their left"
        more = f", and {len(roots) - _MOST_ROOTS} {others}" * (len(roots) > _MOST_ROOTS)
        yield Paragraph(f"{which}: {', '.join(roots[:_MOST_ROOTS])}{more}.")
    if equilibrium.factors and (equilibrium.continuum or (equilibrium.jacobian is None and conserving)):
        cause = "The continuum" if equilibrium.continuum else "A conserved total"
        yield Paragraph(f"{cause} puts a root at {int(discrete)} in these factors, which is not listed or judged.")


def _step_factor(factor: Factor, name: Symbol, variable: Symbol) -> Iterator[Block]:
    polynomial = factor.polynomial.xreplace({EIGENVALUE: variable})
    yield Formula([name, polynomial], variable if coefficients(polynomial, variable) else None)
    if len(factor.hurwitz) > 2:
        yield Paragraph(
            "The Schur-Cohn conditions: its roots are inside the unit circle exactly when all of these are positive. "
            "The first two are its values at 1 and, up to the sign, at -1; the others are Jury's inner determinants."
        )
        yield from _determinants("C", [[minor] for minor in factor.hurwitz], factor.values)


def _factor(factor: Factor, name: Symbol, variable: Symbol, timed: bool) -> Iterator[Block]:
    polynomial = factor.polynomial.xreplace({EIGENVALUE: variable})
    parts = None if timed else coefficients(polynomial, variable)
    forms = [[minor] for minor in factor.hurwitz]
    if parts and 2 < len(parts) <= _HIGHEST_NAMED_DEGREE:
        stems = {name_parts(symbol.name)[0] for symbol in polynomial.free_symbols}
        letter = next((stem for stem in "abcquw" if stem not in stems), "coefficient")
        names = [Symbol(f"{letter}_{order}") for order in range(1, len(parts) + 1)]
        yield Formula([name, sympy.Poly([1, *names], variable).as_expr()], variable)
        yield from (Formula(pair) for pair in zip(names, parts, strict=True))
        forms = [[short, *filter(is_short, full)] for short, full in zip(hurwitz_in(names), forms, strict=False)]
        forms[-1:] = [form[:1] if polynomial.free_symbols - {variable} else form for form in forms[-1:]]
    else:
        yield Formula([name, polynomial], None if timed else variable)
    if len(forms) > 1:
        yield Paragraph(
            "By the Routh-Hurwitz criterion, all roots of this factor, from the block of "
            f"{listing(factor.compartments)}, have negative real parts exactly when its Hurwitz determinants are "
            "positive:"
        )
        yield from _determinants("H", forms, factor.values)


def _determinants(letter: str, forms: Sequence[Sequence[Expr]], values: Sequence[float]) -> Iterator[Block]:
    """Each with its formulas, and then its value."""
    for order, form in enumerate(forms):
        value = [sympy.Float(wording.number(values[order]))] if values else []
        sides = [side for side in form if not (value and side.is_number)]
        yield Formula([Symbol(f"{letter}_{order + 1}"), *sides, *value])
