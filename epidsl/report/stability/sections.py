"""The stability report as a document: what is said, and in which order."""

from collections.abc import Iterator, Mapping, Sequence

import sympy
from sympy import Basic, Symbol

from epidsl.analysis.findings import EIGENVALUE, Analysis, Equilibrium, Factor, Noise, Quantity, Reproduction, Strain
from epidsl.diagnostics.collector import listing
from epidsl.report.diagram.drawing import draw
from epidsl.report.equations.blocks import equation_blocks
from epidsl.report.equations.document import Block, Bullets, Diagram, Formula, Heading, Inline, Matrix, Paragraph, Table
from epidsl.report.latex import name_parts
from epidsl.report.stability import wording
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.scan_sections import region_blocks, scan_blocks, scan_verdict
from epidsl.report.stability.shorthand import coefficients, hurwitz_in, in_terms_of
from epidsl.report.stability.wording import number
from epidsl.symbolic.printing import as_epi

# Lengths are those of the formula as text.
_LONGEST_FORMULA, _LONGEST_TERM, _LONGEST_CELL, _WIDEST_MATRIX = 1500, 330, 110, 440
_MOST_EQUATIONS, _MOST_ROWS, _LARGEST_MATRIX, _MOST_ROOTS = 60, 60, 12, 12
_HIGHEST_NAMED_DEGREE = 5


def compose(findings: Findings, with_diagram: bool = True) -> list[Block]:
    analysis = findings.analysis
    blocks: list[Block] = [Heading(f"Stability: {findings.title}", 1)]
    verdict = [
        wording.verdict(analysis),
        *([wording.qualified(analysis, scan_verdict(findings.scan))] if findings.scan else []),
    ]
    blocks.append(Paragraph(" ".join(verdict), strong=True))
    blocks += [Bullets(analysis.notes)] if analysis.notes else []
    blocks += _model(findings, with_diagram)
    blocks += _reproduction_section(analysis)
    blocks += _equilibria(analysis)
    blocks += _noise(analysis.noise) if analysis.noise else []
    blocks += scan_blocks(findings.scan, analysis) if findings.scan else []
    blocks += region_blocks(findings.region, analysis) if findings.region else []
    blocks += [Heading("Left out"), Bullets(analysis.left_out)] if analysis.left_out else []
    return blocks


def _model(findings: Findings, with_diagram: bool) -> Iterator[Block]:
    analysis, network = findings.analysis, findings.network
    yield Heading("The model")
    equations = list(equation_blocks(analysis.equations))
    shown = equations[:_MOST_EQUATIONS]
    yield from (_readable(block) if isinstance(block, Formula) else block for block in shown)
    if len(shown) < len(equations):
        yield Paragraph("The other equations are left out here; 'epidsl show ode' prints them all.")
    if with_diagram:
        yield Diagram(draw(network.spec))
    values = [f"{name} = {number(value, 12)}" for name, value in analysis.params.items() if value is not None]
    unknown = [name for name, value in analysis.params.items() if value is None]
    scenario = f" of the scenario {network.scenario}" if network.scenario else ""
    sentences = [f"Params{scenario}: {listing(values, most=_MOST_ROWS)}."] if values else []
    sentences += [f"Without a value: {listing(unknown, most=_MOST_ROWS)}."] if unknown else []
    yield Paragraph(" ".join(sentences) or "The model has no params.")
    yield Paragraph("Conserved totals:" if analysis.totals else "No total is conserved.")
    yield from (_equality(total.expression, total.amount) for total in analysis.totals[:_MOST_ROWS])
    if analysis.sinks:
        yield Paragraph(f"Pure sinks, which act on nothing else: {listing(analysis.sinks, most=_MOST_ROWS)}.")
    names = listing(analysis.infected.names, most=_MOST_ROWS) if analysis.infected.names else "none"
    yield Paragraph(f"Infected compartments: {names}. {analysis.infected.how}")


def _reproduction_section(analysis: Analysis) -> Iterator[Block]:
    if not analysis.infected.names:
        return
    yield Heading("The reproduction number")
    initial = Symbol("R_initial")
    if analysis.changing and (analysis.r0 or analysis.r_initial):
        yield Paragraph(f"It is that of the equations frozen at t = {number(analysis.at)}, and is no threshold.")
    if analysis.r0:
        yield from _reproduction(analysis.r0, analysis.r0.symbol, analysis)
    else:
        yield Paragraph(analysis.why_no_r0 or "")
    if analysis.r0 and analysis.r_initial:
        yield Paragraph("The same number at the initial state:")
        yield _equality(initial, analysis.r_initial.number)
    elif analysis.r_initial:
        yield from _reproduction(analysis.r_initial, initial, analysis)


