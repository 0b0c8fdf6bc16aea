import math

import numpy as np
import pytest
from scipy.optimize import brentq

import epidsl
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.scan.diagram import scan
from epidsl.analysis.scan.ranges import prepare

SLIAR_R0_PER_BETA = 1e5 * 0.5 / 0.505 * (0.6 / 0.1478 + 0.5 * 0.4 / 0.205)


def scanned(model, name, low, high):
    model = epidsl.parse(model) if "\n" in model else epidsl.load(model)
    network, (varied,) = prepare(model._network(None, None), {name: (low, high)})
    found = scan(NumericSystem(network), varied)
    assert not found.notes
    return found


def assert_points(found, *expected, rel=1e-9):
    assert [(it.kind, it.direction) for it in found.points] == [(kind, direction) for kind, direction, _ in expected]
    assert [it.value for it in found.points] == pytest.approx([value for *_, value in expected], rel=rel, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("high", [1e-5, 1])
def test_the_threshold_of_sliar_however_small_a_part_of_the_range(high):
    found = scanned("sliar", "beta", 0, high)
    assert_points(found, ("transcritical", "forward", 1 / SLIAR_R0_PER_BETA))
    assert found.points[0].r0 == pytest.approx(1)
    _, endemic = found.branches
    assert [it.state[0] for it in endemic.samples] == pytest.approx(
        [1e5 / (SLIAR_R0_PER_BETA * it.value) for it in endemic.samples], rel=1e-7
    )


def test_a_param_that_lowers_r0_gives_a_forward_point_too():
    removal = 0.6 / (1 / (0.4 * 0.5 / 0.505) - 0.2 / 0.205) - 0.005
    assert_points(scanned("sliar", "alpha", 0, 1), ("transcritical", "forward", removal))


def test_the_backward_bifurcation_of_sis_with_vaccination():
    """Kribs-Zaleta and Velasco-Hernandez (2000): endemic states solve A I^2 + B I + C = 0."""
    mu, gamma, phi, theta, sigma = 0.01, 1, 0.5, 0.01, 0.1
    text = f"""param beta = 3
        compartment S = 0.99, I = 0.01, V
        S + I -> 2 I @ beta
        V + I -> 2 I @ {sigma} * beta
        I -> S @ {mu + gamma}
        S -> V @ {phi}
        V -> S @ {mu + theta}"""

    def discriminant(beta):
        b = (mu + theta + sigma * phi) + sigma * (mu + gamma) - sigma * beta
        c = (mu + gamma) * (mu + theta + phi) / beta - (mu + theta + sigma * phi)
        return b**2 - 4 * sigma * beta * c

    threshold = (mu + gamma) * (mu + theta + phi) / (mu + theta + sigma * phi)
    fold = brentq(discriminant, 2, threshold, xtol=1e-14)
    assert_points(scanned(text, "beta", 0, 12), ("fold", None, fold), ("transcritical", "backward", threshold))


def test_the_hopf_point_of_rosenzweig_and_macarthur():
    text = """param K = 2, a = 1, h = 1, m = 0.4
        compartment X = 1, Y = 1
        0 => X @ X
        X => 0 @ X^2 / K
        X => Y @ a * X * Y / (h + X)
        Y -> 0 @ m"""
    prey = 0.4 / 0.6
    found = scanned(text, "K", 0, 5)
    assert_points(found, ("transcritical", "forward", prey), ("hopf", None, 1 + 2 * prey))


@pytest.mark.slow
def test_the_hopf_point_of_nicholsons_blowflies():
    """N' = P N(t - tau) exp(-N(t - tau)) - d N loses stability at tau = arccos(d / b) / sqrt(b^2 - d^2)."""
    text = """param P = 8, d = 0.175, tau = 5
        compartment Egg, N = 1
        0 -> Egg @ P * N * exp(-N)
        Egg|T -> N @ T + tau
        N -> 0 @ d"""
    b = 0.175 * (1 - math.log(8 / 0.175))
    frequency = math.sqrt(b**2 - 0.175**2)
    found = scanned(text, "tau", 0, 10)
    (point,) = [it for it in found.points if it.changes_stability]
    assert (point.value, point.frequency) == pytest.approx((math.acos(0.175 / b) / frequency, frequency), rel=1e-8)
    assert {it.kind for it in found.points} == {"hopf"}, found.points
    # The empty state has b = P. It is unstable throughout, and gains a pair of roots again and again.
    quick = math.sqrt(8**2 - 0.175**2)
    delays = [(2 * math.pi * turn - math.acos(0.175 / 8)) / quick for turn in range(1, 13)]
    assert [it.value for it in found.points if it is not point] == pytest.approx(delays, rel=1e-8)


@pytest.mark.slow
def test_the_hopf_point_of_sirs_with_a_fixed_spell_of_immunity():
    """Hethcote, Stech and van den Driessche (1981): z + beta I + beta I gamma (1 - exp(-z omega)) / z = 0."""
    text = """param beta = 2, gamma = 1, omega = 5
        compartment S = 0.99, I = 0.01, R
        S + I -> 2 I @ beta
        I -> R @ gamma
        R|T -> S @ T + omega"""
    (point,) = scanned(text, "omega", 1, 15).points
    z, force = 1j * point.frequency, 1 / (1 + point.value)
    assert point.kind == "hopf"
    assert abs(z + force + force * (1 - np.exp(-z * point.value)) / z) < 1e-8


SIS = """param N = 1000, contacts = 4, p = 0.05, gamma = 0.1
    param beta = contacts * p / 1000
    compartment S = N - 10, I = 10
    S + I -> 2 I @ beta
    I -> S @ gamma"""


@pytest.mark.parametrize(
    ("name", "high", "threshold"), [("N", 2000, 500), ("beta", 1, 1e-4), ("contacts", 10, 2), ("gamma", 1, 0.2)]
)
def test_totals_and_derived_params(name, high, threshold):
    assert_points(scanned(SIS, name, 0, high), ("transcritical", "forward", threshold))


def test_a_closed_sir_has_its_threshold_on_a_continuum():
    assert_points(scanned("sir", "beta", 0, 1), ("transcritical", None, 0.1))


def test_a_member_of_a_family_meets_both_thresholds():
    found = scanned("two_strains", "beta[1]", 0, 1e-5)
    assert [it.value for it in found.points] == pytest.approx([0.1478e-5, 3e-6], rel=1e-9, abs=0)


def test_folds_at_the_kinks_of_a_rate():
    text = """param d = 1
        compartment X = 1
        0 -> X @ 1 + 4 * min(max(X - 2, 0), 1)
        X -> 0 @ d"""
    assert_points(scanned(text, "d", 0.1, 3), ("fold", None, 1 / 2), ("fold", None, 5 / 3), rel=1e-7)


def test_a_closed_loop_of_equilibria_is_followed_once():
    text = """param k = 2
        compartment X = 3
        0 => X @ 1 - (X - 3)^2 - (k - 2)^2"""
    found = scanned(text, "k", 0, 4)
    assert_points(found, ("fold", None, 1), ("fold", None, 3))
    assert len(found.branches) == 1
