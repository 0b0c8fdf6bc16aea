"""What the scripts share: their command line, the papers' tables, and a way to print and to draw."""

import argparse
import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
SEED = 1


@dataclass(frozen=True)
class Options:
    folder: Path
    quick: bool
    threads: int | None

    def ensemble(self, full: int, quick: int) -> dict[str, Any]:
        """The arguments of `Model.run` for that many runs."""
        return {"runs": quick if self.quick else full, "seed": SEED, "threads": self.threads}

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=60 if self.quick else 130)


def read_options(description: str | None) -> Options:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="where the plots and reports go; it is made if need be")
    parser.add_argument("--quick", action="store_true", help="fewer runs and less algebra")
    parser.add_argument("--threads", type=int, help="by default, every core")
    options = Options(**vars(parser.parse_args()))
    try:
        options.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.folder}: {error.strerror}")
    return options


def printed_table(paper: str, scenario: str) -> list[dict[str, Any]]:
    with (HERE / "tables" / f"{paper}.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row.pop("scenario") == scenario]
    return [{name: cell if name == "variable" else float(cell) for name, cell in row.items()} for row in rows]


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[_text(cell) for cell in row] for row in (header, *rows)]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    print(title)
    for label, *cells in lines:
        print("  ".join(["", label.ljust(first), *map(str.rjust, cells, others)]))
    print()


def _text(cell: object) -> str:
    if isinstance(cell, complex):
        return f"{cell.real:.7g}" + (f" +- {abs(cell.imag):.7g}i" if cell.imag else "")
    if isinstance(cell, float):
        return np.format_float_positional(cell + 0.0, precision=7 if cell < 1e7 else 9, fractional=False, trim="-")
    return "-" if cell is None else str(cell)


def panels(title: str, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.2 * rows + 0.8), layout="compressed")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw_band(axes: Axes, t: np.ndarray, runs: np.ndarray, colour: str, label: str) -> None:
    """The mean of the runs, and their central 95%."""
    axes.fill_between(t, *np.quantile(runs, [0.025, 0.975], axis=0), color=colour, alpha=0.25, linewidth=0)
    axes.plot(t, runs.mean(axis=0), color=colour, label=label)
