"""Arrows as the COVID paper prints them."""

import re

import pytest

import epidsl
from tests.model.inspection import faults, network

HEAD = """\
index n in 0..3
index m, j in 1..3
compartment S[j], L[n], I[n,m], G, K_1
param γ[j,n,m] = j + n / 10 + m / 100, q[n,m] = [0.4, 0.6, 0] where n < 0
param ω = 6, ν = 5, τ = 2, omega_I = 3
random ξ ~ Uniform(0, ω)
""".replace("[0.4, 0.6, 0] where n < 0", "if(m == 1, 0.4, 0.6)")
TIMED = "L[0]|T -> <q[0,1]; I[0,1]> + <q[0,2]; I[0,2]> @ T + ω - ξ"
MEETING = "S[1] + I[n,m] -> L[1] + I[n,m] @ γ[1,n,m]"


def meaning(line):
    built = network(HEAD + line)
    arrows = [(built.describe(own), own.arrow.kind, own.arrow.value.expr) for own in built.transitions]
    shares = [[built.constant(outcome.probability) for outcome in own.outcomes] for own in built.transitions]
    steps = [
        (event.trigger, step.target, built.constant(step.amount))
        for event in built.interventions
        for step in event.steps
    ]
    return arrows, shares, steps


@pytest.mark.parametrize(
    ("printed", "plain"),
    [
        ("S_1 + I_{n,m} ⟶ L_1 + I_{n,m} @ γ_{1,n,m}", MEETING),
        ("S₁ + Iₙₘ → L₁ + Iₙₘ @ γ₁ₙₘ", MEETING),
        ("S_{1} + I_{nm} -> L_{1} + I_{n, m} @ γ_1nm", MEETING),
        ("L_0|_T ⟶ ({q_{0,1}; I_{0,1}} + {q_{0,2}; I_{0,2}})|_{T + ω − ξ}", TIMED),
        ("L_0|T -> {q01; I01} + {q02; I02}|T + ω − ξ", TIMED),
        ("L_0|_{T} -> (<q; I01> + <q; I02>) @ T + ω − ξ", TIMED),
        ("L_0|_T -> <q; I01> + <q; I02> @ T + ω − ξ", TIMED),
        ("G|T -> K_{1}|_T + omega_{I}", "G|T -> K_1 @ T + omega_I"),
        (
            "G -> {0.1 + (0.1 + 0.1) * 2; K_1} + <0.3 + (0.3 - 0.2) * 2; 0> @ 1",
            "G -> <0.1+(0.1+0.1)*2; K_1> + <0.5; 0> @ 1",
        ),
        ("up_{j}: S_j -> G @ 1\nobserve y = count(up[1])", "S[j] -> G @ 1"),
        ("S_{j} -> S_{j+1} @ 1 where j < 3", "S[j] -> S[j+1] @ 1 where j < 3"),
    ],
)
def test_a_printed_arrow_means_what_the_plain_one_does(printed, plain):
    (arrows, shares, _), (wanted, wanted_shares, _) = meaning(printed), meaning(plain)
    assert arrows == wanted
    assert shares == [pytest.approx(row) for row in wanted_shares]


@pytest.mark.parametrize(
    ("printed", "plain"),
    [
        (r"S_1 + I_{n,m} \xrightarrow{γ_{1,n,m}} L_1 + I_{n,m}", MEETING),
        (
            r"$S_j + I_{n,m} \xrightarrow{γ_{j,n,m}} L_j + I_{n,m}, \quad j = 2, 3$",
            MEETING.replace("1", "j") + " where j > 1",
        ),
        (r"L_0|_T \longrightarrow \left(\{q_{0,1}; I_{0,1}\} + \{q_{0,2}; I_{0,2}\}\right)|_{T + ω - ξ}", TIMED),
        ("S_j -> G @ 1, j = 1, 3", "S[j] -> G @ 1 where j != 2"),
        ("I_{n,m} -> G @ 1, n = 0, ..., 2, m = 1, 2", "I -> G @ 1 where n < 3 and m < 3"),
        ("G + (ν L_0)|_τ", "at τ: add ν to L[0]"),
        ("G ⟶ G + (ν L_{0})|_{τ + 1}", "at τ + 1: add ν to L[0]"),
    ],
)
def test_another_form_has_its_translation_as_the_fix(printed, plain):
    with pytest.raises(epidsl.ModelError) as raised:
        epidsl.parse(HEAD + printed)
    (error,) = raised.value.diagnostics
    assert meaning(re.match("write '(.*)'", error.fix)[1]) == meaning(plain)


def test_latex_names_lose_their_backslashes():
    with pytest.raises(epidsl.ModelError, match=re.escape("write 'S_1 + I[n,m] -> L_1 + I[n,m] @ gamma[1,n,m]'")):
        epidsl.parse(HEAD + r"S_1 + I_{n,m} \xrightarrow{\gamma_{1,n,m}} L_1 + I_{n,m}")


def test_the_forms_hold_inside_arrows_only_and_a_declared_name_wins():
    assert ("E0204", 7) in faults(HEAD + "observe y[n,m] = Iₙₘ")
    assert ("E0101", 7) in faults(HEAD + "observe y[n,m] = I_{n,m}")
    assert [arrow for arrow, *_ in meaning("compartment Iₙₘ\nIₙₘ -> G @ 1")[0]] == ["Iₙₘ -> G"]
