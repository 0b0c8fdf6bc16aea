"""A run that meets something invalid stops, and tells the line, the time and the state."""

import re

import pytest

import epidsl
from tests.support.running import both_kernels, path, run


def fault(text, until=100, **options):
    """The code, the line, the time and the whole message."""
    with pytest.raises(epidsl.RunError) as caught:
        run(text, [until], **options)
    message = str(caught.value)
    line, code, time = re.match(r"<text>:(\d+):\d+: error\[(\w+)\]: at t = ([^,]+),", message).groups()
    return code, int(line), float(time), message


@both_kernels
@pytest.mark.parametrize(
    ("a", "b", "c", "value"), [(2.5, 9, 9, "-0.5"), (9, 3, 9, "infinite"), (9, 9, 2.5, "not a number")]
)
def test_an_invalid_rate_stops_the_run_in_the_state_that_has_it(kernel, a, b, c, value):
    text = """param a = 1, b = 1, c = 1
    compartment X, Y
    0 -> X @ 1
    0 -> Y @ if(X > a, a - X, 0) + 1 / abs(b - X) * (a > X) + 0 * sqrt(c - X)"""
    code, line, time, message = fault(text + kernel, params={"a": a, "b": b, "c": c})
    assert (code, line) == ("E0901", 4)
    assert f"is {value}" in message
    assert "X = 3" in message
    assert path(text + kernel, "X", [time * (1 - 1e-9)], params={"a": a, "b": b, "c": c}) == [2]


@pytest.mark.parametrize("rate", ["7 - t", "schedule(0: 1, 7: -1)", "sqrt(7 - t)", "1 / abs(7 - t)", "1e-9 * (7 - t)"])
def test_a_rate_that_time_makes_invalid_stops_the_run_then(rate):
    text = f"compartment X\n0 -> X @ {rate}"
    assert fault(text)[:3] == ("E0901", 2, pytest.approx(7))
    run(text, [6.999])


@both_kernels
def test_an_arrow_without_its_reactants_may_have_any_rate(kernel):
    text = "compartment A = 3, B\nA => B @ 1 / A\nA -> B @ sqrt(A - 1)"
    assert path(text + kernel, "B", [1000]) == [3]


@pytest.mark.parametrize(
    ("statement", "code"),
    [
        ("A|T -> 0 @ T + level", "E0903"),
        ("A|T -> 0 @ 1", "E0903"),
        ("A|T -> <level; B> + <1 - level; 0> @ T", "E0902"),
        ("A|T -> 0 @ T + Gamma(shape=level, mean=1)", "E0904"),
        ("at 2: add level to B", "E0905"),
        ("on sqrt(level) > 5: add 1 to B", "E0906"),
    ],
)
def test_other_invalid_values_stop_the_run_at_their_line(statement, code):
    text = f"compartment A, B\nvar level = 1\nat 2: set level = -1\nat 2: add 1 to A\n{statement}"
    assert fault(text)[:3] == (code, 5, 2)


def test_events_that_set_each_other_off_for_ever_stop_the_run():
    text = "compartment X\non X == 0 and t >= 2: add 1 to X\non X == 1: remove 1 from X"
    code, _, time, _ = fault(text)
    assert (code, time) == ("E0907", 2)


def test_the_fault_told_is_that_of_the_first_run_on_any_number_of_threads():
    text = "compartment X\nvar level\nat 1: set level = Normal(2, 1)\n0 -> X @ level"
    assert fault(text, runs=500, threads=1) == fault(text, runs=500, threads=4)
