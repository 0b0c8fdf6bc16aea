"""The parts of the report about a scan and a map."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from epidsl.analysis.findings import Analysis
from epidsl.analysis.scan.diagram import Point, Sample, Scan
from epidsl.analysis.scan.region import Regime, Region, Side
from epidsl.diagnostics.collector import listing
from epidsl.report.equations import document as doc
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.wording import number, qualified
from epidsl.results.wording import counted

_NAMES = {"transcritical": "transcritical point", "fold": "fold", "hopf": "Hopf point", "flip": "period doubling"}
_MOST_NAMED_POINTS = 4


def scan_verdict(scan: Scan) -> str:
    name = scan.range.name
    points = [f"a {_point_name(point)} at {number(point.value)}" for point in scan.points if point.changes_stability]
    if others := len(scan.points) - len(points):
        points.append(f"{counted(others, 'point')} where an unstable equilibrium stays unstable")
    found = listing(points) if len(points) <= _MOST_NAMED_POINTS else f"{len(scan.points)} bifurcations"
    limits = f"From {name} = {number(scan.range.low)} to {number(scan.range.high)}"
    return f"{limits} the scan finds {found if points else 'no bifurcation'}."


def _point_name(point: Point) -> str:
    return f"{point.direction or ''} {_NAMES[point.kind]}".strip()


def scan_blocks(scan: Scan, analysis: Analysis) -> Iterator[doc.Block]:
    yield doc.Heading(f"Scan of {scan.range.name}")
    yield doc.Paragraph(qualified(analysis, scan_verdict(scan)))
    if scan.points:
        head = ["Point", scan.range.name, "Branch", "Stability", "R0", "Period"]
        rows = [
            [
                _point_name(point),
                number(point.value, 10),
                point.on.replace("other", ""),
                "changes" if point.changes_stability else "stays unstable",
                number(point.r0),
                _period(point),
            ]
            for point in scan.points
        ]
        kept = [column for column in range(len(head)) if any(row[column] for row in rows)]
        yield doc.Table([head[column] for column in kept], [[row[column] for column in kept] for row in rows])
    if any(point.direction == "backward" and point.on == "disease-free" for point in scan.points):
        yield doc.Paragraph(
            "The bifurcation is backward: there are endemic equilibria on the side where infection cannot invade, "
            "so bringing R0 just below 1 need not end an infection that is established."
        )
    if scan.notes:
        yield doc.Bullets(scan.notes)
    if scan.branches:
        yield _bifurcation_diagram(scan, analysis.infected.names)
    else:
        yield doc.Paragraph("No feasible equilibrium was found in this range.")


def small_diagram(findings: Findings) -> doc.Chart | None:
    """The infected against R0, or against the parameter where there are several strains."""
    analysis = findings.analysis
    if findings.sketch is None or analysis.r0 is None or not findings.sketch[0].branches:
        return None
    (scan, numbers), name = findings.sketch, analysis.r0.symbol
    own, caption = scan.range.own, f"The equilibria as {scan.range.name} varies."
    if len(analysis.r0.strains) == 1 and all(None not in row for row in numbers):
        rows = zip(scan.branches, numbers, strict=True)
        branches = [replace(branch, samples=tuple(map(_at_value, branch.samples, row))) for branch, row in rows]
        ends = [sample.value for branch in branches for sample in branch.samples]
        points = tuple(replace(point, value=point.r0) for point in scan.points if point.r0 is not None)
        varied, own = replace(scan.range, name=name.name, low=min(ends), high=max(ends)), analysis.r0.number.value
        scan = replace(scan, range=varied, branches=tuple(branches), points=points)
    chart = _bifurcation_diagram(scan, analysis.infected.names)
    heights = [
        sum(found.state[name].value or 0.0 for name in analysis.infected.names)
        for found in analysis.equilibria
        if found.feasible
    ]
    marks = [*chart.marks, *(("model", (own or 0.0, height)) for height in heights if height <= chart.y.high)]
    return replace(chart, caption=caption, marks=marks, small=True)


def _at_value(sample: Sample, value: float | None) -> Sample:
    return replace(sample, value=value or 0.0)


def _period(point: Point) -> str:
    return number(2 * math.pi / point.frequency) if point.frequency else ""


def _bifurcation_diagram(scan: Scan, infected: Sequence[str]) -> doc.Chart:
    shown = [name for name in scan.compartments if name in infected] or list(scan.compartments[:1])
    weights = np.isin(scan.compartments, shown)
    lines = []
    for branch in scan.branches:
        # A stretch that ends in a bifurcation takes the verdict of its other end.
        steps = [
            ({a.verdict, b.verdict} in ({"stable"}, {"stable", "marginal"}), a, b) for a, b in pairwise(branch.samples)
        ]
        for stable, group in groupby(steps, key=lambda step: step[0]):
            run = list(group)
            samples = [run[0][1], *(step[2] for step in run)]
            lines.append((stable, [(sample.value, float(weights @ sample.state)) for sample in samples]))
    low, high = scan.range.low, scan.range.high
    smallest = min((point.value for point in scan.points), default=high)
    logarithmic = low >= 0 and smallest < high / 100
    x = doc.Axis(scan.range.name, max(low, smallest / 30) if logarithmic else low, high, logarithmic)
    marks = [(point.kind, (point.value, float(weights @ point.state))) for point in scan.points]
    top = _top([point for _, points in lines for point in points], marks, x)
    y = doc.Axis(" + ".join(shown) if len(shown) <= 4 else "all infected", -0.04 * top, top, False)
    # TeX cannot reckon with points far outside the frame.
    lines = [(stable, [(a, min(b, 20 * top)) for a, b in points]) for stable, points in lines]
    return doc.Chart(f"The feasible equilibria against {scan.range.name}.", x, y, lines, marks)


def _top(points: Sequence[doc.Point], marks: Sequence[tuple[str, doc.Point]], x: doc.Axis) -> float:
    """A branch that runs off to infinity at an end of the range must not flatten the rest."""
    margin = 0 if x.logarithmic else 0.02 * (x.high - x.low)
    inner = max((height for value, height in points if x.low + margin <= value <= x.high - margin), default=0)
    highest = min(max(height for _, height in points), 1.5 * inner or math.inf)
    return 1.06 * max([highest, *(height for _, (_, height) in marks)]) or 1.0


def region_blocks(region: Region, analysis: Analysis) -> Iterator[doc.Block]:
    x, y = region.x.range, region.y.range
    yield doc.Heading(f"Stability in the plane of {x.name} and {y.name}")
    if analysis.changing:
        yield doc.Paragraph("The map is of the frozen equations, and need not hold for the model.")
    cells = np.array(region.cells)
    rows = []
    for index, regime in enumerate(region.regimes):
        ups, acrosses = np.nonzero(cells == index)
        inner = int(((ups - ups.mean()) ** 2 + (acrosses - acrosses.mean()) ** 2).argmin())
        example = f"{number(region.x.values[acrosses[inner]], 4)}, {number(region.y.values[ups[inner]], 4)}"
        rows.append([_regime_name(regime), f"{100 * len(ups) / cells.size:.1f}%", example])
    yield doc.Table(["Feasible equilibria", "Of the map", f"Such as at {x.name}, {y.name}"], rows)
    across, up = _edges(region.x), _edges(region.y)
    areas: list[tuple[str, list[tuple[doc.Point, doc.Point]]]] = [
        (_regime_name(regime), []) for regime in region.regimes
    ]
    for row, indices in enumerate(region.cells):
        for index, group in groupby(range(len(indices)), key=indices.__getitem__):
            columns = list(group)
            areas[index][1].append(((across[columns[0]], up[row]), (across[columns[-1] + 1], up[row + 1])))
    inside = x.own is not None and y.own is not None and across[0] <= x.own <= across[-1] and up[0] <= y.own <= up[-1]
    marks = [("model", (x.own or 0.0, y.own or 0.0))] if inside else []
    axes = (
        doc.Axis(side.range.name, ends[0], ends[-1], side.logarithmic)
        for side, ends in ((region.x, across), (region.y, up))
    )
    caption = f"Which equilibria are stable, on a grid of {len(region.x.values)} by {len(region.y.values)}."
    yield doc.Chart(caption, next(axes), next(axes), marks=marks, areas=areas)


def _regime_name(regime: Regime) -> str:
    groups = {"stable": regime.stable or ("none",), "unstable": regime.unstable, "marginal": regime.marginal}
    return "; ".join(f"{verdict}: {_counted(names)}" for verdict, names in groups.items() if names)


def _counted(names: Sequence[str]) -> str:
    return ", ".join(name if count == 1 else f"{count} {name}" for name, count in Counter(names).items())


def _edges(side: Side) -> list[float]:
    centres = np.log(side.values) if side.logarithmic else np.array(side.values)
    edges = np.append(centres, 2 * centres[-1] - centres[-2]) - (centres[1] - centres[0]) / 2
    return [float(edge) for edge in (np.exp(edges) if side.logarithmic else edges)]
