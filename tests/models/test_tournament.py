import heapq

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import KEY, assert_matches, erlang_c_wait, mm1, model_of, numbers

import jaxregen as rg
from jaxregen.laws import Bernoulli, Exponential
from jaxregen.models import _queue


@jax.jit
def turn(times, time, elapsed):
    times = times.replace_least(time).after(elapsed)
    return times, times.least(), times.in_order()


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.sampled_from([1, 5, 16]),
    st.lists(st.tuples(st.integers(-5, 40), st.integers(0, 3)), min_size=1, max_size=80),
)
def test_it_agrees_with_a_heap(count, turns):
    times, heap, now = rg.Tournament.zeros(count), [0] * count, 0
    for time, elapsed in turns:
        heapq.heapreplace(heap, now + time)
        now += elapsed
        times, least, every = turn(times, float(time), float(elapsed))
        assert least == heap[0] - now
        np.testing.assert_array_equal(np.asarray(every)[:count], np.sort(heap) - now)


def test_many_servers_by_erlang_c():
    result = rg.steady_state(mm1(46, 1, servers=50), key=KEY, steps=3e7, measures="wait")
    assert {row[-1] for row in result.rows()[1:]} == {"ipa"}
    assert_matches(result["wait"], lambda a, s: erlang_c_wait(a, s, 50), 46, 1)


def test_it_takes_the_path_of_the_sorted_recursion(monkeypatch):
    class Knockout(rg.models.Queue):
        def is_indexed(self):
            # An indexed model runs in longer blocks, which have other random numbers.
            return False

    options = {"key": KEY, "steps": 2e5, "controls": False, "measures": ["wait", "delayed"]}
    options |= {"estimator": "regenerative"}
    plain = rg.steady_state(mm1(2, 1, servers=3), **options)
    monkeypatch.setattr(_queue, "_MANY_SERVERS", 2)
    other = rg.steady_state(Knockout(Exponential(2), Exponential(1), 3), **options)
    np.testing.assert_allclose(numbers(other), numbers(plain), rtol=1e-7)


def test_times_that_may_tie_get_a_warning():
    def step(self, free, draw):
        wait = jnp.maximum(free.least(), 0.0)
        free = free.replace_least(wait + self.length * draw(Bernoulli(0.5))).after(1.0)
        return rg.Step(free, measures={"wait": wait})

    model = model_of(step, length=3.0)
    type(model).start = lambda self, draw: rg.Tournament.zeros(2)
    with pytest.warns(rg.JaxregenWarning) as caught:
        rg.steady_state(model, key=KEY, steps=1e5, batch_steps=100)
    assert any("may meet a tie" in str(each.message) for each in caught)
