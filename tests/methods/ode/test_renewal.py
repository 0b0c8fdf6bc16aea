import numpy as np
import pytest
from scipy import integrate, stats

import epidsl


def solve(text, **options):
    return epidsl.parse("time 0..10\n" + text.replace("; ", "\n")).run(method="ode", **options)


def stay(law):
    return f"compartment X = 1; X|T -> 0 @ T + {law}"


CLOSED_FORMS = [
    (stay("3"), lambda t: 1.0 * (t < 3)),
    (stay("Gamma(shape=0.5, mean=2)"), stats.gamma(0.5, scale=4).sf),
    (stay("max(0, Normal(1, 2))"), stats.norm(1, 2).sf),
    (stay("Poisson(3)"), stats.poisson(3).sf),
    (stay("Gamma(shape=2, rate=1) + Exponential(rate=1)"), stats.gamma(3).sf),
    (stay("9 * Uniform(0, 1)^2"), lambda t: np.maximum(1 - np.sqrt(t / 9), 0)),
    (stay("Exponential(rate=1); X|T -> 0 @ T + Uniform(0, 10)"), lambda t: np.exp(-t) * (1 - t / 10)),
    (
        stay("6; at 2: remove 0.25 from X; X -> 0 @ 0.1"),
        lambda t: (t < 6) * np.exp(-t / 10) * (1 - (t >= 2) * np.exp(0.2) / 4),
    ),
    ("compartment X; init X = 1 aged Uniform(0, 4); X|T -> 0 @ T + 4", lambda t: np.maximum(1 - t / 4, 0)),
    ("compartment X; init X = 1 aged Uniform(0, 4); X|T -> 0 @ T + Exponential(rate=1)", lambda t: np.exp(-t)),
    ("compartment X; 0 -> X @ 1; X|T -> 0 @ T + 2.3; X -> 0 @ 1", lambda t: 1 - np.exp(-np.minimum(t, 2.3))),
    ("compartment X = 1; X|T -> 2 X @ T + Exponential(rate=0.3)", lambda t: np.exp(0.3 * t)),
    ("compartment A = 1, X; 0 -> A @ 1; A|T -> X @ T + 0", lambda t: 1 + t),
    ("compartment A = 1, X, B; A|T -> X @ T + 2; A|T -> B @ T + 2", lambda t: 1.0 * (t >= 2)),
    ("compartment X; 0 -> X @ 1; X|T -> 0 @ T + 1 + T", lambda t: t - np.maximum(t - 1, 0) / 2),
    ("compartment X; 0 -> X @ 1; X|T -> 0 @ 3 * ceil(T / 3)", lambda t: t % 3),
    ("compartment X; var d = 2; at 4: set d = 1; 0 -> X @ 1; X|T -> 0 @ T + d", lambda t: np.minimum(t, 2) - (t >= 6)),
    ("compartment X; var v; v' = 1; 0 -> X @ 1; X|T -> 0 @ T + 1 + v", lambda t: t - np.maximum(t - 1, 0) / 2),
    ("compartment X; 0 -> X @ if(X < 5, 10, 0); X|T -> 0 @ T + Exponential(rate=1)", lambda t: 5.0 * (t > 0)),
    # Those who leave together take their branches one by one.
    ("compartment A = 9, X; A|T -> <if(X < 3, 1, 0);X> + <if(X < 3, 0, 1);0> @ T + 2", lambda t: 3.0 * (t >= 2)),
    ("compartment A = 1, X; A|T -> <1 - X;X> + <X;0> @ T + 2", lambda t: (1 - np.exp(-1)) * (t >= 2)),
    # Ages, where the stay depends on the time of entry.
    ("compartment X; init X = 1 aged Uniform(0, 4); X|T -> 0 @ 3", lambda t: 1.0 * (t < 3)),
    ("compartment X; init X = 1 aged Uniform(0, 4); X|T -> 0 @ 9 + 2 * T", lambda t: np.clip((9 - t) / 8, 0, 1)),
    (
        "compartment X; init X = 1 aged Uniform(0, 3); X|T -> 0 @ T + Exponential(rate=if(T < -1.1, 1, 0.1))",
        lambda t: (1.9 * np.exp(-t) + 1.1 * np.exp(-t / 10)) / 3,
    ),
    # Stiff problems.
    (
        "compartment A = 1, X = 1; A|T -> X @ T + Exponential(rate=1e7); X|T -> A @ T + Exponential(mean=1e-7); "
        "X -> 0 @ 0.3",
        lambda t: np.exp(-0.15 * t),
    ),
    (
        "compartment A = 1, B, X; A -> B @ 1e7; B -> X @ 0.3; X|T -> 0 @ T + 2.5",
        lambda t: np.exp(-0.3 * np.maximum(t - 2.5, 0)) - np.exp(-0.3 * t),
    ),
    (
        "compartment A = 1, X = 1; A -> X @ 1e9; X -> A @ 1e9; X|T -> 0 @ T + Exponential(rate=0.3)",
        lambda t: np.exp(-0.15 * t),
    ),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("text", "expected"), CLOSED_FORMS)
