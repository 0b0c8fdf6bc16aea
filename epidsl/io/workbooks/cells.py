"""The cells of an Excel workbook. A number is the one that is stored, whatever its format shows."""

import warnings
from dataclasses import replace
from datetime import datetime, time
from io import BytesIO
from typing import Any

from openpyxl.reader.excel import ExcelReader

from epidsl.diagnostics.errors import Error, FileError
from epidsl.io.cells import Cell, Row, is_number, shortlist, tidy
from epidsl.io.sheets import Sheet, check_size, several_sheets, sheet_of_rows
from epidsl.io.text import clean_text
from epidsl.io.workbooks.parts import Survey, screened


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
    sheets = _candidates([it for it in reader.wb.worksheets if surveys[it.title].rows], wanted, name)
    titles = tuple(it.title for it in sheets)
    if len(sheets) > 1:
        check_size(sum(surveys[it].span for it in titles if not surveys[it].numbers), name)
        sheets = [it for it in sheets if surveys[it.title].numbers or _has_numbers(_rows(it, surveys[it.title], name))]
    if len(sheets) != 1:
        raise several_sheets(name, titles)
    survey = surveys[sheets[0].title]
    _check_formulas(survey, any(it.recalculates for it in by_part.values()), name)
    return replace(sheet_of_rows(_rows(sheets[0], survey, name), name), titles=titles)


def _candidates(sheets: list[Any], wanted: str | None, name: str) -> list[Any]:
    if not sheets:
        raise FileError(f"{name} holds no table", "fill it in; or if it is 'Strict Open XML', save it as a plain .xlsx")
    if wanted is None:
        return [it for it in sheets if it.sheet_state == "visible"] or sheets
    if named := [it for it in sheets if _tidy(it.title).casefold() == _tidy(wanted).casefold()]:
        return named
    raise FileError(f"{name}: no such sheet has cells", f"choose among {shortlist([it.title for it in sheets])}")


def _has_numbers(rows: list[Row]) -> bool:
    return any(is_number(cell.text) for row in rows for cell in row)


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
    """A program that writes a formula without working it out stores no result, or 0 and a wish to recalculate."""
    unworked = [place for place, result in survey.results.items() if result is None]
    if recalculates and set(survey.results.values()) == {"0"}:
        unworked = list(survey.results)
    if unworked:
        cause = f"{name}, {Cell('', *unworked[0]).place}: the formula has not been worked out"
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
