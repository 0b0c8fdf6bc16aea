"""A layered layout from left to right, after Sugiyama: boxes in the even columns, the edges' labels in the odd."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
from scipy.optimize import isotonic_regression

Node = Hashable
_SWEEPS, _RELAXATIONS, _MOST_SWAPPED_NODES = 8, 60, 150


def ranks(names: Sequence[str], edges: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Edges that go against the order of declaration are the first to be turned round where they close a cycle."""
    order = {name: position for position, name in enumerate(names)}
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for source, target in sorted(edges, key=lambda edge: order[edge[0]] > order[edge[1]]):
        graph.add_edge(*((target, source) if nx.has_path(graph, target, source) else (source, target)))
    rank = {name: depth for depth, layer in enumerate(nx.topological_generations(graph)) for name in layer}
    for name in reversed(list(nx.topological_sort(graph))):
        if graph.out_degree(name) > graph.in_degree(name):
            rank[name] = min(rank[successor] for successor in graph.successors(name)) - 1
    return rank


def ordered(graph: nx.Graph, columns: list[list[Node]]) -> list[list[Node]]:
    """Each column from the top down, with few crossings."""
    best = [list(column) for column in columns]
    for sweep in range(_SWEEPS):
        for fixed, free in pairwise(columns if sweep % 2 == 0 else columns[::-1]):
            positions = {node: position for position, node in enumerate(fixed)}
            pulls = {node: [positions[other] for other in graph[node] if other in positions] for node in free}
            centres = {node: np.mean(pulls[node]) if pulls[node] else position for position, node in enumerate(free)}
            free.sort(key=centres.__getitem__)
        if len(graph) <= _MOST_SWAPPED_NODES:
            _swap_neighbours(graph, columns)
            if _crossings(graph, columns) >= _crossings(graph, best):
                continue
        best = [list(column) for column in columns]
    return best


def _swap_neighbours(graph: nx.Graph, columns: list[list[Node]]) -> None:
    for position, column in enumerate(columns):
        around = columns[max(position - 1, 0) : position + 2]
        for upper in range(len(column) - 1):
            before = _crossings(graph, around)
            column[upper : upper + 2] = column[upper + 1], column[upper]
            if _crossings(graph, around) > before:
                column[upper : upper + 2] = column[upper + 1], column[upper]


def _crossings(graph: nx.Graph, columns: list[list[Node]]) -> int:
    total = 0
    for left, right in pairwise(columns):
        rows = {node: row for row, node in enumerate(right)}
        links = [(a, rows[other]) for a, one in enumerate(left) for other in graph[one] if other in rows]
        total += sum((a - c) * (b - d) < 0 for (a, b), (c, d) in combinations(links, 2))
    return total


def heights(graph: nx.Graph, columns: list[list[Node]], room: Mapping[Node, tuple[float, float]]) -> dict[Node, float]:
    """Each node as near to its neighbours as the `room` above and below the nodes of its column allows."""
    height: dict[Node, float] = dict.fromkeys(graph, 0.0)
    for sweep in range(_RELAXATIONS):
        # Medians at the end make lines straight that means leave nearly so.
        centre = np.mean if sweep < _RELAXATIONS - 6 else np.median
        for column in filter(None, columns if sweep % 2 else columns[::-1]):
            offsets = np.cumsum([0, *(room[upper][1] + room[lower][0] for upper, lower in pairwise(column))])
            wanted = np.array([centre([height[other] for other in graph[node]] or [height[node]]) for node in column])
            weights = [max(graph.degree(node), 0.01) for node in column]
            fitted = isotonic_regression(wanted - offsets, weights=weights).x + offsets
            height.update(zip(column, fitted.tolist(), strict=True))
    return height


def straighten(
    graph: nx.Graph,
    route: Sequence[Node],
    columns: list[list[Node]],
    height: dict[Node, float],
    room: Mapping[Node, tuple[float, float]],
) -> None:
    """Puts the nodes between a route's ends at one height where there is room, level with an end if that is near."""
    low, high = -np.inf, np.inf
    for column in columns:
        for upper, lower in pairwise(column):
            gap = room[upper][1] + room[lower][0]
            low = max(low, height[upper] + gap) if lower in route[1:-1] else low
            high = min(high, height[lower] - gap) if upper in route[1:-1] else high
    if low <= high:
        present = float(np.median([height[node] for node in route[1:-1]]))
        # The end with the fewer flows is the one to be level with.
        ends = sorted((route[0], route[-1]), key=graph.degree)
        level = [height[end] for end in ends if low <= height[end] <= high]
        wanted = level[0] if level else float(np.clip(present, low, high))
        height.update(dict.fromkeys(route[1:-1], wanted))
