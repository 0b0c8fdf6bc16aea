"""Subscripts that follow the time."""

import pytest

import epidsl
from tests.model.inspection import faults, value

SLOW = [pytest.param(method, marks=pytest.mark.slow) for method in ("tau", "binomial", "langevin")]
METHODS = ["exact", "ode", "sde", *SLOW]
STEP = {"binomial": {"dt": 0.5}}
STEPS = "index w in 0..2\nparam beta[w] = [1000, 0, 3000]\ncompartment X\n"


@pytest.mark.parametrize("method", METHODS)
def test_arrivals_follow_the_member_of_each_period_up_to_the_very_end(method):
    """False alarms: 2e-4 in all."""
    model = epidsl.parse(f"time 0..6\n{STEPS}let period = floor(t / 2)\n0 -> X @ beta[period]")
    found = model.run(method, times=[2, 4, 6], seed=1, **STEP.get(method, {}))["X"][0]
    assert found[0] == pytest.approx(found[1], rel=1e-9)
    assert found[2] == pytest.approx(8000, abs=1e-6 if method in ("ode", "sde") else 4 * 8000**0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_that_runs_out_of_members_stops_the_run(method):
    model = epidsl.parse(f"time 0..9\n{STEPS}let period = floor(t / 2)\n0 -> X @ beta[period]")
    with pytest.raises(epidsl.RunError, match=r"E0310.*at t = 6\S*, 'beta' has no member 3"):
        model.run(method, seed=1, **STEP.get(method, {}))


@pytest.mark.parametrize(
    "line",
    [
        "observe b = beta[floor(t)]",
        "data b ~ Poisson(beta[floor(t)])",
        "at 1, 4: add beta[t] to X",
        "on beta[floor(t)] < 0: add 1 to X",
        pytest.param("at 4: add 1 to X\nX|T -> 0 @ T + beta[T]", marks=pytest.mark.slow),
        "observe b = lag(beta[floor(t)], 1)",
        "observe b = integral(beta[floor(t)])",
        "0 -> X @ beta[t / 4]",
    ],
)
def test_anything_else_that_lacks_a_member_stops_the_run(line):
    with pytest.raises(epidsl.RunError, match="E0310"):
        epidsl.parse(f"time 0..9\n{STEPS}{line}").run("ode")


def test_a_side_that_is_not_taken_needs_no_member():
    model = epidsl.parse(f"{STEPS}let b = beta[floor(t)]\nobserve y = if(t < 3, b, -1)\n0 -> X @ if(t < 3, b, 0)")
    result = model.run("ode", times=[0, 2.5, 7])
    assert (result["y"].tolist(), result["X"][0, -1]) == ([[1000, 3000, -1]], pytest.approx(4000))


def test_weekdays_and_other_subscripts_go_together():
    head = "time 2024-09-01..2024-10-01\nindex a in {x, y}\nindex d in 1..7\nindex g in {1, 2, 5}\n"
    head += "param e[a,d,g] = (a == y) * 100 + 10 * d + g"
    assert value("e[y, weekday(t), t + 1]", head, time=0) == 171
    assert value("sum(e[a, weekday(t), t + 1] for a)", head, time=4) == 190


def test_a_sweep_a_likelihood_and_a_report_see_the_members():
    text = "index w in 0..1\nparam beta[w] = [2, 3]\ncompartment S = 1, I\nS + I -> 2 I @ beta[t >= 5]\nI -> S @ 1\n"
    model = epidsl.parse(text + "observe b = beta[t >= 5]\ndata n ~ Poisson(b)")
    assert [model.stability(at=at).to_dict()["r0"]["value"] for at in (0, 6)] == pytest.approx([2, 3])
    assert model.sweep({"beta[1]": [4, 5]}, {"m": "last(b)"}, method="ode", until=9)["m"].tolist() == [4, 5]
    data = {"t": [1, 7], "n": [0, 0]}
    assert [model.log_likelihood(data, params={"beta[1]": b}) for b in (4, 5)] == pytest.approx([-6, -7])


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("observe y = beta[X]", "E0210"),
        ("observe y = beta[floor(t) + X]", "E0210"),
        ("param y = beta[floor(t)]\n0 -> X @ y", "E0210"),
        ("compartment Y[w]\n0 -> Y[floor(t)] @ beta[0]", "E0210"),
        ("observe y[w] = beta[floor(t) - w]", "E0205"),
    ],
)
def test_only_the_time_may_pick_a_member_and_only_to_read_it(line, code):
    assert {found for found, _ in faults(STEPS + line)} == {code}


def test_a_report_is_not_frozen_where_a_member_is_lacking():
    with pytest.raises(epidsl.RunError, match="no member 5"):
        epidsl.parse(f"{STEPS}0 -> X @ beta[floor(t)]").stability(at=5)


def test_a_step_of_discrete_time_sees_the_member_of_its_end():
    model = epidsl.parse(f"time 0..2 discrete\n{STEPS}0 -> X @ beta[t]")
    assert model.run("ode")["X"].tolist() == [[0, 0, 3000]]
    with pytest.raises(epidsl.RunError, match="at t = 3, 'beta' has no member 3"):
        model.run("ode", until=4)
