"""A first pass over the XML in a workbook, which keeps from openpyxl whatever could swell without bound.

It also cuts out what has no bearing on the cells, such as print settings, since openpyxl refuses any fault in them.
"""

from dataclasses import dataclass, field
from io import BytesIO
from itertools import pairwise
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from epidsl.diagnostics.errors import FileError

MOST_UNPACKED_MEGABYTES = 128
_DEEPEST = 100
_SPREADSHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main "
# The children that are kept of these roots.
_NEEDED = {"workbook": ("workbookPr", "sheets"), "worksheet": ("dimension", "sheetData")}
_PROPERTIES = ("docProps/core.xml", "docProps/custom.xml")
_OTHER_KINDS = {"content.xml": "an OpenDocument file (.ods)", "xl/workbook.bin": "a binary workbook (.xlsb)"}


@dataclass
class Survey:
    """What openpyxl does not tell of a part when it streams it. Places are rows and columns, counted from 1."""

    values: int = 0
    # Formulas count as numbers.
    numbers: int = 0
    rows: int = 0
    columns: int = 0
    # What is stored for each formula.
    results: dict[tuple[int, int], str | None] = field(default_factory=dict)
    # Left, top, right and bottom.
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    recalculates: bool = False

    @property
    def span(self) -> int:
        return self.rows * self.columns


def screened(data: bytes, name: str) -> tuple[bytes, dict[str, Survey]]:
    """An archive of the XML parts alone, each as it was screened; and their surveys."""
    copy, surveys = BytesIO(), {}
    with ZipFile(BytesIO(data)) as archive, ZipFile(copy, "w") as kept:
        for part, kind in _OTHER_KINDS.items():
            if part in archive.namelist():
                raise FileError(f"{name} is {kind}", "save it as .xlsx or CSV")
        parts = {it.filename: it for it in archive.infolist() if it.filename.lower().endswith((".xml", ".rels"))}
        if sum(it.file_size for it in parts.values()) > MOST_UNPACKED_MEGABYTES * 2**20:
            cause = f"{name} unpacks to more than {MOST_UNPACKED_MEGABYTES} MB"
            raise FileError(cause, "copy the table to a workbook of its own, or save it as CSV")
        for part, entry in parts.items():
            if entry.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
                raise BadZipFile("a workbook has no other compression")
            with archive.open(entry) as packed:
                # Without a size, zipfile would unpack all before it cuts to the size that is declared.
                content = packed.read(entry.file_size)
            surveys[part], needed = _Surveyor(name).read(content)
            if part not in _PROPERTIES:
                kept.writestr(part, needed)
    return copy.getvalue(), surveys


class _Surveyor:
    def __init__(self, name: str) -> None:
        self._name = name
        self._survey = Survey()
        self._open_tags: list[str] = []
        self._row = self._column = 0
        self._type = "n"
        self._texts: dict[str, str] = {}
        self._parser = expat.ParserCreate(namespace_separator=" ")
        # Where each stretch of bytes starts, and whether it is kept.
        self._stretches = [(0, True)]

    def read(self, content: bytes) -> tuple[Survey, bytes]:
        parser = self._parser
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._open, self._close
        parser.CharacterDataHandler = self._text
        parser.Parse(content, True)
        stretches = pairwise([*self._stretches, (len(content), False)])
        return self._survey, b"".join(content[start:end] for (start, is_kept), (end, _) in stretches if is_kept)

    def _doctype(self, *_: object) -> None:
        raise FileError(f"{self._name} declares XML entities, which no spreadsheet does", "save it as CSV")

    def _open(self, tag: str, attributes: dict[str, str]) -> None:
        self._open_tags.append(tag := tag.removeprefix(_SPREADSHEET))
        if len(self._open_tags) > _DEEPEST:
            raise FileError(f"{self._name} is nested more than {_DEEPEST} deep", "save it as CSV")
        if len(self._open_tags) == 2 and (needed := _NEEDED.get(self._open_tags[0])):
            self._stretches.append((self._parser.CurrentByteIndex, tag in needed))
        if tag == "c" and self._open_tags[-2:-1] == ["row"]:
            self._column = coordinate_to_tuple(attributes["r"])[1] if "r" in attributes else self._column + 1
            self._type, self._texts = attributes.get("t", "n"), {}
        elif tag == "f":
            self._texts[tag] = ""
        elif tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), 0
        elif tag == "mergeCell":
            self._survey.merged.append(range_boundaries(attributes["ref"]))
        elif tag == "calcPr":
            self._survey.recalculates = attributes.get("fullCalcOnLoad") in ("1", "true")

    def _text(self, text: str) -> None:
        self._texts[self._open_tags[-1]] = text

    def _close(self, _tag: str) -> None:
        if len(self._open_tags) == 1:
            self._stretches.append((self._parser.CurrentByteIndex, True))
        if self._open_tags.pop() != "c" or self._open_tags[-1:] != ["row"]:
            return
        survey, texts = self._survey, self._texts
        if "f" in texts:
            survey.results[self._row, self._column] = texts.get("v", "" if self._type == "str" else None)
        if not texts.keys().isdisjoint("fvt"):
            survey.values += "v" in texts or "t" in texts
            survey.numbers += self._type == "n"
            survey.rows, survey.columns = max(survey.rows, self._row), max(survey.columns, self._column)
