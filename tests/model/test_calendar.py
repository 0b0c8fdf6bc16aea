"""Models whose `time` line has dates."""

import io
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import epidsl
from tests.model.inspection import faults, value

TIME = "time 2024-02-01..2024-03-12"
MODEL = f"""\
{TIME}
param rate = 2, day = 2024-03-01
var x
compartment X
arrival: 0 -> X @ rate
at day: set x = 1
observe date = X
data n ~ Poisson(X + 1)
"""


@pytest.mark.parametrize(
    ("unit", "expression", "expected"),
    [
        ("", "2024-03-01", 29),
        ("", "2 * 2024-02-03-2024-01-31", 5),
        ("week", "2024-02-15", 2),
        ("year", "2026-02-01", 2),
        ("", "2024 - 03 - 01", 2020),
        ("", "interpolate(2024-01-31: 0, 2024-02-04: 1)", 0.25),
    ],
)
def test_a_date_is_the_time_since_the_first(unit, expression, expected):
    assert value(expression, f"{TIME} {unit}") == expected


@pytest.mark.parametrize(("unit", "step"), [("day", 0.5), ("week", 1 / 7), ("hour", 24)])
def test_the_weekday_and_the_date_are_those_of_the_calendar(unit, step):
    frame = epidsl.parse(f"{TIME} {unit}\nobserve w = weekday(t)").run("ode", every=step).to_pandas()
    days = [date(2024, 2, 1) + timedelta(int(row * (0.5 if unit == "day" else 1))) for row in range(len(frame))]
    assert list(frame["date"].dt.date) == days
    assert list(frame["w"]) == [day.isoweekday() for day in days]
    assert days[-1] == date(2024, 3, 12)


def test_years_are_those_of_the_calendar():
    model = epidsl.parse("time 2020-02-29..2030-01-01 year\nvar x")
    asked = ["2020-02-29", "2021-02-28", "2023-12-31", "2024-02-29", "2029-07-04"]
    assert list(model.run("ode", times=asked).to_pandas()["date"].astype(str)) == asked


@pytest.mark.parametrize(
    "day", ["2024-03-02", date(2024, 3, 2), np.datetime64("2024-03-02"), pandas.Timestamp(2024, 3, 2)]
)
def test_python_takes_a_date_of_any_kind(day):
    model = epidsl.parse(MODEL)
    assert model.run("ode", until=day).t[-1] == 30
    assert model.run("ode", times=[29, day], params={"day": day})["x"].tolist() == [[0, 1]]
    assert model.sweep({"day": [day]}, ["argmax(x)"], method="ode")["day"].tolist() == [30]


def test_every_table_of_results_has_the_date_last(cli, here):
    Path("m.epi").write_text(MODEL)
    flags = ["run", "m.epi", "--method", "ode", "--times", "2024-02-29,2024-03-01", "--runs", 2]
    for name, read in {"csv": pandas.read_csv, "parquet": pandas.read_parquet}.items():
        assert cli(*flags, "--out", f"r.{name}").status == 0
        frame = read(f"r.{name}")
        assert list(frame.columns[-3:]) == ["date (observable)", "n", "date"]
        assert list(frame["date"].astype(str)) == ["2024-02-29", "2024-03-01"] * 2
    assert cli(*flags, "--out", "r.nc").status == 0
    with xarray.open_dataset("r.nc") as dataset:
        assert str(dataset.coords["date"].values[1])[:10] == "2024-03-01"
    summary = pandas.read_csv(io.StringIO(cli(*flags, "--summary", "-").out))
    assert (summary.columns[-1], list(summary["date"])) == ("date", ["2024-02-29"] * 4 + ["2024-03-01"] * 4)


def test_a_plot_shows_dates_at_their_times():
    axes = epidsl.parse(MODEL).run("ode").plot(["X"]).axes[0]
    assert (
        dict(zip((label.get_text() for label in axes.get_xticklabels()), axes.get_xticks(), strict=True))["Mar"] == 29
    )


def test_the_report_freezes_at_a_date(cli, here):
    Path("m.epi").write_text(f"{TIME}\ncompartment S = 9, I = 1\nS + I -> 2 I @ t\nI -> S @ 10")
    assert epidsl.load("m.epi").stability(at="2024-02-04").to_dict()["r0"]["value"] == pytest.approx(3)
    assert cli("stability", "m.epi", "--at", "2024-02-30").status == 2


@pytest.mark.parametrize("days", [("2024-01-31", "2024-02-04"), ("31/01/2024", "04/02/2024"), ("-1", "3")])
@pytest.mark.parametrize("header", ["", "date,value\n"])
def test_the_file_of_a_curve_may_have_dates(here, header, days):
    Path("c.csv").write_text(f"{header}{days[0]},0\n{days[1]},1\n")
    assert value('interpolate("c.csv")', TIME) == 0.25
    assert faults(f'{TIME}\nobserve y = schedule("c.csv")') == []


def test_the_dates_of_a_curve_may_come_second(here):
    Path("c.csv").write_text("value,Date\n0,2024-01-31\n1,2024-02-04\n")
    assert value('interpolate("c.csv")', TIME) == 0.25


@pytest.mark.parametrize(
    "data",
    [
        {"date": ["2024-02-02", "2024-02-04"]},
        {"t": [1, 3]},
        {"t": [1, 3], "date": ["2024-02-02", "2024-02-04"]},
        {"year": [2024, 2024], "month": [2, 2], "day": [2, 4]},
    ],
)
def test_data_need_no_start(data):
    found = epidsl.parse(MODEL).log_likelihood(data | {"n": [0, 0]})
    assert found == pytest.approx(-10)


def test_another_start_is_refused():
    with pytest.raises(epidsl.Error, match="starts on 2024-02-01"):
        epidsl.parse(MODEL).log_likelihood({"date": ["2024-02-02"], "n": [0]}, start="2024-01-01")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("time 2023-02-29..2023-03-01\nvar x", 1),
        (f"{TIME} generation\nvar x", 1),
        (f"{TIME}\nvar x = 2024-02-30", 2),
        (f"{TIME}\nvar x = 2024-2-3", 2),
        (f"{TIME} year\nvar x = 9999-12-31", 2),
        (f"{TIME} year\nobserve x = weekday(t)", 2),
        ("time 0..7\nobserve x = weekday(t)", 2),
    ],
)
def test_a_date_that_cannot_be_used_is_an_error(text, line):
    assert faults(text) == [("E0109", line)]
