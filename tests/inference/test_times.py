"""Which column is the time, which period a row covers, and what the user is told where that is unclear."""

import re
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epidsl

SHARED = Path(__file__).parents[3] / "shared"
ARRIVALS = "time 0..30 day\nparam k = 1\ncompartment X\nb: 0 -> X @ k\ndata cases ~ Poisson(incidence(b))\n"
# The rate is ten times as high from day 14, so a week that is misplaced by one day shows.
STEPPED = ARRIVALS.replace("@ k", "@ k * schedule(0: 1, 14: 10)")
YEAR_AND_WEEK = "YEAR,WEEK,cases\n2020,52,14\n2020,53,14\n2021,1,14\n2021,2,14\n"
EPIWEEK = "epiweek,cases\n202052,14\n202053,14\n202101,14\n202102,14\n"
YEAR_WEEK = "year_week,cases\n2021-02,14\n2021-03,14\n2021-04,14\n2021-05,14\n"
MMWR = "week,cases\n2015-W51,14\n2015-W52,14\n2016-W01,14\n2016-W02,14\n"
ECDC = (
    "dateRep,day,month,year,cases\n02/03/2020,2,3,2020,2\n01/03/2020,1,3,2020,2\n"
    "29/02/2020,29,2,2020,2\n28/02/2020,28,2,2020,2\n"
)


@pytest.fixture
def fit(here):
    def call(data, model=ARRIVALS, estimate="k", **options):
        Path("d.csv").write_text(data, encoding="utf-8")
        return epidsl.parse(model).fit("d.csv", estimate, starts=1, **options)

    return call


def codes(found):
    return [it.code for it in found.warnings]


