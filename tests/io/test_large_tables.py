"""The reader of large tables gives what the general reader gives, or leaves the file to it."""

import numpy as np
import pytest

from epidsl.diagnostics.errors import FileError
from epidsl.io import large_tables
from epidsl.io.tables import read_table

SIZE = 12
MATRIX = np.random.default_rng(1).lognormal(0, 3, (SIZE, SIZE)).round(3) + 0.5
WORDS, NUMBERS = [f"Town {letter}" for letter in "ÄBCDEFGHIJKL"], list(range(1, SIZE + 1))
SHUFFLED, IN_ORDER = np.random.default_rng(2).permutation(SIZE).tolist(), list(range(SIZE))


def grid(labels, rows=IN_ORDER, columns=IN_ORDER, corner="", top=True, side=True):
    head = [[corner] * side + [labels[k] for k in columns]] * top
    return head + [[labels[row]] * side + MATRIX[row, columns].tolist() for row in rows]


def long(labels, header=("p", "q", "value")):
    rows = [[labels[p], labels[q], MATRIX[p, q]] for q in SHUFFLED for p in IN_ORDER]
    return [list(header), *rows] if header else rows


def text(rows, separator=",", end="\n", quote=""):
    def cell(value):
        if isinstance(value, str):
            return f"{quote}{value}{quote}"
        return str(value).replace(".", "," if separator == ";" else ".")

    return "".join(separator.join(map(cell, row)) + end for row in rows)


def readings(path, labels):
    found = []
    for read in (lambda table: table.values([labels, labels], "pq").tolist(), lambda table: table.labels("pq")):
        try:
            found.append(read(read_table(path)))
        except FileError as error:
            found.append(error.cause)
    return found


def compare(monkeypatch, path, content, labels):
    path.write_bytes(content.encode())
    monkeypatch.setattr(large_tables, "_FEWEST_CELLS", 10**9)
    general = readings(path, labels)
    monkeypatch.setattr(large_tables, "_FEWEST_CELLS", 1)
    assert readings(path, labels) == general, content
    return general[0]


COMMAS = [f"{word}, North" for word in WORDS]
REGULAR = {
    "bare": (text(grid(WORDS, top=False, side=False)), WORDS),
    "spaces": (text(grid(NUMBERS, top=False, side=False), " "), NUMBERS),
    "shuffled": (text(grid(WORDS, SHUFFLED, SHUFFLED[::-1], "from"), end="\r\n"), WORDS),
    "numbered": ("\ufeff" + text(grid(NUMBERS, SHUFFLED), "\t"), NUMBERS),
    "header": (text(grid(WORDS, side=False)), WORDS),
    "row labels": (text(grid(NUMBERS, top=False)), NUMBERS),
    "R": (text(grid(COMMAS), quote='"'), COMMAS),
    "no corner": (text(grid(WORDS), "\t", quote='"')[3:], WORDS),
    "decimal commas": (text(grid(WORDS), ";"), WORDS),
    "long": (text(long(WORDS, ("from", "to", "flow"))), WORDS),
    "long, bare": (text(long(NUMBERS, ())), NUMBERS),
    "long, swapped": (text([[q, p, value] for p, q, value in long(NUMBERS)]), NUMBERS),
    "long, numbered": (text([[n or "", *row] for n, row in enumerate(long(WORDS))], quote='"'), WORDS),
}


@pytest.mark.parametrize("form", REGULAR)
def test_regular_files_are_read_without_cells(monkeypatch, tmp_path, form):
    (content, labels), path = REGULAR[form], tmp_path / "coupling.csv"
    assert compare(monkeypatch, path, content, labels) == MATRIX.tolist()
    table = read_table(path)
    table.values([labels, labels], "pq")
    assert "sheet" not in vars(table)


@pytest.mark.slow
@pytest.mark.parametrize("form", REGULAR)
def test_damaged_files_get_the_general_readers_answer(monkeypatch, tmp_path, form):
    (content, labels), random = REGULAR[form], np.random.default_rng(3)
    lines, number = content.splitlines(keepends=True), str(MATRIX[3, 3]).replace(".", "," if ";" in content else ".")
    damaged = [content.replace(number, new) for new in ("", "nan", "1_0", "012", "1e999", "5%", "1.000.000", "-1e-3")]
    damaged += [
        "".join(own) for own in (lines[1:], lines[:-1], [*lines[:-1], lines[-2]], lines[::-1], ["Title\n", *lines])
    ]
    damaged += ["q\\p" + content, "x" + content]
    for at, new in zip(random.integers(len(content), size=25), random.choice([*',;.\n "x0'], 25), strict=True):
        damaged.append(content[:at] + new + content[at + 1 :])
    for variant in damaged:
        compare(monkeypatch, tmp_path / "coupling.csv", variant, labels)
