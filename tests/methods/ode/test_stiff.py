"""The stiff solver on the standard problems of Hairer and Wanner, against SciPy's LSODA and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epidsl
from epidsl.methods.job import Job, Watcher
from epidsl.methods.ode import solver
from epidsl.methods.ode.jacobian import stiff_tables
from epidsl.methods.ode.plan import plan
from epidsl.methods.ode.solver import OdeSolver

# The right-hand sides, which are also Python once '^' is replaced; the initial values; and the output times.
PROBLEMS = {
    "Robertson": (
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
        [1, 0, 0],
        np.geomspace(1e-2, 1e11, 14),
    ),
    "van der Pol": ({"a": "b", "b": "1e6*((1 - a^2)*b - a)"}, [2, 0], np.linspace(0.25, 2, 8)),
    "Oregonator": (
        {"a": "77.27*(b + a*(1 - 8.375e-6*a - b))", "b": "(c - (1 + a)*b)/77.27", "c": "0.161*(a - c)"},
        [1, 2, 3],
        np.linspace(30, 360, 12),
    ),
    "HIRES": (
        {
            "a": "-1.71*a + 0.43*b + 8.32*c + 0.0007",
            "b": "1.71*a - 8.75*b",
            "c": "-10.03*c + 0.43*d + 0.035*e",
            "d": "8.32*b + 1.71*c - 1.12*d",
            "e": "-1.745*e + 0.43*f + 0.43*g",
            "f": "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
            "g": "280*f*h - 1.81*g",
            "h": "-280*f*h + 1.81*g",
        },
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        np.linspace(40, 321.8122, 8),
    ),
}
PROTHERO_ROBINSON = "time 0..20\nvar x = 0\nx' = -1e8 * (x - sin(t)) + cos(t)"


def solved(text, times, **tolerances):
    """The solver after its run, which counts its steps."""
    network = epidsl.parse(text)._network(None, None)
    job = Job(network, np.array(times, float), range(network.time), 0, 1, Watcher(), **tolerances)
    solver.link((planned := plan(network)).tables, job.watcher)
    worker = OdeSolver(job, planned)
    worker.finish(lambda: True)
    return worker


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_standard_problem(name):
    equations, initial, times = PROBLEMS[name]
    lines = [f"var {state} = {value}" for state, value in zip(equations, initial, strict=True)]
    model = epidsl.parse("\n".join([*lines, *(f"{state}' = {rate}" for state, rate in equations.items())]))
    rates = eval(f"lambda {', '.join(equations)}: [{', '.join(equations.values()).replace('^', '**')}]")
    expected = solve_ivp(lambda _, y: rates(*y), (0, times[-1]), initial, "LSODA", times, rtol=1e-12, atol=1e-24).y
    result = model.run("ode", times=times)
    np.testing.assert_allclose([result[state][0] for state in equations], expected, rtol=1e-5)


def test_the_order_is_five_and_outputs_between_steps_are_as_good():
    """The error that is allowed is atol + rtol · |x|."""
    times = np.linspace(0, 20, 2001)
    coarse, fine = (solved(PROTHERO_ROBINSON, times, rtol=tolerance, atol=tolerance) for tolerance in (1e-6, 1e-12))
    assert abs(coarse.rows[:, 0] - np.sin(times)).max() < 2e-6
    assert abs(fine.rows[:, 0] - np.sin(times)).max() < 2e-12
    # A step's error goes as h^6, so a million times the accuracy takes ten times the steps. At order 4 it would be 16.
    assert fine.run.steps < 12 * coarse.run.steps < 12_000


def test_the_explicit_method_takes_over_when_stiffness_fades():
    text = "time 0..300\nvar x = 1, y, z = 1\nx' = y\ny' = -x\nz' = -1e8 * exp(-5 * t) * (z - x)"
    worker = solved(text, [0, 300], rtol=1e-8, atol=1e-8)
    assert (worker._bdf is not None, worker.run.is_stiff) == (True, False)
    assert worker.rows[-1, 0] == pytest.approx(np.cos(300), abs=2e-6)


def test_amounts_in_moles_are_as_accurate_as_counts():
    arrows = "S + E -> C @ 1e4 / u\nC -> S + E @ 5e3\nC -> P + E @ 0.3"
    model = epidsl.parse(f"time 0..100\nparam u\ncompartment S = 10 * u, E = u, C, P\n{arrows}")
    for options in ({}, {"atol": 1e-12}):
        counts, moles = (model.run("ode", params={"u": unit}, **options)["P"] / unit for unit in (1, 1e-21))
        np.testing.assert_allclose(moles, counts, rtol=1e-6)


def test_a_ring_of_patches_with_fast_travel_shares_one_epidemic():
    ring = """time 0..100\nindex p in 0..399\ncompartment S[p] = 1000, I[p] = 400 * (p == 0)
    S[p] + I[p] -> 2 I[p] @ 3e-4\nI -> 0 @ 0.1\nI[p] -> I[mod(p + 1, 400)] @ 1e9\nI[p] -> I[mod(p - 1, 400)] @ 1e9"""
    one = "time 0..100\ncompartment S = 1000, I = 1\nS + I -> 2 I @ 3e-4\nI -> 0 @ 0.1"
    found, expected = (epidsl.parse(text).run("ode", times=[30, 100])["I"][0] for text in (ring, one))
    np.testing.assert_allclose(found, expected[:, None].repeat(400, axis=1), rtol=1e-5)


def random_model(seed):
    generator = np.random.default_rng(seed)
    rates = ["{} / N", "exp(-{})", "sqrt({})", "{}^1.5", "tanh({}) * t", "min({}, 1)", "abs(log({}))", "2^sin({})"]
    rates += ["if(t > 1, {}, N)", "max(N / 3, {}) * interpolate(0: 1, 5: 2)", "log10(2 + cos({})) + tan(1 / N)"]
    lines = [f"compartment {name} = {generator.uniform(0.5, 2)}" for name in "ABCD"] + ["let N = A + B + C + D"]
    for rate in rates:
        a, b, c, d = generator.permutation(list("ABCD"))
        lines.append(f"{generator.choice([a, f'2 {a}', f'{a} + {b}'])} -> {c} @ {rate.format(d)}")
    return epidsl.parse("\n".join(["time 0..0.01", *lines]))


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_equals_that_of_the_symbolic_equations(seed):
    """Fast travel between two further compartments brings in the stiff solver, which is stopped as it starts."""
    model = random_model(seed)
    worker = solved(model.text + "\ncompartment F = 1, G\nF -> G @ 1e14\nG -> F @ 1e14", [0, 1e-9])
    bdf, _ = stiff_tables(worker._plan)
    found = np.zeros((6, 6))
    found[np.repeat(range(6), np.diff(bdf.row_start)), bdf.columns] = worker._bdf.jacobian
    rates, state = model.odes(), dict(zip(model.odes(), worker.rows[-1], strict=False))
    state |= {symbol: 0 for rate in rates.values() for symbol in rate.free_symbols if symbol.name == "t"}
    np.testing.assert_allclose(found[:4, :4], np.array(model.jacobian().subs(state), float), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("stiff", ["", "\nA -> B @ 1e7\nB -> A @ 1e7"], ids=["explicit", "stiff"])
@pytest.mark.parametrize("seed", range(4))
def test_machine_code_gives_the_numbers_of_the_interpreter(seed, stiff, monkeypatch):
    # An empty group gives 0/0, and an infinite rate for each of nobody.
    text = random_model(seed).text + stiff + "\ncompartment E, F\nA -> B @ E / (E + F)\nE -> A @ 1 / F"
    compiled = solved(text, np.linspace(0, 0.01, 5))
    monkeypatch.setattr(solver, "_COMPILED_AT_ONCE", 0)
    monkeypatch.setattr(solver, "_MOST_COMPILED", 0)
    interpreted = solved(text, np.linspace(0, 0.01, 5))
    assert (bool(compiled.run.native_function), interpreted.run.native_function) == (True, 0)
    np.testing.assert_array_equal(compiled.rows, interpreted.rows)