def told(model, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        epidsl.parse(model).log_likelihood(data, **options)
    return [str(it.message) for it in caught]


@pytest.mark.parametrize(
    ("data", "model", "options", "k"),
    [
        (YEAR_AND_WEEK, ARRIVALS.replace("day", "week"), {"start": "2020-12-21", "weeks": "iso"}, 14),
        (EPIWEEK, ARRIVALS, {"start": "2020-12-20", "weeks": "mmwr"}, 2),
        (YEAR_WEEK, ARRIVALS, {"start": "2021-01-04", "weeks": "iso"}, 2),
        (ECDC, ARRIVALS, {"start": "2020-02-27"}, 2),
        (MMWR, ARRIVALS, {"start": "2015-12-07", "weeks": "mmwr"}, 2),
        ("time,cases,deaths\n1,2,0\n2,2,1\n", ARRIVALS, {}, 2),
        ('t,cases\n1,"1,212"\n2,"1,190"\n', ARRIVALS, {}, 1201),
        ("t;cases\n1;1.212\n2;1.190\n", ARRIVALS, {}, 1201),
        ("week,cases\n2024-W02,14\n2024-W03,140\n2024-W04,140\n", STEPPED, {"start": "2024-01-01"}, 2),
        ("month,cases\n2024-02,58\n2024-03,62\n2024-06,60\n", ARRIVALS, {"start": "2024-01-01"}, 2),
        ("t,cases\n19,NA\n20,2\n21,2\n22,2\n", ARRIVALS, {}, 2),
    ],
)
def test_a_file_with_one_reading_is_read(fit, data, model, options, k):
    found = fit(data, model, **options)
    assert (found.params["k"], codes(found)) == (pytest.approx(k, rel=1e-3), [])


@pytest.mark.parametrize(
    ("data", "model", "options", "words"),
    [
        (YEAR_AND_WEEK, ARRIVALS.replace("day", "week"), {}, "is a week.*--start.*--weeks"),
        (EPIWEEK, ARRIVALS, {}, "'202052' under 'epiweek' is a week.*--start.*--weeks"),
        (EPIWEEK.replace("epiweek", "when"), ARRIVALS, {}, "far outside the model's 0..30"),
        (YEAR_WEEK, ARRIVALS, {"start": "2021-01-04"}, "--weeks iso.*--weeks mmwr"),
        (ECDC, ARRIVALS, {}, "--start.*'day' may be only a part"),
        (MMWR, ARRIVALS, {"start": "2015-12-07"}, "--weeks iso.*--weeks mmwr"),
        ("month,cases\n2024-01,1\n", ARRIVALS.replace("day", "week discrete"), {"start": "2024-01-01"}, "two steps"),
    ],
)
def test_a_file_with_two_readings_is_refused(fit, data, model, options, words):
    with pytest.raises(epidsl.RunError, match=f"(?s)E1220.*{words}"):
        fit(data, model, **options)


def test_the_command_takes_the_calendar(cli, here):
    Path("m.epi").write_text(ARRIVALS)
    Path("d.csv").write_text(MMWR)
    outcome = cli("fit", "m.epi", "d.csv", "--estimate", "k", "--start", "2015-12-07", "--weeks", "mmwr")
    assert outcome.status == 0
    assert float(outcome.out.split("k = ")[-1].split()[0]) == pytest.approx(2, rel=1e-3)
    with pytest.raises(epidsl.Error, match="'iso' or 'mmwr'"):
        epidsl.load("m.epi").log_likelihood("d.csv", start="2015-12-07", weeks="cdc")


@pytest.mark.parametrize("particles", [None, 20])
def test_a_week_has_the_state_of_its_first_day_and_the_firings_of_all_seven(particles):
    model = """
    time 0..30 day
    compartment X = 1, Y, Z
    b: X|T -> Z + Y @ T + 0.75
    b: Z|T -> X + Y @ T + 0.75
    data state ~ Poisson(Y + 1)
    data cases ~ Poisson(incidence(b))
    data total ~ Poisson(count(b))
    data recent ~ Poisson(incidence(b, over=10))
    """
    data = {
        "week": ["2024-W01", "2024-W02", "2024-W05"],
        **dict.fromkeys(("state", "cases", "total", "recent"), [9] * 3),
    }
    opens = np.array([0, 7, 28])
    first, last, earlier = opens // 0.75, (opens + 7) // 0.75, np.maximum(opens - 3, 0) // 0.75
    expected = stats.poisson.logpmf(9, [first + 1, last - first, last, last - earlier]).sum()
    found = epidsl.parse(model).log_likelihood(data, start="2024-01-01", particles=particles)
    assert found == pytest.approx(expected)


def test_a_late_first_row_is_told(fit):
    late = "t,cases\n20,2\n21,2\n22,2\n23,2\n"
    (warning,) = fit(late).warnings
    assert (warning.code, "row 2" in warning.message, "over=1" in warning.fix) == ("W1225", True, True)
    found = fit(late, ARRIVALS.replace("(b)", "(b, over=1)"))
    assert (found.params["k"], codes(found)) == (pytest.approx(2, rel=1e-3), [])


def test_a_weekly_column_beside_a_daily_one_is_told(fit):
    model = ARRIVALS + "param h = 5\nadmit: 0 -> X @ h\ndata adm ~ Poisson(incidence(admit))"
    data = "t,cases,adm\n" + "".join(f"{day},100,{'' if day % 7 else 70}\n" for day in range(1, 15))
    (warning,) = fit(data, model, "h").warnings
    assert (warning.code, "'adm'" in warning.message, "over=7" in warning.fix) == ("W1225", True, True)
    found = fit(data, model.replace("(admit)", "(admit, over=7)"), "h")
    assert (found.params["h"], codes(found)) == (pytest.approx(10, rel=1e-3), [])


@pytest.mark.parametrize(
    ("times", "cases", "words"),
    [
        ([1, 2, 3, 6, 7], None, "row 5: .* from 3 to 6"),
        ([1, 2, 4, 6, 7, 8], None, "row 4: .* 1 more"),
        ([20, 21], None, "row 2: .* from 0 to 20"),
        ([6, 13, 20], None, "row 2: .* starts too late"),
        (range(1, 8), [None] * 6 + [5], "over=7"),
        (range(1, 22), [5] * 12 + [None, None, 5] * 3, "over=3"),
        ([7, 14, 21], None, None),
        ([2, 3, 6, 8], None, None),
        ([12, 13, 16, 18], None, "row 2: .* from 0 to 12"),
        ([0, 7, 14], [0, 5, 5], None),
        ([31, 59, 90, 120], None, None),
        ([7, 14, 21, 28, 29, 30, 31, 32, 33], None, None),
        (range(1, 9), [5, None, 5, 5, None, None, 5, 5], None),
        (range(1, 15), ([5] * 5 + [None] * 2) * 2, None),
        (range(1, 15), [None] * 10 + [5] * 4, None),
    ],
)
def test_only_a_window_unlike_the_others_is_told(times, cases, words):
    found = told(ARRIVALS, {"t": list(times), "cases": cases or [5] * len(times)})
    assert [bool(re.search(f"(?s)W1225.*{words}", it)) for it in found] == [True] * bool(words)


def test_states_have_no_windows():
    assert not told(ARRIVALS.replace("incidence(b)", "X"), {"t": [9, 10, 25], "cases": [9, 10, 25]})


def test_a_week_that_began_before_the_model_is_told():
    data = {"week_ending": [date(2024, 1, 4) + timedelta(7 * n) for n in range(3)], "cases": [7] * 3}
    assert "from 0 to 3" in told(ARRIVALS, data, start="2024-01-01")[0]
    assert not told(ARRIVALS, data, start="2023-12-20")


@pytest.mark.parametrize(
    ("file", "start", "name"),
    [
        ("data/outbreaks/london_measles.csv", "1949-12-30", "cases"),
        ("data/outbreaks/boarding_school_1978.csv", "1978-01-21", "in_bed"),
        ("workloads/sitrep.csv", None, "cases"),
        ("workloads/patches.csv", None, "cases[p]"),
    ],
)
def test_published_files_raise_no_alarm(file, start, name):
    if not (SHARED / file).exists():
        pytest.skip("the shared files are absent")
    model = "time 0..5110 day\nindex p in 1..2\ncompartment X\nb: 0 -> X @ 3\n"
    assert not told(model + f"data {name} ~ Poisson(incidence(b))", SHARED / file, start=start)


@pytest.mark.parametrize(
    ("content", "time", "words"),
    [
        ("week,rate\n1,1\n2,3", "0..30 day", "headed 'week'"),
        ("epiweek,rate\n202052,1\n202101,3", "0..30 week", "far outside"),
        ("date,rate\n20200301,1\n20200401,3", "0..last day", "looks like a date"),
        ("t,rate\n0,1\n20,3", "1950..1960 year", "far outside"),
        ("rate,week\n1,1\n2,3", "0..30 week", "second is headed 'week'"),
        ("days,rate\n-400,1\n900,3", "0..30 day", None),
        ("year,rate\n1949,1\n1955,3", "1950..1960 year", None),
    ],
)
def test_the_file_of_a_curve_is_doubted_likewise(cli, here, content, time, words):
    Path("c.csv").write_text(content)
    Path("m.epi").write_text(f'time {time}\nparam last = 30\ncompartment X\n0 -> X @ last * interpolate("c.csv")')
    outcome = cli("check", "m.epi")
    assert (outcome.status, "W1227" in outcome.err) == (0, bool(words))
    assert (words or "") in outcome.err
