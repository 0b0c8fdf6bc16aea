"""The generators. `tests.support.statistics` gives the false-alarm rates."""

import numpy as np
import pytest
from numba import njit
from scipy import stats

from epidsl.runtime.batch import Stream
from epidsl.runtime.random import bits, counter_based
from tests.support.running import both_kernels, run
from tests.support.statistics import assert_frequencies, assert_real_law, assert_uncorrelated

STATE = [0x243F6A8885A308D3, 0x13198A2E03707344, 0xA4093822299F31D0, 1]


def stream():
    return Stream(**dict(zip(("a", "b", "c", "counter"), STATE, strict=True)))


@njit
def fill(draw, stream, out):
    for place in range(len(out)):
        out[place] = draw(stream)
    return out


@njit
def counted_uniforms(origin, key, size):
    found = np.empty(size)
    for place in range(size // 2):
        found[2 * place], found[2 * place + 1] = counter_based.to_pair(counter_based.word_at(origin, key, place))
    return found


@njit
def minus_logs(values):
    return np.array([counter_based.minus_log(value) for value in values])


def assert_independent_uniforms(first, second):
    """Each pair is used once, so that the cells are multinomial."""
    cells = np.histogram2d(first, second, bins=8, range=[[0, 1], [0, 1]])[0]
    assert_frequencies(cells.ravel(), np.full(64, 1 / 64))


def test_the_polynomial_logarithm_is_right_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(1)
    steps = np.arange(-50, 50) * 2.0**-53
    edges = [1 + steps, np.sqrt(0.5) + steps, 0.5 + steps, 2.0 ** np.arange(-1022, 1023)]
    values = np.concatenate([rng.random(200_000), 2 ** rng.uniform(-53, 0, 200_000), *edges])
    np.testing.assert_allclose(minus_logs(values), -np.log(values), rtol=1e-15)


def test_the_stream_is_numpys_sfc64():
    theirs = np.random.SFC64()
    theirs.state = theirs.state | {"state": {"state": np.array(STATE, np.uint64)}}
    assert (fill(bits.uniform, stream(), np.empty(1000)) == np.random.Generator(theirs).random(1000)).all()


def test_the_ziggurat_is_exponential_in_its_body_and_its_tail():
    sample = fill(bits.exponential, stream(), np.empty(5_000_000))
    edges = np.concatenate([[0], np.geomspace(0.001, 11, 400), [np.inf]])
    assert_frequencies(np.histogram(sample, edges)[0], -np.diff(np.exp(-edges)))
    assert_real_law(sample[sample > 7] - 7, stats.expon.cdf)


@pytest.mark.parametrize(("origin", "key"), [(0, 0), STATE[:2]])
def test_counted_numbers_are_uniform_and_independent(origin, key):
    sample = counted_uniforms(np.uint64(origin), np.uint64(key), 1 << 19)
    assert 0 < sample.min() < sample.max() < 1
    assert_real_law(sample, stats.uniform.cdf)
    for lag in (1, 2, 128):
        pairs = sample.reshape(-1, 2, lag)
        assert_independent_uniforms(pairs[:, 0].ravel(), pairs[:, 1].ravel())


@pytest.mark.parametrize("scale", [2.0**-6, 2.0**-10])
def test_the_two_numbers_of_a_pair_are_independent_in_the_tails(scale):
    """There lie the longest waits and the rarest arrows."""
    pairs = counted_uniforms(np.uint64(STATE[0]), np.uint64(STATE[1]), 1 << 23).reshape(-1, 2)
    for first, second in (pairs.T, pairs.T[::-1], 1 - pairs.T, 1 - pairs.T[::-1]):
        assert_independent_uniforms(first[first < scale] / scale, second[first < scale])


def test_the_first_draws_of_neighbouring_runs_and_seeds_are_independent():
    text = "var u, v\nat 0: set u = Uniform(0, 1)\nat 0: set v = Uniform(0, 1)"
    result, other = (run(text, [0], 100_000, seed=seed) for seed in (1, 2))
    u, v, w = result["u"][:, 0], result["v"][:, 0], other["u"][:, 0]
    for first, second in [(u[::2], u[1::2]), (u, v), (v[::2], u[1::2]), (u, w), (u[1:], w[:-1])]:
        assert_independent_uniforms(first, second)


@both_kernels
def test_the_paths_of_neighbouring_runs_and_seeds_are_uncorrelated(kernel):
    text = "param rate = 1\ncompartment X\n0 -> X @ rate" + kernel
    first, second = (run(text, [3], 100_000, seed=seed)["X"] for seed in (1, 2))
    for one, other in [(first[::2], first[1::2]), (first, second), (first[1:], second[:-1])]:
        assert_uncorrelated(one, other)
