"""The global theorems, against the literature and against SciPy's integration from random starts.

The Lyapunov functions and invariant regions are tested as a user would, from the text of the JSON report.
"""

import json
import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import epidsl
from epidsl.analysis.stability import analyse
from epidsl.analysis.theorem_findings import Claim
from epidsl.analysis.theorems import attempts, linear
from epidsl.analysis.theorems.sampling import Sampler
from epidsl.report.stability.findings import Findings
from epidsl.report.stability.report import Report
from epidsl.symbolic.budget import Budget
from epidsl.symbolic.field import TooHard
from epidsl.symbolic.system import freeze
from tests.analysis.reports import AMPLE, network_of

HERE = Path(__file__).parent
MODELS = tomllib.loads((HERE / "global_models.toml").read_text(encoding="utf-8"))
GLOBAL, TRAPS, DYING = MODELS["global"], MODELS["traps"], MODELS["dying"]
QUICK = {"seir_limit", "virus", "ross", "seis", "backward", "fixed_latency", "chain_binomial"}
QUICK |= {"rosenzweig", "lotka", "focus_within_cycles", "later_step", "trigger", "lag"}


def in_this_process(self, share, work, *arguments):
    """Stands in for the process that does the algebra, and does only what the theorems need."""
    if not re.search("theorems|steady|r0.formulas", work.__module__):
        return [], "it is not needed here"
    try:
        return list(work(*arguments)), None
    except TooHard as error:
        return [], str(error)


def fresh_report(text, *settings, at=None):
    network = network_of(text, *settings)
    with mock.patch.object(Budget, "attempt", in_this_process), mock.patch.object(Budget, "_start"):
        return Report(Findings(network, analyse(network, at, AMPLE), None, None))


@cache
def data_of(text, *settings, at=None):
    return json.loads(json.dumps(fresh_report(text, *settings, at=at).to_dict()))


def verdicts(data):
    return [found["global"]["verdict"] for found in data["equilibria"] if found["feasible"]]


def weaker(text):
    return f"beta={float(re.search('beta = ([-.e0-9]+)', text)[1]) / 20}"


def parsed(text, names):
    """A formula of the JSON, with a plain symbol for each name, members of families included."""
    symbols = {f"v{number}_": sympy.Symbol(name) for number, name in enumerate(names)}
    keys = {symbol.name: key for key, symbol in symbols.items()}
    plain = re.sub(r"(?<![\w.])[A-Za-z]\w*(\[[^\]]*\])?", lambda word: keys.get(word[0], word[0]), text)
    return sympy.sympify(plain.replace("^", "**").replace("min(", "Min(").replace("max(", "Max("), symbols)


class Ode:
    """The model's equations for SciPy, with random starts that keep its conserved totals."""

    def __init__(self, text, *settings):
        system = freeze(network_of(text, *settings), None)
        self.names = [state.name for state in system.live]
        rates = [system.equations.rates[state].xreplace(system.values) for state in system.live]
        self.rate = sympy.lambdify([system.live], rates)
        self.jacobian = sympy.lambdify([system.live], sympy.Matrix(rates).jacobian(system.live))
        self.data = data_of(text, *settings)
        self.system = system

    def function(self, text):
        return sympy.lambdify([self.system.live], parsed(text, self.names))

    def starts(self, count):
        """They lie within the invariant region, and off a total that only tends to its bound."""
        generator, bounds = np.random.default_rng(1), self.data["invariant_region"]
        size = max(bound["bound"]["value"] for bound in bounds[:1])
        conserved = [{state.name for state in total} for total in self.system.live_totals]
        for _ in range(count):
            x = size * 10 ** generator.uniform(-3, 0, len(self.names))
            for bound in reversed(bounds):
                weights = np.array([bound["weights"].get(name, 0) for name in self.names])
                share = bound["bound"]["value"] / (weights @ x)
                x[weights > 0] *= share if set(bound["weights"]) in conserved else min(1, 0.9 * share)
            yield x

    def path(self, start, end=2e5):
        times = np.append(0, np.geomspace(1e-2, end, 300))
        options = {"rtol": 1e-9, "atol": 1e-100, "jac": lambda _, x: self.jacobian(x), "first_step": 1e-6}
        return solve_ivp(lambda _, x: self.rate(x), (0, times[-1]), start, "LSODA", times, **options).y


def check_by_integration(text, *settings):
    ode = Ode(text, *settings)
    (winner,) = [found for found in ode.data["equilibria"] if found["global"]["verdict"] == "proved"]
    limit = np.array([winner["state"][name] for name in ode.names])
    for start in ode.starts(2):
        path = ode.path(start)
        assert path[:, -1] == pytest.approx(limit, rel=1e-3, abs=1e-6 * start.max())
        for bound in ode.data["invariant_region"]:
            weights = np.array([bound["weights"].get(name, 0) for name in ode.names])
            assert (weights @ path <= bound["bound"]["value"] * (1 + 1e-6)).all()
    if lyapunov := winner["global"]["lyapunov"]:
        check_decrease(ode, lyapunov["at_values"], winner["global"]["domain"], limit)
    return winner


