"""Arithmetic that is noted once, and done again for any inputs."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np


class Tape:
    """Every number is known by its register. The first ones are the inputs."""

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._steps: list[tuple[Callable[..., Any], tuple[int, ...]] | float] = []
        self._checks: list[int] = []

    def replay(self, points: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
        """A row for each register with a column for each point, and whether each point meets what is required."""
        rows = np.array(points, float).reshape(len(points), self._inputs).T.tolist()
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, float):
                    rows.append([step] * len(points))
                else:
                    rows.append(list(map(float, map(step[0], *(rows[it] for it in step[1])))))
        table = np.array(rows).reshape(len(rows), len(points))
        return table, (table[self._checks] == 1).all(axis=0)

    def step(self, operation: Callable[..., Any], *operands: int) -> int:
        self._steps.append((operation, operands))
        return self._inputs + len(self._steps) - 1

    def number(self, value: float | None) -> int:
        self._steps.append(math.nan if value is None else float(value))
        return self._inputs + len(self._steps) - 1

    def require(self, holds: Callable[..., bool], *operands: int) -> None:
        self._checks.append(self.step(holds, *operands))


class Recording:
    """Stands in for a module of `epidsl.maths`, and notes each operation."""

    def __init__(self, maths: Any, step: Callable[..., int]) -> None:
        self.maths, self._step = maths, step

    def __getattr__(self, name: str) -> Callable[..., int]:
        return partial(self._step, getattr(self.maths, name))
