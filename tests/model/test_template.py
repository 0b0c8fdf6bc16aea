import numpy as np
import pytest

import epidsl
from epidsl.model import network as net
from epidsl.model.front import with_values
from epidsl.model.template import Binder

MODEL = """
time 0..50
index a, b in {young, old}
param R = 2 in 0..20, gamma = 0.2, p = 0.3, q = 0.7, N = 100, share = 0.5 in 0..top, top = 1
param stay = 3, day = 10, gap = 7, K = 2, size = 2
param beta = R * gamma, C[a,b] = [[2, 1], [1, 3]]
index k in 1..K
compartment S[a] = N - 5, I[a] = 5, E, D, X[k]
let scale = sum(C[a,b]^1.5 for a, b) / exp(beta)
S[a] -> I[a] @ beta * sum(C[a,b] * I[b] for b) / scale * schedule(0: 1, day: share, 30: 1)
I[a] -> <p; E> + <q; D> @ gamma
E|T -> D @ T + stay
D|T -> 0 @ T + Gamma(shape=size, mean=4)
at day, 2 * day: add 1 to E
every gap from day: add 1 to E
"""
OWN = {"R": 2, "gamma": 0.2, "p": 0.3, "N": 100, "top": 1, "stay": 3, "day": 10, "gap": 7, "size": 2, "E": 0}
NETWORK = epidsl.parse(MODEL)._network(None, None)


def numbers(network):
    values = [it.value for it in network.nodes if isinstance(it, net.Constant)]
    curves = [(it.knots, it.heights) for it in network.nodes if isinstance(it, net.Curve)]
    events = [it.trigger for it in network.interventions]
    written = [
        network.constants.value(value, binding)
        for name in ("R", "gamma", "C", "beta", "S")
        for _, value, binding in network.constants.sources(name).values()
    ]
    return values, curves, events, written, network.constants.known("beta", ()), network.settings


@pytest.mark.parametrize(
    "names", [["R"], ["gamma", "N"], ["C[young,old]"], ["C"], ["beta", "R"], ["day", "gap"], ["stay", "size"], ["S"]]
)
def test_the_numbers_are_those_of_a_fresh_build(names):
    points = np.random.default_rng(1).uniform(6, 12, (4, len(names))).tolist()
    binder = Binder.of(NETWORK, names)
    binder.at(points[0])
    for point in points:
        assert numbers(
            binder.template.bind(point, [f"{name}={value!r}" for name, value in zip(names, point, strict=True)])
        ) == numbers(with_values(NETWORK, dict(zip(names, point, strict=True))))


@pytest.mark.parametrize(
    ("name", "value", "code"),
    [
        ("R", 21, "E0213"),
        ("top", 0.4, "E0213"),
        ("gamma", 1e308, "E0209"),
        ("p", 0.4, "E0403"),
        ("p", 1.4, "E0402"),
        ("N", 4, "E0215"),
        ("E", -1, "E0215"),
        ("stay", -1, "E0405"),
        ("day", 31, "E0601"),
        ("gap", 0, "E0602"),
        ("size", 0, "E0504"),
    ],
)
def test_what_a_fresh_build_refuses_is_refused(name, value, code):
    rebound = Binder.of(NETWORK, [name]).at
    rebound([OWN[name]])
    with pytest.raises(epidsl.ModelError) as raised:
        rebound([value])
    assert code in [it.code for it in raised.value.diagnostics]


def test_a_param_that_sizes_an_index_builds_anew():
    rebound = Binder.of(NETWORK, ["K"]).at
    assert [len(rebound([size]).members["X"]) for size in (2, 5, 1)] == [2, 5, 1]


@pytest.mark.parametrize("method", ["exact", "ode"])
def test_repeated_runs_sweeps_and_fits_plan_once(method, monkeypatch):
    from epidsl.methods.exact.general import plan as general
    from epidsl.methods.ode import plan as ode

    module, name = (general, "plan") if method == "exact" else (ode, "_Planner")
    plans, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: plans.append(1) or original(*arguments))
    text = "time 0..5\nparam a = 1, b = 1\ncompartment X = 50\nX -> 0 @ a * b\nat 1: add a to X\nscenario s { b = 2 }\n"
    model = epidsl.parse(text + "data seen ~ Poisson(X + 1)")
    # Among these the two params are equal, and one is 1 or 0.
    calls = [
        lambda: [model.run(method, params={"a": a, "b": 2}, seed=1) for a in (1, 2, 0, 3)],
        lambda: [model.run(method, scenario="s", seed=1) for _ in range(3)],
        lambda: model.sweep({"a": [0, 1, 2], "b": [1, 2]}, ["last(X)"], method=method, seed=1, threads=1),
    ]
    for call in calls:
        plans.clear()
        call()
        assert len(plans) == 1
    plans.clear()
    model.fit({"t": [1, 2, 3], "seen": [20, 9, 3]}, "a")
    # The model as it was given is planned too, and the estimates for their bands.
    assert len(plans) <= (4 if method == "ode" else 0)
