import math

import numpy as np
import pytest

import epidsl


def solve(text, **options):
    return epidsl.parse("time 0..10\n" + text.replace("; ", "\n")).run(method="ode", **options)


CLOSED_FORMS = [
    ("compartment X = 2.5; X -> 0 @ 0.3", lambda t: 2.5 * np.exp(-0.3 * t)),
    ("compartment X = 4; 2 X -> 0 @ 0.1", lambda t: 4 / (1 + 0.4 * t)),
    ("compartment X = 1, A, B; X -> 0 @ A / B; A -> B @ 1", lambda t: 1 + 0 * t),
    ("compartment X; 0 -> X @ schedule(0: 1, 2.5: 3)", lambda t: t + 2 * np.maximum(t - 2.5, 0)),
    ("compartment X; 0 -> X @ interpolate(0: 0, 10: 10)", lambda t: t * t / 2),
    ("compartment X; 0 -> X @ if(mod(t, 1) < 1e-4, 1e4, 0)", lambda t: t),
    ("compartment X; 0 -> X @ 1 + 1e4 * exp(-((t - 5.5) / 1e-4)^2)", lambda t: t + math.sqrt(math.pi) * (t > 5.5)),
    ("compartment X = 4; X => 0 @ if(X > 0, sqrt(X), 0)", lambda t: np.maximum(2 - t / 2, 0) ** 2),
    ("compartment X; every 2 from 1 until 7: add Poisson(0.5) to X", lambda t: np.minimum((t + 1) // 2, 4) / 2),
    ("compartment X; every Exponential(mean=2) from 1 until 7: add 3 to X", lambda t: 1.5 * np.clip(t - 1, 0, 6)),
    ("compartment X, A = 3; at 4: move 10 from A to X", lambda t: 3.0 * (t >= 4)),
    ("compartment X; 0 -> X @ 1; on X > 2.37: set X = 0", lambda t: t % 2.37),
    ("compartment X, A; 0 -> A @ 1; on A == 4.5: add 1 to X", lambda t: 1.0 * (t > 4.5)),
    ("compartment X; on abs(t - 4.5) < 1e-7: add 1 to X", lambda t: 1.0 * (t > 4.5)),
    ("compartment A = 1; go: A -> 0 @ 1; observe X = count(go)", lambda t: 1 - np.exp(-t)),
    ("compartment X; 0 -> X @ 1 + 1e9 * exp(-((t - 5.5) / 1e-9)^2)", lambda t: t + math.sqrt(math.pi) * (t > 5.5)),
    ("compartment X; 0 -> X @ abs(t - 5) - (t - 5)", lambda t: 25 - np.maximum(5 - t, 0) ** 2),
    ("compartment X; var v; v' = 1; 0 -> X @ if(v > 2.5, v, 0)", lambda t: (t > 2.5) * (t * t - 6.25) / 2),
    ("compartment X, A; at 2: add 1 + SumOf(A, Geometric(p=A - 1)) to X", lambda t: 1.0 * (t >= 2)),
    # States that slide along a threshold.
    ("compartment X; 0 -> X @ if(X < 5, 10, 0); X -> 0 @ 1", lambda t: np.minimum(10 - 10 * np.exp(-t), 5)),
    (
        "compartment X = 2; 0 -> X @ schedule(0: 1, 6: 4); X => 0 @ if(X > 0, 3, 0)",
        lambda t: np.maximum(2 - 2 * t, 0) + np.maximum(t - 6, 0),
    ),
    (
        "compartment X; 0 -> X @ if(X^2 < interpolate(0: 1, 8: 9), 100, 0); X -> 0 @ 1",
        lambda t: (t > 0) * np.sqrt(1 + np.minimum(t, 8)),
    ),
    (
        "compartment X = 9; 0 -> X @ if(X < 9, 4, 0); X => 0 @ 1 + t / 2",
        lambda t: 9 - np.maximum(t - 6, 0) ** 2 / 4,
    ),
    (
        "index a in 1..3; compartment Y[a]; 0 -> Y[a] @ if(Y[a] < 2, 10, 0); Y -> 0 @ if(2 <= Y[a], 2, 1); "
        "observe X = sum(Y)",
        lambda t: 6.0 * (t > 0),
    ),
    # The two sides are mixed, not the two values of the switch: it is on for a fifth of the time.
    (
        "compartment A = 1, X; let u = if(A < 1, 1, 0); 0 -> A @ 5 * u; A -> 0 @ 1; 0 -> X @ (1 + u)^2",
        lambda t: 1.6 * t,
    ),
]


@pytest.mark.parametrize(("text", "expected"), CLOSED_FORMS)
def test_closed_forms(text, expected):
    result = solve(text)
    np.testing.assert_allclose(result["X"][0], expected(result.t), rtol=1e-6, atol=1e-7)
    assert result.events[0] == 0


def test_svir_card():
    result = epidsl.load("svir").run(method="ode", times=[1, 3])
    card = [[12825975.5, 11637130.4], [22189470.3, 12548242.6], [18092.021, 13297.764], [73.528, 111.908]]
    np.testing.assert_allclose([result[name][0] for name in "SVIR"], card, rtol=1e-7, atol=5e-4)


def test_a_stiff_problem_with_a_switch():
    result = solve("compartment X = 3; 0 => X @ 1e9 * (2 + cos(t) + if(t >= 4.5, 1, 0) - X) - sin(t)")
    np.testing.assert_allclose(result["X"][0], 2 + np.cos(result.t) + (result.t > 4.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("compartment X; 0 -> X @ if(X < 5, 10, 0); X -> 0 @ if(X / 5 < 1, 1, 2)", "E0920"),
        ("compartment X, Y; 0 -> X @ if(X < 5, 10, 0); X -> 0 @ 1; on X > 5: add 1 to Y", "E0920"),
        ("compartment X = 10, Y; at 2: move Binomial(X, X / 5) from X to Y", "E0904"),
        ("compartment X = 10, Y; at 2: add Normal(3, 5 - X) to Y", "E0904"),
        ("compartment X = 10, Y; 0 -> X @ 1; every Exponential(rate=1): add Bernoulli(X / 15) to Y", "E0904"),
        ("compartment X = 10, Y; 0 -> X @ 1; every Exponential(rate=15 - X): add 1 to Y", "E0904"),
        ("compartment X = 50; every Exponential(rate=1): add 3 - t to X", "E0905"),
        ("compartment X; every Uniform(0, 1) + 0.5 - t / 5: add 1 to X", "E0906"),
        ("compartment X = 2; 2 X -> 3 X @ 1", "E0921"),
        ("compartment X = 2; X -> 0 @ 3 - t", "E0901"),
        ("compartment X = 2; X -> 0 @ sqrt(3 - t)", "E0901"),
    ],
)
def test_faults(text, code):
    with pytest.raises(epidsl.RunError, match=code):
        solve(text)


def test_a_rate_as_written_may_overdraw():
    with pytest.warns(RuntimeWarning, match="W0920"):
        assert solve("compartment X = 5; X => 0 @ 1")["X"][0, -1] == pytest.approx(-5)


@pytest.mark.parametrize("patches", [2, 40], ids=["dense", "sparse"])
@pytest.mark.parametrize(("onset", "share"), [(17, 1e-8), (31, 1e-4), (94, 1)])
def test_a_stiff_step_whose_error_is_undefined_is_taken_again(patches, onset, share):
    """Beside the kink, an iteration may try a negative `x`."""
    text = f"""
        index a in 1..{patches}
        compartment A[a] = 100, B[a], C, Y
        var x
        A -> B @ 1e6
        B -> A @ 1e6
        0 -> Y @ max(0, t - {onset})
        x' = {share} * max(0, t - {onset})
        0 => C @ x^1.5
    """
    found = epidsl.parse(text).run("ode", times=[0, 100])["Y"][0, -1]
    assert found == pytest.approx((100 - onset) ** 2 / 2, rel=1e-8)


def test_a_stiff_problem_finds_its_conditions():
    result = solve("compartment X = 3; var at_time; 0 => X @ 1e9 * (2 + cos(t) - X); on X < 1.5: set at_time = t")
    assert result["at_time"][0, 5] == pytest.approx(2 * math.pi / 3, rel=1e-5)


@pytest.mark.parametrize("level", [1.1, 1.5, 1.9, 2.3, 2.7])
def test_a_stiff_problem_fires_once_for_each_crossing(level):
    result = solve(f"compartment X = 3, Y; 0 => X @ 1e9 * (2 + cos(t) - X); on X < {level}: add 1 to Y")
    assert result["Y"][0, -1] == 2


@pytest.mark.filterwarnings("ignore:(?s).*W0920")
@pytest.mark.parametrize("arrows", ["I -> R @ -0.1", "I -> R @ -0.1 * S", "I -> R @ -0.1\nS => 0 @ 1"])
def test_a_negative_rate_stops_the_run_even_if_it_takes_a_count_below_zero(arrows):
    with pytest.raises(epidsl.RunError, match="E0901"):
        epidsl.parse(f"compartment S = 1, I = 10, R\n{arrows}").run("ode", until=10)
