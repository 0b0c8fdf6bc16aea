"""Tables by column, sparse tables, long data files and `column(…)`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import epidsl

TOWNS = "code,population,town,beds\n7,1200,Bury,4\n9,300,Ayr,NA\n"
AGES = """time 0..3
index a in {child, adult}
param rate[a] = [2, 5]
compartment X[a]
come[a]: 0 -> X[a] @ rate[a]
data cases[a] ~ Poisson(incidence(come[a]))
"""
LONG = "t,age,cases\n1,child,3\n1,adult,4\n2,adult,6\n2,child,1\n3,adult,5\n"
EXPECTED = stats.poisson.logpmf([3, 1, 4, 6, 5], [2, 2, 5, 5, 5]).sum()


def values(file, call, index="index p in {Ayr, Bury}", subscripts="p"):
    Path("t.csv").write_text(file)
    text = f"{index}\nparam v[{subscripts}] = {call}\nobserve w[{subscripts}] = v[{subscripts}]"
    return epidsl.parse(text).run("ode", times=[0, 1])["w"][0, 0].tolist()


def log_likelihood(text, file, **options):
    Path("d.csv").write_text(file)
    return epidsl.parse(text).log_likelihood("d.csv", **options)


def test_a_table_by_column_with_its_labels_anywhere(here):
    assert values(TOWNS, 'table("t.csv", column="population")') == [300, 1200]
    assert values(TOWNS, 'table("t.csv", column="Population")', 'index p in labels("t.csv", column="town")') == [
        1200,
        300,
    ]
    assert values("size,town\n1200,Bury\n300,Ayr\n", 'table("t.csv")') == [300, 1200]
    assert values("size,p\n1200,2\n300,1\n", 'table("t.csv", column="size")', "index p in 1..2") == [300, 1200]


@pytest.mark.parametrize(
    "file", ["from,to,trips\nBury,Ayr,5\n", "trips,q,p\n5,Ayr,Bury\n", "trips,from,to\n5,Bury,Ayr\n"]
)
def test_a_default_fills_what_a_list_of_pairs_leaves_out(here, file):
    assert values(file, 'table("t.csv", default=-1)', "index p, q in {Ayr, Bury}", "p,q") == [[-1, -1], [5, -1]]


def test_a_curve_by_column(here):
    Path("t.csv").write_text("births,time,deaths\n5,0,1\n7,2,3\n")
    model = epidsl.parse('observe d = interpolate("t.csv", column="deaths")')
    assert model.run("ode", times=[0, 1])["d"].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("file", "call", "message"),
    [
        (TOWNS, 'table("t.csv")', 'column="code"'),
        (TOWNS, 'table("t.csv", column="people")', "no values under 'people'"),
        (TOWNS, 'table("t.csv", column="beds")', "row 3, column 4"),
        (TOWNS, 'table("t.csv", column=2)', "E0208"),
        (TOWNS, 'table("t.csv", default=x)', "plain number"),
        ("town,n\nAyr,1\n", 'table("t.csv")', "default=0"),
        ("town,n\nAir,1\n", 'table("t.csv", default=0)', "'Air'"),
        ("a,b,n\nAyr,Bury,1\nBury,Ayr,2\n", 'table("t.csv", column="n")', "any of the columns a, b"),
    ],
)
def test_faults_in_tables(here, file, call, message):
    with pytest.raises(epidsl.ModelError) as caught:
        values(file, call)
    assert message in str(caught.value)


def test_a_long_file_by_labels_by_name_and_by_weeks(here):
    assert log_likelihood(AGES, LONG) == pytest.approx(EXPECTED)
    numbered = AGES.replace("{child, adult}", "1..2")
    assert log_likelihood(
        numbered, LONG.replace("age", "a").replace("child", "1").replace("adult", "2")
    ) == pytest.approx(EXPECTED)
    weekly = "year,week,group,cases\n2020,53,child,3\n2020,53,adult,4\n2021,1,child,1\n2021,1,adult,6\n2021,2,adult,5\n"
    found = log_likelihood(AGES.replace("0..3", "0..3 week"), weekly, start="2020-12-28", weeks="iso")
    assert found == pytest.approx(EXPECTED)


def test_rows_for_other_labels_are_passed_over_with_a_note(here):
    with pytest.warns(RuntimeWarning, match="rows for elder, Total are passed over"):
        assert log_likelihood(AGES, LONG + "1,elder,9\n1,Total,16\n") == pytest.approx(EXPECTED)


def test_a_column_without_an_index_may_repeat_in_a_long_file(here):
    text = AGES + "data all ~ Poisson(7)"
    file = "t,age,cases,all\n1,child,3,8\n1,adult,4,8\n2,adult,6,\n2,child,1,2\n3,adult,5,\n"
    assert log_likelihood(text, file) == pytest.approx(EXPECTED + stats.poisson.logpmf([8, 2], 7).sum())
    with pytest.raises(epidsl.RunError, match="repeats row"):
        log_likelihood(text, file.replace("4,8", "4,9"))


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (LONG + "2,adult,7\n", "row 7: the time 2 repeats row 4"),
        (LONG.replace("2,child,1", "2,child,1.5"), r"row 5: cases\[child\] is 1.5"),
        (LONG.replace("child", "kid"), "no row for a = child"),
        ("t,cases\n1,3\n", "none with the labels of a"),
    ],
)
def test_faults_in_long_files(here, file, message):
    with pytest.raises(epidsl.RunError, match=message):
        log_likelihood(AGES, file)


@pytest.mark.parametrize(
    ("file", "tested"),
    [
        ("t,a,positive,tested\n1,child,1,10\n1,adult,2,20\n", [10, 20]),
        ("t,positive[child],positive[adult],tested[child],tested[adult]\n1,1,2,10,20\n2,NA,NA,NA,NA\n", [10, 20]),
        ("t,tested,positive[child],positive[adult]\n1,10,1,2\n", [10, 10]),
    ],
)
def test_a_data_line_reads_a_column_of_the_file(here, file, tested):
    text = 'index a in {child, adult}\ncompartment X\n0 -> X @ 0.2\ndata positive[a] ~ Binomial(column("tested"), X)'
    assert log_likelihood(text, file) == pytest.approx(stats.binom.logpmf([1, 2], tested, 0.2).sum())


def test_a_column_that_is_missing(here):
    text = 'param p = 0.5 in 0..1\ncompartment X\n0 -> X @ 1\ndata positive ~ Binomial(column("tested"), p)'
    with pytest.raises(epidsl.RunError, match="row 3: positive is 2, but 'tested' is missing"):
        log_likelihood(text, "t,positive,tested\n1,1,5\n2,2,\n")
    fit = epidsl.parse(text).fit({"t": [1, 2], "positive": [1, 2], "tested": [5, 10]}, "p")
    assert fit.params["p"] == pytest.approx(0.2, rel=1e-4)
    assert np.isnan(epidsl.parse(text).run("ode", times=[0, 1], seed=1)["positive"]).all()
