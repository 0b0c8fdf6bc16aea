"""The report's theorems about all solutions, as numbered statements with proofs that a reader can check."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import sympy
from sympy import Basic, Symbol

from epidsl.analysis.findings import Analysis, Quantity
from epidsl.analysis.program import value_of
from epidsl.analysis.theorem_findings import Bound, Global, Proof, Region, Renewal, Term, star
from epidsl.diagnostics.collector import listing
from epidsl.report.equations.document import (
    Block,
    Bullets,
    Cite,
    Formula,
    Heading,
    Inline,
    Notation,
    Paragraph,
    Statement,
    Table,
)
from epidsl.report.latex import latex_name
from epidsl.report.stability.displays import equality, is_short, table
from epidsl.report.stability.wording import equilibrium_name, number
from epidsl.symbolic.algebra import TIME

_MOST_SHOWN, _MOST_TERMS_IN_A_SUM = 24, 4
_REGION = Cite("region")
_CHECKED = "The inequalities were verified in exact arithmetic, and again at random points."


def positivity_blocks(analysis: Analysis) -> Iterator[Block]:
    region = analysis.theorems.region
    if not region.faces and region.positive is None:
        return
    yield Heading("Positivity and an invariant region", label="positivity")
    if region.leaving is not None:
        where = listing((f"{name} = {number(count, 3)}" for name, count in region.witness.items()), most=12)
        yield Paragraph(f"Not every solution that starts non-negative stays so: at {where}, {region.leaving} falls.")
    if region.faces:
        yield _region(analysis, region)


def _region(analysis: Analysis, region: Region) -> Statement:
    bounds = region.bounds[:_MOST_SHOWN]
    when = dict.fromkeys((*region.when, *(test for bound in bounds for test in bound.when)))
    start = ["Every solution that starts non-negative", *_joined(region.scope, ", with ", ","), " stays so."]
    claim: list[Block] = [Paragraph([*_joined(when, "Let ", ". "), *start, *_noiseless(analysis)])]
    if bounds:
        which = "Each of these inequalities" if len(bounds) > 1 else "This inequality"
        claim.append(Paragraph(f"{which}, once it holds, holds for all time:"))
        claim += [Formula([sympy.Le(bound.total, bound.level, evaluate=False)]) for bound in bounds]
        claim.append(Paragraph([run for bound in bounds for run in _trend(analysis, bound)]))
    summary: list[Inline] = ["Solutions stay non-negative", *[" within a region"] * bool(region.scope)]
    lead = next((bound for bound in bounds if bound.trend == "limit"), bounds[0] if bounds else None)
    if lead:
        total = lead.total if is_short(lead.total) else "the total"
        level = lead.level if is_short(lead.level) else number(_value(analysis, lead.level), 4) or "a constant"
        verb = {"limit": " tends to ", "conserved": " stays at "}.get(lead.trend, " stays at most ")
        summary += [", and ", total, verb, level, " once it is" * (lead.trend == "attracting")]
    proof = list(_region_proof(analysis, region, bounds))
    return Statement("Proposition", "Positivity and boundedness", claim, proof, [*summary, "."], "region")


def _value(analysis: Analysis, expr: Basic) -> float | None:
    return value_of(expr, {Symbol(name): value for name, value in analysis.params.items() if value is not None})


def _trend(analysis: Analysis, bound: Bound) -> list[Inline]:
    total = bound.total if is_short(bound.total) else f"The sum with {list(bound.weights)[-1]}"
    value = _value(analysis, bound.level)
    level = bound.level if value is None else number(value)
    if bound.trend == "limit":
        return [total, " tends to the constant ", level, " from any positive start. "]
    if bound.trend == "attracting":
        return [total, " is in the long run at most ", level, ", whatever its start. "]
    words = {"conserved": " is conserved, at ", "decreasing": " never rises from its start, "}
    return [total, words.get(bound.trend, " is at most "), level, ". "]


def _region_proof(analysis: Analysis, region: Region, bounds: Sequence[Bound]) -> Iterator[Block]:
    equations = analysis.equations
    faces = {name: face for name, face in region.faces.items() if face != 0}
    if equations.discrete:
        yield Paragraph("No step takes more from a compartment than it holds.")
    elif analysis.changing or len(faces) > _MOST_SHOWN or any(face.has(sympy.Dummy) for face in faces.values()):
        stays = " One with a stay holds those who entered and have not left." * bool(equations.exits)
        yield Paragraph(f"At all times, every outflow vanishes with its compartment, and no inflow is negative.{stays}")
    else:
        stays = " One with a stay holds those who entered and have not left, and its inflow is not negative."
        rest = " It is 0 for those not listed." * (0 < len(faces) < len(region.faces))
        yield Paragraph(f"No empty compartment has a negative derivative.{rest}{stays * bool(equations.exits)}")
        yield from (Formula([_rate(x, empty=True), face]) for x, face in faces.items() if x not in equations.exits)
    for bound in bounds:
        if bound.trend == "remainder":
            yield Paragraph(["Where ", _equal(bound.total, bound.level), ", no term adds to that sum."])
        elif bound.trend == "conserved":
            yield Paragraph(["In ", *_named(bound.total), " all flows cancel."])
        elif not bound.change.has(sympy.Dummy) and not equations.discrete:
            yield Paragraph(["Adding the equations, the derivative of ", *_named(bound.total), " is"])
            is_equal = bound.trend == "limit" or bound.change == bound.ceiling
            yield Formula([bound.ceiling if is_equal else sympy.Le(bound.change, bound.ceiling, evaluate=False)])
        else:
            change = "change in a step" if equations.discrete else "derivative"
            yield Paragraph(
                [f"Adding the equations, the {change} of ", *_named(bound.total), " is at all times at most"]
            )
            yield Formula([bound.ceiling])
    if any(bound.trend not in ("conserved", "remainder") for bound in bounds):
        yield Paragraph("The comparison theorem for one equation gives the rest.")


def global_blocks(analysis: Analysis) -> Iterator[Block]:
    theorems, statements, remarks = analysis.theorems, list[Statement](), list[list[Inline]]()
    for index, verdict in enumerate(theorems.verdicts):
        if verdict.proof and (verdict.verdict == "proved" or verdict.criteria):
            statements.append(_theorem(analysis, index, verdict, verdict.proof))
        if analysis.equilibria[index].feasible and not analysis.changing:
            words = {"proved": "is globally stable, by ", "disproved": "is not globally stable. "}
            reason = [Cite(f"global {index}"), "."] if verdict.verdict == "proved" else [verdict.why]
            opening = words.get(verdict.verdict, "may or may not be globally stable. ")
            remarks.append([f"{equilibrium_name(analysis, index)} {opening}", *reason])
    if theorems.elimination and not any(verdict.verdict == "proved" for verdict in theorems.verdicts):
        statements.append(_elimination(analysis, theorems.elimination))
    if theorems.elimination and theorems.elimination.bounds_means:
        statements.append(_extinction(theorems.elimination))
    statements += [_criterion(analysis, theorems.renewal)] if theorems.renewal else []
    statements += [_poisson(theorems.renewal)] if theorems.renewal and theorems.renewal.greatest is not None else []
    if statements or remarks:
        yield Heading("Global stability", label="global")
        yield from (Paragraph("At these values of the parameters:"), Bullets(remarks[:_MOST_SHOWN])) if remarks else ()
        yield from statements


def _theorem(analysis: Analysis, index: int, verdict: Global, proof: Proof) -> Statement:
    kind, stars = analysis.equilibria[index].kind, _stars(analysis)
    is_alone = sum(other.kind == kind for other in analysis.equilibria) == 1 and kind != "other"
    name = f"the {kind} equilibrium" if is_alone else equilibrium_name(analysis, index).replace("Eq", "eq", 1)
    is_general = proof.when is not None and (verdict.criteria or not proof.threshold)
    lead = _joined(verdict.criteria, "If ", ", ") or ["For all values of the parameters, "] if is_general else []
    lead = lead or ["At these values of the parameters, "]
    claim = [*lead, f"{name} is globally asymptotically stable: it attracts every non-negative solution"]
    claim += [*_starts(proof), ".", *_noiseless(analysis)]
    is_brief = is_general and all(map(is_short, verdict.criteria)) and len(verdict.criteria) <= 2
    brief = (
        lead
        if is_brief or not is_general
        else ["At these values and others, " if verdict.verdict == "proved" else "For some values, "]
    )
    steps = [*_STEPS[proof.method](analysis, proof), *_ending(analysis, proof)]
    return Statement(
        "Theorem",
        f"Global stability of {name}",
        [Paragraph(claim)],
        [_starred(step, stars) for step in steps],
        [*brief, f"{name} is globally stable."],
        f"global {index}",
    )


def _elimination(analysis: Analysis, proof: Proof) -> Statement:
    is_general = proof.when is not None and analysis.r0 is not None
    below = [sympy.Lt(analysis.r0.symbol, 1, evaluate=False)] if analysis.r0 else []
    lead = (
        _joined([*below, *(proof.when or ())], "If ", ", ") if is_general else ["At these values of the parameters, "]
    )
    claim = [
        *lead,
        "the infected tend to 0 along every non-negative solution",
        *_starts(proof),
        ".",
        *_noiseless(analysis),
    ]
    steps = [*_STEPS[proof.method](analysis, proof), Paragraph(_CHECKED)]
    summary = "The infection dies out, however large the outbreak is at first."
    return Statement("Theorem", "The infection dies out", [Paragraph(claim)], steps, summary)


def _extinction(proof: Proof) -> Statement:
    claim = (
        "At these values, the mean number of infected in the stochastic model tends to 0, and the probability that "
        "none is left tends to 1."
    )
    reason = (
        "The bound in the last proof is linear, and holds at every state that the stochastic model can reach. So the "
        "means obey it too, and tend to 0. By Markov's inequality, the probability that anybody is infected is at most "
        "the mean number who are."
    )
    summary = "In the stochastic model the infection dies out with probability 1."
    return Statement("Theorem", "Extinction", [Paragraph(claim)], [Paragraph(reason)], summary)


def _by_comparison(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    function = _name(analysis, "L", "Q", "U")
    where = [
        "By ",
        _REGION,
        " and by comparing the uninfected with their equations without infection, solutions end up where ",
    ]
    lead = [*where, *_joined(proof.domain), ". There"] if proof.domain else ["At every state"]
    if proof.method == "comparison":
        change = "change in a step" if analysis.equations.discrete else "derivative"
        memory = ", with a term for each past value that a window still holds," * proof.has_memory
        yield Paragraph("Take this weighted sum of the infected, whose weights a linear programme found:")
        yield Formula([function, _sum(proof.function, analysis)])
        yield Paragraph([*lead, f", its {change}{memory} is at most ", -_sum(proof.decrease, analysis), "."])
        yield Paragraph("As it cannot fall below 0, the infected tend to 0.")
        return
    if analysis.equations.exits.keys() & {*proof.coordinates}:
        yield Paragraph(
            [
                *lead,
                ", each flow into the infected is at most its linearisation at the disease-free state. So the infected "
                "are bounded by the solution of a linear renewal equation with positive kernels, which tends to 0 if "
                "R0 < 1. The chances of outlasting each stay come from quadrature, with a margin for its error.",
            ]
        )
        return
    bound = Notation(
        "x' <= (F - V) x", r"\Delta x \le (F - V)\,x" if analysis.equations.discrete else r"x' \le (F - V)\,x"
    )
    yield Paragraph([*lead, ", the infected obey ", bound, ", row by row:"])
    for claim in proof.claims[:_MOST_SHOWN]:
        yield Formula(
            [sympy.Le(_rate(claim.function, step=analysis.equations.discrete), claim.ceiling, evaluate=False)]
        )
    yield Paragraph(
        "If R0 < 1, all solutions of that linear system tend to 0, and by comparison so do the infected (Shuai and van "
        "den Driessche 2013)." + " A Lyapunov function is" * bool(proof.function)
    )
    if proof.function:
        yield Formula([function, _sum(proof.function, analysis)])
        rate = _rate(function, step=analysis.equations.discrete)
        yield Formula([sympy.Le(rate, -_sum(proof.decrease, analysis), evaluate=False)])


def _by_volterra(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    function, y = _name(analysis, "L", "Q", "U"), _name(analysis, "y", "z", "u")
    g = sympy.Function(_name(analysis, "g", "h", "phi", "G").name)
    yield from _limit_system(proof)
    shape = _equal(g(y), y - 1 - sympy.log(y))
    yield Paragraph(
        ["Let ", shape, ", which is positive except at 1, and let a star mark a count at the equilibrium. Take"]
    )
    for side, terms in ((function, proof.function), (-_rate(function), proof.decrease)):
        shapes = [g(term.argument) if term.kind == "volterra" else term.shape for term in terms]
        sizes = [term.coefficient if proof.when is not None else _rounded(term.value) for term in terms]
        if side != function:
            yield Paragraph("Substituting the equations of the equilibrium into the derivative gives")
        if len(terms) <= _MOST_TERMS_IN_A_SUM and all(map(is_short, sizes)):
            yield Formula([side, sympy.Add(*(size * part for size, part in zip(sizes, shapes, strict=True)))])
            continue
        letter = _name(analysis, *(("w", "a", "omega") if side == function else ("c", "b", "q"))).name
        names = [Symbol(f"{letter}_{k}") for k in range(1, len(terms) + 1)]
        parts = [name * part for name, part in zip(names, shapes, strict=True)]
        if len(terms) > _MOST_SHOWN:
            yield Paragraph([side, f" as a sum of {len(terms)} such terms, each with a positive coefficient."])
            continue
        yield Paragraph([side, " as the sum of these terms:"])
        yield table(
            ["Term", "Coefficient"], [[part, number(term.value)] for part, term in zip(parts, terms, strict=True)]
        )
        if proof.when is not None:
            yield from (Formula(pair) for pair in zip(names, sizes, strict=True))
    yield Paragraph(
        [
            "Every coefficient is positive, so ",
            function,
            " does not increase. It is constant only where every term of its derivative is 0, and the equations "
            "allow no solution there but the equilibrium. By LaSalle's invariance principle, solutions tend to it.",
        ]
    )


def _by_dulac(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    yield from _limit_system(proof)
    names = listing(map(str, proof.coordinates))
    if proof.multiplier is None or proof.divergence is None:
        yield Paragraph(f"The system reduces to one equation, for {names}, whose bounded solutions are monotone.")
    else:
        multiplier = _name(analysis, "B", "D", "Phi")
        where = _joined(proof.domain, ", where ", "")
        yield Paragraph([f"The system reduces to the plane of {names}", *where, ". With the Dulac function"])
        yield Formula([multiplier, proof.multiplier])
        yield Paragraph("the divergence of the rescaled vector field is")
        yield Formula([sympy.Le(proof.divergence, 0, evaluate=False)])
        yield Paragraph(
            "So there is no cycle, by the Bendixson-Dulac criterion, and the boundary holds no closed loop."
        )
    yield Paragraph(
        "All equilibria were found by exact elimination. This one is stable. Each other one lacks some compartment "
        "that grows near it, so no solution of the theorem tends to it. Solutions are bounded, and so"
        + ", by the Poincaré-Bendixson theorem," * (proof.multiplier is not None)
        + " they tend to this one."
    )


def _by_monotonicity(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    yield from _limit_system(proof)
    yield Paragraph(
        f"The system in {listing(map(str, proof.coordinates), most=12)} is cooperative: no derivative falls when "
        "another count rises. It is sublinear: no derivative grows faster than in proportion when all counts are "
        "scaled up. So the greatest ratio between the counts of two solutions never rises. The equilibrium is "
        "stable, so the set of positive states that it attracts is both open and closed, and therefore all of them."
    )


def _by_linearity(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    yield Paragraph(
        "The compartments fall into blocks, each of which reads only itself and earlier ones. Once those converge, a "
        "block obeys a logistic equation, or linear equations with positive flows and losses that make it stable."
    )


_STEPS = {
    "matrix": _by_comparison,
    "comparison": _by_comparison,
    "volterra": _by_volterra,
    "dulac": _by_dulac,
    "monotone": _by_monotonicity,
    "linear": _by_linearity,
}


def _limit_system(proof: Proof) -> Iterator[Block]:
    if proof.limits:
        yield Paragraph(
            ["By ", _REGION, " solutions tend to the set where ", *_joined(proof.limits), ". Consider it first."]
        )


def _ending(analysis: Analysis, proof: Proof) -> Iterator[Block]:
    sentences = []
    if proof.limits:
        sentences.append(
            "The limit set of any other solution lies in that set and is chain transitive, and no solution of the "
            "theorem tends to an equilibrium on the boundary. So it too tends to this one (Mischaikow, Smith and "
            "Thieme 1995)."
        )
    if proof.followers:
        follow = "follows" if len(proof.followers) == 1 else "follow"
        names = listing(map(str, proof.followers), most=12)
        sentences.append(
            f"In the limit, {names} {follow} stable linear or logistic equations, and so "
            f"converge{'s' * (follow == 'follows')}."
        )
    if proof.exists_by_persistence:
        sentences.append("The equilibrium exists if R0 > 1, since the infection is then uniformly persistent.")
    yield Paragraph(" ".join([*sentences, *[_CHECKED] * bool(proof.claims)]))


def _criterion(analysis: Analysis, renewal: Renewal) -> Statement:
    mean, y, f = _name(analysis, "J", "D"), _name(analysis, "y", "z"), _name(analysis, "f", "h")
    gain = Notation(f"{mean} {f}'({y})", rf"{mean}\,{f}'({y})")
    claim: list[Block] = [
        Paragraph(["Let ", f, f" be the inflow to {renewal.compartment}, and ", mean, " the mean time spent there:"])
    ]
    claim += [Formula([f, renewal.inflow]), equality(mean, Quantity(renewal.stay_formula, renewal.mean_stay))]
    balance = Notation(f"{y} = {mean} {f}({y})", rf"{y} = {mean}\,{f}({y})")
    rule = [". Where ", f, " is smooth, one is stable if ", gain < 1, ", and unstable if ", gain > 1, "."]
    claim.append(Paragraph(["The equilibria are the solutions of ", balance, *rule]))
    rows = [
        [
            number(found.state[renewal.compartment.name].value),
            "has a kink" if value is None else number(value),
            found.verdict or "",
        ]
        for found, value in zip(analysis.equilibria, renewal.gains, strict=True)
        if found.feasible
    ]
    claim += [table([y, gain, "Verdict"], rows)] if rows else []
    reason = (
        "The characteristic equation says that the slope of the inflow, times the Laplace transform of the chance of "
        "still being there, is 1. That chance does not rise with age, so in the closed right half-plane its "
        "transform is real only on the real axis, or where it is 0. On the positive axis it falls from the mean time "
        "to 0. So there is a root with a positive real part exactly when the product above exceeds 1."
    )
    summary: list[Inline] = ["An equilibrium ", y, " is stable if ", gain < 1, ", and unstable if ", gain > 1, "."]
    return Statement("Proposition", "One compartment with a stay", claim, [Paragraph(reason)], summary)


def _poisson(renewal: Renewal) -> Statement:
    greatest, name = renewal.greatest or 0.0, renewal.compartment
    mean = number(greatest * renewal.mean_stay)
    claim = (
        f"In the stochastic model, {name} without its initial occupants is at all times stochastically smaller than a "
        f"Poisson variable with the mean {mean}."
    )
    reason = (
        f"The inflow never exceeds {number(greatest)}, so the arrivals are a thinning of a Poisson process of that "
        "rate. Each stays for an independent time. Without the thinning, the number present is Poisson, with a mean "
        "that rises to that rate times the mean time spent."
    )
    summary = f"{name} is bounded by a Poisson variable with the mean {mean}, once its initial occupants have left."
    return Statement("Proposition", "A Poisson bound", [Paragraph(claim)], [Paragraph(reason)], summary)


def _starts(proof: Proof) -> list[Inline]:
    groups = [sympy.Gt(sympy.Add(*group), 0, evaluate=False) for group in proof.starts]
    return _joined([*proof.scope, *groups], " that starts with ", "")


def _noiseless(analysis: Analysis) -> list[Inline]:
    return [" This is about the equations without their noise."] if analysis.noise else []


def _joined(parts: Iterable[Basic], before: str = "", after: str = "") -> list[Inline]:
    """As in "a, b and c", between the two texts; or nothing if there are no parts."""
    *others, last = list(parts) or [None]
    runs: list[Inline] = [run for part in others for run in (part, ", ")][:-1]
    return [] if last is None else [before, *runs, *[" and "] * bool(runs), last, after]


def _named(total: Basic) -> list[Inline]:
    return [total] if is_short(total) else ["that sum"]


def _equal(left: Basic, right: Basic) -> Basic:
    return sympy.Eq(left, right, evaluate=False)


def _rate(symbol: Symbol, empty: bool = False, step: bool = False) -> Basic:
    name = latex_name(symbol.name)
    if empty:
        return Notation(f"{symbol}'|({symbol} = 0)", rf"\left.{{{name}}}'\right|_{{{name} = 0}}")
    return Notation(f"change({symbol})", rf"\Delta {name}") if step else sympy.Derivative(symbol, TIME, evaluate=False)


def _rounded(value: float) -> Basic:
    return sympy.S.One if value == 1 else sympy.Float(number(value))


def _sum(terms: Sequence[Term], analysis: Analysis) -> Basic:
    sizes = (_rounded(term.value) if term.coefficient.is_number else term.coefficient for term in terms)
    return sympy.Add(*(size * term.argument for size, term in zip(sizes, terms, strict=True)))


def _name(analysis: Analysis, *options: str) -> Symbol:
    """The first of these letters that the model and the report do not use."""
    taken = {*analysis.params, *map(str, (*analysis.equations.compartments, *analysis.shorthand.definitions))}
    stems = {name.partition("[")[0].partition("_")[0].rstrip("0123456789") for name in taken}
    return Symbol(next((name for name in options if name not in stems), f"{options[0]}_x"))


def _stars(analysis: Analysis) -> dict[Basic, Basic]:
    return {
        star(name): Notation(f"{name}_star", rf"{latex_name(name.name)}^{{*}}")
        for name in analysis.equations.compartments
    }


def _starred(block: Block, stars: dict[Basic, Basic]) -> Block:
    if isinstance(block, Formula):
        return replace(block, sides=[side.xreplace(stars) for side in block.sides])
    if isinstance(block, Table):
        return replace(
            block,
            rows=[[cell.xreplace(stars) if isinstance(cell, Basic) else cell for cell in row] for row in block.rows],
        )
    return block
