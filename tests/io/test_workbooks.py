import re
import zipfile
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import epidsl
from epidsl.diagnostics.errors import FileError
from epidsl.io import workbooks
from epidsl.io.series import read_series
from epidsl.io.tables import read_table
from epidsl.io.times.clock import TimeRange

pytestmark = pytest.mark.usefixtures("here")

AGES = ("child", "adult")
BOOK = Path("book.xlsx")
SHEET = "xl/worksheets/sheet1.xml"
SIZES = [["age", "size"], ["child", 1.234], ["adult", 2000]]


def save(rows, change=lambda book: None, **others):
    book = openpyxl.Workbook()
    for sheet, content in [(book.active, rows), *((book.create_sheet(it), others[it]) for it in others)]:
        for row in content:
            sheet.append(row)
    change(book)
    book.save(BOOK)


def edit(pattern, replacement, part=SHEET):
    with zipfile.ZipFile(BOOK) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    parts[part], edits = re.subn(pattern, replacement, parts[part])
    assert edits
    with zipfile.ZipFile(BOOK, "w", zipfile.ZIP_DEFLATED) as book:
        for name, content in parts.items():
            book.writestr(name, content)


def sizes(path=BOOK):
    return read_table(Path(path)).values([AGES], "a").tolist()


def test_a_model_reads_a_grid_below_a_merged_title():
    rows = [
        [],
        [None, "Contacts, 2020"],
        [],
        [None, None, "ADULT", "child"],
        [None, "child", 2, 1],
        [None, "adult", 4, 3],
    ]
    save(rows, lambda book: book.active.merge_cells("B2:D2"))
    table = read_table(BOOK)
    assert table.labels() == AGES
    assert table.values([AGES, AGES], "ab").tolist() == [[1, 2], [3, 4]]
    epidsl.parse('index a, b in labels("book.xlsx")\nparam C[a,b] = table("book.xlsx") in 1..4\nvar x = sum(C)')


@pytest.mark.parametrize("form", ["General", "0", "0.0%", "#,##0.00", "@"])
def test_a_number_is_what_is_stored_whatever_is_shown(form):
    save(SIZES, lambda book: setattr(book.active["B2"], "number_format", form))
    assert sizes() == [1.234, 2000]


def test_a_stored_number_is_never_taken_for_thousands_beside_text_with_a_decimal_comma():
    save([["child", 1.234], ["adult", " 0,5"]])
    assert sizes() == [1.234, 0.5]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("#DIV/0!", "'#DIV/0!' is not a finite number"),
        (True, "'True' is not a finite number"),
        ("1,234", "could be 1234 or 1.234"),
        ("5%", "percentage"),
        (date(2020, 5, 1), "'2020-05-01' is not a finite number"),
        ("=1+1", "has not been worked out"),
    ],
)
def test_a_cell_without_a_number_is_refused_by_its_place(value, words):
    save([*SIZES[:2], ["adult", value]])
    with pytest.raises(FileError, match=f"row 3, column 2: .*{words}"):
        sizes()


