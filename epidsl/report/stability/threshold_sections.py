"""The parts of the report about an outbreak, the endemic polynomial and the bifurcation at R0 = 1."""

import math
from collections.abc import Iterator

import sympy
from sympy import Symbol

from epidsl.analysis.findings import Analysis, EndemicPolynomial, Quantity, Threshold
from epidsl.diagnostics.collector import listing
from epidsl.report.equations.document import Block, Bullets, Formula, Heading, Notation, Paragraph, Statement
from epidsl.report.stability.displays import MOST_ROWS, equality, quantity_table
from epidsl.report.stability.wording import number, why_not
from epidsl.symbolic.steady import polynomial_in

_NONE = Quantity(None, None)
_A = Notation(
    "a = sum v_k w_i w_j d2f_k/dx_i dx_j",
    r"a = \sum_{k,i,j} v_k\,w_i\,w_j\,\frac{\partial^2 f_k}{\partial x_i\,\partial x_j}",
)
_B = Notation(
    "b = sum v_k w_i d2f_k/dx_i dp", r"b = \sum_{k,i} v_k\,w_i\,\frac{\partial^2 f_k}{\partial x_i\,\partial p}"
)


def outbreak_sentences(analysis: Analysis) -> list[str]:
    """For the first screen."""
    if (found := analysis.outbreak) is None:
        return []
    doubling, herd, size = (part.value for part in (found.doubling_time, found.herd_immunity, found.final_size))
    sentences = [f"The doubling time of an outbreak is {number(doubling, 4)}."] if doubling else []
    sentences += [f"The herd-immunity threshold is {number(100 * herd, 4)}%."] if herd else []
    return sentences + ([f"The final size is {number(100 * size, 4)}%."] if size else [])


def outbreak_blocks(analysis: Analysis) -> Iterator[Block]:
    if (found := analysis.outbreak) is None or analysis.r0 is None:
        yield from [Paragraph(text) for name, text in why_not(analysis).items() if name == "outbreak"]
        return
    rate, doubling, herd, size = (analysis.shorthand.fresh(name) for name in ("r_0", "t_d", "p_c", "z"))
    yield Heading("An outbreak")
    if found.growth_rate != _NONE:
        source = (
            "the root of the Euler-Lotka equation"
            if analysis.equations.exits
            else "the rightmost eigenvalue of the infected compartments"
        )
        source = "the logarithm of their largest multiplier" if analysis.equations.discrete else source
        yield Paragraph(["A few cases grow at the exponential rate ", rate, f", {source}:"])
        yield equality(rate, found.growth_rate)
    if found.doubling_time != _NONE:
        yield Paragraph("Their doubling time is")
        yield equality(doubling, Quantity(sympy.log(2) / rate, found.doubling_time.value))
    hosts = f" (those in {listing(found.hosts, most=16)})" * (
        0 < len(found.hosts) < len(analysis.equations.compartments)
    )
    if found.herd_immunity != _NONE:
        yield Paragraph(
            f"The herd-immunity threshold is the share of the hosts{hosts} to make immune, at random, for the "
            "reproduction number to be 1:"
        )
        yield equality(herd, found.herd_immunity)
    if (share := found.final_size.value) is not None:
        yield Paragraph("The final size is the share of the hosts ever infected, after a vanishing seed:")
        is_classical = share and math.isclose(
            share, -math.expm1(-(analysis.r0.number.value or 0) * share), rel_tol=1e-7
        )
        yield equality(size, Quantity(1 - sympy.exp(-analysis.r0.symbol * size) if is_classical else None, share))
    if {chance.value for chance in found.dies_out.values()} == {1}:
        yield Paragraph("The line of any one case dies out with probability 1.")
    elif chances := [
        (Symbol(f"q[{name.replace('[', ',').rstrip(']')}]"), chance)
        for name, chance in found.dies_out.items()
        if chance != _NONE
    ]:
        yield Paragraph(
            "While cases are few they form a branching process. For one new entrant to each compartment, the "
            "probability that its line dies out is the least fixed point of the offspring's generating function:"
        )
        yield from quantity_table(["Entrant", "Formula", "Probability"], chances)
    if found.notes:
        yield Paragraph(" ".join(found.notes))


def endemic_blocks(analysis: Analysis) -> Iterator[Block]:
    if (found := analysis.endemic_polynomial) is None:
        yield from [Paragraph(text) for name, text in why_not(analysis).items() if name == "endemic_polynomial"]
        return
    force, degree = next(iter(found.forces)), len(found.names) - 1
    claim: list[Block] = [
        Paragraph("At an endemic equilibrium the force of infection"),
        Formula([force, found.forces[force]]),
        Paragraph("is a positive root of"),
        Formula([polynomial_in(force, found.names), sympy.S.Zero], force),
        Paragraph("with the coefficients"),
        *map(equality, found.names, found.coefficients),
        Bullets(found.cases),
    ]
    kind = {1: "a linear equation", 2: "a quadratic", 3: "a cubic"}.get(degree, f"a polynomial of degree {degree}")
    yield Heading("The endemic polynomial")
    summary = f"The endemic force of infection solves {kind}."
    yield Statement("Proposition", "endemic equilibria", claim, list(_elimination(found, analysis)), summary)


