"""Models in the forms that papers print, against reproduction numbers that were worked out by hand."""

import math
import re

import numpy as np
import pytest
import sympy

import epidsl
from epidsl.analysis.next_generation.matrices import NextGeneration
from epidsl.analysis.numeric import NumericSystem
from epidsl.analysis.r0.guards import guarded_r0
from tests.analysis.reports import network_of, report_of, same

PARAMS = "param b = 0.5, g = 0.2, s = 0.25, mu = 0.01, N = 1000, p = 0.3, k = 0.4, e = 0.6, w = 0.05\n"
b, g, s, mu, N, p, k, e, w = 0.5, 0.2, 0.25, 0.01, 1000, 0.3, 0.4, 0.6, 0.05
SIS = "param b = 0.5, g = 0.2\ncompartment I = 0.01\nI' = b*I*(1 - I) - g*I\n"
ROSS = """param a = 0.3, b = 0.5, c = 0.5, m = 2, r = 0.01, g = 0.1
compartment x = 0.01, y
x' = m*a*b*y*(1 - x) - r*x
y' = a*c*x*(1 - y) - g*y
"""
TOKENS = """param b = 0.08, c = 0.1, tau = 10
compartment S = 0.5, I = 0.5, P, W = 0.5
S -> I + P @ b * W
I -> S @ c
P -> W @ 1 / tau
W -> 0 @ c
"""
SEIR = b * s / ((s + mu) * (g + mu))

