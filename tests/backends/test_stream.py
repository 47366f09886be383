import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import KEY

from jaxregen._backends import elementary, stream


def block(lanes, index, steps, shapes=((), ())):
    return stream.uniforms(stream.lane_seeds(KEY, np.asarray(lanes)), index, steps, shapes)


def test_splitmix_known_answers():
    """The first outputs of the reference SplitMix64 from the seed 1234567."""
    known = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423], np.uint64)
    with jax.enable_x64(True):
        (found,) = stream.hashed(jnp.array([1234567], jnp.uint64), 0, 3, [()])
    np.testing.assert_array_equal(np.ravel(found), ((known >> np.uint64(12)) + 0.5) / 2**52)


def test_xoshiro_known_answers():
    """The first outputs of the reference xoshiro256+ from the state 1, 2, 3, 4."""
    known = [5, 211106232532999, 211106635186183, 9223759065350669058, 9250833439874351877]
    state, found = list(np.array([[1], [2], [3], [4]], np.uint64)), []
    for _ in known:
        state, output = stream.xoshiro(state)
        found.append(int(output[0]))
    assert found == known


def test_blocks_are_independent_from_their_first_number():
    with jax.enable_x64(True):
        seeds = stream.lane_seeds(KEY, np.arange(2))
        fill = jax.vmap(lambda index: stream.uniforms(seeds, index, 2, [()])[0])
        x = np.asarray(fill(np.arange(2**17)))
    for a, b in [(x[:-1:2], x[1::2]), (x[:, 0], x[:, 1]), (x[..., 0], x[..., 1])]:
        counts, *_ = np.histogram2d(a.ravel(), b.ravel(), bins=32, range=[[0, 1], [0, 1]])
        assert 1e-4 < stats.chisquare(counts.ravel()).pvalue < 1 - 1e-4


@pytest.mark.parametrize("dtype", [np.uint32, np.uint64])
def test_a_uniform_is_never_0_or_1(dtype):
    with jax.enable_x64(dtype is np.uint64):
        least, most = np.asarray(stream.to_uniform(jnp.array([0, np.iinfo(dtype).max], dtype)))
    assert 0 < least < 1e-6 and 1 - 1e-6 < most < 1


def test_a_lane_depends_on_its_index_alone():
    with jax.enable_x64(True):
        whole, part = block(range(8), 1, 10), block([5], 1, 10)
        np.testing.assert_array_equal(whole[1][:, 5], part[1][:, 0])


@pytest.mark.parametrize("double", [True, False])
def test_independence_within_and_across_lanes(double):
    with jax.enable_x64(double):
        first, second = map(np.asarray, block(range(64), 3, 8192))
    pairs = [(first, second), (first[:-1:2], first[1::2]), (second[:-1], first[1:])]
    pairs += [(first[:, ::2], first[:, 1::2]), (first[:, :32], first[:, 32:])]
    # The low bits of a hash fail first.
    pairs += [(a * 2**16 % 1, b * 2**16 % 1) for a, b in pairs]
    for a, b in pairs:
        counts, *_ = np.histogram2d(a.ravel(), b.ravel(), bins=32, range=[[0, 1], [0, 1]])
        assert 1e-4 < stats.chisquare(counts.ravel()).pvalue < 1 - 1e-4
    correlations = np.corrcoef(first.T)[np.triu_indices(64, 1)] * np.sqrt(len(first))
    assert stats.kstest(correlations, "norm").pvalue > 1e-4


def test_log_is_accurate():
    random = np.random.default_rng(0)
    x = np.concatenate([np.exp(random.uniform(-700, 700, 10**5)), 1 + random.normal(0, 0.1, 10**5)])
    special = np.array([0.0, 1.0, np.inf, -1.0, np.nan])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1.5e-15)
        np.testing.assert_array_equal(elementary.log(special), [-np.inf, 0, np.inf, np.nan, np.nan])