def _reproduction(found: Reproduction, name: Symbol, analysis: Analysis) -> Iterator[Block]:
    occupied = {state: count for state, count in found.state.items() if count.formula != 0 and count.value != 0}
    where = [f"{state} = {_in_words(count)}" for state, count in occupied.items()]
    yield Paragraph(f"It is taken at {listing(where, most=12)}." if where else "It is taken at the empty state.")
    if found.matrices:
        order = listing(analysis.infected.names, most=12)
        yield Paragraph(f"New infections F, transitions V, and the next-generation matrix K = F V^-1, over {order}:")
        matrices = (found.matrices.new_infections, found.matrices.transitions, found.matrices.next_generation)
        yield from (_matrix(letter, matrix) for letter, matrix in zip("FVK", matrices, strict=True))
    yield Paragraph("The spectral radius of the next-generation matrix:")
    yield _equality(name, found.number)
    for strain in found.strains[:_MOST_ROWS]:
        if len(found.strains) > 1:
            yield Paragraph(f"The strain in {listing(strain.compartments, most=12)}:")
            yield _equality(strain.symbol, strain.number)
        if (formula := strain.number.formula) is not None and not formula.is_number and not _fits(formula):
            yield from _long_number(strain, strain.symbol if len(found.strains) > 1 else name)
        if len(strain.routes) > 1:
            yield _table(
                ["Infections by", "Term", "Value"], [[route.through, *_cells(route.term)] for route in strain.routes]
            )
    yield from _sensitivities(found, name, bool(analysis.changing))


def _long_number(strain: Strain, name: Symbol) -> Iterator[Block]:
    if strain.quadratic is None or not all(map(_fits, strain.quadratic)):
        yield Paragraph("(Its formula is too long to print; a .json report has it.)")
        return
    trace, product = Symbol("trace"), Symbol("product")
    yield Paragraph("K has two eigenvalues other than 0, whose sum and product give it:")
    yield Formula(
        [name, sympy.Mul(sympy.Pow(2, -1, evaluate=False), trace + sympy.sqrt(trace**2 - 4 * product), evaluate=False)]
    )
    yield from map(Formula, zip((trace, product), strain.quadratic, strict=True))


def _sensitivities(found: Reproduction, name: Symbol, is_frozen: bool) -> Iterator[Block]:
    ranked = sorted(found.sensitivities, key=lambda row: -round(abs(row.elasticity.value or 0), 9))
    if not ranked:
        return
    yield Paragraph(f"An elasticity is the change in {name}, in per cent, for a rise of one per cent in the param.")
    yield _table(["Param", "Elasticity", "Value"], [[Symbol(row.param), *_cells(row.elasticity)] for row in ranked])
    reachable = [row for row in ranked if row.threshold != Quantity(None, None)]
    if reachable:
        yield Paragraph(f"The value of each param at which {name} = 1, with the others as they are:")
        yield _table(
            ["Param", "Threshold", "Value"], [[Symbol(row.param), *_cells(row.threshold)] for row in reachable]
        )
    if not is_frozen and (others := [row.param for row in ranked if row not in reachable]):
        yield Paragraph(f"No such value was found within the range of {listing(others, most=12)}.")


def _equilibria(analysis: Analysis) -> Iterator[Block]:
    yield Heading("Equilibria")
    yield Paragraph(analysis.completeness)
    # A param may well be called lambda.
    taken = {name.replace("λ", "lambda") for name in (*analysis.params, *map(str, analysis.equations.compartments))}
    names = ("z", "zeta") if analysis.equations.discrete else ("lambda", "z", "zeta")
    variable = Symbol(next((name for name in names if name not in taken), "root"))
    for transform in analysis.transforms[:_MOST_ROWS]:
        applied = transform.applied.xreplace({EIGENVALUE: variable})
        yield Paragraph(f"{as_epi(applied)} is the mean of exp(-{variable}*stay) for {transform.meaning}.")
        if transform.formula is not None:
            yield _readable(Formula([applied, transform.formula.xreplace({EIGENVALUE: variable})]))
    for index, found in enumerate(analysis.equilibria):
        equilibrium = in_terms_of(found, analysis.r0)
        yield Heading(wording.equilibrium_name(analysis, index), 3)
        yield Paragraph(wording.qualified(analysis, f"It {wording.standing(equilibrium)}."))
        yield from _state(equilibrium)
        yield from _linearisation(equilibrium, variable, analysis)


