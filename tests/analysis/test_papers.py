"""The analytic reference values of the papers' models."""

import pytest
import sympy

from epidsl.analysis.findings import EIGENVALUE
from tests.analysis.reports import AMPLE, counts, report_of, same

N, mu, beta, kappa, alpha, eta, p, delta, R0 = sympy.symbols("N mu beta kappa alpha eta p delta R0")
k, a, e = mu + kappa, mu + alpha, mu + eta
SLIAR_R0 = beta * N * kappa / k * (p / a + delta * (1 - p) / e)


def test_sliar_has_a_term_of_r0_for_each_route():
    report = report_of("sliar")
    assert report.infected.names == ("L", "I", "A")
    assert same(report.r0.number.formula, SLIAR_R0)
    assert report.r0.number.value == pytest.approx(1.994119, abs=1e-6)
    assert report.r_initial.number.value == pytest.approx(1.99392, abs=1e-5)
    routes = {it.through: it.term.formula for it in report.r0.strains[0].routes}
    assert list(routes) == ["I", "A"]
    assert same(routes["I"], beta * N * kappa / k * p / a)


def test_sliar_elasticities_and_thresholds():
    report = report_of("sliar")
    values = {sympy.Symbol(name): value for name, value in report.params.items()}
    rows = {it.param: it for it in report.r0.sensitivities}
    assert rows.keys() == report.params.keys()
    for name, row in rows.items():
        param = sympy.Symbol(name)
        assert same(row.elasticity.formula, param * SLIAR_R0.diff(param) / SLIAR_R0)
        if name not in ("eta", "delta"):
            assert float(SLIAR_R0.subs({**values, param: row.threshold.value})) == pytest.approx(1)
    assert rows["delta"].threshold.value is None


def test_sliar_routh_hurwitz_reduces_to_r0_below_one():
    free = report_of("sliar").equilibria[0]
    (cubic,) = (it for it in free.factors if it.compartments == ("L", "I", "A"))
    a1, a3 = k + a + e, k * a * e * (1 - SLIAR_R0)
    a2 = k * a + k * e + a * e - kappa * N * beta * (p + delta * (1 - p))
    assert same(cubic.polynomial, EIGENVALUE**3 + a1 * EIGENVALUE**2 + a2 * EIGENVALUE + a3)
    assert all(map(same, cubic.hurwitz, (a1, a1 * a2 - a3, a3 * (a1 * a2 - a3))))
    assert free.criteria == (R0 < 1,)
    assert (free.verdict, free.eigenvalues[0]) == ("unstable", pytest.approx(0.1031019, abs=1e-7))


def test_sliar_endemic_state():
    report = report_of("sliar")
    _, endemic = report.equilibria
    assert report.complete
    assert same(endemic.state["S"].formula, N / SLIAR_R0)
    assert counts(endemic, "S L I A") == pytest.approx([50147.467, 493.589, 1001.873, 481.551], abs=1e-3)
    assert endemic.eigenvalues[0] == pytest.approx(-0.0045516 + 0.0239112j, abs=1e-7)
    assert (endemic.verdict, endemic.criteria) == ("stable", (R0 > 1,))


def test_two_strains():
    report = report_of("two_strains")
    assert [it.number.value for it in report.r0.strains] == pytest.approx([2.706360, 2.029770], abs=1e-6)
    one, two = (it.symbol for it in report.r0.strains)
    _, first, second = report.equilibria
    assert counts(first, "S I[1] R[1]") == pytest.approx([36950, 2132.950, 60917.050], abs=1e-3)
    assert (first.verdict, set(first.criteria)) == ("stable", {one > 1, one > two})
    for root in (-0.0067659 + 0.0348600j, -0.005 * 2.706360):
        assert min(abs(it - root) for it in first.eigenvalues) < 1e-7
    assert counts(second, "S I[2] R[2]") == pytest.approx([49266.667, 1716.283, 49017.050], abs=1e-3)
    assert (second.verdict, second.eigenvalues[0]) == ("unstable", pytest.approx(0.0492667, abs=1e-7))


def test_equal_strains_coexist_along_a_continuum():
    report = report_of("two_strains", "beta[2]=4e-6", budget=0)
    (both,) = (it for it in report.equilibria if all(counts(it, "I[1] I[2]")))
    assert both.continuum == 1


def test_bistable():
    report = report_of("bistable")
    assert report.r0 is None
    assert report.complete
    assert [it.state["X"].value for it in report.equilibria] == pytest.approx([501.113, 837.268, 1065.118], abs=1e-3)
    roots = [it.eigenvalues[0] for it in report.equilibria]
    assert roots == pytest.approx([-0.161504, 0.860750, -0.218335 + 0.593345j], abs=1e-6)
    assert [it.verdict for it in report.equilibria] == ["stable", "unstable", "stable"]


def test_svir():
    report = report_of("svir")
    assert report.r0.number.value == pytest.approx(0.231088, abs=1e-6)
    assert report.noise.bound.value == pytest.approx(2.0483, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0, pytest.param(AMPLE, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", ["covid", "covid_serology"])
def test_covid_has_only_a_number_at_the_initial_state(model, budget):
    report = report_of(model, budget=budget)
    assert report.r0 is None
    assert "nobody" in report.why_no_r0
    assert report.r_initial.number.value == pytest.approx(2.283, abs=5e-4)
