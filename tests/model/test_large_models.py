"""Large families and sums over tables are kept as arrays, and must give the numbers of those written out."""

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.stats import binom, ks_2samp

import epidsl
from epidsl.diagnostics.collector import Collector
from epidsl.diagnostics.records import Source
from epidsl.methods.exact.general import running_sums
from epidsl.model import constants, grids, weighted
from epidsl.model import network as net
from epidsl.sbml.reading import from_sbml
from epidsl.sbml.writing import to_sbml
from tests.model.inspection import faults, network, value

PATCHES = """
time 0..30
param K = 9, beta = 0.4, reach = 1, eps = 0.5
index p, q in 1..K
param N[p] = 200 + 20 * mod(p, 5), M[p,q] = if(mod(p * q, 4) == 1, 0, (1 + p / K) / (1 + abs(p - q) / reach)^2)
compartment S[p] = N[p], I[p] = if(p == 1, 5, 0), R[p]
S[p] -> I[p] @ beta * (I[p] / N[p] + sum(eps * M[p,q] * I[q] / N[q] for q where q != p))
I -> R @ 0.25
observe pressure[p] = sum(-M[p,q] * I[q] / (S[q] + I[q]) / N[p] for q)
"""
SLIDING = PATCHES.replace("@ beta *", "@ if(sum(sum(M[r,q] * I[q] for q) for r) > 40, 0.01, beta) *").replace(
    "p, q", "p, q, r"
)


@pytest.fixture
def as_arrays(monkeypatch):
    """Makes every model count as large from when it is called."""

    def switch():
        for module in (constants, weighted):
            monkeypatch.setattr(module, "LARGE", 2)
        monkeypatch.setattr(running_sums, "_MANY", 4)

    return switch


def weighted_sums(text):
    return sum(isinstance(node, net.WeightedSum) for node in network(text).nodes)


def test_small_sums_are_written_out_and_large_ones_are_not(as_arrays):
    assert weighted_sums(PATCHES) == 0
    as_arrays()
    assert weighted_sums(PATCHES) == 18


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PATCHES, {"method": "ode", "rtol": 1e-10}),
        (PATCHES.replace("I -> R @ 0.25", "I -> R @ 1e6\nR -> I @ 1e6"), {"method": "ode", "rtol": 1e-10}),
        (
            PATCHES + "on sum(M[p,q] * I[q] for q) > 30: move S[p] / 2 from S[p] to R[p]",
            {"method": "ode", "rtol": 1e-10},
        ),
        (PATCHES.replace("0..30", "0..30 discrete").replace("@ beta", "@ 0.3 * beta"), {"method": "ode"}),
        pytest.param(PATCHES, {"method": "langevin", "seed": 1, "dt": 0.1}, marks=pytest.mark.slow),
        (PATCHES.replace("mod(p * q, 4) == 1", "mod(p + q, 9) != 1 or p == 3"), {"method": "ode", "rtol": 1e-10}),
        (PATCHES.replace("I -> R @ 0.25", "I|T -> R @ T + Gamma(shape=2.5, mean=4)"), {"method": "ode"}),
        pytest.param(SLIDING, {"method": "ode", "rtol": 1e-10}, marks=pytest.mark.slow),
    ],
    ids=["ode", "stiff", "switch", "discrete", "langevin", "sparse", "stays", "sliding"],
)
def test_arrays_give_the_path_of_the_model_written_out(as_arrays, text, options):
    written = epidsl.parse(text).run(**options)
    as_arrays()
    kept = epidsl.parse(text).run(**options)
    for name in ("S", "I", "R", "pressure"):
        np.testing.assert_allclose(kept[name], written[name], rtol=1e-6, atol=1e-7)


def test_many_events_fire_in_order_with_amounts_from_the_present_state():
    text = """
        time 0..10
        index k in 1..300
        compartment X = 1000
        var y, z
        X -> 0 @ 0.1
        at mod(7 * k, 97) / 10 in turn: set y = y / 2 + k * X + t
        every 2.5 {
          set z = z + 1
          remove min(z, X / 100) from X
        }
    """
    x, y, z, now = 1000.0, 0.0, 0, 0.0
    for time, k in sorted([((7 * k % 97) / 10, k) for k in range(1, 301)] + [(2.5 * n, 999) for n in range(1, 5)]):
        x, now = x * np.exp(-0.1 * (time - now)), time
        y, z, x = (y, z + 1, x - min(z + 1, x / 100)) if k == 999 else (y / 2 + k * x + time, z, x)
    result = epidsl.parse(text).run(method="ode")
    assert [result["X"][0, -1], result["y"][0, -1]] == pytest.approx([x, y], rel=1e-7)


