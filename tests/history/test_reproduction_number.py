"""`reproduction_number()`, against its formula in the columns of the same run."""

import numpy as np
import pytest

import epidsl
from tests.support.running import SEED

HEAD = "param beta = 0.6, gamma = 0.2\nobserve Rt = reproduction_number()\n"
SIR = HEAD + "time 0..40\ncompartment S = 990, I = 10, R\n"
MODELS = {
    "the time, a schedule and a var": SIR
    + """
    var open = 1
    let b = beta * open * schedule(0: 0, 5: 1) * (1 + 0.3 * cos(t))
    S -> I @ b * I / (S + I + R)
    I -> R @ gamma
    at 20: set open = 0.5
    observe expected = b * S / (S + I + R) / gamma
    """,
    "a stay with a rival": SIR
    + """
    var length = 4
    S -> I @ beta * I / 1000
    I|T -> R @ T + length
    I -> 0 @ gamma
    at 20: set length = 3
    observe expected = beta * S / 1000 * (1 - exp(-gamma * length)) / gamma
    """,
    "an every for a time": SIR
    + """
    S -> I @ beta * I / 1000
    I -> R @ gamma
    every 2 from 10 until 20: move 0.5 * I from I to R
    observe expected = beta * S / 1000 / (gamma + 0.25 * (t >= 10 and t <= 20))
    """,
    "a lag": SIR
    + """
    S -> I @ beta * lag(I, 1) / 1000
    I -> R @ gamma
    observe expected = beta * S / 1000 / gamma
    """,
    "hosts and vectors": HEAD
    + """
    time 0..40
    compartment S = 100, I = 1, R, U = 500, V
    S -> I @ beta * V / 100
    U -> V @ 0.1 * I / 100
    I -> R @ gamma
    V -> U @ 0.5
    observe expected = sqrt(beta * S / 100 / 0.5 * 0.1 * U / 100 / gamma)
    """,
    "an equation in shares": HEAD
    + """
    time 0..40
    compartment I = 0.01
    I' = beta * I * (1 - I) - gamma * I
    observe expected = beta * (1 - I) / gamma
    """,
}


@pytest.mark.parametrize("name", MODELS)
def test_it_equals_the_formula(name):
    result = epidsl.parse(MODELS[name]).run("ode")
    assert np.ptp(result["expected"]) > 0.1
    assert result["Rt"] == pytest.approx(result["expected"], rel=1e-8, abs=1e-12)


def test_in_every_run_and_with_a_lag():
    text = SIR + "S -> I @ beta * I / 1000\nI -> R @ gamma\nobserve before = lag(Rt, 3)"
    result = epidsl.parse(text).run("exact", runs=50, seed=SEED)
    assert result["Rt"] == pytest.approx(3 * result["S"] / 1000, rel=1e-12)
    assert np.array_equal(result["before"][:, 3:], result["Rt"][:, :-3])


@pytest.mark.parametrize("name", ["seir", "covid", "two_strains", "tuberculosis", "age_groups"])
def test_at_the_start_it_is_what_the_report_gives(name):
    text = epidsl.load(name).text + "\nobserve R_now = reproduction_number()"
    model = epidsl.parse(text)
    found = model.run("ode", until=1, vars=["R_now"])["R_now"][0, 0]
    assert found == pytest.approx(model.stability(budget=0).r_initial, rel=1e-8)


def test_a_model_without_infection_is_refused():
    with pytest.raises(epidsl.ModelError, match="no infection was found"):
        epidsl.parse("time 0..1\ncompartment X = 1\nX -> 0 @ 1\nobserve R = reproduction_number()").run("ode")
