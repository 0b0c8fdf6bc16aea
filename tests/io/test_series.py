from datetime import date

import numpy as np
import pytest

from epidsl.diagnostics.errors import FileError
from epidsl.io.series import read_series
from epidsl.io.times.clock import TimeRange


@pytest.fixture
def read(tmp_path):
    def call(text, start=None, unit="day", encoding="utf-8", span=(), weeks=None, counts=()):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_series(tmp_path / "data.csv", ["cases"], start, TimeRange(unit, *span), weeks, counts)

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
    found = read_series(frame, ["cases"], "2020-03-01", TimeRange(None))
    np.testing.assert_equal([found.times, *found.values], [[1, 3], [1.234, np.nan]])


# Each is the weeks that begin on Monday 8, 15 and 29 January 2024, or for the CDC on the Sundays before.
@pytest.mark.parametrize(
    ("header", "rows", "weeks", "first"),
    [
        ("week", "2024-W02|2024-W03|2024-W05", None, 7),
        ("week", "2024-W02|2024-W03|2024-W05", "mmwr", 6),
        ("time", "2024W02|2024W03|2024W05", None, 7),
        ("period", "2024-02|2024-03|2024-05", "iso", 7),
        ("year_week", "2024-02|2024-03|2024-05", "iso", 7),
        ("epiweek", "202402|202403|202405", "mmwr", 6),
        ("ISOYearWeek", "202402.0|202403.0|202405.0", None, 7),
        ("KW", "2/2024|3/2024|5/2024", None, 7),
        ("when", "Week 2 2024|Week 3 2024|Week 5 2024", "iso", 7),
        ("Meldejahr,Meldewoche", "2024,2|2024,3|2024,5", None, 7),
        ("REGION,Current MMWR Year,MMWR WEEK", "x,2024,2|x,2024,3|x,2024,5", None, 6),
        ("wk,yr,as_of", "W02,2024,2024-06-01|W03,2024,2024-06-01|W05,2024,2024-06-01", "iso", 7),
        ("week_commencing", "08/01/2024|15/01/2024|29/01/2024", None, 7),
        ("week", "2024-01-08|2024-01-15|2024-01-29", None, 7),
        ("week", "2024-01-07|2024-01-14|2024-01-28", "mmwr", 6),
        ("weekendingdate", "2024-01-13|2024-01-20|2024-02-03", None, 5),
        ("year,month,epiweek,date", "2024,1,2,2024-01-08|2024,1,3,2024-01-15|2024,1,5,2024-01-29", None, 7),
        ("Start Date,End Date", "2024-01-07,2024-01-13|2024-01-14,2024-01-20|2024-01-28,2024-02-03", None, 6),
        ("start,end", "2024-01-08,2024-01-15|2024-01-15,2024-01-22|2024-01-29,2024-02-05", None, 7),
        (
            "ISO_WEEKSTARTDATE,ISO_WEEK,MMWR_WEEKSTARTDATE,MMWR_WEEK",
            "2024-01-08,2,2024-01-07,2|2024-01-15,3,2024-01-14,3|2024-01-29,5,2024-01-28,5",
            "mmwr",
            6,
        ),
    ],
)
def test_weeks_as_agencies_write_them(read, header, rows, weeks, first):
    text = f"{header},cases\n" + "".join(f"{row},1\n" for row in rows.split("|"))
    found = read(text + "Total" + "," * header.count(",") + ",3\n", "2024-01-01", weeks=weeks)
    np.testing.assert_equal(found.periods, np.add.outer([first, first + 7], [0, 7, 21]))


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2024-02,1\n2024-03,1",
        "month,cases\n202402,1\n202403,1",
        "month,cases\n2024-02-01,1\n2024-03-01,1",
        "when,cases\nFeb 2024,1\n03/2024,1",
        "TIME_PERIOD,cases\n2024M02,1\n2024M03,1",
        "Year,Month,cases\n2024,February,1\n2024,Mar,1",
        "year,month,date,cases\n2024,2,2024-02-01,1\n2024,3,2024-03-01,1",
    ],
)
def test_a_month_covers_its_own_days(read, text):
    assert read(text, "2024-01-01").periods.tolist() == [[31, 60], [60, 91]]


def test_quarters_and_years_are_periods_and_days_are_not(read):
    assert read("year,quarter,cases\n2024,2,1", "2024-01-01", "month").periods.tolist() == [[3], [6]]
    assert read("year,cases\n2025,1", "2024-01-01").periods.tolist() == [[366], [731]]
    assert read("year,cases\n1950,1", unit="year").periods.tolist() == [[1950], [1951]]
    days = read("year,month,day,cases\n2024,2,1,1\n2024,1,31,1", "2024-01-01")
    assert (days.times.tolist(), days.periods) == ([30, 31], None)


def test_the_calendars_agree_with_known_weeks(read):
    for year in range(1990, 2040):
        last = date(year, 12, 28).isocalendar().week
        found = read(f"isoweek,cases\n{year}01,1\n{year}{last},1", "1980-01-01")
        assert found.times.tolist() == [(date.fromisocalendar(year, n, 1) - date(1980, 1, 1)).days for n in (1, last)]
    # Only the CDC has a week 53 in 2014: it ends on 3 January 2015.
    assert read("week,cases\n201453,1\n201501,1", "2014-12-28").times.tolist() == [0, 7]
    # From a start that is a week, both calendars give the same.
    assert read("week,cases\n202402,1\n202403,1", "2024-W01").times.tolist() == [7, 14]


