"""What all benchmarks share: timing beside a peer, and a table of results against their targets."""

import platform
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str
    met: bool


def best_seconds(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least time of each, warm. They take turns, so that a busy spell slows all of them."""
    for contender in contenders:
        contender()
    best = [float("inf")] * len(contenders)
    for _ in range(rounds):
        for place, contender in enumerate(contenders):
            began = time.perf_counter()
            contender()
            best[place] = min(best[place], time.perf_counter() - began)
    return best


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    return f"{name} with AVX-512" if any("avx512f" in line for line in lines) else name


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (head, ["---"] * len(head), *rows))


def rows_table(rows: Iterable[Row]) -> str:
    cells = [(row.what, row.measured, row.target, "yes" if row.met else "**no**") for row in rows]
    return markdown(("What", "Measured", "Target", "Met"), cells)


def report(rows: Iterable[Row]) -> None:
    print(f"{processor()}, Python {platform.python_version()}\n\n{rows_table(rows)}")
