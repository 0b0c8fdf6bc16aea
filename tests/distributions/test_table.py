"""Every record of the table through every use. The arguments come from the domains, so a new record is tested too.

The sampler and SciPy are independent of each other and of the formulas. `tests.support.statistics` gives the
false-alarm rates.
"""

import math
import subprocess
import sys

import numpy as np
import pytest
import sympy

import epidsl
from epidsl.distributions import numeric
from epidsl.distributions.table import DISTRIBUTIONS, Form
from tests.support.running import run
from tests.support.statistics import assert_frequencies, assert_mean, assert_real_law, assert_survival

every_form = pytest.mark.parametrize("form", Form, ids=lambda form: form.name)


def example(form):
    distribution = DISTRIBUTIONS[form]
    if distribution.takes_lists:
        return [1.0, 2.0, 4.0, 2.0, 0.0, 5.0]
    reals = [1.5, 2.25, 5.5] if distribution.ordered else [2.5, 0.75, 1.25]
    domains = zip(distribution.arguments.values(), reals, strict=False)
    return [0.3 if domain.high == 1 else float(math.ceil(real)) if domain.whole else real for domain, real in domains]


def at_the_edges(form):
    """The example with each argument in turn at, between and beyond the usual ends of a domain."""
    usual = example(form)
    for index in range(len(usual)):
        for value in dict.fromkeys((-1.0, 0.0, 0.5, 1.0, 7.0, usual[0])):
            yield [*usual[:index], value, *usual[index + 1 :]]


def written(form, arguments=None):
    distribution, arguments = DISTRIBUTIONS[form], list(map(str, arguments or example(form)))
    if distribution.takes_lists:
        arguments = [f"[{', '.join(half)}]" for half in (arguments[:3], arguments[3:])]
    return f"{distribution.name}({', '.join(map('{}={}'.format, distribution.arguments, arguments))})"


def cdf(frozen, points):
    if isinstance(frozen, numeric.Finite):
        return np.greater_equal.outer(points, frozen.values) @ frozen.weights / frozen.weights.sum()
    return frozen.cdf(points)


def expectation(form, function):
    frozen = numeric.one_draw(form, example(form))
    if isinstance(frozen, numeric.Finite):
        return np.average(function(frozen.values), weights=frozen.weights)
    return frozen.expect(function)


def assert_follows(form, sample, frozen):
    if not DISTRIBUTIONS[form].discrete:
        assert_real_law(sample, frozen.cdf)
        return
    values, counts = np.unique(sample, return_counts=True)
    assert_frequencies(counts, np.diff([0, *cdf(frozen, values[:-1]), 1]))


@pytest.fixture(scope="module")
def draws():
    lines = [
        f"var x{form:d}, y{form:d}\nat 0 {{\nset x{form:d} = {text}\nset y{form:d} = SumOf(3, {text})\n}}"
        for form, text in zip(Form, map(written, Form), strict=True)
    ]
    model = epidsl.parse("\n".join(lines))
    return model.run("exact", times=[0], runs=20_000, seed=1, threads=1), model.run("ode", times=[0, 1])


@every_form
def test_the_sampler_agrees_with_scipy_and_the_support(draws, form):
    distribution, arguments = DISTRIBUTIONS[form], example(form)
    one, three = (draws[0][f"{name}{form:d}"][:, 0] for name in "xy")
    assert_follows(form, one, numeric.one_draw(form, arguments))
    low, high = distribution.support(*arguments)
    assert low <= one.min() <= one.max() <= high
    assert distribution.discrete == (one % 1 == 0).all()
    assert_mean(three, 3 * distribution.mean(*arguments))
    if distribution.scipy_sum:
        assert_follows(form, three, numeric.sum_of_draws(form, 3, arguments))


@every_form
def test_the_mean_as_a_number_as_a_formula_and_under_ode(draws, form):
    formula = DISTRIBUTIONS[form].mean(*map(sympy.Rational, example(form)))
    found = [float(numeric.mean(form, example(form))), float(formula), draws[1][f"x{form:d}"][0, 0]]
    assert found == pytest.approx([expectation(form, lambda x: x)] * 3, rel=1e-7)


@pytest.mark.parametrize("form", [form for form in Form if DISTRIBUTIONS[form].transform], ids=lambda form: form.name)
def test_the_laplace_transform(form):
    formula = DISTRIBUTIONS[form].transform(sympy.Rational(3, 10), *map(sympy.Rational, example(form)))
    assert float(formula) == pytest.approx(expectation(form, lambda x: np.exp(-0.3 * x)), rel=1e-7)


