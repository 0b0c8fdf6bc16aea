"""Times that are equal on paper are one instant, however rounding would part them."""

import pytest

from tests.support.running import path, run

TICKS = 400
PERIODS = ["0.1", "0.007", "1/3", "1/7", "1/12", "1/24", "1/52", "1/365", "7/365.25"]
TICKERS = {
    "every": "every p: add 1 to X",
    "every from": "every p from s + p: add 1 to X",
    "random every": "every Uniform(p, p): add 1 to X",
    "clock": "A|T -> A + X @ T + p",
    "drawn clock": "A|T -> A + X @ T + Uniform(p, p)",
}


def value(period):
    above, _, below = period.partition("/")
    return float(above) / float(below or 1)


def ticking(ticker, period, start):
    return f"time {start}..1e4\nparam s = {start}, p = {period}\ncompartment A = 1, X\n{TICKERS[ticker]}"


@pytest.mark.parametrize("start", [0, 2020])
@pytest.mark.parametrize("period", PERIODS)
@pytest.mark.parametrize("ticker", TICKERS)
def test_an_output_at_each_tick_shows_that_tick(ticker, period, start):
    step = value(period)
    result = run(ticking(ticker, period, start), None, every=step, until=start + TICKS * step)
    assert result["X"][0].tolist() == list(range(TICKS + 1))


@pytest.mark.parametrize("ticker", ["every", "random every", "clock", "drawn clock"])
def test_ticks_from_before_zero_fall_on_their_decimals(ticker):
    times = [k / 10 for k in range(-999, 20)]
    assert path(ticking(ticker, "0.1", -100), "X", times) == list(range(1, 1020))


def test_a_grid_from_before_zero_falls_on_its_decimals():
    result = run(ticking("every", "0.1", -100), None, every=0.1, until=2)
    assert result.t.tolist() == [k / 10 for k in range(-1000, 21)]


def test_events_at_twelfths_show_on_a_monthly_grid():
    text = "index k in 1..24\ncompartment X\nat k / 12: add 1 to X"
    assert run(text, None, every=1 / 12, until=2)["X"][0].tolist() == list(range(25))


@pytest.mark.parametrize("parts", [10, 12, 365])
def test_until_includes_its_own_tick(parts):
    text = f"index k in 1..60\ncompartment X[k]\nevery 1 / {parts} from 1 / {parts} until k / {parts}: add 1 to X[k]"
    assert path(text, "X", [10]) == [list(range(1, 61))]


def test_the_short_rest_of_a_long_stay_ends_on_its_decimal():
    text = "index k in 1..9\ncompartment A[k], X\ninit A[k] = 1 aged 180 - k / 10\nA|T -> X @ T + 180"
    assert path(text, "X", [k / 10 for k in range(1, 10)]) == list(range(1, 10))


def test_a_tiny_time_is_not_taken_for_zero():
    assert path("compartment A = 1\nA|T -> 0 @ T + 1e-20", "A", [0, 1e-20]) == [1, 0]
