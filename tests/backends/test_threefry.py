import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxregen._backends import stream


@given(st.lists(st.integers(0, 2**32 - 1), min_size=6, max_size=6))
def test_seeds_on_the_host_are_those_of_jax(words):
    words = np.array(words, np.uint32)
    key, lanes = jax.random.wrap_key_data(words[:2]), words[2:]
    with jax.enable_x64(True):
        on_host, traced = stream.lane_seeds(key, lanes), jax.jit(stream.lane_seeds)(key, lanes)
    assert isinstance(on_host, np.ndarray) and on_host.dtype == np.uint64
    np.testing.assert_array_equal(on_host, traced)
