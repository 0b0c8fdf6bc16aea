import tracemalloc

import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.runtime import cache
from epidsl.sweep import blocks
from epidsl.sweep.plot import partial_rank_correlations

pytestmark = pytest.mark.filterwarnings("ignore:.*W120[45]")

SIR = """
time 0..40
param beta = 0.5 in 0.2..0.8, gamma = 0.2 in 0..1, N = 200, p = 0.9
compartment S = N - 5, I = 5, R, D
infection: S + I -> 2 I @ beta / N
I -> <p; R> + <1 - p; D> @ gamma
observe share = I / N
data seen ~ Binomial(incidence(infection), p)
scenario slow { gamma = 0.1 }
"""
CLOCKS = """
time 0..40
param beta = 0.5, latent = 2, ill = 4, N = 200, gap = 7, day = 10, level = 0.5, p = 0.9
compartment S = N - 5, E, I = 5, R
infection: S + I -> E + I @ beta / N * schedule(0: 1, day: level, 25: 1)
E|T -> <p; I> + <1 - p; R> @ T + latent
I|T -> R @ T + Gamma(shape=2, mean=ill)
every gap from day until 3 * day: add 1 to E
at day, 20: move 10 from S to R
observe share = I / N
data seen ~ Binomial(incidence(infection), p)
"""
METRICS = {"peak": "max(I)", "low": "min(S)", "end": "last(R)", "usual": "mean(share)", "when": "argmax(seen)"}


def by_hand(result):
    columns = [result["I"].max(1), result["S"].min(1), result["R"][:, -1], result["share"].mean(1)]
    when = np.where(result["seen"].any(1), result.t[result["seen"].argmax(1)], np.nan)
    return np.column_stack([*columns, when])


def table(sweep):
    return np.column_stack([sweep[name] for name in sweep.columns])


def assert_as_run(model, sweep, runs, **options):
    names, rows = sweep.columns[: sweep.columns.index("run")], table(sweep)
    for point in rows.reshape(-1, runs, rows.shape[1]):
        params = dict(zip(names, point[0], strict=False))
        try:
            expected = by_hand(model.run(params=params, runs=runs, seed=3, threads=1, **options))
        except epidsl.Error:
            expected = np.full((runs, len(METRICS)), np.nan)
        np.testing.assert_allclose(point[:, len(names) + 1 :], expected, rtol=1e-13, err_msg=str(params))


@pytest.mark.parametrize(("runs", "threads"), [(1, 1), (5, 1), (5, 3), (70, 2)])
def test_a_row_is_the_run_with_those_params(runs, threads):
    model = epidsl.parse(SIR)
    vary = {"beta": "0.3..0.7:3", "N": [100, 300], "p": [0.5, 0, 1]}
    sweep = model.sweep(vary, METRICS, runs=runs, seed=3, threads=threads)
    assert sweep.columns == ("beta", "N", "p", "run", *METRICS)
    assert sweep["beta"][:: 6 * runs].tolist() == [0.3, 0.5, 0.7]
    assert_as_run(model, sweep, runs)


@pytest.mark.parametrize(
    "vary",
    [
        {"beta": [0.4, 0.9], "latent": [1, 0, 3.5], "ill": [3, 6]},
        {"N": [100, 250], "gap": [2, 9], "p": [0.3, 1]},
        {"day": [12.5, 0, 25, 5], "level": [0.1, 2]},
        {"I": [1, 20], "E": [0, 7]},
    ],
)
def test_so_it_is_with_clocks_events_and_schedules(vary):
    model = epidsl.parse(CLOCKS)
    assert_as_run(model, model.sweep(vary, METRICS, runs=3, seed=3), 3)


@pytest.mark.parametrize("method", ["ode", pytest.param("tau", marks=pytest.mark.slow)])
def test_so_it_is_with_other_methods(method):
    model = epidsl.parse(SIR)
    sweep = model.sweep({"beta": [0.3, 0.6], "N": [100, 300]}, METRICS, method=method, runs=3, seed=3, every=4)
    assert_as_run(model, sweep, 3, method=method, every=4)


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_so_it_is_in_discrete_time(method):
    text = SIR.replace("0..40", "0..40 discrete").replace("S + I -> 2 I @ beta / N", "S -> I @ 1 - (1 - beta / N)^I")
    model = epidsl.parse(text)
    sweep = model.sweep({"beta": [0.3, 0.6], "N": [100, 300], "I": [2, 9]}, METRICS, method=method, runs=3, seed=3)
    assert_as_run(model, sweep, 3, method=method)


@pytest.mark.parametrize(
    ("text", "vary", "failed"),
    [
        (SIR, {"N": [2, 100.5, 100, 100.00000000000001, 50], "p": [0.5, 1.5]}, 7),
        (SIR.replace("@ gamma", "@ gamma * (N - 60 - R) / N"), {"N": [300, 70.5, 61, 400], "beta": [0.21, 0.8]}, 2),
        (CLOCKS, {"level": [0.5, -1, 1], "latent": [-1, 2]}, 4),
    ],
)
def test_points_that_fail_leave_the_others(text, vary, failed):
    model = epidsl.parse(text)
    with pytest.warns(RuntimeWarning, match="this was at"):
        sweep = model.sweep(vary, METRICS, runs=12, seed=3)
    assert len(sweep.failures) >= failed
    assert np.isnan(sweep["peak"]).sum() == 12 * len(sweep.failures) < len(sweep)
    assert_as_run(model, sweep, 12)