@pytest.mark.parametrize("form", [form for form in Form if DISTRIBUTIONS[form].scipy], ids=lambda form: form.name)
def test_the_likelihood_and_the_quantiles(form):
    frozen, levels = numeric.one_draw(form, example(form)), np.array([0.1, 0.6, 0.9])
    values = numeric.quantile(form, levels, example(form))
    assert values == pytest.approx(frozen.ppf(levels))
    expected = (frozen.logpmf if DISTRIBUTIONS[form].discrete else frozen.logpdf)(values).sum()
    model = epidsl.parse(f"compartment X = 1\nX -> 0 @ 1\ndata y ~ {written(form)}")
    assert model.log_likelihood({"t": [1, 2, 3], "y": values}) == pytest.approx(expected, rel=1e-12)


@every_form
def test_the_sampler_and_the_table_agree_on_what_is_allowed_and_what_is_certain(form):
    names = [f"v{index}" for index in range(len(example(form)))]
    text = f"var x, {', '.join(names)}\nat 0: set x = min({written(form, names)}, 1e300)"
    for arguments in at_the_edges(form):
        settings, value = dict(zip(names, arguments, strict=True)), DISTRIBUTIONS[form].certain(*arguments)
        if not DISTRIBUTIONS[form].allows(*arguments):
            with pytest.raises(epidsl.RunError, match="E0904"):
                run(text, [0], params=settings)
            continue
        sample = run(text, [0], 5, params=settings)["x"]
        if value is not None:
            assert sample == pytest.approx(min(value, 1e300), rel=1e-14), arguments
        elif not DISTRIBUTIONS[form].discrete:
            assert np.ptp(sample) > 0, arguments


@pytest.mark.parametrize(
    "form", [pytest.param(form, id=form.name, marks=[pytest.mark.slow] * (form % 4 > 0)) for form in Form]
)
def test_a_stay_under_every_method_and_in_a_report(form):
    frozen, size, stay = numeric.one_draw(form, example(form)), 20_000, f"T + max({written(form)}, 0)"
    text = f"compartment X = {size}\nX|T -> 0 @ {stay}"
    times = np.unique(frozen.ppf(np.array([0.1, 0.4, 0.6, 0.9])).clip(0)) + 1e-3
    model, survival = epidsl.parse(text), 1 - cdf(frozen, times)
    for method in ("exact", "tau"):
        assert_survival(model.run(method, times=times, seed=1)["X"][0], size, survival, method)
    assert model.run("ode", times=times)["X"][0] / size == pytest.approx(survival, abs=1e-6)
    stepped = epidsl.parse(f"time 0..4 discrete\n{text}").run("ode")
    assert stepped["X"][0, 1:] / size == pytest.approx(1 - cdf(frozen, stepped.t[1:]), abs=1e-9)
    assert r0_of(stay) == pytest.approx(expectation(form, lambda x: np.maximum(x, 0)), rel=1e-5)


def r0_of(stay, parameters=""):
    """With these numbers R0 is the mean stay."""
    text = f"{parameters}\ncompartment S = 1, I, R\nS + I -> 2 I @ 1\nI|T -> R @ {stay}"
    return epidsl.parse(text).stability(budget=0).r0


def test_a_geometric_stay_that_is_certain_lasts_one_unit():
    result = epidsl.parse("compartment X = 8\nX|T -> 0 @ T + Geometric(p=1)").run("ode", times=[0.5, 1.5])
    assert result["X"][0].tolist() == [8, 0]


@pytest.mark.parametrize(
    ("stay", "mean"), [("LogNormal(mu=k, sigma=0)", math.e), ("SumOf(2, DiscreteUniform(1, 199999))", 200_000)]
)
def test_a_report_copes_with_very_long_stays(stay, mean):
    assert r0_of(f"T + {stay}", "param k = 1") == pytest.approx(mean)


def test_under_ode_a_data_column_rounds_the_arguments_that_must_be_whole():
    model = epidsl.parse("compartment X = 3\nX -> 0 @ 0.1\ndata y ~ DiscreteUniform(X, X)\ndata z ~ Binomial(X, 1)")
    result = model.run("ode", times=[1, 2], seed=1)
    assert result["y"][0].tolist() == result["z"][0].tolist() == [3, 2]


def test_checking_a_model_imports_neither_scipy_nor_numba():
    code = "import sys, epidsl; epidsl.load('seir'); print(sorted({'scipy', 'numba'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