# The compartments, their equations or arrows, the infected, and R0.
MODELS = {
    "SIS in counts": ("I = 10", "I' = b*I*(N - I)/N - g*I", "I", b / g),
    "SIS with R0 as a param": ("I = 0.1", "I' = g*(e*I*(1 - I) - I)", "I", e),
    "SIS with a logistic right side": ("I = 0.1", "I' = (b - g - mu)*I - b*I^2", "I", b / (g + mu)),
    "SIS in numbers": ("I = 0.1", "I' = 0.5*I - 0.5*I^2 - 0.2*I - mu*I", "I", b / (g + mu)),
    "SIS in scaled time": ("I = 0.1", "I' = I*(1 - I) - I/k", "I", k),
    "SIS with masks": ("I = 0.1", "I' = (1 - e*p)*b*I*(1 - I) - g*I", "I", (1 - e * p) * b / g),
    "SIS with saturation": ("I = 0.1", "I' = b*I*(1 - I)/(1 + k*I) - g*I - w*I/(1 + k*I)", "I", b / (g + w)),
    "SIS with a chance": ("I = 0.1", "I' = (1 - exp(-b*I))*(1 - I) - g*I", "I", b / g),
    "SIS with imports": ("I = 0.1", "I' = (b*I + w)*(1 - I) - g*I", "I", b / g),
    "SIS with deaths, in shares": ("I = 0.1", "I' = b*I*(1 - I) - (g + mu + w)*I + w*I^2", "I", b / (g + mu + w)),
    "SIS born infected": ("I = 0.1", "I' = b*I*(1 - I) + w*I - g*I", "I", (b + w) / g),
    "SIS with a squared remainder": ("I = 0.1", "I' = b*I*(1 - I)^2 - g*I", "I", b / g),
    "SIS as two arrows": ("I = 0.1", "0 => I @ b*I*(1 - I); I => 0 @ g*I", "I", b / g),
    "SIS as a birth": ("I = 10", "I -> 2 I @ b*(1 - I/N); I -> 0 @ g", "I", b / g),
    "SIS as a reversible reaction": ("S = 0.9, I = 0.1", "S => I @ b*S*I - g*I", "I", b / g),
    "SIS as one reaction": ("I = 0.1", "I => 2 I @ b*I*(1 - I) - g*I", "I", b / g),
    "SIS with caution": ("I = 0.1, x = 0.1", "I' = b*(1 - x)*I*(1 - I) - g*I; x' = k*I*(1 - x) - w*x", "I", b / g),
    "SIS with imitation": ("I = 0.1, x = 0.1", "I' = b*(1 - x)*I*(1 - I) - g*I; x' = x*(1 - x)*(k*I - w)", "I", b / g),
    "SIS with a total of its own": (
        "I = 10, M = 800",
        "I' = b*I*(M - I)/M - (g + mu + w)*I; M' = mu*N - mu*M - w*I",
        "I",
        b / (g + mu + w),
    ),
    "SIS in logistic hosts": (
        "I = 10, M = 100",
        "I' = b*I*(M - I)/N - (g + mu + w)*I; M' = k*M*(1 - M/N) - mu*M - w*I",
        "I",
        b * (1 - mu / k) / (g + mu + w),
    ),
    "SIS with crowding": (
        "I = 10, M = 100",
        "I' = b*I*(M - I)/M - (g + k*M/N)*I; M' = k*M*(1 - M/N)",
        "I",
        b / (g + k),
    ),
    "SIR without S": ("I = 10, R = 200", "I' = b*I*(N - I - R)/N - g*I; R' = g*I", "I", 0.8 * b / g),
    "SIR without R": ("S = 0.9, I = 0.1", "S' = w*(1 - S - I) - b*S*I; I' = b*S*I - g*I", "I", b / g),
    "SIR with a counter": ("S = 0.9, I = 0.1, C", "S' = -b*S*I; I' = b*S*I - g*I; C' = b*S*I", "I", b / g),
    "SIR with a chance": ("S = 0.9, I = 0.1", "S' = -S*(1 - exp(-b*I)); I' = S*(1 - exp(-b*I)) - g*I", "I", b / g),
    "SIR with imports": (
        "S = 0.9, I = 0.1",
        "S' = mu - (b*I + w)*S - mu*S; I' = (b*I + w)*S - (g + mu)*I",
        "I",
        b / (g + mu),
    ),
    "SIR with a campaign": (
        "S = 0.9, I = 0.1, M",
        "S' = mu - (b - k*M)*S*I - mu*S; I' = (b - k*M)*S*I - (g + mu)*I; M' = w*(p - M) + e*I",
        "I",
        (b - k * p) / (g + mu),
    ),
    "SIR with a campaign that speeds recovery": (
        "S = 0.9, I = 0.1, R, M",
        "S' = -b*S*I; I' = b*S*I - g*(1 - k*M)*I; R' = g*(1 - k*M)*I; M' = w*(p - M)",
        "I",
        b / (g * (1 - k * p)),
    ),
    "SIR with fatigue": (
        "S = 0.9, I = 0.1, M",
        "S' = mu - b*(1 + k*M)*S*I - mu*S; I' = b*(1 + k*M)*S*I - (g + mu)*I; M' = w*(p - M) + e*I",
        "I",
        b * (1 + k * p) / (g + mu),
    ),
    "SIR with partial recovery": ("S = 0.9, I = 0.1", "S' = -b*S*I; I' = b*S*I - (1 - p)*g*I", "I", b / (g - p * g)),
    "SIR with vertical transmission": (
        "S = 0.9, I = 0.1",
        "S' = mu*(1 - p*I) - b*S*I - mu*S; I' = b*S*I + p*mu*I - (g + mu)*I",
        "I",
        (b + p * mu) / (g + mu),
    ),
    "SIR in logistic hosts": (
        "S = 100, I = 1",
        "S' = k*S*(1 - (S + I)/N) - mu*S - b*S*I/N; I' = b*S*I/N - g*I",
        "I",
        b * (1 - mu / k) / g,
    ),
    "SIR in shares of a growing population": (
        "S = 0.9, I = 0.1, R",
        "S' = mu - mu*S - b*S*I + w*S*I; I' = b*S*I - (mu + g + w)*I + w*I^2; R' = g*I - mu*R + w*I*R",
        "I",
        b / (mu + g + w),
    ),
    "SIRV without S": (
        "I = 10, V",
        "I' = b*I*(N - I - V)/N + p*b*V*I/N - g*I; V' = w*(N - I - V) - p*b*V*I/N - mu*V",
        "I",
        b / g * (mu + p * w) / (mu + w),
    ),
    "SEIR without S": (
        "E, I = 10, R",
        "E' = b*I*(N - E - I - R)/N - (s + mu)*E; I' = s*E - (g + mu)*I; R' = g*I - mu*R",
        "E I",
        SEIR,
    ),
    "SEIR with S as a let": (
        "E, I = 10, R",
        "let S = N - E - I - R; E' = b*S*I/N - (s + mu)*E; I' = s*E - (g + mu)*I; R' = g*I + w*S - mu*R",
        "E I",
        SEIR * mu / (mu + w),
    ),
    "SEIR with lumped rates": (
        "S = 0.9, E, I = 0.1",
        "S' = mu - b*S*I - mu*S; E' = b*S*I - k*E; I' = s*E - g*I",
        "E I",
        b * s / (k * g),
    ),
    "SEIR in equal stages": (
        "E, F, I = 0.1, R",
        "E' = b*I*(1 - E - F - I - R) - s*E; F' = s*(E - F); I' = s*F - g*I; R' = g*I - w*R",
        "E F I",
        b / g,
    ),
    "SEIR with S at N": ("E, I = 10", "E' = b*I - s*E; I' = s*E - g*I", "E I", b / g),
    "SEIR as reactions with one side": (
        "S = 0.9, E, I = 0.1",
        "S -> 0 @ b*I; 0 -> E @ b*S*I; E -> 0 @ s + mu; 0 -> I @ s*E; I -> 0 @ g + mu",
        "E I",
        SEIR,
    ),
    "SEIAR without S": (
        "E, I = 10, A = 5, R",
        "E' = b*(I + k*A)*(N - E - I - A - R)/N - s*E; I' = p*s*E - g*I; A' = (1 - p)*s*E - e*A; R' = g*I + e*A - w*R",
        "E I A",
        b * (p / g + k * (1 - p) / e),
    ),
    "SIAR without S": (
        "I = 0.1, A, R",
        "let f = b*(I + k*A)*(1 - I - A - R); I' = p*f - g*I; A' = (1 - p)*f - e*A; R' = g*I + e*A + w*(p - R)",
        "I A",
        (1 - p) * b * (p / g + k * (1 - p) / e),
    ),
    "tuberculosis with reinfection": (
        "E = 300, I = 10",
        "E' = b*I*(N - E - I)/N - p*b*E*I/N - (s + mu)*E; I' = p*b*E*I/N + s*E - (g + mu)*I",
        "E I",
        SEIR,
    ),
    "relapse": (
        "I = 0.1, R",
        "I' = b*I*(1 - I - R) - (g + mu)*I + w*R; R' = g*I - (w + mu)*R",
        "I R",
        b * (w + mu) / (mu * (g + w + mu)),
    ),
    "superinfection": (
        "I = 0.1, J = 0.2",
        "I' = b*I*(1 - I - J) + k*I*J - g*I; J' = e*J*(1 - I - J) - k*I*J - w*J",
        "I J",
        e / w,
    ),
    "two groups": (
        "x = 0.1, y",
        "x' = (b*x + k*y)*(1 - x) - g*x; y' = (p*x + e*y)*(1 - y) - s*y",
        "x y",
        np.abs(np.linalg.eigvals([[b / g, k / s], [p / g, e / s]])).max(),
    ),
    "two patches": (
        "x = 0.1, y",
        "x' = b*x*(1 - x) - g*x + w*(y - x); y' = e*y*(1 - y) - g*y + w*(x - y)",
        "x y",
        np.linalg.eigvals(np.diag([b, e]) @ np.linalg.inv([[g + w, -w], [-w, g + w]])).max(),
    ),
    "water": (
        "S = 0.9, I = 0.1, W = 5",
        "S' = -b*S*I - k*S*W; I' = b*S*I + k*S*W - g*I; W' = w*(I - W)",
        "I W",
        (b + k) / g,
    ),
    "cholera": (
        "S = 990, I = 10, B = 50",
        "S' = mu*(N - S) - b*S*B/(N + B); I' = b*S*B/(N + B) - g*I; B' = (w - k)*B + e*I",
        "I B",
        b * e / (g * (k - w)),
    ),
    "virus in cells": (
        "T = 100, I, V = 1",
        "T' = k - mu*T - w*T*V; I' = w*T*V - g*I; V' = N*g*I - s*V - w*T*V",
        "I V",
        N * w * k / mu / (s + w * k / mu),
    ),
    "vectors with a latent stage": (
        "x = 0.1, z, y",
        "x' = b*y*(1 - x) - w*x; z' = k*x*(1 - y - z) - (s + g)*z; y' = s*z - g*y",
        "x z y",
        math.sqrt(b * k * s / (w * (s + g) * g)),
    ),
    "vectors under nets": (
        "x = 0.1, y",
        "x' = (1 - e)*b*k*y*(1 - x) - w*x; y' = (1 - e)*b*p*x*(1 - y) - g*y",
        "x y",
        (1 - e) * b * math.sqrt(k * p / (w * g)),
    ),
    "vectors that breed": (
        "x = 0.1, Z, A = 10, M = 10",
        "x' = b*Z*(1 - x)/N - w*x; Z' = k*x*(M - Z) - g*Z; A' = e*M*(1 - A/N) - s*A; M' = s*A - g*M",
        "x Z",
        math.sqrt(b * k * s / g * (1 - g / e) / (w * g)),
    ),
    "hosts with S, vectors without": (
        "S = 990, I = 10, y",
        "S' = mu*N - b*S*y - mu*S; I' = b*S*y - (g + mu)*I; y' = k*I/N*(1 - y) - e*y",
        "I y",
        math.sqrt(b * k / ((g + mu) * e)),
    ),
    "vectors at their steady state": ("x = 0.1", "x' = b*k*x*(1 - x)/(g + k*x) - w*x", "x", b * k / (g * w)),
    "birth and death": ("I = 10", "I -> 2 I @ 0.3; I -> 0 @ g", "I", 1.5),
    "birth and death as an equation": ("I = 10", "I' = (b - g)*I", "I", b / g),
}