def test_a_rate_that_turns_negative_in_some_lanes():
    model = epidsl.parse(SIR.replace("@ gamma", "@ gamma * (cap - R) / cap") + "param cap = 1000")
    with pytest.warns(RuntimeWarning, match="E0901"):
        sweep = model.sweep({"cap": [1000, 20.5, 2000, 30.5, 3.5, 500]}, METRICS, runs=12, seed=3, threads=1)
    assert [point["cap"] for point, _ in sweep.failures] == [20.5, 30.5, 3.5]
    assert_as_run(model, sweep, 12)


def test_blocks_of_any_size_give_the_same_table(monkeypatch):
    model, vary = epidsl.parse(SIR), {"beta": [0.3, 0.5, 0.7]}
    whole = table(model.sweep(vary, METRICS, runs=40, seed=3, threads=1))
    monkeypatch.setattr(blocks, "_CELLS_PER_BLOCK", 41 * 5 * 13)
    assert (table(model.sweep(vary, METRICS, runs=40, seed=3, threads=2)) == whole).all()


def test_scenarios_and_r0():
    sweep = epidsl.parse(SIR).sweep({"scenario": [None, "slow"], "beta": [0.2, 0.5, 0.8]}, ["r0"])
    assert sweep["scenario"].tolist() == ["none"] * 3 + ["slow"] * 3
    np.testing.assert_allclose(sweep["r0"], [1, 2.5, 4, 2, 5, 8], rtol=1e-9)


def test_r0_follows_derived_params_and_a_rate_that_starts_at_0():
    text = "param b = 1, v = 0, N = 100, beta = 2 * b\ncompartment S = N - 1, I = 1, V\nS + I -> 2 I @ beta / N\n"
    model = epidsl.parse(text + "I -> S @ 0.5\nS -> V @ v\nV -> S @ 0.1")
    sweep = model.sweep({"v": [0, 0.1, 0.3], "b": [0.5, 2], "N": [50, 70]}, "r0")
    np.testing.assert_allclose(sweep["r0"], 4 * sweep["b"] * 0.1 / (0.1 + sweep["v"]), rtol=1e-7)


def test_the_final_size_solves_its_equation():
    model = epidsl.parse(SIR)
    sweep = model.sweep({"beta": "0.3..0.8:6"}, {"left": "last(S)"}, method="ode", until=2000, every=1000)
    np.testing.assert_allclose(np.log(195 / sweep["left"]), sweep["beta"] / 0.2 * (1 - sweep["left"] / 200), rtol=1e-6)


@pytest.mark.parametrize("design", ["sobol", "lhs"])
def test_a_sample_has_a_point_in_each_slice_of_each_range(design):
    model = epidsl.parse(SIR)
    sweep = model.sweep(None, "max(I)", sample=16, design=design, seed=5)
    assert sweep.columns[:3] == ("beta", "gamma", "run")
    for shares in ((sweep["beta"] - 0.2) / 0.6, sweep["gamma"]):
        assert sorted(np.floor(16 * shares)) == list(range(16))
    assert (table(model.sweep(None, "max(I)", sample=16, design=design, seed=5)) == table(sweep)).all()


def test_a_sample_is_crossed_with_lists():
    sweep = epidsl.parse(SIR).sweep({"p": (0.5, 0.6), "N": [50, 80]}, "max(I)", sample=4, seed=5)
    assert sweep["N"].tolist() == [50] * 4 + [80] * 4
    assert (sweep["p"][:4] == sweep["p"][4:]).all()
    assert (abs(sweep["p"] - 0.55) <= 0.05).all()


def test_no_point_compiles_anything():
    model = epidsl.parse(CLOCKS)
    model.sweep({"beta": [0.4]}, "max(I)")
    before = set(cache._LOADED)
    model.sweep({"day": [0, 9], "latent": [0, 1], "p": [0, 1]}, "max(I)")
    assert set(cache._LOADED) == before


def test_memory_does_not_grow_with_points_and_times():
    model = epidsl.parse(SIR)
    model.sweep({"beta": [0.4]}, "max(I)", runs=20)
    tracemalloc.start()
    model.sweep({"beta": "0.2..0.8:500"}, "max(I)", runs=4, every=0.005, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 8000 / 4


def test_partial_rank_correlations_match_the_closed_form():
    x, y, noise = np.random.default_rng(2).random((3, 200))
    z = np.exp(x) - y**2 + noise
    (_, xy, xz), (_, _, yz), _ = stats.spearmanr(np.column_stack([x, y, z])).statistic
    expected = [(a - xy * b) / np.sqrt((1 - xy**2) * (1 - b**2)) for a, b in ((xz, yz), (yz, xz))]
    np.testing.assert_allclose(partial_rank_correlations(np.column_stack([x, y]), z), expected)


@pytest.mark.slow
def test_a_cluster_gives_the_same_table():
    model, vary = epidsl.parse(SIR), {"beta": "0.3..0.7:5", "N": [100, 2]}
    with pytest.warns(RuntimeWarning, match="5 of 10 points failed"):
        here, there = (model.sweep(vary, METRICS, runs=9, seed=3, threads=2, cluster=it) for it in (None, "local"))
    np.testing.assert_array_equal(table(here), table(there))