def check_decrease(ode, text, domain, limit):
    """The derivative along the equations, by sympy, at random states of the domain."""
    function, generator = parsed(text, ode.names), np.random.default_rng(2)
    gradient = sympy.lambdify([ode.system.live], [function.diff(state) for state in ode.system.live])
    planes = [list(map(ode.function, test.split("=="))) for test in domain if "==" in test]
    tests, count = [ode.function(test) for test in domain if "==" not in test], 0
    for _ in range(300):
        x = np.where(limit > 0, limit, 0.01 * limit.max() or 0.3) * 10 ** generator.uniform(-2, 0.3, len(limit))
        for total, level in planes:
            members = np.array([total(unit) for unit in np.eye(len(x))]) != 0
            x[members] *= level(x) / total(x)
        if all(test(x) for test in tests):
            terms, count = np.multiply(gradient(x), ode.rate(x)), count + 1
            assert terms.sum() <= 1e-9 * np.abs(terms).sum()
    assert count > 20


def by_speed(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", by_speed(GLOBAL))
def test_the_endemic_equilibrium_is_proved_global(name):
    assert check_by_integration(GLOBAL[name])["kind"] == "endemic"
    assert data_of(GLOBAL[name])["equilibria"][0]["global"]["verdict"] == "disproved"


@pytest.mark.parametrize("name", by_speed(GLOBAL))
def test_the_disease_free_equilibrium_is_proved_global_below_1(name):
    assert check_by_integration(GLOBAL[name], weaker(GLOBAL[name]))["kind"] == "disease-free"


@pytest.mark.parametrize("name", by_speed(TRAPS))
def test_nothing_is_proved_of_a_model_that_need_not_settle(name):
    data = data_of(TRAPS[name])
    assert verdicts(data)
    assert "proved" not in verdicts(data)
    assert data["elimination"] is None
    if data["frozen"] or name == "trigger":
        assert set(verdicts(data)) == {"open"}


@pytest.mark.parametrize(
    "name", by_speed(["backward", "quadratic_incidence", "treatment_runs_out", "rosenzweig", "may_leonard"])
)
def test_the_methods_fail_by_themselves_where_a_witness_would_have_stopped_them(name):
    goals = []

    def each_equilibrium(problem, wanted, general):
        for found in data_of(TRAPS[name])["equilibria"] if not general else ():
            target = {sympy.Symbol(state): count for state, count in found["state"].items()}
            goals.extend(attempts.attempt(problem, replace(wanted, dies_out=True, target=target), False))
        yield from ()

    each_equilibrium.__module__ = "theorems"
    data_of(TRAPS[name])
    with mock.patch("epidsl.analysis.theorems.verdicts.attempt", each_equilibrium):
        fresh_report(TRAPS[name])
    proofs = [outcome.result for outcome in goals if outcome.goal != "region"]
    assert len(proofs) > 3
    assert not any(proofs)


@pytest.mark.parametrize("name", by_speed(DYING))
def test_comparison_covers_stays_switches_and_discrete_time(name):
    assert verdicts(data_of(DYING[name]))[0] == "proved"


def test_a_wrong_certificate_is_refused_by_the_exact_check():
    honest = linear.Programme.guess

    def lax(self, *arguments):
        found = honest(self, *arguments)
        return found and linear.Guess({k: size * (1 + 1e-9 * k) for k, size in found.sizes.items()}, [])

    with mock.patch.object(linear.Programme, "guess", lax), mock.patch.object(Sampler, "confirms", return_value=True):
        assert verdicts(fresh_report(GLOBAL["staged"]).to_dict()) == ["disproved", "open"]


def test_a_wrong_certificate_is_refused_at_random_points():
    honest = attempts._METHODS["a Volterra function"]

    def mistaken(*arguments):
        proof = honest(*arguments)
        first, *others = proof.function
        return replace(proof, function=(replace(first, value=first.value * 1.05), *others))

    with mock.patch.dict(attempts._METHODS, {"a Volterra function": mistaken}):
        found = fresh_report(GLOBAL["virus"]).to_dict()["equilibria"][1]["global"]
    assert found["verdict"] == "open"
    assert found["lyapunov"] is None
    assert "random points" in found["why"]


def test_the_sampler_respects_the_domain():
    system, (s, i) = freeze(network_of(GLOBAL["sir"]), None), sympy.symbols("S I")
    sampler = Sampler(system.equations, system.values, {}, [{s: 500.0, i: 10.0}])
    # The infected fall exactly while S is below (mu + gamma + d) / beta = 270.
    assert sampler.confirms([Claim(i, sympy.S.Zero, (s <= 270,))])
    assert not sampler.confirms([Claim(i, sympy.S.Zero, (s <= 275,))])


def test_a_monotone_system_is_proved_without_a_lyapunov_function():
    with mock.patch.dict(attempts._METHODS, {"monotonicity": attempts.by_monotonicity}, clear=True):
        found = fresh_report(GLOBAL["patches_sis"]).to_dict()["equilibria"][1]["global"]
    assert found["verdict"] == "proved"
    assert "monotone" in found["why"]
    assert found["lyapunov"] is None


def test_the_conditions_of_a_theorem_are_enough_at_other_values():
    data = data_of(GLOBAL["seir_limit"])
    free, endemic = (found["global"]["when"] for found in data["equilibria"])
    for beta, expected in ((0.23, [True, False]), (0.24, [False, True])):
        values = {sympy.Symbol(name): value for name, value in (data["params"] | {"beta": beta}).items()}
        holds = [all(parsed(test, data["params"]).subs(values) for test in when) for when in (free, endemic)]
        assert holds == expected


def test_the_formula_of_a_lyapunov_function_gives_its_numbers():
    data = data_of(GLOBAL["virus"])
    function, names = data["equilibria"][1]["global"]["lyapunov"], [*data["params"], *"xyv"]
    values = {sympy.Symbol(name): value for name, value in (data["params"] | {"x": 3e5, "y": 50, "v": 7e6}).items()}
    formula, numbers = (float(parsed(function[key], names).subs(values)) for key in ("formula", "at_values"))
    assert formula == pytest.approx(numbers, rel=1e-9)


def test_regions():
    (total,) = data_of("sliar")["invariant_region"]
    assert total == {
        "weights": dict.fromkeys("SLIAR", 1),
        "bound": {"formula": "N", "value": 1e5},
        "tends_to_bound": True,
    }
    # The vectors' births peak at 1.9 times their mean, so the bound is not that of any frozen time but the peak.
    seasonal = data_of((HERE / "published" / "bacaer_seasonal.epi").read_text(), at=6)
    assert [bound["bound"]["value"] for bound in seasonal["invariant_region"]] == pytest.approx([1000, 3800])
    assert data_of(TRAPS["pulses"])["invariant_region"] == []
    assert data_of("compartment S = 10, I = 1\nS' = -0.1*S*I - 1\nI' = 0.1*S*I - I\n")["positive"] is False


def test_extinction_is_claimed_only_where_the_means_are_bounded():
    assert data_of("sir", "beta=0.01")["elimination"] == {"stochastic": True}
    # Births may carry the susceptible past their bound in a run, and equations have no stochastic model.
    for name in ("seis", "virus"):
        assert data_of(GLOBAL[name], weaker(GLOBAL[name]))["elimination"] == {"stochastic": False}


def test_the_criterion_and_the_poisson_bound_of_the_immigration_paper():
    data = data_of("bistable")
    mean = 5.005556
    assert data["renewal"]["gains"] == pytest.approx([0.1 * mean, mean, -1.8 * mean], rel=1e-6)
    assert [gain < 1 for gain in data["renewal"]["gains"]] == [e["verdict"] == "stable" for e in data["equilibria"]]
    assert data["renewal"]["poisson_bound"] == pytest.approx(330 * mean, rel=1e-6)
    assert data_of("immigration")["renewal"]["poisson_bound"] == pytest.approx(86600)
    crowded = "compartment X\n0 -> X @ 10\nX|T -> 0 @ T + 3\nX => 0 @ 0.01 * X^2\n"
    assert data_of(crowded)["renewal"] is None


@pytest.mark.slow
def test_tuberculosis_dies_out_at_half_the_risk():
    data = data_of("tuberculosis", "risk_S=1e-8", "risk_L=1e-9", at=6000)
    assert data["r0"]["value"] < 1
    assert verdicts(data) == ["proved"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "known"), json.loads((HERE / "published" / "values.json").read_text()).items())
def test_published_models(name, known):
    data = epidsl.load(HERE / "published" / f"{name}.epi").stability(budget=AMPLE).to_dict()
    assert data["positive"] is True
    assert data["invariant_region"]
    if "endemic_is_global" in known:
        assert ("proved" in verdicts(data)) == known["endemic_is_global"]


def test_the_report_states_each_theorem():
    text = str(fresh_report(GLOBAL["sir"])._repr_html_())
    assert all(words in text for words in ("Positivity and boundedness", "LaSalle", "globally stable", "Shuai"))
