from datetime import date

import numpy as np
import pytest

from epidsl.diagnostics.errors import FileError
from epidsl.io.series import read_series


@pytest.fixture
def read(tmp_path):
    def call(text, start=None, unit="day", encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_series(tmp_path / "data.csv", ["cases"], start, unit)

    return call


@pytest.mark.parametrize(
    "text",
    [
        "t,cases\n1,2.5\n2,NA\n14,7\n",
        "Outbreak, by day\n\nday;place;Cases\r\n1;x;2,5\r\n;;\r\n2;y;\r\n14;z;7\r\nTotal;;9,5\r\n",
        "cases\ttime\n7\t14\n#N/A\t2\n2.5\t1\n",
        '"","week","day","cases"\n"1",1,1,2.5\n"2",1,2,NA\n"3",2,14,7\nSource: a survey\n',
        "# t cases\n1 2.5\n2 nan\n14 7\n",
        "date,day,cases\n2020-03-02,1,2.5\n2020-03-03,2,-\n2020-03-15,14,7\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_forms_of_one_file(read, text, encoding):
    found = read(text, encoding=encoding)
    np.testing.assert_equal([found.times, *found.values], [[1, 2, 14], [2.5, np.nan, 7]])


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-03-02", "2020-03-15"),
        ("02.03.2020", "15.03.2020"),
        ("3/2/20", "3/15/20"),
        ("2 Mar 2020", '"March 15th, 2020"'),
        ("20200302", "20200315"),
        ("2020-03-02 00:00:00", "2020-03-15T00:00:00Z"),
    ],
)
def test_forms_of_dates(read, dates):
    assert read("when,cases\n{},1\n{},2\n".format(*dates), date(2020, 3, 1)).times.tolist() == [1, 14]


@pytest.mark.parametrize(("unit", "time"), [("hours", 24 * 365), ("week", 365 / 7), ("month", 12), ("year", 1)])
def test_dates_are_counted_in_the_models_unit(read, unit, time):
    assert read("date,cases\n2021-03-01,1\n", "2020-03-01", unit).times == pytest.approx([time])


@pytest.mark.parametrize(
    ("text", "start", "words"),
    [
        ("date,cases\n03/03/2020,1\n04/03/2020,2\n", "2020-03-01", "row 3: .* could be 04 March 2020 or 03 April"),
        ("date,cases\n13/03/2020,1\n03/14/2020,2\n", "2020-03-01", "row 3: .* another order"),
        ("date,cases\n2020-03-02,1\n2020-02-30,2\n", "2020-03-01", "row 3: '2020-02-30' is not a date"),
        ("date,cases\n2020-03-02,1\n", None, "row 2: .* --start"),
        ("t,cases\n1,1\n", "2020-03-01", "no column of dates"),
        ("t,cases\n1,1\n2,2\n1.0,3\n", None, "row 4: the time 1.0 repeats row 2"),
        ("t,cases\n1,1\n,2\n", None, "row 3: the time is missing"),
        ("t,cases\n1,1\n2,<5\n", None, "row 3, column 2: '<5' is not"),
        ("t,case\n1,1\n", None, "no column 'cases'"),
        ("week,cases\n1,1\n", None, "the model's unit is 'day'"),
        ("a,b,cases\n1,2,1\n", None, "the time could be any of the columns a, b"),
        ("t cases deaths\n1    5\n2 3 4\n3 5 6\n", None, "row 2: there are 2 cells"),
        ("t,cases\n1,1\n#REF!,#REF!\n", None, "row 3, column 1"),
        ("t,cases\n", None, "no times"),
    ],
)
def test_what_is_unclear_is_refused(read, text, start, words):
    with pytest.raises(FileError, match=words):
        read(text, start)


def test_a_date_whose_year_has_no_end_is_refused(read):
    with pytest.raises(FileError, match="end of the calendar"):
        read("date,cases\n9999-12-31,1\n", "2020-03-01", "year")


def test_a_data_frame_with_dates_as_its_index():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"cases": [1.234, None]}, index=pandas.to_datetime(["2020-03-02", "2020-03-04"]))
    found = read_series(frame, ["cases"], "2020-03-01", None)
    np.testing.assert_equal([found.times, *found.values], [[1, 3], [1.234, np.nan]])
