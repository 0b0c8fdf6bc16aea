"""The compiled log density against `Model.log_likelihood`, and its gradient against differences of that."""

import ctypes
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.inference.density import objective_of
from epidsl.inference.likelihood import Quiet, log_likelihood
from epidsl.methods.job import Watcher

SIR = """param beta = 0.6, gamma = 0.25, {params}
compartment S = 990, I = {seeds}, R
infection: S -> I @ {contact} * I / 1000
I -> R @ gamma
{more}
data y ~ {seen}
"""
ROWS = {"t": [3, 6, 9, 12, 15, 18, 21, 24], "y": [25, 60, 130, 190, 170, 120, 50, 20]}


def sir(params, contact="beta", more="", seeds="10", seen="Poisson(incidence(infection) + 1)"):
    return SIR.format(params=params, contact=contact, more=more, seeds=seeds, seen=seen)


def machine_of(density):
    machine = objective_of(density).machine
    assert machine is not None
    return machine


def check(text, names, data=ROWS, accuracy=1e-5, step=1e-4, sides=(-1, 1), **settings):
    """Compares each derivative with the difference of two accurate solutions, and gives the density."""
    model = epidsl.parse(text)
    density = model.log_density(data, estimate=names, **settings)
    objective = objective_of(density)
    point = np.array([unknown.first for unknown in objective.space.unknowns])
    seen = replace(objective._seen, rtol=None if "discrete" in text else 1e-5 if "|T" in text else 1e-12)

    def reference(values):
        return log_likelihood(objective.network_at(values.tolist()), seen, Quiet(Watcher()), "in this test")

    value, gradient = machine_of(density).with_gradient(point)
    sizes = np.where(point, abs(point), 1.0)
    differences = [
        (reference(point + sides[1] * shift) - reference(point + sides[0] * shift)) / (sides[1] - sides[0]) / step
        for shift in np.diag(step * sizes)
    ]
    assert value == pytest.approx(reference(point), rel=accuracy / 10)
    assert gradient * sizes == pytest.approx(
        differences, rel=accuracy, abs=accuracy * 1e-2 * max(map(abs, differences))
    )
    return density


SMOOTH = {
    "initial value": sir("a = 12, b = 2", seeds="a * sqrt(b)"),
    "functions": sir("a = 0.2, b = 0.9", "beta * (1 + a * sin(t)) * exp(-I / 900) * (S / 1000)^b"),
    "schedule": sir("a = 10.5, b = 0.3", "schedule(0: beta, a: b, 18: 2 * b)"),
    "interpolate": sir("a = 10.5, b = 0.3", "interpolate(2: beta, a: b, a + 7: 2 * b)"),
    "time switch": sir("a = 10.5, b = 0.3", "if(t > a, b, beta)"),
    "periodic switch": sir("a = 7.3, b = 0.3", "if(mod(t, a) < 2, b, beta)"),
    "state switch": sir("a = 100, b = 0.5", "if(I > a, b, beta)"),
    "curve in a switch": sir("a = 100, b = 0.5", "if(I > interpolate(0: a, 40: 2 * a * b + 20), b, beta)"),
    "at": sir("a = 7.5, b = 0.2", more="at a: move b * S * t / 10 from S to R"),
    "emptying": sir("a = 13.5, b = 4", more="at a: move 1e4 from I to R\nat a + 1: add b to I"),
    "every": sir("a = 4.3, b = 1.1", more="every a from b: move 0.05 * S from S to R"),
    "var": sir("a = 7.5, b = 0.7", "beta * exp(v)", "var v = b - 1\nat a: set v = v - b * I / 200"),
    "on": sir("a = 100, b = 0.5", "beta * v", "var v = 1\non I > a: set v = b\non I < a / 2 and t > 9: set v = 1"),
    "event and knot": sir("a = 7.5, b = 0.4", "schedule(0: beta, a: b)", "at a: add 20 to I"),
    "branches": sir("a = 0.3, b = 0.1", more="R -> <a; S> + <1 - a; I> @ b"),
    "equation": sir("a = 0.3, b = 0.1", "beta / (1 + w)", "var w = b\nw' = a * (I / 100 - w)"),
    "untaken branch": sir("a = 7.5, b = 0.1", "if(t > a, beta - b * log(t - a + 1), beta)"),
    "lag and integral": sir("a = 0.8, b = 2", seen="Poisson(a * lag(I, 4) + b * integral(I * a) / 100)"),
    "rows": sir("a = 0.8, b = 2", seen="Poisson(interpolate(0: a, 11 * b: 1) * I + b * incidence(infection, over=2))"),
}


@pytest.mark.parametrize("case", SMOOTH)
def test_the_gradient_is_exact(case):
    assert check(SMOOTH[case], "beta,gamma,a,b", step=1e-5).is_exact