def text_of(name, expand=False):
    compartments, body, _, _ = MODELS[name]
    lines, lets = body.split("; "), {}
    for place, line in enumerate(lines if expand else ()):
        if found := re.fullmatch(r"(let (\w+)|\w+') = (.*)", line):
            names = {it: sympy.Symbol(it) for it in re.findall(r"[A-Za-z]+", found[3]) if it != "exp"}
            right = sympy.parse_expr(found[3].replace("^", "**"), names | lets)
            lets |= {found[2]: right} if found[2] else {}
            terms = sympy.Add.make_args(sympy.expand(right, deep=False, multinomial=False))
            whole = sympy.Add(*(sympy.expand_mul(sympy.numer(it)) / sympy.denom(it) for it in terms))
            lines[place] = f"{found[1]} = {whole}".replace("**", "^")
    return f"{PARAMS}compartment {compartments}\n" + "\n".join(lines) + "\n"


@pytest.mark.parametrize("form", ["as printed", "multiplied out", "with infected"])
@pytest.mark.parametrize("name", MODELS)
def test_r0(name, form):
    _, _, infected, number = MODELS[name]
    text = text_of(name, form == "multiplied out" and name not in ("SIS in numbers", "SIS with a chance"))
    model = NumericSystem(network_of(text + f"infected {infected.replace(' ', ', ')}" * (form == "with infected")))
    assert (model.infection.account.names, guarded_r0(model.at())) == (tuple(infected.split()), pytest.approx(number))


