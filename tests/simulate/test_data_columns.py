"""Each statistical assertion has the false-alarm rate of `support.statistics`."""

import numpy as np
import pytest
from scipy import stats

import epidsl
from tests.support.statistics import assert_integer_law, assert_poisson, assert_real_law, assert_uncorrelated

SIR = """
time 0..20
compartment S = 195, I = 5, R
infection: S + I -> 2 I @ 0.003
I -> R @ 0.2
observe cases = incidence(infection)
"""
DATA = "data seen ~ Binomial(cases, 0.5)\ndata beds ~ Poisson(I)\n"


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_columns_depend_on_the_seed_and_the_run_alone(method):
    model = epidsl.parse(DATA + SIR)
    many = model.run(method, runs=40, seed=1, threads=3)
    assert many.columns == ("S", "I", "R", "cases", "seen", "beds")
    assert (model.run(method, runs=3, seed=1, threads=1, vars=["beds"])["beds"] == many["beds"][:3]).all()
    assert (model.run(method, runs=3, seed=2)["beds"] != many["beds"][:3]).any()
    assert (many["beds"][0] != many["beds"][1]).any()
    assert (many["seen"] <= np.rint(many["cases"])).all()
    assert (epidsl.parse(SIR).run(method, runs=40, seed=1)["I"] == many["I"]).all()


def test_draws_follow_their_laws_and_are_independent():
    text = """
    time 0..2
    index a in 1..2
    compartment X = 100
    X -> 0 @ 0.5
    data count[a] ~ Poisson(X)
    data wide ~ NegBinomial(mean=X, size=3)
    data level ~ Normal(X, 2)
    """
    result, mean = epidsl.parse(text).run("ode", runs=4000, seed=1, every=1), 100 * np.exp(-1)
    assert_poisson(result["count[1]"][:, 2], mean)
    assert_integer_law(result["wide"][:, 2], stats.nbinom(3, 3 / (3 + mean)))
    assert_real_law(result["level"] - result["X"], stats.norm(0, 2).cdf)
    assert_uncorrelated(result["count[1]"][:, 2], result["count[2]"][:, 2])
    assert_uncorrelated(result["level"][:, 1], result["level"][:, 2])


def test_a_positive_law_about_0_gives_0():
    lines = "data a ~ LogNormal(mu=log(cases), sigma=0.1)\ndata b ~ Gamma(shape=2, mean=cases)"
    result = epidsl.parse(SIR + lines).run(runs=3, seed=1)
    for name in "ab":
        assert ((result[name] > 0) == (result["cases"] > 0)).all()


def test_invalid_arguments_name_the_line_the_time_and_the_run():
    with pytest.raises(epidsl.RunError) as raised:
        epidsl.parse(SIR + "data y ~ Poisson(I - 6)").run(runs=3, seed=1)
    (fault,) = raised.value.diagnostics
    assert (fault.code, fault.line) == ("E0904", 7)
    assert "at t = 0, there is no Poisson law with mean = -1" in fault.message
    assert "run 0 with seed 1" in fault.fix