@pytest.mark.parametrize(
    ("text", "start", "unit", "words"),
    [
        ("week,cases\n2024-01-07,1\n2024-01-14,1", "2024-01-01", "day", "a Sunday.*--weeks"),
        ("year,isoweek,cases\n2024,1,1\n,2,1", "2024-01-01", "day", "row 3: '2' is not a week"),
        ("year,week,cases\nn/a,5,1\n2024,6,1", None, "week", "--start"),
        ("week,cases\n2023-W53,1", "2023-01-01", "day", "2023 has no week 53"),
        ("period,cases\n2024-12,1\n2024-13,1", "2024-01-01", "day", "row 3: .* may be a week"),
        ("week,cases\n51,1\n52,1\n1,1\n2,1", None, "week", "from 52 back to 1"),
        ("week,cases\n2,1\n1,1\n52,1\n51,1", None, "week", "from 52 back to 1"),
        ("week,cases\n49,1\n50,1\n2,1\n3,1", None, "week", "from 50 back to 2"),
        ("year,week,cases\n2024,10,1\n2024,11,1", None, "week", "--start"),
        ("year,month,cases\n2023,12,1\n2024,1,1", None, "month", "--start"),
        ("month,day,cases\n3,15,1\n3,16,1", None, "day", "within each 'month'"),
        ("week,day,cases\n1,5,1\n2,1,1", None, "day", "within each 'week'"),
        ("date,day,cases\n2020-03-15,15,1\n2020-03-16,16,1", None, "day", "only a part of the date"),
        ("date,day,cases\n2020-03-15,1,1\n2020-03-22,2,1", None, "day", "--start"),
        ("Week no.,cases\n1,1\n2,1", None, "day", "the model's unit is 'day'"),
        ("time_weeks,cases\n1,1\n2,1", None, "day", "the model's unit is 'day'"),
        ("date,cases\n45292,1\n45293,1", None, "day", "far outside"),
        ("t,time,cases\n1,5,1\n2,6,1", None, "day", "any of the columns t, time"),
        ("day,T,cases\n1,5,1\n2,6,1", None, "day", "any of the columns day, T"),
        ("start,end,cases\n2024-01-09,2024-01-02,1", "2024-01-01", "day", "ends before it starts"),
    ],
)
def test_a_time_with_a_second_reading_is_refused(read, text, start, unit, words):
    with pytest.raises(FileError, match=f"(?s){words}"):
        read(text, start, unit, span=(0, 60))


@pytest.mark.parametrize(
    ("header", "others", "doubts"),
    [
        ("Time,deaths", "7|7", 0),
        ("time,T", "20|21", 0),
        ("t,day", "30|31", 0),
        ("time (days),date", "2020-03-31|2020-04-01", 0),
        ("t,epiweek", "202052|202053", 0),
        ("day,as_of", "2020-06-01|2020-06-01", 0),
        ("days since onset,deaths", "7|8", 0),
        ("day,region", "Total|Total", 0),
        ("day,D", "7|8", 0),
        ("day,time", "08:00|09:30", 0),
        ("time (generation),deaths", "7|8", 0),
        ("deaths,region", "north|north", 1),
    ],
)
def test_the_first_column_is_the_time(read, header, others, doubts):
    found = read("{},cases\n3,{},1\n4,{},1".format(header, *others.split("|")), span=(0, 60))
    assert (found.times.tolist(), len(found.doubts)) == ([3, 4], doubts)


def test_weeks_from_the_first_of_one_year_need_no_start(read):
    assert read("year,week,cases\n2024,1,1\n2024,2,1", unit="week").times.tolist() == [1, 2]


def test_running_days_may_stand_beside_their_weeks(read):
    assert read("year,week,day,cases\n2024,9,1,1\n2024,9,2,1\n2024,10,3,1").times.tolist() == [1, 2, 3]


def test_dates_that_disagree_with_the_named_time_are_told(read):
    text = "t,date,cases\n1,2020-03-02,1\n2,2020-03-03,1"
    assert [len(read(text, start).doubts) for start in ("2020-03-01", "2020-02-01")] == [0, 1]


@pytest.mark.parametrize(
    ("text", "counts", "values", "doubts"),
    [
        ('t,cases\n1,"1,212"\n2,"2,000"', ["cases"], [1212, 2000], 0),
        ("t,cases\n1,1.212\n2,950", ["cases"], [1212, 950], 1),
        ("t,cases\n1,1.000\n2,950", ["cases"], [1000, 950], 1),
        ("t,cases\n1,1.000\n2,9.000", ["cases"], [1, 9], 0),
        ("t,cases\n1,1.212\n2,0.532", ["cases"], [1.212, 0.532], 0),
        ("t,cases\n1,1.212\n2,950", [], [1.212, 950], 0),
    ],
)
def test_a_count_has_no_fraction(read, text, counts, values, doubts):
    found = read(text, counts=counts)
    assert (found.values[0].tolist(), len(found.doubts)) == (values, doubts)


def test_the_periods_and_numbers_of_a_data_frame():
    pandas = pytest.importorskip("pandas")

    def read(index, weeks=None):
        frame = pandas.DataFrame({"cases": [1.212, 3]}, index=index)
        return read_series(frame, ["cases"], "2024-01-01", TimeRange("day"), weeks, ["cases"])

    assert read(pandas.period_range("2024-02", periods=2, freq="M")).periods.tolist() == [[31, 60], [60, 91]]
    numbered = pandas.MultiIndex.from_tuples([(2024, 2), (2024, 3)], names=["year", "week"])
    for index in (pandas.period_range("2024-01-08", periods=2, freq="W"), numbered):
        assert read(index, "iso").periods.tolist() == [[7, 14], [14, 21]]
    assert read(numbered, "iso").values.tolist() == [[1.212, 3]]