def test_a_switch_at_the_time_of_an_event_has_the_derivative_from_one_side():
    text = sir("a = 10", "if(t >= a, 0.3, beta)", "at 10: move 100 from S to R")
    check(text, "beta,a", accuracy=1e-4, step=1e-6, sides=(-1, 0))


def test_a_knot_at_a_row_and_at_another_knot_has_the_derivative_from_one_side():
    text = sir("a = 12", "schedule(0: beta, a: 0.3) * schedule(0: 1, 12: 1.5)")
    check(text, "a", accuracy=1e-4, step=1e-6, sides=(-1, 0))


@pytest.mark.parametrize(
    "text",
    [
        sir("a = 7.5", more="at a: add 20 to I", seen="Poisson(I)"),
        sir("a = 7.5", seen="Poisson(if(t > a, I, I / 2))"),
        sir("a = 7.5", seeds="floor(a) + a"),
    ],
)
def test_a_density_with_jumps_has_its_gradient_between_them(text):
    assert not check(text, "beta,a", step=1e-5).is_exact


def test_a_state_at_rest_still_has_its_derivatives():
    text = "param a = 30, b = 3\ncompartment X = 10\n0 -> X @ a\nX -> 0 @ b\ndata y ~ Poisson(X)"
    check(text, "a,b")


def test_a_trough_keeps_its_digits():
    text = sir("a = 0.05", "if(10 < t < 250, a, beta)")
    check(text, "beta,gamma,a", {"t": [100, 200, 300, 400], "y": [300, 0, 1, 100]}, step=1e-6)


@pytest.mark.parametrize("size", [14, pytest.param(120, marks=pytest.mark.slow)])
def test_a_contact_matrix_is_a_product_of_a_matrix_and_a_vector(size):
    text = f"""index p, q in 1..{size}
    param beta[p] = 0.3 + p / 100, N[p] = 500 + 40 * p, M[p,q] = 1 / (1 + abs(p - q) + p / 5)^2
    compartment S[p] = N[p], I[p] = p, R[p]
    S[p] -> I[p] @ beta[p] * sum(M[p,q] * I[q] / N[q] for q)
    I -> R @ 0.25
    data y ~ Poisson(sum(I[p] * p / 10 for p))"""
    check(text, "beta[1],beta[7],beta[14]")


TIMED = """param beta = 0.6, a = 4, b = 2.2, c = 5
compartment S = 990, E, I = c, R
infection: S -> E @ {contact} * I / 1000
onset: E|T -> I @ T + Gamma(mean=3, sd=1.3)
I|T -> R @ T + {stay}
{more}
data y ~ NegBinomial(mean=incidence(onset) + 1e-3 * R + {seen}, size=20)
"""


@pytest.mark.parametrize(
    ("stay", "contact", "more"),
    [
        ("Gamma(mean=a, sd=b)", "beta", ""),
        ("LogNormal(mean=a, sd=b)", "beta", "I -> 0 @ beta / 5\nE -> S @ I / 500"),
        ("Weibull(shape=b, scale=a)", "schedule(0: beta, 2.6 * c: beta / 3)", ""),
        ("Gamma(mean=a, shape=b / 3)", "beta", ""),
        ("Exponential(mean=a)", "if(R > 9 * b, beta / 3, beta)", ""),
    ],
)
def test_timed_arrows_and_their_stays(stay, contact, more):
    text = TIMED.format(stay=stay, contact=contact, more=more, seen="I")
    assert check(text, "beta,a,b,c", accuracy=3e-4, step=1e-3).is_exact


@pytest.mark.slow
def test_a_trough_with_timed_arrows():
    text = TIMED.format(stay="Gamma(mean=a, sd=b)", contact="if(10 < t < 120, 0.02, beta)", more="", seen="I")
    check(text, "beta,a,b", {"t": [100, 200, 300], "y": [30, 1, 100]}, accuracy=1e-3)


def test_discrete_time():
    text = """time 0..30 day discrete
    param p = 6e-10, a = 0.3, b = 12, c = 0.1
    compartment S = 990, I = b, R
    var contacts, effort = 1
    phase disease {
      set contacts = SumOf(1, Poisson(1e6 * I))
      infection: S -> I @ effort * (1 - (1 - p)^contacts)
      I -> <c; S> + <1 - c; R> @ a
    }
    0 -> S @ schedule(0: b, 10: 2 * b) + 1e-9 * past(contacts, 1, 3)
    at 0, 14: set effort = effort * (1 - c)
    every 5: move c * S from S to R
    data y ~ Poisson(incidence(infection) + 1e-8 * past(contacts, 0, 2))"""
    assert check(text, "p,a,b,c", accuracy=1e-6, step=1e-5).is_exact


@pytest.mark.parametrize(
    "more", ["on I > 50 after a: move 100 from S to R", "R -> S @ lag(I, a) / 1000", "R|T -> S @ T + a"]
)
def test_differences_stand_in_where_there_is_no_machine_code(more):
    model = epidsl.parse(sir("a = 3.3", more=more))
    density = model.log_density(ROWS, estimate="a")
    low, high = (float(model.log_likelihood(ROWS, params={"a": a})) for a in (3.29, 3.31))
    assert not density.is_exact
    assert density([3.3])[1] == pytest.approx([(high - low) / 0.02], rel=1e-3)