def _elimination(found: EndemicPolynomial, analysis: Analysis) -> Iterator[Block]:
    force, *others = found.forces
    if not found.state:
        yield Paragraph(
            "With the nonlinear rates per head held fixed, the equations of an equilibrium are linear in the counts. "
            "Solving them, and eliminating the other rates in exact arithmetic at these values of the parameters, "
            "gives the polynomial. Descartes' rule of signs bounds the number of its positive roots."
        )
        return
    if others:
        yield Paragraph("Name the other nonlinear rates per head too:")
        yield from (Formula([symbol, found.forces[symbol]]) for symbol in others)
    yield Paragraph(
        "The equations of an equilibrium are then linear in the counts, and give"
        if others
        else ["For a given ", force, " the equations of an equilibrium are linear in the counts, and give"]
    )
    yield from (Formula(pair) for pair in list(found.state.items())[:MOST_ROWS])
    yield Paragraph(
        [
            "Putting these into the force of infection, and dividing by ",
            force,
            ", leaves the polynomial. The cases follow from Descartes' rule of signs.",
        ]
    )
    lead, *_, last = (term.formula for term in found.coefficients)
    if len(found.names) == 2 and lead is not None and last is not None:
        yield Paragraph("The root is")
        yield Formula([force, _with_positive_factors(-last / lead)])


def _with_positive_factors(root: sympy.Expr) -> sympy.Expr:
    """`R0 - 1` in place of `-(1 - R0)`."""
    turned = [
        part
        for part in sympy.Mul.make_args(root)
        if part.is_Add and part.as_coeff_Add()[0] == 1 and (part - 1).could_extract_minus_sign()
    ]
    named = [part for part in turned if any(symbol.name.startswith("R") for symbol in part.free_symbols)]
    return sympy.Mul(-root / named[0], -named[0]) if named and root.could_extract_minus_sign() else root


def bifurcation_blocks(analysis: Analysis) -> Iterator[Block]:
    if (found := analysis.threshold) is None or analysis.r0 is None:
        yield from [Paragraph(text) for name, text in why_not(analysis).items() if name == "threshold"]
        return
    name, fold = analysis.r0.symbol, found.fold_r0.value
    outcomes = {
        "forward": f"The bifurcation at {name} = 1 is forward.",
        "backward": f"There is a backward bifurcation at {name} = 1.",
    }
    summary = outcomes.get(
        found.direction or "", f"The sign of a decides whether the bifurcation at {name} = 1 is backward."
    )
    always = found.backward_when in ((), (sympy.false,))
    where = "For all values of the parameters: " if always else "At these values: " if found.direction else ""
    claim: list[Block] = [
        Paragraph(f"Let {found.param} vary. {where}{summary[0].lower() + summary[1:] if where else summary}")
    ]
    if found.direction == "backward":
        turn = "" if fold is None else f" The branch turns at a fold, where {name} = {number(fold)}."
        claim.append(
            Paragraph(
                f"Unstable endemic equilibria branch off into {name} < 1, so {name} < 1 is not enough to end an "
                f"established infection.{turn}"
            )
        )
    if found.backward_when and not always and not any(test.has(*found.vectors) for test in found.backward_when):
        claim += [Paragraph("It is backward exactly when"), *(Formula([test]) for test in found.backward_when)]
    yield Heading(f"The bifurcation at {name} = 1")
    yield Statement("Theorem", "direction of the bifurcation", claim, list(_centre_manifold(found, analysis)), summary)


def _centre_manifold(found: Threshold, analysis: Analysis) -> Iterator[Block]:
    a, b = (analysis.shorthand.fresh(name) for name in "ab")
    critical = (
        found.critical.formula if found.critical.formula is not None else Symbol(f"{found.param.partition('[')[0]}_c")
    )
    definitions = analysis.shorthand.definitions
    yield Paragraph(f"At the threshold {found.param} has the value")
    yield equality(critical, Quantity(definitions.get(critical), found.critical.value), verbatim=True)
    if found.a != _NONE:
        w, v, p = map(Symbol, "wvp")
        simple = "a simple multiplier 1" if analysis.equations.discrete else "a simple eigenvalue 0"
        lead = f"There the Jacobian at the disease-free equilibrium has {simple}, and the rest are stable. Let "
        scaled = " be its right and left eigenvectors, the first being 1 in the first infected compartment, and their "
        cited = f" for {found.param}, the coefficients of Castillo-Chavez and Song (2004) are"
        yield Paragraph([lead, w, " and ", v, scaled, "product being 1. With ", p, cited])
        yield from (Formula([_A]), Formula([_B]))
        if found.vectors:
            yield Paragraph(
                ["Writing ", Symbol("u"), " for the multiple of ", v, " that is 1 where ", w, " is, the entries are"]
            )
            yield from (Formula([symbol, definitions[symbol]], verbatim=True) for symbol in found.vectors)
        yield Paragraph("This gives")
        yield from (
            equality(_coefficient(a, "a"), found.a, verbatim=True),
            equality(_coefficient(b, "b"), found.b, verbatim=True),
        )
        signs = [_coefficient(a, "a") > 0, ", and forward if ", _coefficient(a, "a") < 0]
        yield Paragraph(["By their Theorem 4.1 the bifurcation is backward if ", *signs, "."])
    yield from map(Paragraph, found.notes)


def _coefficient(fresh: Symbol, letter: str) -> Symbol:
    """The letter, or a capital in script if the model has a parameter of that name."""
    return fresh if fresh.name == letter else Notation(f"{letter}_CCS", rf"\hat{{{letter}}}")
