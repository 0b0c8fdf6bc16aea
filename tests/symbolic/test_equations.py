import numpy as np
import pytest
import sympy
from scipy import stats

from epidsl import ModelError
from epidsl.analysis.stays.continuous import StayLaws
from epidsl.symbolic.equations import equations_of, jacobian, odes
from epidsl.symbolic.laws import stay_mean, stay_transform
from tests.analysis.reports import network_of

A, B, k, p = sympy.symbols("A B k p")
HEAD = "param k = 1, p = 0.5\ncompartment A = 5, B\n"


def test_pairs_branches_and_steady_flows():
    text = HEAD + "2 A -> <p; B> + <1 - p; 0> @ k\nevery Exponential(mean=4): add Poisson(2) to B\nevery 3: add 1 to A"
    assert {it: rate.expand() for it, rate in odes(network_of(text)).items()} == {
        A: -k * A**2,
        B: (p * k * A**2 + 1) / 2,
    }


def test_kinks_and_steps_have_plain_derivatives():
    matrix = jacobian(network_of(HEAD + "A => B @ min(A, 3) + abs(B - 2) + floor(A)"))
    assert [matrix.subs({A: a, B: b})[1, :].tolist() for a, b in ((1.5, 1), (4.5, 3))] == [[[1, -1]], [[0, 1]]]


def test_timed_arrows_give_no_ode():
    with pytest.raises(ModelError, match="E1002"):
        odes(network_of("seir"))


@pytest.mark.parametrize(
    ("stay", "law"),
    [
        ("1 + 2 * Uniform(0, 3)", stats.uniform(1, 6)),
        ("Gamma(shape=0.5, mean=2)", stats.gamma(0.5, scale=4)),
        ("SumOf(3, Exponential(rate=2))", stats.gamma(3, scale=0.5)),
        ("Uniform(0, 2) + Uniform(0, 2)", stats.triang(0.5, 0, 4)),
        ("Triangular(1, 2, 5)", stats.triang(0.25, 1, 4)),
        ("LogNormal(mu=1, sigma=0.5)", stats.lognorm(0.5, scale=np.e)),
        ("Weibull(shape=2, scale=3)", stats.weibull_min(2, scale=3)),
        ("Beta(2, 3)", stats.beta(2, 3)),
        ("Geometric(mean=4)", stats.geom(0.25)),
        ("NegBinomial(mean=3, size=2)", stats.nbinom(2, 0.4)),
        ("SumOf(2, Binomial(3, 0.4))", stats.binom(6, 0.4)),
        ("Poisson(3)", stats.poisson(3)),
        ("Choice([1, 2, 3], [2, 2, 2])", stats.randint(1, 4)),
        ("DiscreteUniform(1, 3)", stats.randint(1, 4)),
    ],
)
def test_means_and_transforms_of_stays(stay, law):
    equations = equations_of(network_of(HEAD + f"A|T -> B @ T + {stay}"))
    (way,) = equations.exits[A]
    expected = law.expect(lambda age: np.exp(-0.3 * age))
    weights = StayLaws([way], equations.draws).at({})
    formula = stay_transform(way.duration, equations.draws, sympy.Rational(3, 10))
    assert [weights.mean, float(stay_mean(way.duration, equations.draws))] == pytest.approx([law.mean()] * 2, rel=1e-7)
    assert weights.transforms(np.array([0.3]))[0][0, 0] == pytest.approx(expected, rel=1e-7)
    assert formula is None or float(formula) == pytest.approx(expected, rel=1e-7)
