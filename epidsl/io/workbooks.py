"""The cells of an Excel workbook. A number is the one that is stored, whatever its format shows.

A first pass over the XML keeps from openpyxl whatever could swell without bound. It also cuts out what has no bearing
on the cells, such as print settings, since openpyxl refuses any fault in them.
"""

import warnings
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from io import BytesIO
from itertools import pairwise
from typing import Any
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from epidsl.diagnostics.errors import Error, FileError
from epidsl.io.cells import Cell, Row, is_number, shortlist, tidy
from epidsl.io.sheets import Sheet, check_size, several_sheets, sheet_of_rows
from epidsl.io.text import clean_text

MOST_UNPACKED_MEGABYTES = 128
_DEEPEST = 100
_SPREADSHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main "
# The children that are kept of these roots.
_NEEDED = {"workbook": ("workbookPr", "sheets"), "worksheet": ("dimension", "sheetData")}
_PROPERTIES = ("docProps/core.xml", "docProps/custom.xml")
_OTHER_KINDS = {"content.xml": "an OpenDocument file (.ods)", "xl/workbook.bin": "a binary workbook (.xlsb)"}


@dataclass
class Survey:
    """What openpyxl does not report of a part when it streams it. Rows and columns are counted from 1."""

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


def read_workbook(data: bytes, name: str, wanted: str | None) -> Sheet:
    """The sheet with the wanted name; or else the only one that shows and has cells, or of those that has numbers."""
    try:
        with warnings.catch_warnings():
            # openpyxl tells of each feature that it could not write back.
            warnings.simplefilter("ignore", UserWarning)
            return _read(data, name, wanted)
    except (Error, MemoryError):
        raise
    except Exception as fault:  # zipfile and openpyxl meet a damaged file with almost any exception.
        cause = f"{name} is damaged, or is not an Excel workbook"
        raise FileError(cause, "open it in a spreadsheet, and save it as .xlsx or CSV") from fault


def _read(data: bytes, name: str, wanted: str | None) -> Sheet:
    archive, by_part = screened(data, name)
    reader = ExcelReader(BytesIO(archive), read_only=True, data_only=True, keep_links=False)
    reader.read()
    surveys = {sheet.name: by_part[part.target] for sheet, part in reader.parser.find_sheets()}
    sheets = _candidates([sheet for sheet in reader.wb.worksheets if surveys[sheet.title].rows], wanted, name)
    titles = tuple(sheet.title for sheet in sheets)
    if len(sheets) > 1:
        check_size(sum(surveys[title].span for title in titles if not surveys[title].numbers), name)
        with_numbers = {title for title in titles if surveys[title].numbers}
        sheets = [one for one in sheets if one.title in with_numbers or _has_numbers(one, surveys[one.title], name)]
    if len(sheets) != 1:
        raise several_sheets(name, titles)
    survey = surveys[sheets[0].title]
    _check_formulas(survey, any(part.recalculates for part in by_part.values()), name)
    return replace(sheet_of_rows(_rows(sheets[0], survey, name), name), titles=titles)


def _candidates(sheets: list[Any], wanted: str | None, name: str) -> list[Any]:
    if not sheets:
        raise FileError(f"{name} holds no table", "fill it in; or if it is 'Strict Open XML', save it as a plain .xlsx")
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if named := [sheet for sheet in sheets if _tidy(sheet.title).casefold() == _tidy(wanted).casefold()]:
        return named
    raise FileError(f"{name}: no such sheet has cells", f"choose among {shortlist([sheet.title for sheet in sheets])}")


def _has_numbers(sheet: Any, survey: Survey, name: str) -> bool:
    return any(is_number(cell.text) for row in _rows(sheet, survey, name) for cell in row)


def _rows(sheet: Any, survey: Survey, name: str) -> list[Row]:
    check_size(survey.span, name)
    # The size that a sheet declares may be far too large, or too small.
    values = sheet.iter_rows(max_row=survey.rows, max_col=survey.columns, values_only=True)
    cells = {
        (row, column): _cell(value, row, column)
        for row, line in enumerate(values, 1)
        for column, value in enumerate(line, 1)
        if value is not None
    }
    if len(cells) < survey.values:
        raise ValueError("cells are out of order, and openpyxl has passed over some")
    _fill_merged(cells, survey, name)
    columns = range(1, survey.columns + 1)
    filled = sorted({row for row, _ in cells})
    return [tuple(cells.get((row, column)) or Cell("", row, column) for column in columns) for row in filled]


def _check_formulas(survey: Survey, recalculates: bool, name: str) -> None:
    """Refuses formulas that were never calculated. They store no result, or 0 and a flag to recalculate."""
    unworked = [position for position, result in survey.results.items() if result is None]
    if recalculates and set(survey.results.values()) == {"0"}:
        unworked = list(survey.results)
    if unworked:
        cause = f"{name}, {Cell('', *unworked[0]).location}: the formula has not been worked out"
        raise FileError(cause, "open the workbook in a spreadsheet, recalculate it and save it")


def _cell(value: object, row: int, column: int) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Cell(repr(value).removesuffix(".0"), row, column, "number")
    if isinstance(value, datetime):
        return Cell(str(value.date() if value.time() == time() else value), row, column, "date")
    return Cell(_tidy(str(value)), row, column)


def _tidy(text: str) -> str:
    # Excel writes the carriage return of a wrapped heading as this escape.
    return tidy(clean_text(text.replace("_x000D_", " ")))


def _fill_merged(cells: dict[tuple[int, int], Cell], survey: Survey, name: str) -> None:
    """A label that is merged down a column, as pandas writes it, stands in each of those rows."""
    spans = [
        (left, range(top, min(bottom, survey.rows) + 1)) for left, top, right, bottom in survey.merged if left == right
    ]
    check_size(sum(len(rows) for _, rows in spans), name)
    for column, rows in spans:
        if first := cells.get((rows.start, column)):
            cells.update({(row, column): first._replace(row=row, kind="copy") for row in rows[1:]})


def screened(data: bytes, name: str) -> tuple[bytes, dict[str, Survey]]:
    """An archive of the XML parts alone, each as it was screened; and their surveys."""
    copy, surveys = BytesIO(), {}
    with ZipFile(BytesIO(data)) as archive, ZipFile(copy, "w") as kept:
        for part, kind in _OTHER_KINDS.items():
            if part in archive.namelist():
                raise FileError(f"{name} is {kind}", "save it as .xlsx or CSV")
        entries = (entry for entry in archive.infolist() if entry.filename.lower().endswith((".xml", ".rels")))
        parts = {entry.filename: entry for entry in entries}
        if sum(entry.file_size for entry in parts.values()) > MOST_UNPACKED_MEGABYTES * 2**20:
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
