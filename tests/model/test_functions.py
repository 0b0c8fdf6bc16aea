"""A model's own functions."""

import math

import numpy as np
import pytest

import epidsl
from tests.model.inspection import arrows, faults, initial, value

FAMILY = "index a, b in {x, y}\nindex n in 1..2\nparam w[a] = [1, 10]\ncompartment S[a] = [3, 4]\n"


@pytest.mark.parametrize(
    ("declarations", "expression", "expected"),
    [
        ("let ramp(x, middle, width) = logistic((x - middle) / width)", "ramp(3, 1, 2)", 1 / (1 + math.exp(-1))),
        ("let f(x, y) = x - y", "f(y=1, x=5) + f(7, y=2)", 9),
        ("let f(x) = 2 * x, g(x) = f(x + 1) + f(x), k = g(1)", "f(k)", 12),
        ("param x = 100\nlet f(x) = x + g(), g() = x", "f(1)", 101),
        ("let f(t) = t^2", "f(t + 3)", 9),
        ("let f(x) = 1 < x < 3", "f(2) + 2 * f(3)", 1),
        ("let exp(x) = 2 * x", "exp(2)", 4),
        (FAMILY + "let of(i) = w[i] * S[i]", "of(y) + sum(of(b) for b)", 83),
        (FAMILY + "let mean(X) = sum(w[a] * X[a] for a) / sum(X)", "mean(S)", 43 / 7),
        (FAMILY + "let scaled(k) = k * w", "sum(scaled(2) for a)", 22),
        (FAMILY + "let f(n) = n + sum(n for n)", "f(10)", 13),
    ],
)
def test_a_call_has_the_value_of_its_body(declarations, expression, expected):
    assert value(expression, declarations) == pytest.approx(expected)


def test_a_function_stands_wherever_its_body_could():
    text = """\
        let twice(x) = 2 * x, wait(m) = Gamma(shape=4, mean=m), seen(label) = Poisson(incidence(label))
        index i in 1..twice(1)
        param k = twice(0.5) in 0..twice(9) ~ wait(1)
        compartment X[i] = twice(i), Y
        out: X[twice(1)] -> Y @ twice(k)
        Y|T -> 0 @ T + wait(k)
        at twice(1): add twice(3) to Y
        data cases ~ seen(out)
        scenario s { k = twice(k0) }
        param k0 = 2
    """
    assert faults(text) == []
    assert initial(text) == {"X[1]": 2, "X[2]": 4, "Y": 0}
    assert epidsl.parse(text)._network("s", None).constants.known("k", ()) == 4
    assert epidsl.parse(text)._network(None, {"k": "twice(4)"}).constants.known("k", ()) == 8


def test_the_body_does_not_see_the_name_of_the_time_of_entry():
    text = "compartment X, T = 1\nlet f(x) = x + T\nX|T -> 0 @ f(T)"
    assert faults(text) == [("E0210", 3)]
    assert arrows("compartment X\nlet f(x) = x + 2\nX|T -> 0 @ f(T)") == {"X -> 0": 2}


def test_an_argument_is_one_draw_and_each_call_has_its_own():
    text = """\
        index a in 1..2
        let less(x) = x - x, noise() = Normal(0, 1)
        var same = less(Normal(0, 1)) + less(noise()), apart = noise() - noise(), each[a] = noise()
        var band = 0.5 < Uniform(0, 1) < 0.5
    """
    result = epidsl.parse(text).run("exact", until=1, runs=50, seed=1)
    assert not result["same"].any()
    assert not result["band"].any()
    assert result["apart"].all()
    assert np.diff(result["each"]).all()


DOUBLING = "let f0(x) = x + x\n" + "".join(f"let f{k + 1}(x) = f{k}(f{k}(x))\n" for k in range(60))
WASTEFUL = "let one(x) = 1, f0(x) = x\n" + "".join(f"let f{k + 1}(x) = one(f{k}(x) + f{k}(x))\n" for k in range(60))
CHAIN = "let f0(x) = x\n" + "".join(f"let f{k + 1}(x) = f{k}(x)\n" for k in range(500))


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("let f(x) = g(x), g(x) = f(x)\nobserve y = f(1)", "E0216"),
        ("let f(x) = k\nlet k = f(1)\nobserve y = k", "E0203"),
        ("let f(x) = x\nobserve y = f(1, 2)", "E0208"),
        ("let f(x, z) = x\nobserve y = f(1, x=2)", "E0208"),
        ("let f(x) = x\nobserve y = f", "E0206"),
        ("let f(x, x) = x\nobserve y = f(1, 2)", "E0201"),
        ("let f(x) = x\nobserve f = 1", "E0201"),
        ("let f(x) = x + typo\nobserve y = 1", "E0204"),
        ("let f(x) = x +* 2\nobserve y = f(1)", "E0101"),
        ("let f(x) = x * t\nparam k = f(1)\nobserve y = k", "E0210"),
        (FAMILY + "let f(z) = sum(z * w for a)\nobserve y[a] = f(S)", "E0205"),
        (FAMILY + "let f(z) = sum(z * w for a)\nvar v = f(Normal(0, 1))", "E0205"),
        (FAMILY + "let f(z) = z[x]\nobserve v = f(2)", "E0208"),
        pytest.param(DOUBLING + "observe y = f60(t)", "E0217", id="doubling"),
        pytest.param(WASTEFUL + "observe y = f60(t)", "E0217", id="wasteful"),
        pytest.param(CHAIN + "observe y = f500(t)", "E0217", id="chain"),
    ],
)
def test_a_mistake_gets_one_error(text, code):
    assert [found for found, _ in faults(text)] == [code]
