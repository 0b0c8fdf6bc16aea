"""`Truncated`, `Rounded` and `ZeroInflated`, against distribution functions that are written out from SciPy's.

`tests.support.statistics` gives the false-alarm rates.
"""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import epidsl
from epidsl.distributions.table import ROUNDED, Form
from tests.support.statistics import assert_frequencies, assert_real_law, assert_share, assert_survival

GAMMA, POISSON, NORMAL = stats.gamma(2, scale=3), stats.poisson(1.5), stats.norm(2, 3)


def cut(inner, low, high):
    return lambda x: (inner.cdf(np.clip(x, low, high)) - inner.cdf(low)) / (inner.cdf(high) - inner.cdf(low))


REALS = {
    "Truncated(Gamma(shape=2, scale=3), 1, 8)": cut(GAMMA, 1, 8),
    "Truncated(Normal(2, 3), 0, inf)": cut(NORMAL, 0, np.inf),
}
COUNTS = {
    "Truncated(Poisson(1.5), 1, 4)": cut(POISSON, 0, 4),
    "Rounded(Normal(2, 3))": lambda k: NORMAL.cdf(k + 0.5),
    "Rounded(Truncated(Gamma(shape=2, scale=3), 1, 8))": lambda k: cut(GAMMA, 1, 8)(k + 0.5),
    "ZeroInflated(0.3, Poisson(1.5))": lambda k: 0.3 + 0.7 * POISSON.cdf(k),
    "ZeroInflated(0.3, Truncated(Poisson(1.5), 1, inf))": lambda k: 0.3 + 0.7 * cut(POISSON, 0, np.inf)(k),
}
CDFS = REALS | COUNTS


def mean_of(law):
    if law in COUNTS:
        return (1 - COUNTS[law](np.arange(60))).sum()
    return integrate.quad(lambda x: 1 - REALS[law](x), 0, 40, points=[1, 8])[0]


def log_likelihood(law, *values):
    model = epidsl.parse(f"compartment X = 1\nX -> 0 @ 1\ndata y ~ {law}")
    return model.log_likelihood({"t": list(range(1, len(values) + 1)), "y": list(values)})


@pytest.mark.parametrize("law", CDFS)
def test_a_draw_in_an_action_and_in_a_data_column_and_its_mean_under_ode(law):
    model = epidsl.parse(f"var x\nat 0: set x = {law}\ndata y ~ {law}")
    result = model.run("exact", times=[0], runs=20_000, seed=1, threads=1)
    for sample in (result["x"][:, 0], result["y"][:, 0]):
        if law in REALS:
            assert_real_law(sample, REALS[law])
        else:
            values, counts = np.unique(sample, return_counts=True)
            assert_frequencies(counts, np.diff([0, *COUNTS[law](values[:-1]), 1]))
    assert model.run("ode", times=[0, 1], seed=1)["x"][0, 0] == pytest.approx(mean_of(law), rel=1e-8)


@pytest.mark.parametrize("law", COUNTS)
def test_the_likelihood_of_counts(law):
    chances = np.diff([0, *COUNTS[law](np.arange(5))])
    values = np.flatnonzero(chances).tolist()
    assert log_likelihood(law, *values) == pytest.approx(np.log(chances[values]).sum(), rel=1e-12)


