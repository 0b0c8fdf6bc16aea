"""`incidence(label, over=)`: in runs, sweeps and both kinds of likelihood."""

import numpy as np
import pytest
from scipy import stats

import epidsl

ARRIVALS = """
time 0..20 day
param k = 50, w = 7
compartment X
b: 0 -> X @ k
observe total = count(b), weekly = incidence(b, over=w), short = incidence(b, over=2), plain = incidence(b)
"""


def column(result, name):
    return np.atleast_2d(result[name])


@pytest.mark.parametrize(
    ("method", "time"),
    [("exact", ""), ("tau", ""), ("langevin", ""), ("sde", ""), ("ode", ""), (None, " discrete"), ("ode", " discrete")],
)
def test_a_window_is_the_rise_of_the_count(method, time):
    run = epidsl.parse(ARRIVALS.replace(" day", time)).run(method=method, seed=1, runs=2)
    total = column(run, "total")
    assert total[0, -1] > 0
    for name, length in (("weekly", 7), ("short", 2), ("plain", 1)):
        np.testing.assert_allclose(column(run, name), total - total[:, np.maximum(np.arange(21) - length, 0)])


def test_a_window_does_not_depend_on_the_output_times():
    model = epidsl.parse(ARRIVALS)
    daily, sparse = model.run(seed=1, runs=20), model.run(seed=1, runs=20, times=[5, 9, 19])
    np.testing.assert_equal(column(sparse, "weekly"), column(daily, "weekly")[:, [5, 9, 19]])
    np.testing.assert_equal(column(sparse, "X"), column(daily, "X")[:, [5, 9, 19]])
    np.testing.assert_equal(column(sparse, "plain")[:, 1:], np.diff(column(sparse, "total")))


def test_a_window_follows_the_closed_form_from_a_late_start():
    text = "time 3..9\ncompartment X = 100\nd: X -> 0 @ 0.3\nobserve gone = incidence(d, over=2.25)"
    times = np.array([3, 4, 5.5, 8.1])
    left = 100 * np.exp(-0.3 * np.maximum([times - 5.25, times - 3], 0))
    found = column(epidsl.parse(text).run(method="ode", times=times), "gone")[0]
    np.testing.assert_allclose(found, left[0] - left[1], rtol=1e-5)


def test_a_firing_at_the_edge_of_two_windows_is_in_one():
    text = "time 0..1\ncompartment X = 5\nd: X|T -> 0 @ T + 0.2\nobserve gone = incidence(d, over=0.1)"
    assert column(epidsl.parse(text).run(seed=1, times=[0.2, 0.3]), "gone").tolist() == [[5, 0]]


def test_members_and_data_lines_have_windows_of_their_own():
    text = "time 0..9\nindex a in 1..2\ncompartment X[a]\nb[a]: 0 -> X[a] @ 3\n"
    run = epidsl.parse(text + "data y[a] ~ Normal(incidence(b[a], over=2 * a), 0)").run(method="ode", times=[3, 9])
    np.testing.assert_allclose([column(run, "y[1]")[0], column(run, "y[2]")[0]], [[6, 6], [9, 12]])


def test_a_sweep_may_vary_the_rate_or_the_window():
    model = epidsl.parse(ARRIVALS)
    for name, values in (("k", [20, 40]), ("w", [1.5, 4])):
        table = model.sweep({name: values}, {"n": "last(weekly)"}, method="ode", every=10)
        np.testing.assert_allclose(np.ravel(table["n"]), np.multiply(values, 7 if name == "k" else 50))
    table = model.sweep({"k": [20, 40]}, {"n": "last(weekly)"}, every=10, runs=200, seed=1)
    # Five standard errors: a false alarm once in a million.
    np.testing.assert_allclose(np.reshape(table["n"], (2, 200)).mean(axis=1), [140, 280], atol=6)


@pytest.mark.parametrize(
    ("call", "time", "code"),
    [
        *((f"incidence(b, over={it})", "", "E1225") for it in ("0", "-7", "1/0", "w - 7")),
        ("incidence(b, over=2.5)", " discrete", "E1225"),
        ("incidence(b, over=X)", "", "E0210"),
        ("incidence(b, over=t)", "", "E0210"),
        *((it, "", "E0208") for it in ("incidence(b, 7)", "incidence(b, during=7)", "count(b, over=7)")),
    ],
)
def test_a_bad_window_is_refused(call, time, code):
    with pytest.raises(epidsl.ModelError, match=code):
        epidsl.parse(ARRIVALS.replace(" day", time) + f"observe bad = {call}")


def test_the_likelihood_of_the_limit_has_each_column_over_its_window():
    model = epidsl.parse(ARRIVALS + "data a ~ Poisson(incidence(b, over=w))\ndata c ~ Poisson(incidence(b))")
    data = {"t": [4, 8, 12], "a": [190, 340, 360], "c": [190, 210, 195]}
    expected = stats.poisson.logpmf([data["a"], data["c"]], [[200, 350, 350], [200] * 3]).sum()
    assert model.log_likelihood(data) == pytest.approx(expected)


@pytest.mark.parametrize("time", ["", " discrete"])
def test_particles_keep_their_own_past_where_windows_overlap(time):
    text = f"time 0..9{time}\nparam k = 1\ncompartment X\nb: 0 -> X @ k\ndata y ~ Binomial(incidence(b, over=3), 1)"
    # The windows (2, 5] and (4, 7] share the firings of (4, 5].
    shared = np.arange(5)
    law = stats.poisson.pmf
    expected = np.log((law(shared, 1) * law(6 - shared, 2) * law(4 - shared, 2)).sum())
    found = epidsl.parse(text).log_likelihood({"t": [5, 7], "y": [6, 4]}, particles=5000, seed=1)
    # The standard error is 0.025, and independent windows would give 0.24 less.
    assert found == pytest.approx(expected, abs=0.1)


def test_sbml_leaves_a_window_out_by_name(cli, here):
    pytest.importorskip("libsbml")
    (here / "m.epi").write_text(ARRIVALS)
    outcome = cli("convert", "m.epi", "m.xml")
    assert (outcome.status, "'weekly' is left out" in outcome.err) == (0, True)