DISTRIBUTIONS = [
    *("NegBinomial(mean=I, size=a)", "NegBinomial(mean=I, size=a * 1e12)", "Binomial(R + I + 200, a / 10)"),
    *("BetaBinomial(R + I + 200, mean=I / 500, size=a)", "Normal(I, a * 9)", "StudentT(a, I, a * 9)"),
    *("LogNormal(mu=log(I), sigma=a / 9)", "LogNormal(mean=I, sd=a * 9)", "Gamma(shape=a, mean=I)"),
    *("Gamma(mean=I, sd=a * 9)", "Weibull(shape=a, scale=I)", "Exponential(mean=a * I)", "Geometric(mean=a + I)"),
    *("Uniform(-a, 300 + I)", "Triangular(0, I, 200 * a)", "ZeroInflated(a / 10, Poisson(I))"),
    *("Rounded(Normal(I, a))", "Rounded(LogNormal(mean=I, sd=a * 9))", "Truncated(Normal(I, 30 * a), 0, inf)"),
]


@pytest.mark.parametrize("seen", DISTRIBUTIONS)
def test_each_distribution_of_the_data(seen):
    last = 0 if seen.startswith(("Zero", "Rounded(N", "Neg", "Bi", "Beta")) else 20
    check(sir("a = 3", seen=seen), "beta,a", {"t": ROWS["t"], "y": [25, 60, None, 190, 170, 120, 50, last]}, step=1e-5)


def test_priors_in_a_hierarchy():
    text = """param a = 0.4 ~ Beta(2, 5), s = 0.7 ~ Truncated(Gamma(shape=2, rate=1), 0, 3)
    param b = 2 ~ LogNormal(mu=a, sigma=s), c = 1.5 ~ Truncated(Normal(b, s), 0, inf)
    compartment X
    0 -> X @ b + c
    data y ~ Poisson(X)"""

    def reference(a, s, b, c):
        prior = stats.beta(2, 5).logpdf(a) + stats.gamma(2).logpdf(s) - stats.gamma(2).logcdf(3)
        prior += stats.lognorm(s, scale=math.exp(a)).logpdf(b) + stats.truncnorm(-b / s, np.inf, b, s).logpdf(c)
        return prior + stats.poisson.logpmf(9, 2 * (b + c))

    density, point = epidsl.parse(text).log_density({"t": [2], "y": [9]}), np.array([0.3, 0.9, 1.2, 2.5])
    value, gradient = machine_of(density).with_gradient(point)
    differences = [(reference(*point + shift) - reference(*point - shift)) / 2e-6 for shift in 1e-6 * np.eye(4)]
    assert (value, *gradient) == pytest.approx((reference(*point), *differences), rel=1e-7)
    assert density([1.2, 0.9, 1.2, 2.5])[0] == density([0.3, 3.1, 1.2, 2.5])[0] == -math.inf


def test_a_point_at_which_the_model_makes_no_sense_has_no_density():
    text = sir(
        "a = 5, b = 0.3", "schedule(0: beta, a: 0.2, 9: 0.5)", "R -> <b / 2; S> + <1 - b / 2; I> @ 0.1", "10 - a"
    )
    machine = machine_of(epidsl.parse(text).log_density(ROWS, estimate="beta,gamma,a,b"))
    for point in ([-0.1, 0.2, 5, 0.3], [0.6, -0.2, 5, 0.3], [0.6, 0.2, 9.5, 0.3], [0.6, 0.2, 5, 2.1]):
        assert math.isnan(machine.log_likelihood(np.array(point)))


def test_the_general_solver_takes_over_where_a_reactant_runs_out():
    model = epidsl.parse(sir("a = 0.1", more="S -> R @ a / S"))
    density = model.log_density(ROWS, estimate="a")
    assert machine_of(density).with_gradient(np.array([60.0])) is None
    compiled, values, gradient = density.compiled(), np.array([60.0]), np.zeros(1)
    function = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)(compiled.address)
    value = function(values.ctypes.data, gradient.ctypes.data, compiled.workspace)
    low, middle, high = (float(model.log_likelihood(ROWS, params={"a": a})) for a in (59.99, 60, 60.01))
    assert (value, *gradient) == pytest.approx((middle, (high - low) / 0.02), rel=1e-4)


def test_threads_do_not_disturb_one_another():
    density = epidsl.parse(SMOOTH["on"]).log_density(ROWS, estimate="beta,a")
    points = np.linspace([0.5, 80], [0.7, 120], 200)
    with ThreadPoolExecutor(4) as pool:
        together = [gradient for _, gradient in pool.map(density, points)]
    assert np.array_equal(together, [density(point)[1] for point in points])