@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("SIS in counts", 0.99),
        ("SIS as a birth", 0.99),
        ("SIS with masks", 0.9),
        ("SIS with imports", 0.9),
        ("SIS with a total of its own", 790 / 800),
        ("SIR without S", 790 / 800),
        ("SEIR without S", 0.99),
        ("SEIAR without S", 0.985),
    ],
)
def test_the_initial_number_has_the_initial_share_of_susceptibles(name, share, expand):
    model = NumericSystem(network_of(text_of(name, expand)))
    snapshot, initial = model.at(), NextGeneration(model.system, model.infection, initially=True)
    assert initial.at(snapshot, snapshot.values, snapshot.initial).radius == pytest.approx(share * MODELS[name][3])


@pytest.mark.parametrize("declared", ["", "infected I"])
def test_sis_equation(declared):
    report = report_of(SIS + declared)
    assert same(report.r0.number.formula, sympy.Symbol("b") / sympy.Symbol("g"))
    assert (report.r0.number.value, report.r_initial.number.value) == pytest.approx((2.5, 2.475))
    assert [(it.kind, it.verdict) for it in report.equilibria] == [("disease-free", "unstable"), ("endemic", "stable")]
    assert report_of(SIS + declared, "b=0.1", budget=0).r0.number.value == pytest.approx(0.5)


def test_ross_equations():
    report = report_of(ROSS)
    assert report.r0.number.value == pytest.approx(math.sqrt(45))
    assert [it.criteria for it in report.equilibria] == [(report.r0.symbol < 1,), (report.r0.symbol > 1,)]


@pytest.mark.parametrize("recovery", ["I -> S @ c", "I -> 0 @ c"])
def test_tokens_are_not_counted_among_the_susceptible(recovery):
    report = report_of(TOKENS.replace("I -> S @ c", recovery), budget=0)
    assert (report.r0.number.value, report.r0.state["S"].value) == pytest.approx((0.8, 1))


def test_a_var_may_be_infected():
    text = PARAMS + "var i = 0.01, r\ni' = b*i*(1 - i - r) - g*i\nr' = g*i - w*r"
    assert report_of(text, budget=0).r0.number.value == pytest.approx(b / g)


def test_sweeps_scans_and_maps_agree_with_the_report():
    model = epidsl.parse(SIS)
    table = model.sweep({"b": [0.1, 0.2, 0.5]}, metrics=["r0"]).to_pandas()
    assert list(table["r0"]) == pytest.approx([0.5, 1, 2.5])
    (point,) = model.stability(budget=0, scan={"b": (0.1, 0.6)}).to_dict()["scan"]["points"]
    assert (point["value"], point["r0"], point["direction"]) == (pytest.approx(0.2), pytest.approx(1), "forward")


@pytest.mark.parametrize(
    "body",
    [
        "X' = b*X*(1 - X/N)",
        "X' = k - g*X",
        "X' = w*Y - k*X\nY' = k*X - (w + g)*Y",
        "X' = 0.1*Y - 0.3*X\nY' = 0.2*X - 0.1*Y",
    ],
)
def test_growth_and_exchange_are_no_infection(body):
    assert not NumericSystem(network_of(f"{PARAMS}compartment X = 1, Y\n{body}")).infected
