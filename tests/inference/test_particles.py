"""The filter and IF2 against likelihoods that are known exactly.

A comparison allows 5 of the filter's own standard errors, which has 9 degrees of freedom: a false alarm in 1,300.
"""

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import epidsl

SIS = """
param beta = 1.2, gamma = 0.5
compartment S = 27, I = 3
infection: S + I -> 2 I @ beta / 30
S -> I @ 0.02
I -> S @ gamma
data ill ~ Binomial(I, 0.8)
"""
ILL = {
    "t": [1, 2, 3, 4.5, 5, 6, 8, 9, 10, 11, 12, 13, 14, 15, 16],
    "ill": [4, 8, 10, 15, np.nan, 13, 16, 12, 11, 15, 17, 14, 10, 13, 15],
}


def forward(start, moves, chances):
    """The log-likelihood of a hidden Markov chain."""
    total = 0.0
    for move, chance in zip(moves, chances, strict=True):
        start = start @ move * chance
        total += np.log(start.sum())
        start = start / start.sum()
    return total


def exact_sis(beta, gamma):
    ill = np.arange(31)
    rates = np.diag(((beta * ill / 30 + 0.02) * (30 - ill))[:-1], 1) + np.diag(gamma * ill[1:], -1)
    rates -= np.diag(rates.sum(axis=1))
    moves = [linalg.expm(rates * gap) for gap in np.diff(ILL["t"], prepend=0)]
    return forward(ill == 3, moves, [1 if np.isnan(it) else stats.binom.pmf(it, ill, 0.8) for it in ILL["ill"]])


def agrees(found, exact):
    return abs(found - exact) < 5 * found.error < 0.4


def test_the_filter_agrees_with_the_master_equation():
    found = epidsl.parse(SIS).log_likelihood(ILL, particles=2000, seed=1)
    assert agrees(found, exact_sis(1.2, 0.5))