def test_a_large_model_solves_as_scipy_does():
    size = 250
    p, q = np.ogrid[1 : size + 1, 1 : size + 1]
    people = 200.0 + 20 * (p[:, 0] % 5)
    coupling = np.where((p * q % 4 == 1) | (p == q), 0, (1 + p / size) / (1 + abs(p - q)) ** 2)

    def derivative(_, state):
        s, i = state.reshape(2, -1)
        infection = 0.4 * s * (i / people + 0.5 * coupling @ (i / people))
        return np.concatenate([-infection, infection - 0.25 * i])

    start = np.concatenate([people, 5.0 * (p[:, 0] == 1)])
    expected = solve_ivp(derivative, (0, 30), start, "DOP853", rtol=1e-11, atol=1e-14).y[size:, -1]
    text = PATCHES.replace("K = 9", f"K = {size}")
    assert weighted_sums(text) == 2 * size
    np.testing.assert_allclose(epidsl.parse(text).run(method="ode")["I"][0, -1], expected, rtol=1e-6)


SHARED = PATCHES.replace("M[p,q] * I[q] / N[q] for q where q != p", "I[q] / (S[q] + I[q]) / q for q")
NESTED = PATCHES.replace("I[q] / N[q] for q where", "sum(M[r,q] * I[r] for r) / N[q] for q where").replace(
    "p, q", "p, q, r"
)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        (PATCHES, "exact"),
        (SHARED, "exact"),
        (NESTED, "exact"),
        (PATCHES.replace("I[q] / N[q]", "I[q] / N[q] * (1 + sin(t + q))"), "exact"),
        (PATCHES + "at 3: move S[p] / 2 from S[p] to I[p] where p == 5", "exact"),
        pytest.param(PATCHES, "tau", marks=pytest.mark.slow),
    ],
    ids=["table", "shared", "nested", "seasonal", "event", "tau"],
)
def test_running_sums_keep_the_distribution_of_paths(as_arrays, text, method):
    """Each case has a false alarm with a probability below 3e-4."""
    text = text.replace("S[p] / 2", "20")
    options = {"method": method, "runs": 1500, "until": 8, "threads": 1}
    written = epidsl.parse(text).run(seed=1, **options)["S"][:, -1]
    as_arrays()
    kept = epidsl.parse(text).run(seed=2, **options)["S"][:, -1]
    assert min(ks_2samp(written[:, patch], kept[:, patch]).pvalue for patch in (0, 2, 5)) > 1e-4


def test_a_running_sum_keeps_its_small_terms_and_returns_to_zero(as_arrays):
    """The terms differ by 1e30. Each of the S is left with the probability 2^-5, with a false alarm below 1e-4."""
    as_arrays()
    model = epidsl.parse("""
        time 0..5
        index p, q in 1..3
        param M[p,q] = if(q == 1, 1e10 / 3, 1e-20 * log(2) / 14) + 0 * p
        compartment S[p], I[p] = 7
        at 1e-3: remove 7 from I[1]
        at 1: add 1000 to S[p]
        at 2: remove 7 from I[p]
        S[p] -> 0 @ 5e20 * sum(M[p,q] * I[q] for q)
    """)
    left = model.run(runs=20, seed=1, times=[2, 5])["S"]
    assert (left[:, 0] == left[:, 1]).all()
    low, high = binom.interval(1 - 1e-4, 60_000, 2**-5)
    assert low <= left[:, 0].sum() <= high


@pytest.mark.parametrize("name", ["eps", "reach", "N[2]"])
def test_a_sweep_follows_the_parameters_of_terms_and_of_weights(as_arrays, name):
    def swept():
        return epidsl.parse(PATCHES).sweep({name: [1.0, 2.0, 300.0]}, metrics=["last(R[4])"], method="ode")

    written = swept()
    as_arrays()
    np.testing.assert_allclose(swept()["last(R[4])"], written["last(R[4])"], rtol=1e-6)