def _noise(noise: Noise) -> Iterator[Block]:
    yield Heading("Noise")
    if noise.generator is not None:
        yield Paragraph(
            "The generator of the Ito equations, applied to f, the sum of x - 1 - log(x) over the compartments:"
        )
        yield _readable(Formula([Symbol("Lf"), noise.generator]))
    if noise.bound:
        yield Paragraph(
            "At all times it is at most a constant, so solutions that start positive stay positive and finite:"
        )
        yield _equality(Symbol("bound"), noise.bound)
    if growth := noise.growth:
        lead = "The exponential rate at which a rare infection grows under the noise, almost surely"
        if growth.error is None:
            yield Paragraph(f"{lead}:")
            yield _equality(Symbol("growth"), growth.rate)
        else:
            yield Paragraph(f"{lead}, is {wording.growth_rate(growth)}.")
        yield Paragraph(growth.how)
    yield from map(Paragraph, noise.notes)


def _state(equilibrium: Equilibrium) -> Iterator[Block]:
    state: Mapping[str, Quantity] = equilibrium.state
    if all(count.formula is None or len(as_epi(count.formula)) <= _LONGEST_CELL for count in state.values()):
        yield _table(
            ["Compartment", "Formula", "Value"], [[Symbol(name), *_cells(count)] for name, count in state.items()]
        )
    else:
        yield from (_equality(Symbol(name), count) for name, count in state.items())
    if root := equilibrium.root_of:
        yield Paragraph(f"Here {root.unknown.name} is a root of")
        yield _readable(Formula([root.polynomial, sympy.S.Zero], root.unknown))
        others = {Symbol(name): formula for name, formula in root.state.items() if name != root.unknown.name}
        yield from (_readable(Formula(pair)) for pair in others.items())
    if equilibrium.notes:
        yield Bullets(equilibrium.notes)


def _linearisation(equilibrium: Equilibrium, variable: Symbol, analysis: Analysis) -> Iterator[Block]:
    equations, discrete = analysis.equations, analysis.equations.discrete
    conserving = len(equilibrium.coordinates) < len(equations.compartments) - len(analysis.sinks)
    timed = any(
        not factor.hurwitz and not factor.polynomial.is_polynomial(EIGENVALUE) for factor in equilibrium.factors
    )
    if equilibrium.jacobian is not None and equilibrium.coordinates:
        yield Paragraph(f"The Jacobian{' of a step' * discrete}, over {listing(equilibrium.coordinates, most=12)}:")
        yield _matrix("J", equilibrium.jacobian)
    if equilibrium.factors:
        yield Paragraph(f"The characteristic {'function' if timed else 'polynomial'} is the product of these factors:")
    factors = sorted(equilibrium.factors, key=lambda factor: len(factor.hurwitz))
    if len(factors) > _MOST_ROWS:
        yield Paragraph(f"(Only the last {_MOST_ROWS} of {len(factors)} are printed.)")
    for index, factor in enumerate(factors[-_MOST_ROWS:], 1):
        name = Symbol(f"P_{index}")
        if discrete:
            yield from _step_factor(factor, name, variable)
        else:
            yield from _factor(factor, name, variable, bool(equations.exits))
    criteria = equilibrium.conditions if equilibrium.criteria is None else equilibrium.criteria
    if criteria and sympy.false not in criteria:
        yield Paragraph(wording.qualified(analysis, "It is feasible and stable exactly when:"))
        yield from (_readable(Formula([test])) for test in criteria)
        if (root := equilibrium.root_of) and any(test.has(root.unknown) for test in criteria):
            yield Paragraph(f"Here {root.unknown.name} is its count at this equilibrium, as given above.")
        elif equilibrium.conditions and equilibrium.conditions != criteria:
            yield Paragraph("That is, in the params:")
            yield from (_readable(Formula([test])) for test in equilibrium.conditions)
    if roots := wording.roots(equilibrium.eigenvalues, 10 if discrete else 7):
        which = "Multipliers, largest first" if discrete else "Rightmost roots" if equations.exits else "Eigenvalues"
        others = "smaller ones" if discrete else "more to their left"
        more = f", and {len(roots) - _MOST_ROOTS} {others}" * (len(roots) > _MOST_ROOTS)
        yield Paragraph(f"{which}: {', '.join(roots[:_MOST_ROOTS])}{more}.")
    if equilibrium.factors and (equilibrium.continuum or (equilibrium.jacobian is None and conserving)):
        cause = "The continuum" if equilibrium.continuum else "A conserved total"
        yield Paragraph(f"{cause} puts a root at {int(discrete)} in these factors, which is not listed or judged.")


def _step_factor(factor: Factor, name: Symbol, variable: Symbol) -> Iterator[Block]:
    polynomial = factor.polynomial.xreplace({EIGENVALUE: variable})
    yield _readable(Formula([name, polynomial], variable if coefficients(polynomial, variable) else None))
    if len(factor.hurwitz) > 2:
        yield Paragraph(
            "The Schur-Cohn conditions: its roots are inside the unit circle exactly when all of these are positive. "
            "The first two are its values at 1 and, up to the sign, at -1; the others are Jury's inner determinants."
        )
        yield from (_readable(Formula([Symbol(f"C_{order}"), minor])) for order, minor in enumerate(factor.hurwitz, 1))