def test_a_formula_has_its_saved_result_unless_that_is_a_placeholder():
    save([*SIZES[:2], ["adult", "=1-1"]])
    edit(r"</f><v ?/?>(</v>)?", "</f><v>0</v>")
    with pytest.raises(FileError, match="has not been worked out"):
        sizes()
    edit(' fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert sizes() == [1.234, 0]


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_a_data_file_with_dates_and_missing_values(epoch):
    rows = [["date", "cases"], [date(2020, 3, 2), 5], [datetime(2020, 3, 3, 12), "#N/A"], ["2020-03-05", "=A1"]]
    save(rows, lambda book: epoch and setattr(book, "epoch", epoch))
    edit(r'<c r="B4">', '<c r="B4" t="str">')
    found = read_series(BOOK, ["cases"], "2020-03-01", TimeRange("day"))
    np.testing.assert_equal([found.times, *found.values], [[1, 2.5, 4], [5, np.nan, np.nan]])


def test_a_label_that_became_a_date_is_explained():
    save([["age", "size"], ["0-4", 1], [date(2026, 5, 9), 2]])
    for read in (lambda table: table.labels(), lambda table: table.values([("0-4", "5-9")], "a")):
        with pytest.raises(FileError, match=r"row 3, column 1.*makes a date of a label"):
            read(read_table(BOOK))


def test_a_merged_label_fills_its_rows_and_a_merged_number_does_not():
    rows = [["a", "b", "value"], ["child", "x", 1], [None, "y", 2]]
    save(rows, lambda book: book.active.merge_cells("A2:A3"))
    assert read_table(BOOK).values([["child"], "xy"], "ab").tolist() == [[1, 2]]
    save([["t", "cases"], [1, 7], [2, None]], lambda book: book.active.merge_cells("B2:B3"))
    with pytest.raises(FileError, match="row 3, column 2: the cell is merged"):
        read_series(BOOK, ["cases"], None, TimeRange(None))


def test_of_several_sheets_none_is_guessed():
    save(SIZES, Later=[["child", "5"], ["adult", "6"]], Empty=[])
    with pytest.raises(FileError, match="has the sheets 'Sheet', 'Later'; "):
        sizes()
    assert sizes("book.xlsx#later") == [5, 6]
    with pytest.raises(FileError, match="choose among Sheet, Later"):
        sizes("book.xlsx#Empty")


def test_a_hidden_sheet_and_one_without_numbers_are_no_rivals_for_values():
    hidden = [["child", 5], ["adult", 6]]
    save([["Read me"]], lambda book: setattr(book["Old"], "sheet_state", "hidden"), Old=hidden, New=SIZES)
    assert sizes() == [1.234, 2000]
    with pytest.raises(FileError, match="has the sheets 'Sheet', 'New'"):
        read_table(BOOK).labels()


@pytest.mark.parametrize("declared", ["A1:XFD1048576", "A1:A1"])
def test_the_declared_size_and_empty_formatted_cells_count_for_nothing(declared):
    save(SIZES, lambda book: setattr(book.active["XFD1048576"], "number_format", "0.0"))
    edit(r'<dimension ref="[^"]*"', f'<dimension ref="{declared}"')
    assert sizes() == [1.234, 2000]


@pytest.mark.parametrize(
    ("pattern", "replacement", "words"),
    [
        ("</sheetData>", '<row r="999999"><c r="XFD999999"><v>1</v></c></row></sheetData>', "5,000,000 cells"),
        ("<worksheet", '<!DOCTYPE a [<!ENTITY b "c">]><worksheet', "entities"),
        ("</sheetData>", "<a>" * 200, "nested more than 100 deep"),
        ("</sheetData>", " " * 2**20 + "</sheetData>", "unpacks to more than 1 MB"),
        ("</sheetData>.*", "", "damaged"),
        ("<v>2000</v>", "<v>many</v>", "damaged"),
        ('(<row r="2".*?</row>)(.*</row>)', r"\2\1", "damaged"),
    ],
    ids=range(7),
)
def test_a_swollen_or_damaged_sheet_is_refused(pattern, replacement, words, monkeypatch):
    monkeypatch.setattr(workbooks, "MOST_UNPACKED_MEGABYTES", 1)
    save(SIZES)
    edit(pattern, replacement)
    with pytest.raises(FileError, match=f"^book.xlsx .*{words}"):
        sizes()


def test_a_workbook_is_known_by_its_content_and_other_kinds_by_name():
    save(SIZES)
    whole = BOOK.read_bytes()
    Path("renamed.csv").write_bytes(whole)
    assert sizes("renamed.csv") == [1.234, 2000]
    with zipfile.ZipFile("open.xlsx", "w") as book:
        book.writestr("content.xml", "<a/>")
    for name, content, words in [
        ("cut.xlsx", whole[: len(whole) // 2], "damaged"),
        ("empty.xlsx", b"", "damaged"),
        ("old.xls", b"", r"\.xls, which is not read"),
        ("free.ods", b"", r"\.ods, which is not read"),
        ("open.xlsx", Path("open.xlsx").read_bytes(), r"\.ods"),
        ("locked.xlsx", b"\xd0\xcf\x11\xe0", "password"),
    ]:
        Path(name).write_bytes(content)
        with pytest.raises(FileError, match=words):
            sizes(name)


NAMED = '<definedNames><definedName name="_xlnm.{}" localSheetId="{}">{}</definedName></definedNames>'


@pytest.mark.parametrize(
    ("pattern", "replacement", "part"),
    [
        (r"<definedNames ?/>", NAMED.format("Print_Titles", 0, "#N/A"), "xl/workbook.xml"),
        (r"<definedNames ?/>", NAMED.format("Print_Area", 0, "OFFSET(Sheet!$A$1,0,0,9,2)"), "xl/workbook.xml"),
        (r"<workbookView ", '<workbookView unheardOf="1" ', "xl/workbook.xml"),
        (r"<pageMargins [^>]*>", '<pageSetup orientation="sideways"/>', SHEET),
        (r"<sheetView ", '<sheetView zoomScale="1.5x" ', SHEET),
        (r"(<dcterms:created[^>]*>)[^<]*", r"\1yesterday", "docProps/core.xml"),
    ],
)
def test_a_fault_that_has_no_bearing_on_the_cells_is_passed_over(pattern, replacement, part):
    save(SIZES)
    edit(pattern, replacement, part)
    assert sizes() == [1.234, 2000]
