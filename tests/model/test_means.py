"""Under the deterministic methods a random value is its mean, even where it is not linear in its draws."""

import math

import pytest
from scipy import special, stats

import epidsl

pytestmark = pytest.mark.filterwarnings("error")


def end(text, name="x", method="ode", **options):
    return epidsl.parse(text).run(method, **options)[name][0, -1]


@pytest.mark.parametrize(("method", "time"), [("ode", ""), ("sde", ""), ("langevin", ""), ("ode", "discrete")])
def test_two_ways_to_write_one_law_agree(method, time):
    text = f"""time 0..10 day {time}
        var a = 1, b = 1
        every 1: set a = a * exp(Normal(0, 0.5))
        every 1: set b = b * LogNormal(mu=0, sigma=0.5)"""
    assert [end(text, name, method) for name in "ab"] == pytest.approx([math.exp(1.25)] * 2, rel=1e-8)


MEANS = {
    "exp(Normal(1, 4))": math.exp(9),
    "max(0, Normal(0, 2))": 2 / math.sqrt(2 * math.pi),
    "Normal(0, 1) > 0.3": stats.norm.sf(0.3),
    "floor(Exponential(mean=3))": 1 / math.expm1(1 / 3),
    "log(Gamma(shape=2, scale=1))": special.digamma(2),
    "1 / Gamma(shape=2, rate=3)": 3,
    "-log(1 - Uniform(0, 1))": 1,
    "Poisson(4)^2": 20,
    "exp(Poisson(5))": math.exp(5 * (math.e - 1)),
    "0.5^Geometric(p=0.25)": 0.125 / (1 - 0.375),
    "NegBinomial(mean=3, size=0.5)^2": 9 + 3 + 18,
    "Choice([1, 3], [1, 3])^2": 7,
    "max(Uniform(0, 1), Uniform(0, 1))": 2 / 3,
    "min(Bernoulli(0.5), Uniform(0, 1))": 0.25,
    "Uniform(0, 2) * Uniform(0, 2)": 1,
    "xi * xi": 4 / 3,
    "3 * xi * (2 - xi) * Poisson(2) / 2": 2,
    "(xi + 1) * twice": 4 / 3 * 2 + 2,
    "Exponential(rate=Uniform(1, 2))": math.log(2),
    "LogNormal(mu=Normal(0, 1), sigma=1)": math.e,
    "xi * Poisson(xi)": None,
    "if(xi < 0.5, Poisson(8), 4)": 5,
    "if(xi < 1, xi, 0)": 0.25,
    "exp(Normal(1, 0)) + LogNormal(mu=1, sigma=0)^2": math.e + math.e**2,
    "1 / Normal(0, 1)": None,
    "1 / Exponential(mean=1)": None,
}


@pytest.mark.parametrize("place", ["var x = {}", "var x\nat 1: set x = {}"])
@pytest.mark.parametrize("value", MEANS)
def test_the_mean_is_right_or_told(value, place):
    text = f"time 0..1\nrandom xi ~ Uniform(0, 2), twice ~ 2 * xi + 0 * Bernoulli(1)\n{place.format(value)}"
    if MEANS[value] is None:
        with pytest.raises(RuntimeWarning, match="W0505"):
            end(text)
    else:
        assert end(text) == pytest.approx(MEANS[value], rel=1e-6)


def test_a_period_has_its_mean():
    text = "time 0..10\ncompartment x\nevery exp(Normal(0, 1)): add 1 to x"
    assert end(text) == pytest.approx(10 / math.exp(0.5))


def test_a_chance_that_multiplies_the_state():
    assert end("time 0..2\nvar x = 8\nevery 1: set x = if(Uniform(0, 1) < 0.25, 3 * x, x)") == pytest.approx(18)


def test_a_function_of_a_draw_and_the_state_is_told_only_where_means_are_taken(here):
    text = "time 0..2\nvar x = 1\nevery 1: set x = exp(log(x) + Normal(0, 0.5))"
    assert end(text, method="exact") > 0
    for method in ("ode", "sde", "langevin"):
        with pytest.warns(RuntimeWarning, match="3:31: warning.W0505"):
            end(text, method=method)
    (here / "d.csv").write_text("t,y\n1,2\n2,3\n")
    with pytest.warns(RuntimeWarning, match="W0505"):
        epidsl.parse(f"{text}\ndata y ~ Poisson(x)").log_likelihood("d.csv")


@pytest.mark.parametrize(
    ("share", "removal", "words"),
    [
        ("Uniform(0, 1)^2", 1 / 3, "keep fixed"),
        ("Uniform(0, 1) / 2", 1 / 4, ""),
        ("Uniform(0, S / S)^2", 1 / 4, "does not"),
    ],
)
def test_a_report_takes_the_same_mean_and_says_so(share, removal, words):
    text = f"compartment S = 99, I = 1\nS + I -> 2 I @ 0.01\nI -> S @ 0.5\nevery 1: move I * {share} from I to S"
    report = epidsl.parse(text).stability(budget=0)
    assert report.r0 == pytest.approx(1 / (0.5 + removal))
    notes = " ".join(str(report).split())
    assert words in notes
    assert ("not linear" in notes) == bool(words)


def test_the_equations_have_the_same_mean():
    (rate,) = epidsl.parse("compartment x\nevery Exponential(mean=2): add Poisson(3)^2 to x").odes().values()
    assert float(rate) == pytest.approx(6)