def test_closed_forms(text, expected):
    result = solve(text)
    np.testing.assert_allclose(result["X"][0], expected(result.t), atol=1e-4 * expected(result.t).max(), rtol=0)


@pytest.mark.parametrize("hazard", [0.05, 3, 40])
def test_members_that_share_a_stay_keep_their_own_arrivals_and_losses(hazard):
    text = f"""time 0..60\nindex a in 0..2\ncompartment X[a]
    0 -> X[a] @ 1 + a * (1 + sin(t))\nX[a] -> 0 @ a * {hazard}\nX|T -> 0 @ T + LogNormal(mu=1.5, sigma=0.6)"""
    survival = stats.lognorm(0.6, scale=np.exp(1.5)).sf

    def held(a, time):
        def still_there(age):
            return (1 + a * (1 + np.sin(time - age))) * np.exp(-a * hazard * age) * survival(age)

        return integrate.quad(still_there, 0, time, points=[0.1, 1], limit=200)[0]

    found = epidsl.parse(text).run("ode", times=[7, 60])["X"][0]
    np.testing.assert_allclose(found, [[held(a, time) for a in range(3)] for time in (7, 60)], rtol=1e-5)


def test_errors_that_grow_are_refined_away():
    """The seed is below the absolute tolerance, and it sets the time of the outbreak."""
    text = "time 0..100\ncompartment S = 1, I = 1e-11\nS + I -> 2 I @ 1\n"
    expected = epidsl.parse(text + "I -> 0 @ 0.5").run("ode", rtol=1e-11, atol=1e-25)["I"][0]
    result = epidsl.parse(text + "I|T -> 0 @ T + Exponential(rate=0.5)").run("ode")["I"][0]
    np.testing.assert_allclose(result, expected, atol=1e-4 * expected.max(), rtol=0)


def test_chaos_is_warned_of():
    text = "compartment X = 1, Y; 0 -> Y @ 0.2 * X / (1 + X^10); Y|T -> X @ T + 30; X -> 0 @ 0.1"
    with pytest.warns(RuntimeWarning, match="W0922"):
        solve(text, until=6000)


def test_a_slide_ends_when_the_departures_outgrow_the_arrivals():
    """Beside a steep but smooth switch, which lets I pass the threshold by about 1e-5."""
    text = "compartment S = 1, I = 0.1; I|T -> 0 @ T + Gamma(shape=2, mean=2); S + I -> 2 I @ "
    expected = solve(text + "0.8 - 0.7 * tanh((I - 0.2) / 1e-5)")["S"][0]
    np.testing.assert_allclose(solve(text + "if(I > 0.2, 0.1, 1.5)")["S"][0], expected, atol=1e-4)


def test_immigration_card():
    model, times = epidsl.load("immigration"), np.array([0.5, 2.5, 4.5, 8.5, 12.5, 20, 30, 50])
    card = [37760.88, 75709.40, 89783.02, 91037.42, 85184.75, 86677.75, 86610.38, 86602.89]
    np.testing.assert_allclose(model.run("ode", times=times, scenario="feedback")["X"][0], card, rtol=1e-5)
    early = np.minimum(times, 10)
    constant = model.run("ode", times=times, scenario="constant", rtol=1e-8)["X"][0]
    np.testing.assert_allclose(constant, 17320 * (early - early**2 / 20), rtol=1e-8)


@pytest.mark.parametrize(
    ("scenario", "means"),
    [("exp3", [322700, 103800, 804300]), ("exp4", [129500, 410400, 706300]), ("exp5", [774, 975200, 287100])],
)
def test_covid_is_near_the_reference_means(scenario, means):
    result = epidsl.load("covid").run("ode", times=[600], scenario=scenario)
    np.testing.assert_allclose(result["S"][0, 0], means, rtol=0.005)