def test_the_same_seed_gives_the_same_number():
    model = epidsl.parse(SIS)
    first, again, other = (model.log_likelihood(ILL, particles=100, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.slow
def test_if2_finds_the_maximum_of_the_exact_likelihood():
    best = optimize.minimize(lambda x: -exact_sis(*np.exp(x)), [0, 0], method="Nelder-Mead")
    fit = epidsl.parse(SIS).fit(ILL, "beta,gamma", params={"beta": 0.4, "gamma": 1.0}, particles=400, seed=1)
    reached = exact_sis(**fit.params)
    # Half a standard error from the peak costs 0.125.
    assert reached > -best.fun - 0.125
    assert agrees(fit.log_likelihood, reached)


def multinomial(counts, total, shares):
    return stats.multinomial.logpmf([*counts, total - sum(counts)], total, [*shares, 1 - sum(shares)])


LEAVERS = """
param stay = 3
compartment X = 150
leaving: X|T -> 0 @ T + Gamma(shape=3, mean=stay)
data left ~ Binomial(incidence(leaving), 0.3)
"""
LEFT = {"t": [1, 2, 3.5, 5], "left": [4, 10, 17, 8]}


def exact_leavers(stay):
    return multinomial(LEFT["left"], 150, 0.3 * np.diff(stats.gamma.cdf([0, *LEFT["t"]], 3, scale=stay / 3)))


def test_copies_keep_their_clocks():
    assert agrees(epidsl.parse(LEAVERS).log_likelihood(LEFT, particles=500, seed=1), exact_leavers(3))


def test_occupants_with_ages_and_a_row_at_the_start():
    model = epidsl.parse("""
        compartment X
        init X = 40 aged Uniform(0, 4)
        leaving: X|T -> 0 @ T + 4
        data left ~ Binomial(incidence(leaving), 0.5)
    """)
    found = model.log_likelihood({"t": [0, 1, 3], "left": [0, 4, 12]}, particles=300, seed=1)
    assert agrees(found, multinomial([4, 12], 40, [0.125, 0.25]))


def test_a_condition_fires_once_though_the_particles_stop_at_each_row():
    model = epidsl.parse("""
        compartment X, Y
        arrival: 0 -> X @ 3
        on t >= 1: add 10 to Y
        data seen ~ Binomial(incidence(arrival), 0.5)
        data added ~ Poisson(Y)
    """)
    found = model.log_likelihood({"t": [0.5, 1, 2], "seen": [1, 0, 2], "added": [0, 9, 12]}, particles=1000, seed=1)
    assert agrees(found, stats.poisson.logpmf([1, 0, 2, 9, 12], [0.75, 0.75, 1.5, 10, 10]).sum())


def test_past_in_discrete_time():
    model = epidsl.parse("""
        time 0..9 discrete
        compartment X
        var level
        0 -> X @ 1
        phase only { set level = t }
        data y ~ Poisson(past(level, 0, 2))
    """)
    found = model.log_likelihood({"t": [1, 2, 5], "y": [1, 2, 14]}, particles=5, seed=1)
    assert found == pytest.approx(stats.poisson.logpmf([1, 2, 14], [1, 3, 12]).sum())


def test_a_rate_that_depends_on_time_and_an_event_at_a_row():
    model = epidsl.parse("""
        compartment X
        0 -> X @ 2 + sin(t)
        X -> 0 @ 0.5
        at 2: add Poisson(3) to X
        data seen ~ Binomial(X, 0.5)
    """)
    counts, seen = np.arange(40), [1, 4, 2, 1]
    moves = []
    for end in (1, 2, 3, 4):
        within = np.linspace(end - 1, end, 2001)
        newcomers = np.trapezoid((2 + np.sin(within)) * np.exp(-0.5 * (end - within)), within) + 3 * (end == 2)
        survive = stats.binom.pmf(counts, counts[:, None], np.exp(-0.5))
        moves.append(survive @ stats.poisson.pmf(counts - counts[:, None], newcomers))
    exact = forward(counts == 0, moves, [stats.binom.pmf(it, counts, 0.5) for it in seen])
    assert agrees(model.log_likelihood({"t": [1, 2, 3, 4], "seen": seen}, particles=2000, seed=1), exact)


STEPS = """
time 0..9 discrete
param p = 0.3, wait = 3
compartment A = 100, B
A -> B @ p
out: B|T -> 0 @ T + Geometric(mean=wait)
data left ~ Binomial(incidence(out), 0.5)
"""
STEPPED = {"t": [2, 3, 5, 9], "left": [6, 7, 11, 18]}


def exact_steps(p, wait):
    steps = np.arange(10)
    gone = np.convolve(stats.geom.pmf(steps, p), stats.geom.pmf(steps, 1 / wait)).cumsum()
    return multinomial(STEPPED["left"], 100, 0.5 * np.diff(gone[[0, *STEPPED["t"]]]))


def test_discrete_time_with_stays():
    assert agrees(epidsl.parse(STEPS).log_likelihood(STEPPED, particles=1000, seed=1), exact_steps(0.3, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "data", "name", "exact", "limits"),
    [
        (LEAVERS, LEFT, "stay", exact_leavers, (1, 9)),
        (STEPS, STEPPED, "wait", lambda wait: exact_steps(0.3, wait), (1.01, 9)),
    ],
    ids=["clocks", "discrete"],
)
def test_if2_estimates_a_stay(text, data, name, exact, limits):
    best = optimize.minimize_scalar(lambda it: -exact(it), bounds=limits)
    fit = epidsl.parse(text).fit(data, name, params={name: 6}, particles=300, seed=1)
    assert exact(fit.params[name]) > -best.fun - 0.125
    assert agrees(fit.log_likelihood, exact(fit.params[name]))


@pytest.mark.slow
def test_if2_estimates_an_initial_count_and_the_height_of_a_schedule():
    model = epidsl.parse("""
        param first = 60, late = 0.1
        compartment X = first
        out: X -> 0 @ schedule(0: 0.2, 2: late)
        data left ~ Binomial(incidence(out), 0.5)
    """)
    data = {"t": [1, 2, 3, 4, 6], "left": [9, 8, 13, 9, 7]}

    def exact(first, late):
        gone = 1 - np.exp(-np.array([0, 0.2, 0.4, 0.4 + late, 0.4 + 2 * late, 0.4 + 4 * late]))
        shares, rest = 0.5 * np.diff(gone), first - sum(data["left"])
        ways = special.gammaln(first + 1) - special.gammaln(np.r_[data["left"], rest] + 1).sum()
        return ways + data["left"] @ np.log(shares) + rest * np.log1p(-shares.sum())

    best = optimize.minimize(lambda x: -exact(*x), [100, 0.5], method="Nelder-Mead")
    fit = model.fit(data, "first,late", particles=300, seed=1)
    assert exact(**fit.params) > -best.fun - 0.125
    assert all(it.low < peak < it.high for it, peak in zip(fit.estimates.values(), best.x, strict=True))


def test_data_that_no_particle_can_give_are_named():
    with pytest.warns(RuntimeWarning, match="no particle could give row 3"):
        found = epidsl.parse(SIS).log_likelihood({"t": [1, 2], "ill": [3, 31]}, particles=50, seed=1)
    assert found == -np.inf


def test_the_time_of_an_event_is_refused():
    model = epidsl.parse(f"{SIS}param when = 3.3\nat when: move 1 from S to I")
    with pytest.raises(epidsl.RunError, match=r"'when' decides .* the time of an event"):
        model.fit(ILL, "when", particles=50)


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ("Normal(X, 0.3 * X)", lambda y, x: stats.norm.pdf(y, x, 0.3 * x)),
        ("Gamma(shape=3, mean=X)", lambda y, x: stats.gamma.pdf(y, 3, scale=x / 3)),
    ],
)
def test_a_particle_whose_law_has_shrunk_to_zero_has_no_weight(law, peer):
    model, left = epidsl.parse(f"compartment X = 3\nX -> 0 @ 1\ndata y ~ {law}"), np.arange(1, 4)
    exact = np.log(stats.binom.pmf(left, 3, np.exp(-1)) @ peer(1.5, left))
    assert agrees(model.log_likelihood({"t": [1], "y": [1.5]}, particles=500, seed=1), exact)


def test_if2_keeps_a_derived_param_in_its_range():
    text = "param r = 1, twice = 2 * r in 0..6\ncompartment X\nnew: 0 -> X @ r\ndata y ~ Normal(incidence(new), 3)"
    fit = epidsl.parse(text).fit({"t": [1, 2, 3], "y": [9, 11, 10]}, "r", particles=100, iterations=10, seed=1)
    assert 2.5 < fit.params["r"] <= 3