def test_the_algebra_and_sbml_name_the_weights(as_arrays):
    text = PATCHES.replace("K = 9", "K = 3").replace(
        "if(mod(p * q, 4) == 1, 0, (1 + p / K) / (1 + abs(p - q) / reach)^2)", "2"
    )
    written, path = epidsl.parse(text).odes(), epidsl.parse(text).run(method="ode")
    as_arrays()
    assert all(sympy.expand(rate - written[state]) == 0 for state, rate in epidsl.parse(text).odes().items())
    converted = from_sbml(Source("model.xml", to_sbml(network(text), Collector()).text)).text
    assert "M_2_3 * " in converted
    np.testing.assert_allclose(epidsl.parse(converted).run(method="ode")["R_2"], path["R"][..., 1], rtol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "exp(-abs(p - q) / 3) * sin(p)^q",
        "w[mod(p + q, 7) + 1] / sum(w[r] * r^0.3 for r where r != q)",
        "if(p > 1, w[p - 1], 0) + sum(w[p] for p) / (q + sum(w))",
    ],
)
def test_arrays_of_constants_equal_single_numbers_to_the_last_bit(monkeypatch, formula):
    text = f"index p, q, r in 1..12\nparam w[p] = 1 / p, M[p,q] = {formula}\ncompartment X = 1"

    def values():
        known = network(text).constants
        return [known.known("M", member) for member in known.members["M"]]

    monkeypatch.setattr(grids, "_SETUP", 10**9)
    singly = values()
    monkeypatch.setattr(grids, "_SETUP", -(10**9))
    assert values() == singly


@pytest.mark.parametrize(
    ("line", "code", "told"),
    [
        ("param M[p,q] = 1 / (p - q - 1)", "E0209", "M[2,1]"),
        ("param w[p] = p, M[p,q] = w[p + q]", "E0302", "w[5]"),
        ("param M[p,q] = p * q in 0..15", "E0213", "M[4,4]"),
        ("param M[p,q] = p\nX[p] -> 0 @ sum(M[p,q] * X[q + 1] for q)", "E0302", "X[5]"),
        ("param M[p,q] = p\nX[p] -> 0 @ sum(M[p,q + 1] * X[q] for q)", "E0302", "M[1,5]"),
    ],
)
def test_a_fault_in_an_array_names_its_member(as_arrays, line, code, told):
    as_arrays()
    with pytest.raises(epidsl.ModelError) as caught:
        epidsl.parse(f"index p, q in 1..4\ncompartment X[p] = 1\n{line}")
    errors = [found for found in caught.value.diagnostics if found.severity == "error"]
    assert [(found.code, told in found.message) for found in errors] == [(code, True)]


def test_an_array_has_only_the_members_that_its_where_leaves(as_arrays):
    as_arrays()
    text = "index p, q in 1..3\nparam M[p,q] = 1 / (p - q)^2 where p != q\ncompartment X[p] = p\n"
    assert value("sum(M)", text) == 4.5
    assert value("sum(sum(M[p,q] * X[q] for q where q != p) for p)", text) == 9
    assert ("E0302", 4) in faults(text + "observe y[p] = sum(M[p,q] * X[q] for q)")


@pytest.mark.filterwarnings("ignore:.*W0804")
def test_settings_change_single_members_of_an_array(as_arrays):
    options = {"method": "ode", "params": {"M[2,1]": 3, "M[3,q]": 0}, "scenario": "less"}
    text = PATCHES + "scenario less { M[p,q] *= 1 / q }"
    written = epidsl.parse(text).run(**options)
    as_arrays()
    np.testing.assert_allclose(epidsl.parse(text).run(**options)["R"], written["R"], rtol=1e-6)


@pytest.mark.parametrize(
    ("where", "holds"),
    [
        ("abs(p - q) == 1", lambda p, q: abs(p - q) == 1),
        ("q == mod(p + 7, 600)", lambda p, q: q == (p + 7) % 600),
        ("p < q and (x[p] - x[q])^2 < 5", lambda p, q: (p < q) & ((p * 37 % 600 - q * 37 % 600) ** 2 < 5)),
    ],
)
def test_where_finds_the_pairs_among_many(where, holds):
    text = f"index p, q in 0..599\nparam x[p] = mod(37 * p, 600)\ncompartment X[p] = 1\nX[p] -> X[q] @ 1 where {where}"
    pairs = [[*arrow.reactants, *arrow.outcomes[0].products] for arrow in network(text).transitions]
    assert pairs == np.argwhere(holds(*np.ogrid[:600, :600])).tolist()
