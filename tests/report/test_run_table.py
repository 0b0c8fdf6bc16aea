import io
import sys

import numpy as np
import pytest

from epidsl.report.run_table import print_run
from tests.results.samples import MIXED, SEED, result_of, variable

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def printed(monkeypatch):
    def capture(result, encoding="utf-8", columns=80, **options):
        monkeypatch.setenv("COLUMNS", str(columns))
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
        print_run(result, 1.5, **options)
        return sys.stdout.buffer.getvalue().decode(encoding)

    return capture


def row(text, name):
    return next(line.split()[1:] for line in text.splitlines() if line.startswith(f"{name} "))


def test_figures_are_those_of_the_mean(printed):
    text = printed(result_of([variable("I")], [[[0], [10_000], [1]], [[2], [20_000], [0]]]))
    assert row(text, "I") == ["▁█▁", "1", "15,000", "0.5", "0.5"]
    assert text.endswith(f"seed {SEED}, 2 runs, 2,000 events, 1.50 s\n")


def test_observables_unless_everything(printed):
    assert "level" not in printed(result_of(MIXED))
    assert "level" in printed(result_of(MIXED), everything=True)


def test_a_short_spike_shows_and_rounding_does_not(printed):
    values = np.ones((1, 1000, 2))
    values[0, 501] = 9, 1 + 1e-14
    text = printed(result_of([variable("I"), variable("N")], values))
    assert (row(text, "I")[0].count("█"), set(row(text, "N")[0])) == (1, {"▁"})


def test_users_text_on_an_ascii_terminal(printed):
    text = printed(result_of([variable("β", a=["red", "/b"])], title="[bold]:smile:\x1b"), "ascii")
    assert all(part in text for part in ("[bold]:smile:", r"\u03b2[red]", '["/b"]'))
    assert "\x1b" not in text


def test_a_narrow_terminal_cuts_no_number(printed):
    text = printed(result_of([variable("I")], np.full((1, 99, 1), 123_456_789)), columns=20)
    assert row(text, "I")[1:] == ["123,456,789", "123,456,789", "0", "123,456,789"]


def test_a_big_family_is_capped_and_hides_no_other_variable(printed):
    text = printed(result_of([variable("I", k=range(1000)), variable("R")]))
    assert "16 of 1,001 columns" in text
    assert row(text, "R")


def test_values_that_are_not_finite(printed):
    text = printed(result_of([variable("A"), variable("B")], [[[np.nan, 1], [np.nan, np.inf]]]))
    assert (row(text, "A"), row(text, "B")) == (["nan", "nan", "-", "nan"], ["▁", "1", "inf", "0.5", "inf"])
