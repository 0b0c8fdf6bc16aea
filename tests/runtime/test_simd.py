"""The vector samplers against SciPy's distributions, and the vector operations against the scalar ones."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from epidsl.ir.forms import scalars
from epidsl.ir.operations import OPERATIONS
from epidsl.runtime.simd import machine
from epidsl.runtime.simd.code import POINTER, WIDTH, WORD, Code, declare
from epidsl.runtime.simd.functions import FORMS
from epidsl.runtime.simd.samplers import LANES, SAMPLERS, SIGNATURE
from tests.support.statistics import assert_integer_law, assert_real_law, assert_uncorrelated

SIZE = 1000 * LANES


def write_draws(module, _):
    code = Code(module, "advance", [WORD, WORD, *[POINTER] * 5])
    which, size, *rows = code.arguments
    for number, name in enumerate(SAMPLERS):
        with code.builder.if_then(code.builder.icmp_signed("==", which, WORD(number))), code.each(size, LANES) as at:
            code.builder.call(
                declare(module, name, SIGNATURE), [WORD(LANES), WORD(0), *(code.at(row, at) for row in rows)]
            )
    code.builder.ret_void()


def draw(name, first=0.0, second=0.0, order=slice(None)):
    keys = np.random.default_rng(1).integers(1 << 63, size=(2, SIZE))
    rows = [np.array(np.broadcast_to(row, SIZE)[order]) for row in (*keys, 0.0, first * 1.0, second * 1.0)]
    code = machine.load(write_draws, None, 7, draws=True)
    code.function(list(SAMPLERS).index(f"draw_{name}"), SIZE, *(row.ctypes.data for row in rows))
    return rows[2]


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (100, 1e-3), (59, 0.5), (61, 0.5), (40, 0.97), (300, 0.8), (1e4, 0.0031), (1e12, 0.3), (1e15, 1e-14)],
)
def test_binomial(n, p):
    assert_integer_law(draw("binomial", n, p), stats.binom(int(n), p))


@pytest.mark.parametrize("mean", [0.01, 3, 29.9, 30, 500, 1e12])
def test_poisson(mean):
    assert_integer_law(draw("poisson", mean), stats.poisson(mean))


def test_real_draws():
    assert_real_law(draw("uniform"), stats.uniform.cdf)
    assert_real_law(draw("normal"), stats.norm.cdf)
    for shape in (1, 3.5, 1e10):
        assert_real_law(draw("gamma", shape), stats.gamma(shape).cdf)


def test_a_draw_does_not_depend_on_its_neighbours():
    random = np.random.default_rng(2)
    n, p, order = np.floor(10 ** random.uniform(0, 5, SIZE)), random.random(SIZE), random.permutation(SIZE)
    drawn = draw("binomial", n, p)
    assert (draw("binomial", n, p, order) == drawn[order]).all()
    scores = (drawn - n * p) / np.sqrt(n * p * (1 - p))
    assert_uncorrelated(np.tanh(scores[1:]), np.tanh(scores[:-1]))


def test_certain_draws_and_arguments_that_are_not_allowed():
    for n, p, expected in [(7, 0, 0), (7, 1, 7), (0, math.nan, 0), (7, 1.5, math.nan), (7, math.nan, math.nan)]:
        np.testing.assert_array_equal(draw("binomial", n, p), expected)
    for name, argument in product(("poisson", "gamma"), (-1, math.inf, math.nan)):
        assert np.isnan(draw(name, argument)).all()


def write_operations(module, _):
    code = Code(module, "advance", [WORD, POINTER, POINTER])
    size, operands, results = code.arguments
    with code.each(size, WIDTH) as at:
        values = [code.load(operands, code.builder.mul(size, WORD(k)), at) for k in range(3)]
        for row, (name, form) in enumerate(FORMS.items()):
            code.store(form(*values[: OPERATIONS[name].arity]), results, code.builder.mul(size, WORD(row)), at)
    code.builder.ret_void()


def test_operations_agree_with_the_scalar_ones():
    edges = [0, 1, -1, 2, 0.5, -0.3, 1e-17, 1e-310, 700, -700, 1e30, math.inf, -math.inf, math.nan]
    ordinary = np.random.default_rng(3).normal(size=(400, 3)) * np.geomspace(1e-6, 100, 400)[:, None]
    operands = np.ascontiguousarray(np.vstack([list(product(edges, repeat=3)), ordinary]).T)
    results = np.zeros((len(FORMS), operands.shape[1]))
    code = machine.load(write_operations, None, 3, draws=False)
    code.function(operands.shape[1], operands.ctypes.data, results.ctypes.data)
    for name, found in zip(FORMS, results, strict=True):
        with np.errstate(all="ignore"):
            expected = list(map(getattr(scalars, name), *operands[: OPERATIONS[name].arity]))
        # NumPy takes a root for the power 0.5, and so differs from the C library at minus infinity.
        kept = (operands[0] > -math.inf) | (name != "power")
        np.testing.assert_allclose(found[kept], np.array(expected)[kept], rtol=2e-15, atol=1e-300, err_msg=name)