@pytest.mark.parametrize(
    ("law", "value", "expected"),
    [
        ("Truncated(Normal(0, 1), 50, inf)", 50.01, stats.truncnorm(50, np.inf).logpdf(50.01)),
        ("Truncated(Normal(0, 1), -inf, 1)", 2, -math.inf),
        ("Truncated(Poisson(1e-20), 1, inf)", 2, math.log(0.5e-20)),
        ("Truncated(Poisson(0), 1, inf)", 1, 0),
        ("Rounded(Normal(0, 1))", 100, stats.norm.logsf(99.5)),
        ("Rounded(Normal(0, 0))", 0, 0),
        ("Rounded(Normal(0, 0))", 1, -math.inf),
        ("ZeroInflated(0.3, Gamma(shape=2, scale=3))", 0, math.log(0.3)),
        ("ZeroInflated(0.3, Gamma(shape=2, scale=3))", 4, math.log(0.7) + GAMMA.logpdf(4)),
        ("BetaBinomial(40, mean=0.2, size=1e15)", 7, stats.binom(40, 0.2).logpmf(7)),
        ("BetaBinomial(40, mean=0, size=3)", 0, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*W1224")
def test_the_likelihood_at_the_extremes(law, value, expected):
    assert log_likelihood(law, value) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_a_data_column_reaches_a_remote_range_and_has_its_zeros():
    text = "data a ~ Truncated(Normal(0, 1), 8, inf)\ndata b ~ Truncated(Poisson(1e-20 * t), 1, inf)\n"
    result = epidsl.parse(text + "var x\ndata c ~ ZeroInflated(0.3, Normal(0, 1))").run(times=[0, 1], runs=2000, seed=1)
    assert_real_law(result["a"][:, 1], stats.truncnorm(8, np.inf).cdf)
    assert (result["b"] == 1).all()
    assert_share((result["c"] == 0).sum(), 4000, 0.3)


@pytest.mark.parametrize("law", [*REALS, "Rounded(Normal(2, 3))", "ZeroInflated(0.3, Poisson(1.5))"])
def test_a_stay_under_every_method_and_in_a_report(law):
    text, times = f"compartment X = 20000\nX|T -> 0 @ T + {law}", np.array([1.2, 2.3, 4.1])
    survival = 1 - CDFS[law](np.floor(times) if law in COUNTS else times)
    for method in ("exact", "tau"):
        assert_survival(epidsl.parse(text).run(method, times=times, seed=1)["X"][0], 20_000, survival, method)
    assert epidsl.parse(text).run("ode", times=times)["X"][0] / 20_000 == pytest.approx(survival, abs=1e-6)
    stepped = epidsl.parse(f"time 0..4 discrete\n{text}").run("ode")
    assert stepped["X"][0, 1:] / 20_000 == pytest.approx(1 - CDFS[law](stepped.t[1:]), abs=1e-9)
    endemic = f"compartment S = 1, I, R\nS + I -> 2 I @ 1\nI|T -> R @ T + {law}"
    assert epidsl.parse(endemic).stability(budget=1).r0 == pytest.approx(mean_of(law), rel=1e-5)


def test_a_truncated_prior_is_renormalised_and_bounds_the_search():
    model = epidsl.parse("param m ~ Truncated(Normal(0, 1), 1, inf)\ncompartment X\n0 -> X @ 1\ndata y ~ Normal(m, 1)")
    fit = model.fit({"t": [1], "y": [5.0]}).to_dict()
    assert fit["estimates"]["m"]["value"] == pytest.approx(2.5, rel=1e-4)
    assert fit["log_prior"] == pytest.approx(stats.truncnorm(1, np.inf).logpdf(2.5), abs=1e-3)


def test_ode_warns_where_it_cannot_find_the_mean():
    model = epidsl.parse("compartment X = 5\nevery 1: add Rounded(Normal(X, 1)) to X")
    with pytest.warns(RuntimeWarning, match="neither truncated nor rounded"):
        model.run("ode", times=[0, 2])


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("data y ~ Truncated(Rounded(Normal(0, 1)), 1, 2)", "E0208"),
        ("data y ~ Rounded(X)", "E0208"),
        ("data y ~ Rounded(Choice([1, 2], [1, 1]))", "E0208"),
        ("data y ~ Rounded(Gamma(1, 2))", "E0501"),
        ("data y ~ BetaBinomial(5, 0.2, 3)", "E0501"),
        ("data y ~ Truncated(Gamma(shape=1, mean=1), -inf, -1)", "E0504"),
        ("data y ~ Truncated(Poisson(2), 1.2, 1.8)", "E0504"),
        ("data y ~ ZeroInflated(2, Poisson(2))", "E0504"),
        ("X|T -> 0 @ T + ZeroInflated(0.2, Exponential(mean=1))", "E0502"),
        ('X -> 0 @ column("rate")', "E0210"),
    ],
)
def test_mistakes(line, code):
    with pytest.raises(epidsl.ModelError) as caught:
        epidsl.parse(f"compartment X = 1\n{line}")
    assert [found.code for found in caught.value.diagnostics if found.severity == "error"] == [code]


def test_a_modified_form_reaches_a_cluster():
    assert pickle.loads(pickle.dumps(Form(Form.NORMAL + ROUNDED))) == Form.NORMAL + ROUNDED