def serology_by_cohorts(per_day, omega_u, seasons):
    """The model in fixed steps, with an error of the first order. The reference values have that too, up to 0.5%."""
    mu, steps, dt = 1.04e-4 - 108.4 / 1625000, 351 * per_day, 1 / per_day
    # Rows are L, I1, I2, I3, V and U. Columns are the origin, or for U the index.
    stays = np.array([6, 3, 2, 6, 18, omega_u])
    hazard = np.array([[mu] * 4] * 3 + [[mu + 0.42] * 4, [0.05, 0.05, 0.04, 0.04], [mu] * 4])
    keep, survive = np.exp(-hazard * dt), np.exp(-hazard * stays[:, None])
    uniform = np.exp(-mu * dt * np.arange(6 * per_day, 0, -1)) / (6 * per_day)
    entered, held = np.zeros((steps + 181 * per_day, 6, 4)), np.zeros((6, 4))
    susceptible, found, rows = np.array([0, 1625000.0, 0, 0]), [], np.arange(6)
    contacts = np.array([[1, 1, 1], *seasons]) * [3.51e-7, 7.36e-7, 0.92e-7]
    for step in range(steps):
        day, now = step // per_day, step + 180 * per_day
        left, new = entered[now - stays * per_day, rows] * survive, entered[now]
        left[0, 0] = entered[now - 6 * per_day : now, 0, 0] @ uniform
        force = contacts[(day >= 90) + (day >= 150) + (day >= 280)] @ held[1:4].sum(axis=1)
        infected = susceptible * force * dt
        new[0] = infected
        new[0, 0] = 3 * dt * (day >= 31) + 25 * (step + 1 == 240 * per_day)
        new[1], new[2], new[3] = 0.4 * left[0], 0.6 * left[0], 0.05 * left[1] + 0.8 * left[2]
        new[4] = held[3] * (1 - keep[3]) * 0.42 / (0.42 + mu)
        mild = 0.95 * left[1] + 0.2 * left[2]
        new[5, 2:] = mild[:3].sum(), mild[3] + left[3:5].sum()
        susceptible = susceptible * (1 - mu * dt) - infected + left[5]
        held = held * keep + new - left
        if (step + 1) * dt in (185, 269, 351):
            positive = held[5, 2] + held[1:3, :3].sum()
            found.append(100 * positive / (positive + susceptible[:3].sum() + held[0, :3].sum()))
    return np.array(found)


@pytest.mark.parametrize(
    ("scenario", "omega_u", "seasons"),
    [
        ("exp1", 180, [[0.45, 0.45, 0.33], [0.535, 0.535, 0.35], [0.86, 0.86, 0.74]]),
        ("exp2", 120, [[0.45, 0.45, 0.37], [0.565, 0.565, 0.47], [0.84, 0.84, 0.74]]),
    ],
)
def test_serology_equals_a_plain_scheme(scenario, omega_u, seasons):
    coarse, middle, fine = (serology_by_cohorts(per_day, omega_u, seasons) for per_day in (8, 16, 32))
    result = epidsl.load("covid_serology").run("ode", times=[185, 269, 351], scenario=scenario)
    np.testing.assert_allclose(result["Sp"][0], (8 * fine - 6 * middle + coarse) / 3, rtol=1e-4)


def test_exact_means_approach_the_limit():
    """The two gaps are expected in a ratio of over 30, so a false alarm has a chance far below 1e-6."""
    model = epidsl.parse(
        "time 0..30\nparam N = 100\ncompartment S = 0.98 * N, I = 0.02 * N\n"
        "S + I -> 2 I @ 0.6 / N\nI|T -> 0 @ T + Gamma(shape=3, mean=4)"
    )
    limit = model.run("ode")["S"][0] / 100
    small, large = (
        abs(model.run(runs=50, seed=1, params={"N": size})["S"].mean(axis=0) / size - limit).max()
        for size in (100, 50_000)
    )
    assert large < min(small / 3, 0.01)


@pytest.mark.filterwarnings("error")
def test_the_error_of_the_solver_is_not_blamed_on_a_rate():
    model = epidsl.parse("compartment X = 1e9, Y\nX|T -> X + Y @ T + Gamma(shape=20, mean=1)")
    assert model.run("ode", times=[0.01, 1])["Y"][0, 0] == pytest.approx(0, abs=1)
