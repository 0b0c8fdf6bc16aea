"""What stands on the side of an `if` that params rule out need not be valid."""

import math

import pytest

import epidsl
from tests.model.inspection import faults

HEAD = "time 0..3\nparam k = 0\ncompartment X = 10, A\n"
STAY = HEAD + "X|T -> A @ T + if(k > 1, Exponential(mean=k), 1)"
CASES = {
    "stay": STAY,
    "other side": HEAD + "X|T -> A @ T + if(k <= 1, 1, Gamma(shape=k, mean=1 / k))",
    "random": HEAD + "random xi ~ Exponential(mean=k)\nX|T -> A @ T + if(k > 1, xi, 1)",
    "stay with a var": HEAD + "var v = 1\nX|T -> A @ T + if(k > 1, Exponential(mean=k * v), 1)",
    "age": HEAD + "init X = 10 aged if(k > 1, Exponential(mean=k), 0)\nX|T -> A @ T + 1",
    "action": HEAD + "at 1: move if(k > 1 and X > 0, SumOf(1 / k, Poisson(-1)), 10) from X to A",
    "action with the state": HEAD + "at 1: move if(k > 1, Gamma(shape=k, mean=X), 10) from X to A",
    "period": HEAD + "every if(k > 1, Exponential(mean=k), 1) until 1: move 10 from X to A",
    "period with a sound law": HEAD + "every if(k > 1, Exponential(mean=2), 1) until 1: move 10 from X to A",
    "schedule": HEAD + "at 1: move if(k > 0, schedule(1: 1 / k, k: 2), 10) from X to A",
    "let": HEAD + "let s = interpolate(1: 1, k: 2)\nat 1: move if(k > 0, s, 10) from X to A",
    "member": HEAD + "index a in 1..2\ncompartment Y[a] = 1\nat 1: move if(k > 0, Y[k], 10) from X to A",
    "logarithm": HEAD + "at 1: move if(k > 0, X * log(k - 1), 10) from X to A",
}


def column(text, name, method="exact", **options):
    return epidsl.parse(text).run(method, times=[0, 1, 2, 3], seed=1, threads=1, **options)[name][0].tolist()


@pytest.mark.parametrize("method", ["exact", "tau", "ode", "discrete exact", "discrete ode"])
@pytest.mark.parametrize("case", CASES)
def test_the_side_that_is_taken_decides(case, method):
    text = CASES[case].replace("0..3", "0..3 day discrete") if "discrete" in method else CASES[case]
    assert column(text, "A", method.split()[-1]) == pytest.approx([0, 10, 10, 10], abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "ode", "sde"])
def test_initial_values_and_data(method):
    text = f"""{HEAD}init A = if(k > 0, NegBinomial(mean=5, size=k), 5)
        data chosen ~ if(k > 0, NegBinomial(mean=A, size=k), Binomial(A, 1))
        data inner ~ Binomial(if(k > 0, Gamma(shape=k, mean=A), A), 1)"""
    assert [column(text, name, method) for name in ("A", "chosen", "inner")] == [[5] * 4] * 3


@pytest.mark.parametrize(
    "text",
    [
        STAY.replace("k > 1", "k < 1"),
        HEAD + "at 1: move if(X > 5, Exponential(mean=k), 1) from X to A",
        HEAD + "random xi ~ Exponential(mean=k)\nat 1: move if(k > 1, xi, 1) + xi from X to A",
        HEAD + "random xi ~ Exponential(mean=k)",
    ],
)
def test_a_law_that_may_be_drawn_is_still_checked(text):
    assert "E0504" in dict(faults(text))


def test_only_params_choose_the_law_of_data():
    assert "E0210" in dict(faults(HEAD + "data y ~ if(X > 1, Poisson(1), Poisson(2))"))


@pytest.mark.parametrize("values", [[0, 2, 0.5, 4], [4, 0, 2]])
@pytest.mark.parametrize("method", ["exact", "ode"])
def test_a_sweep_crosses_from_side_to_side(method, values):
    """The standard error is at most 0.0016 and the margin 6 of those, so a false alarm has a chance below 1e-8."""
    model = epidsl.parse(STAY.replace("X = 10", "X = 100000"))
    table = model.sweep({"k": values}, {"left": "last(A)"}, method=method, seed=1)
    expected = [1 - math.exp(-3 / k) if k > 1 else 1 for k in values]
    assert (table["left"] / 1e5).tolist() == pytest.approx(expected, abs=0.01)


def test_a_sweep_crosses_within_a_data_line():
    model = epidsl.parse(f"{HEAD}data y ~ Binomial(if(k > 1, Binomial(X, k - 1), 3), 1)")
    for values in ([0, 2, 0.5], [2, 0, 1]):
        assert model.sweep({"k": values}, {"y": "last(y)"}, seed=1)["y"].tolist() == [
            10 if k > 1 else 3 for k in values
        ]


def test_a_fit_crosses_from_side_to_side(here):
    (here / "d.csv").write_text("t,y\n1,6\n")
    text = f"{HEAD}at 1: add if(k > 1, Exponential(mean=k - 1), k - 1) + 3 to A\ndata y ~ Normal(A, 1)"
    fit = epidsl.parse(text.replace("k = 0", "k = 0.5 in 0..10")).fit("d.csv", estimate=["k"])
    assert fit.params["k"] == pytest.approx(4, abs=1e-3)


def test_a_param_that_chooses_the_law_of_data_is_not_estimated(here):
    (here / "d.csv").write_text("t,y\n1,6\n")
    model = epidsl.parse(f"{HEAD}param m = 1\ndata y ~ if(k > 0, NegBinomial(mean=m, size=k), Poisson(m))")
    assert model.fit("d.csv", estimate=["m"]).params["m"] == pytest.approx(6, abs=1e-3)
    with pytest.raises(epidsl.Error, match="chooses the law"):
        model.fit("d.csv", estimate=["k"], params={"k": 1})
