"""The report's first screen: the answer, without the working."""

from collections.abc import Iterator, Sequence

from sympy import Symbol

from epidsl.analysis.findings import Analysis, Equilibrium
from epidsl.report.equations.document import Block, Bullets, Heading, Paragraph, Statement, Text, runs
from epidsl.report.stability import wording
from epidsl.report.stability.displays import equality, is_short, table
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.scan_sections import scan_verdict, small_diagram
from epidsl.report.stability.threshold_sections import outbreak_sentences

_MOST_EQUILIBRIA, _MOST_COLUMNS = 8, 3


def summary_blocks(findings: Findings, statements: Sequence[Statement], with_figure: bool) -> Iterator[Block]:
    analysis = findings.analysis
    yield Heading(f"Stability: {findings.title}", 1)
    has_table = not analysis.periodic and any(equilibrium.verdict for equilibrium in analysis.equilibria)
    verdict = [wording.verdict(analysis, with_equilibria=not has_table)]
    verdict += [wording.qualified(analysis, scan_verdict(findings.scan))] if findings.scan else []
    yield Paragraph(" ".join(verdict), strong=True)
    r0 = None if analysis.changing else analysis.r0
    if r0 and r0.number.formula is not None and is_short(r0.number.formula) and not r0.number.formula.is_number:
        yield equality(r0.symbol, r0.number)
    if has_table:
        yield from _equilibria(analysis)
    if lines := [[f"{part.kind} {part.number}. ", *runs(part.summary)] for part in statements if part.summary]:
        yield Bullets(lines)
    if sentences := outbreak_sentences(analysis):
        yield Paragraph(" ".join(sentences))
    if with_figure and (chart := small_diagram(findings)):
        yield chart
    notes = [note for note in analysis.notes if not (analysis.periodic and note.startswith("Whatever depends on time"))]
    if notes:
        yield Paragraph(" ".join(notes))


def _standing(found: Equilibrium, is_global: bool) -> str:
    return "globally stable" if is_global else "locally stable" if found.verdict == "stable" else found.verdict or ""


def _equilibria(analysis: Analysis) -> Iterator[Block]:
    feasible = {index: found for index, found in enumerate(analysis.equilibria) if found.feasible}
    if not feasible:
        return
    names = [name for name in analysis.equilibria[0].state if all(name in found.state for found in feasible.values())]
    infected = [name for name in names if name in analysis.infected.names]
    columns: list[tuple[Text, list[str]]] = [(Symbol(name), [name]) for name in names]
    if len(names) > _MOST_COLUMNS:
        others = [column for column in columns if column[1][0] not in infected]
        own = [column for column in columns if column not in others]
        # Equilibria without infection may differ only in who else is there, such as the vectors.
        free = [found for found in feasible.values() if found.kind == "disease-free"]
        telling = [column for column in others[1:] if len({found.state[column[1][0]].value == 0 for found in free}) > 1]
        columns = (
            others[: 1 if infected else _MOST_COLUMNS]
            + telling[:1]
            + (own if len(own) <= 2 else [("Infected", infected)])
        )

    def total(found: Equilibrium, group: list[str]) -> str:
        count = sum(found.state[name].value or 0.0 for name in group)
        return f"{count:.0f}" if 1e4 <= count < 1e7 else wording.number(count, 4)

    rows = [
        [
            wording.equilibrium_name(analysis, index).removeprefix("Equilibrium "),
            *(total(found, group) for _, group in columns),
            _standing(found, analysis.theorems.verdicts[index].verdict == "proved"),
        ]
        for index, found in list(feasible.items())[:_MOST_EQUILIBRIA]
    ]
    first = "Frozen equilibrium" if analysis.changing else "Equilibrium"
    yield table([first, *(head for head, _ in columns), "Verdict"], rows)
    if len(feasible) > _MOST_EQUILIBRIA:
        yield Paragraph(f"There are {len(feasible) - _MOST_EQUILIBRIA} more.")
