"""What the fuzzer calls. Each target takes bytes and works in the present folder; only `epidsl.Error` may come out."""

import io
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from random import Random

import epidsl
from epidsl.io.series import read_series
from epidsl.io.tables import read_table
from epidsl.io.times.clock import TimeRange
from tests.fuzz import mutations, seeds

# A model may name any file, and the fuzzer's must stay in their folder.
_PATH = re.compile(r'["“”„«][^\n]*[/\\]')
_AGES = ("child", "adult")


@dataclass(frozen=True)
class Target:
    read: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]
    words: list[str]
    mutate: Callable[[bytes, Random, list[bytes], list[str]], bytes]


def read_model(data):
    text = data.decode("utf-8", "ignore")
    for name, content in seeds.BESIDE_A_MODEL.items():
        if name in text:
            Path(name).write_text(content)
    return None if _PATH.search(text) else [str(it) for it in epidsl.parse(text).warnings]


def read_cells(data):
    """XML stands for a part of a workbook, since hardly any change to a zip file leaves it readable."""
    path = Path("cells.xlsx" if data.startswith((b"<", b"PK")) else "cells.csv")
    path.write_bytes(_packed(data) if data.startswith(b"<") else data)
    table = read_table(path)
    readings = [table.pairs, lambda: table.labels(["a"])]
    for axes in ([], [_AGES], [(1, 2)], [_AGES, _AGES], [(1, 2), (1, 2)], [_AGES, _AGES, (0, 1)]):
        readings.append(lambda axes=axes: table.values(axes, "abc"[: len(axes)]))
    for start, unit in ((None, "day"), ("2020-03-01", "day"), ("2020-01-31", "month")):
        readings.append(lambda start=start, unit=unit: read_series(path, ["cases"], start, TimeRange(unit, 0, 60)))
    found = []
    for reading in readings:
        with suppress(epidsl.Error):
            found.append(reading())
    return found


@cache
def _parts():
    with zipfile.ZipFile(io.BytesIO(seeds.workbook())) as book:
        return {name: book.read(name) for name in book.namelist() if "theme" not in name}


def _packed(part):
    replaced = next((name for name, it in _parts().items() if it[:8] == part[:8]), "xl/worksheets/sheet1.xml")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as book:
        for name, content in (_parts() | {replaced: part}).items():
            book.writestr(name, content)
    return packed.getvalue()


def read_sbml(data):
    Path("model.xml").write_bytes(data)
    return [str(it) for it in epidsl.load("model.xml").warnings]


TARGETS = {
    "model": Target(read_model, seeds.models, seeds.MODEL_WORDS, mutations.of_text),
    "table": Target(
        read_cells,
        lambda: [*seeds.tables(), seeds.workbook(), *_parts().values()],
        seeds.TABLE_WORDS,
        mutations.of_text_or_xml,
    ),
    "sbml": Target(read_sbml, seeds.sbml_files, seeds.SBML_WORDS, mutations.of_text_or_xml),
}