def _factor(factor: Factor, name: Symbol, variable: Symbol, timed: bool) -> Iterator[Block]:
    polynomial = factor.polynomial.xreplace({EIGENVALUE: variable})
    parts = None if timed else coefficients(polynomial, variable)
    forms = [[minor] for minor in factor.hurwitz]
    if parts and 2 < len(parts) <= _HIGHEST_NAMED_DEGREE:
        stems = {name_parts(symbol.name)[0] for symbol in polynomial.free_symbols}
        letter = next((stem for stem in "abcquw" if stem not in stems), "coefficient")
        names = [Symbol(f"{letter}_{order}") for order in range(1, len(parts) + 1)]
        yield Formula([name, sympy.Poly([1, *names], variable).as_expr()], variable)
        yield from (_readable(Formula(pair)) for pair in zip(names, parts, strict=True))
        forms = [[short, *filter(_fits, full)] for short, full in zip(hurwitz_in(names), forms, strict=False)]
        forms[-1:] = [form[:1] if polynomial.free_symbols - {variable} else form for form in forms[-1:]]
    else:
        yield _readable(Formula([name, polynomial], None if timed else variable))
    if len(forms) > 1:
        yield Paragraph(f"The Hurwitz determinants of this factor, from the block of {listing(factor.compartments)}:")
        yield from (_readable(Formula([Symbol(f"H_{order}"), *form])) for order, form in enumerate(forms, 1))


def _rounded(value: float) -> Basic:
    return sympy.Float(float(number(value)))


def _with_short_floats(expr: Basic) -> Basic:
    return expr.xreplace({x: _rounded(float(x)) for x in expr.atoms(sympy.Float)})


def _equality(name: Basic, quantity: Quantity) -> Block:
    formula, value = quantity.formula, quantity.value
    if formula is None and value is None:
        return Paragraph(f"No closed form was found for {as_epi(name)}.")
    numeric = [] if value is None else [_rounded(value)]
    if formula is None or (numeric and (formula.is_number or not _fits(formula))):
        return _readable(Formula([name, *numeric]))
    return _readable(Formula([name, formula, *numeric]))


def _fits(expr: Basic) -> bool:
    sides = expr.args if expr.is_Relational else [expr]
    lengths = [len(as_epi(term)) for side in sides for term in (side.args if side.is_Add else [side])]
    return sum(lengths) <= _LONGEST_FORMULA and max(lengths) <= _LONGEST_TERM


def _readable(formula: Formula) -> Block:
    if all(map(_fits, formula.sides)):
        return Formula([_with_short_floats(side) for side in formula.sides], formula.variable)
    name = as_epi(formula.sides[0])
    return Paragraph(f"({name if len(name) < 30 else 'This formula'} is too long to print.)")


def _in_words(quantity: Quantity) -> str:
    text = "" if quantity.formula is None else as_epi(quantity.formula)
    return text if text and (quantity.value is None or len(text) < 12) else number(quantity.value) or "?"


def _cells(quantity: Quantity) -> list[Inline]:
    formula = quantity.formula
    long = formula is not None and len(as_epi(formula)) > (
        _LONGEST_CELL if quantity.value is not None else _LONGEST_TERM
    )
    return ["" if formula is None else "(long)" if long else formula, number(quantity.value)]


def _table(head: Sequence[str], rows: Sequence[Sequence[Inline]]) -> Table:
    """Without its empty columns, and cut short if it is long."""
    kept = [column for column in range(len(head)) if any(row[column] not in ("", "(long)") for row in rows)]
    cut = [[f"and {len(rows) - _MOST_ROWS} more", *[""] * len(head)]] * (len(rows) > _MOST_ROWS)
    return Table(
        [head[column] for column in kept], [[row[column] for column in kept] for row in (*rows[:_MOST_ROWS], *cut)]
    )


def _matrix(name: str, matrix: sympy.MatrixBase) -> Block:
    if max(matrix.shape) > _LARGEST_MATRIX:
        return Paragraph(f"({name} is {matrix.rows} by {matrix.cols}, too large to print.)")
    matrix = _with_short_floats(matrix)
    widths = [max(len(as_epi(entry)) for entry in matrix.col(column)) for column in range(matrix.cols)]
    if sum(widths) > _WIDEST_MATRIX:
        return Paragraph(f"(The entries of {name} are too long to print.)")
    return Matrix(Symbol(name), matrix)
