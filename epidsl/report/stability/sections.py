"""The stability report as a document: what is said, and in which order."""

from collections.abc import Iterator

from sympy import Symbol

from epidsl.analysis.findings import Noise
from epidsl.diagnostics.collector import listing
from epidsl.report.diagram.drawing import draw
from epidsl.report.equations.blocks import equation_blocks
from epidsl.report.equations.document import Block, Bullets, Contents, Diagram, Formula, Heading, Paragraph, Statement
from epidsl.report.stability import wording
from epidsl.report.stability.displays import MOST_ROWS, equality
from epidsl.report.stability.equilibrium_sections import equilibrium_blocks
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.layout import Layout, finished, formulas_in, numbered
from epidsl.report.stability.r0_sections import periodic_blocks, reproduction_blocks
from epidsl.report.stability.scan_sections import region_blocks, scan_blocks
from epidsl.report.stability.summary import summary_blocks
from epidsl.report.stability.theorems import global_blocks, positivity_blocks
from epidsl.report.stability.threshold_sections import bifurcation_blocks, endemic_blocks, outbreak_blocks
from epidsl.report.stability.wording import number

_MOST_EQUATIONS = 60


def compose(findings: Findings, typeset: bool = True, whole: bool = True) -> list[Block]:
    """The summary, and then the rest if it is `whole`. Unless it is to be `typeset`, it has no figures."""
    analysis, layout = findings.analysis, Layout(findings.analysis.shorthand)
    model = list(_model(findings, typeset))
    body = numbered([*model, *_results(findings)])
    blocks = list(summary_blocks(findings, [block for block in body if isinstance(block, Statement)], typeset))
    blocks += _of_the_draws(findings.r0_interval)
    cited = [block for block in body if isinstance(block, Statement | Heading)]
    if whole:
        blocks.append(Contents([block for block in body if isinstance(block, Heading) and block.number]))
        body = list(map(layout.shortened, body))
        blocks += layout.fitted([*body[: len(model)], *_notation(findings, body), *body[len(model) :]])
    states, strains = analysis.equations.compartments, analysis.r0.strains if analysis.r0 else ()
    symbols = [*states, *analysis.shorthand.definitions, *(strain.symbol for strain in strains)]
    names = [*analysis.params, *map(str, symbols), "R0", *([analysis.r0.symbol.name] if analysis.r0 else [])]
    return finished(blocks, cited, states, names if typeset else None)


def _of_the_draws(interval: tuple[float, ...] | None) -> Iterator[Block]:
    if interval is not None:
        spread = "R0 lies between {:.4g} and {:.4g} in 95% of them" if interval else "they give no interval for this R0"
        yield Paragraph(f"The fitted params are at the medians of their draws; {spread.format(*interval)}.")


def _results(findings: Findings) -> Iterator[Block]:
    analysis = findings.analysis
    yield from positivity_blocks(analysis)
    yield from periodic_blocks(analysis)
    yield from reproduction_blocks(analysis)
    yield from outbreak_blocks(analysis)
    yield from equilibrium_blocks(analysis)
    yield from endemic_blocks(analysis)
    yield from bifurcation_blocks(analysis)
    yield from global_blocks(analysis)
    yield from _noise(analysis.noise) if analysis.noise else ()
    yield from scan_blocks(findings.scan, analysis) if findings.scan else ()
    yield from region_blocks(findings.region, analysis) if findings.region else ()
    yield from (Heading("Left out"), Bullets(analysis.left_out)) if analysis.left_out else ()


def _notation(findings: Findings, body: list[Block]) -> Iterator[Block]:
    """The shorthand that runs through the whole report, other than that of the equations, which follows them."""
    shorthand = findings.analysis.shorthand
    in_equations = shorthand.needed(
        formulas_in(body[: next(k for k, part in enumerate(body) if k and _is_prose(part))])
    )
    general = [symbol for symbol in shorthand.needed(formulas_in(body)) if symbol in shorthand.sought]
    if symbols := [symbol for symbol in shorthand.needed(general) if symbol not in in_equations]:
        yield Paragraph("The formulas below also use this shorthand:")
        yield from (Formula([symbol, shorthand.definitions[symbol]]) for symbol in symbols)


def _is_prose(block: Block) -> bool:
    return isinstance(block, Paragraph | Diagram)


def _model(findings: Findings, typeset: bool) -> Iterator[Block]:
    analysis, network = findings.analysis, findings.network
    yield Heading("The model")
    equations = list(equation_blocks((analysis.periodic or analysis).equations))
    shown = equations[:_MOST_EQUATIONS]
    yield from shown
    if len(shown) < len(equations):
        yield Paragraph("The other equations are left out here; 'epidsl show ode' prints them all.")
    if typeset:
        yield Diagram(draw(network.spec, network))
    values = [f"{name} = {number(value, 12)}" for name, value in analysis.params.items() if value is not None]
    unknown = [name for name, value in analysis.params.items() if value is None]
    scenario = f" of the scenario {network.scenario}" if network.scenario else ""
    sentences = [f"Parameters{scenario}: {listing(values, most=MOST_ROWS)}."] if values else []
    sentences += [f"Without a value: {listing(unknown, most=MOST_ROWS)}."] if unknown else []
    yield Paragraph(" ".join(sentences) or "The model has no parameters.")
    yield Paragraph("Conserved totals:" if analysis.totals else "No total is conserved.")
    yield from (equality(total.expression, total.amount) for total in analysis.totals[:MOST_ROWS])
    if analysis.sinks:
        yield Paragraph(f"Pure sinks, which act on nothing else: {listing(analysis.sinks, most=MOST_ROWS)}.")
    names = listing(analysis.infected.names, most=MOST_ROWS) if analysis.infected.names else "none"
    yield Paragraph(f"Infected compartments: {names}. {analysis.infected.how}")


def _noise(noise: Noise) -> Iterator[Block]:
    yield Heading("Noise")
    if noise.generator is not None:
        yield Paragraph(
            "The generator of the Ito equations, applied to f, the sum of x - 1 - log(x) over the compartments:"
        )
        yield Formula([Symbol("Lf"), noise.generator])
    if noise.bound:
        yield Paragraph(
            "At all times it is at most a constant, so solutions that start positive stay positive and finite:"
        )
        yield equality(Symbol("bound"), noise.bound)
    if growth := noise.growth:
        lead = "The exponential rate at which a rare infection grows under the noise, almost surely"
        if growth.error is None:
            yield Paragraph(f"{lead}:")
            yield equality(Symbol("growth"), growth.rate)
        else:
            yield Paragraph(f"{lead}, is {wording.growth_rate(growth)}.")
        yield Paragraph(growth.how)
    yield from map(Paragraph, noise.notes)
