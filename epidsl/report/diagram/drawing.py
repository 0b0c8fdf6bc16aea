"""The figure as boxes, curves and text. Units are pixels, and y grows downwards."""

from dataclasses import dataclass
from itertools import pairwise, product

import networkx as nx
import numpy as np

from epidsl.model.network import Network
from epidsl.model.spec import Spec
from epidsl.report.diagram import layers
from epidsl.report.diagram.flows import Flow, graph_of, unboxed
from epidsl.report.diagram.labels import Line, typeset, width, wrapped

LABEL_SIZE, NAME_SIZE = 14, 19
_LEADING, _BOX_HEIGHT, _STUB, _GAP, _MARGIN = 17, 42, 30, 26, 10
_MOST_LABELS, _MOST_CATALYSTS = 4, 12


@dataclass(frozen=True)
class Text:
    """`at` is the middle of the baseline."""

    at: complex
    line: Line
    size: float

    @property
    def corners(self) -> tuple[complex, complex]:
        across = width(self.line) * self.size
        left = self.at - across / 2
        return left - 0.8j * self.size, left + across + 0.3j * self.size


@dataclass(frozen=True)
class Curve:
    """A start, then three points for each cubic Bézier piece. It ends in an arrowhead."""

    points: tuple[complex, ...]
    dashed: bool = False

    def samples(self) -> np.ndarray:
        u = np.linspace(0, 1, 50)[:, None]
        basis = np.hstack([(1 - u) ** 3, 3 * u * (1 - u) ** 2, 3 * u**2 * (1 - u), u**3])
        return np.concatenate([basis @ self.points[at : at + 4] for at in range(0, len(self.points) - 1, 3)])


@dataclass(frozen=True)
class Drawing:
    """A box, and the frame round everything, are given by their upper left and lower right corners."""

    boxes: tuple[tuple[complex, complex], ...]
    curves: tuple[Curve, ...]
    texts: tuple[Text, ...]
    frame: tuple[complex, complex]


def draw(spec: Spec, network: Network | None = None) -> Drawing:
    return _Sheet(*graph_of(spec, network)).drawing()


def _lines(flow: Flow | None) -> list[Line]:
    labels = flow.labels if flow else ()
    shown = labels if len(labels) <= _MOST_LABELS else (*labels[: _MOST_LABELS - 1], "…")
    return [line for label in shown for line in wrapped(typeset(label))]


def _across(lines: list[Line]) -> float:
    return max(map(width, lines), default=0) * LABEL_SIZE


def _smooth(points: list[complex]) -> Curve:
    """A curve through the points that is horizontal at each."""
    path = [points[0]]
    for start, end in pairwise(points):
        pull = (end - start).real / 2
        path += [start + pull, end - pull, end]
    return Curve(tuple(path))


def _straight(start: complex, end: complex) -> Curve:
    return Curve((start, (2 * start + end) / 3, (start + 2 * end) / 3, end))


class _Sheet:
    """A node of the layout is a family's name, or a flow with the column that it passes through."""

    def __init__(self, boxes: dict[str, str], flows: list[Flow]) -> None:
        sinks, shown = unboxed(flows)
        self.names = {name: typeset(text) for name, text in boxes.items() if name not in sinks}
        self.flows = {(flow.source, flow.target): flow for flow in shown}
        self.inner = [flow for flow in self.flows.values() if flow.source and flow.target not in (None, flow.source)]
        rank = layers.ranks(list(self.names), [(str(flow.source), str(flow.target)) for flow in self.inner])
        self.column: dict[layers.Node, int] = {name: 2 * rank[name] for name in self.names}
        self.routes = {flow: self._route(flow) for flow in self.inner}
        self.half_width: dict[layers.Node, float] = {}
        self.position: dict[layers.Node, complex] = {}
        self.curves: list[Curve] = []
        self.texts: list[Text] = []
        # Where a catalyst's line may end: above the flow, and below it.
        self.hooks: dict[Flow, tuple[complex, complex]] = {}

    def _route(self, flow: Flow) -> list[layers.Node]:
        first, last = self.column[flow.source], self.column[flow.target]
        step = 1 if first < last else -1
        between = {(flow, column): column for column in range(first + step, last, step)}
        self.column.update(between.items())
        return [flow.source, *between, flow.target]

    def drawing(self) -> Drawing:
        self._arrange()
        for flow in self.inner:
            self._draw_flow(flow)
        for name, line in self.names.items():
            self.texts.append(Text(self.position[name] + 0.3j * NAME_SIZE, line, NAME_SIZE))
            self._draw_stubs(name)
        outlines = [self._outline(name) for name in self.names]
        links = [(name, flow) for flow in self.flows.values() for name in flow.catalysts]
        for name, flow in links if len(links) <= _MOST_CATALYSTS else []:
            self._draw_catalyst(name, flow, outlines)
        corners = [corner for pair in (*outlines, *(text.corners for text in self.texts)) for corner in pair]
        points = np.concatenate([corners or [0j], *(curve.samples() for curve in self.curves)])
        low, high = (complex(pick(points.real), pick(points.imag)) for pick in (np.min, np.max))
        frame = (low - _MARGIN * (1 + 1j), high + _MARGIN * (1 + 1j))
        return Drawing(tuple(outlines), tuple(self.curves), tuple(self.texts), frame)

    def _outline(self, name: str) -> tuple[complex, complex]:
        half = complex(max(25, width(self.names[name]) * NAME_SIZE / 2 + 10), _BOX_HEIGHT / 2)
        return self.position.get(name, 0) - half, self.position.get(name, 0) + half

    def _arrange(self) -> None:
        graph = nx.Graph()
        graph.add_nodes_from(self.column)
        for route in self.routes.values():
            nx.add_path(graph, route)
        columns: list[list[layers.Node]] = [[] for _ in range(max(self.column.values(), default=0) + 1)]
        for node, column in self.column.items():
            columns[column].append(node)
        columns = layers.ordered(graph, columns)
        room = {node: self._room(node) for node in graph}
        heights = layers.heights(graph, columns, room)
        for route in self.routes.values():
            layers.straighten(graph, route, columns, heights, room)
        left = 0.0
        for nodes in columns:
            half = max(map(self._needed_half_width, nodes), default=0)
            self.half_width.update(dict.fromkeys(nodes, half))
            self.position.update({node: complex(left + half, heights[node]) for node in nodes})
            left += 2 * half + _GAP + 6 * min(len(nodes) - 1, 4)

    def _own_lines(self, node: layers.Node) -> list[Line]:
        """A flow's label stands in the first column that it passes."""
        return _lines(node[0]) if isinstance(node, tuple) and self.routes[node[0]][1] == node else []

    def _needed_half_width(self, node: layers.Node) -> float:
        if isinstance(node, str):
            stubs = [*_lines(self._from_above(node)), *_lines(self.flows.get((node, None)))]
            return max(self._outline(node)[1].real - self.position.get(node, 0j).real, _across(stubs) / 2 - _GAP / 2)
        return _across(self._own_lines(node)) / 2

    def _room(self, node: layers.Node) -> tuple[float, float]:
        if not isinstance(node, str):
            return 8 + _LEADING * len(self._own_lines(node)), 8
        above = [*_lines(self.flows.get((node, node))), *_lines(self._from_above(node))]
        below = _lines(self.flows.get((node, None)))
        upper, lower = (_BOX_HEIGHT / 2 + 12 + (_STUB + _LEADING * len(text)) * bool(text) for text in (above, below))
        return upper, lower

    def _from_above(self, name: str) -> Flow | None:
        """An inflow to the first column comes from the left instead."""
        return self.flows.get((None, name)) if self.column[name] else None

    def _port(self, name: str, neighbour: layers.Node) -> complex:
        """Flows meet a side of a box in the order of their heights."""
        side = self.column[neighbour]
        ends = [near for route in self.routes.values() for end, near in (route[:2], route[:-3:-1]) if end == name]
        peers = sorted((node for node in ends if self.column[node] == side), key=lambda node: self.position[node].imag)
        offset = (peers.index(neighbour) - (len(peers) - 1) / 2) * min(12, (_BOX_HEIGHT - 6) / len(peers))
        return complex(self._outline(name)[side > self.column[name]].real, self.position[name].imag + offset)

    def _draw_flow(self, flow: Flow) -> None:
        route = self.routes[flow]
        first, last = self._port(str(flow.source), route[1]), self._port(str(flow.target), route[-2])
        direction = 1 if first.real < last.real else -1
        points = [first]
        for node in route[1:-1]:
            near = [end.imag for end in (points[-1], last) if abs(end.imag - self.position[node].imag) < 4]
            centre = complex(self.position[node].real, near[0] if near else self.position[node].imag)
            points += [centre - direction * self.half_width[node], centre + direction * self.half_width[node]]
        self.curves.append(_smooth([*points, last - 9 * direction, last]))
        middle, lines = (points[1] + points[2]) / 2, _lines(flow)
        self._write(lines, middle - 7j - 1j * _LEADING * (len(lines) - 1))
        self.hooks[flow] = (middle - 4j - 1j * _LEADING * len(lines), middle + 2j)

    def _write(self, lines: list[Line], first: complex) -> None:
        self.texts += [Text(first + 1j * _LEADING * row, line, LABEL_SIZE) for row, line in enumerate(lines)]

    def _draw_stubs(self, name: str) -> None:
        (corner, _), centre = self._outline(name), self.position[name]
        top, bottom = centre - 0.5j * _BOX_HEIGHT, centre + 0.5j * _BOX_HEIGHT
        if outflow := self.flows.get((name, None)):
            self.curves.append(_straight(bottom, bottom + 1j * (_STUB - 4)))
            self._write(_lines(outflow), bottom + 1j * (_STUB + 10))
            self.hooks[outflow] = (bottom + 4 + 0.5j * _STUB,) * 2
        raised = 0.0
        if loop := self.flows.get((name, name)):
            self.curves.append(Curve((top + 14, top + 26 - 34j, top - 26 - 34j, top - 14)))
            raised = _LEADING * len(_lines(loop))
            self._write(_lines(loop), top - 1j * (raised + 16))
            self.hooks[loop] = (top + 18 - 18j,) * 2
        if inflow := self.flows.get((None, name)):
            lines = _lines(inflow)
            if self._from_above(name):
                self.curves.append(_straight(top - 1j * (_STUB - 4 - 8 * bool(loop)), top))
                self._write(lines, top - 1j * (_STUB + raised + _LEADING * (len(lines) - 1) + 3))
                self.hooks[inflow] = (top + 4 - 0.5j * _STUB,) * 2
            else:
                end, length = complex(corner.real, centre.imag), max(_across(lines) + 20, 44)
                self.curves.append(_straight(end - length, end))
                self._write(lines, end - length / 2 - 4 - 7j - 1j * _LEADING * (len(lines) - 1))
                self.hooks[inflow] = (end - length / 2 - 4j - 1j * _LEADING * len(lines), end - length / 2 + 2j)

    def _draw_catalyst(self, name: str, flow: Flow, outlines: list[tuple[complex, complex]]) -> None:
        """Draws the dashed arc, of a few candidates, that covers the least."""
        obstacles = np.array([*outlines, *(text.corners for text in self.texts)])
        taken = np.concatenate([curve.samples() for curve in self.curves])

        def cost(curve: Curve) -> float:
            points = curve.samples()[1:-1, None]
            after, before = points - obstacles[:, 0], obstacles[:, 1] - points
            covered = (np.minimum(after.real, before.real) > -3) & (np.minimum(after.imag, before.imag) > -1)
            length = np.abs(np.diff(points[:, 0])).sum()
            return 150 * covered.sum() + 8 * (np.abs(points - taken).min(axis=1) < 7).sum() + length

        arcs = []
        for leaving, arriving, reach in product((-1, 1), (-1, 1), (30, 50, 70, 95, 120, 160, 220)):
            end = self.hooks[flow][arriving > 0]
            start = self.position[name] + 18 * np.sign((end - self.position[name]).real) + 0.5j * _BOX_HEIGHT * leaving
            arcs.append(Curve((start, start + 1j * reach * leaving, end + 1j * reach * arriving, end), dashed=True))
        self.curves.append(min(arcs, key=cost))
