import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, Lindley, assert_matches, mm1_wait, model_of, numbers

import jaxregen as rg
from jaxregen._backends import interface, stream
from jaxregen._run import dispatcher
from jaxregen.laws import Exponential


def by_hand(arrival, service, cycles_per_lane, lanes=256):
    """The textbook recursions for the three estimators, on the engine's own random numbers."""
    with jax.enable_x64(True):
        seeds = stream.lane_seeds(KEY, np.arange(lanes, dtype=np.uint32))
        fill = jax.jit(lambda block: stream.uniforms(seeds, block, 127, [(), ()]))
        first, second = np.concatenate([fill(block) for block in range(8)], axis=1)
    rows = []
    for services, gaps in zip(-np.log(first.T) / service, -np.log(second.T) / arrival, strict=True):
        wait, tangent, score, cycle, finished = 0.0, np.zeros(2), np.zeros(2), [], []
        for s, a in zip(services, gaps, strict=True):
            score = score + np.array([1 / arrival - a, 1 / service - s])
            cycle.append([wait, *tangent, *score])
            wait, tangent = wait + s - a, tangent + np.array([a / arrival, -s / service])
            if wait < 0:
                finished.append([[*row, *score] for row in cycle])
                wait, tangent, score, cycle = 0.0, np.zeros(2), np.zeros(2), []
                if len(finished) == 2 + cycles_per_lane:
                    break
        # A lane leaves out its start, and the cycle during which it decides to count the next.
        rows += [row for cycle in finished[2:] for row in cycle]
    waits, ipa, causal, whole = np.split(np.array(rows), [1, 3, 5], axis=1)
    centred = waits - waits.mean()
    slopes = {"ipa": ipa, "lr": centred * causal, "lr-cycle": centred * whole}
    return waits.mean(), {name: terms.mean(axis=0) for name, terms in slopes.items()}, len(rows)


@pytest.mark.parametrize("method", ["ipa", "lr", "lr-cycle"])
def test_autodiff_equals_the_hand_derived_recursion(method):
    mean, slopes, steps = by_hand(0.5, 1.25, cycles_per_lane=200)
    result = rg.steady_state(
        Lindley(0.5, 1.25), key=KEY, cycles=200 * 256, method=method, controls=False
    )
    assert (result.steps, result.cycles) == (steps, 200 * 256)
    np.testing.assert_allclose(result["wait"].value, mean, rtol=1e-12)
    np.testing.assert_allclose(jax.tree.leaves(result["wait"].grad), slopes[method], rtol=1e-11)


def test_threads_do_not_change_the_numbers(monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(dispatcher, "cores", lambda cores=cores: cores)
        results.append(numbers(rg.steady_state(Lindley(0.8, 1), key=KEY, rtol=0.02)))
    np.testing.assert_array_equal(*results)


def test_new_values_do_not_trace_or_compile_again():
    traces = []

    class Counted(Lindley):
        def step(self, wait, draw):
            traces.append(None)
            return super().step(wait, draw)

    rg.steady_state(Counted(0.5, 1.0), key=KEY, steps=1e6)
    before = len(traces), interface._choose.cache_info().misses
    rg.steady_state(Counted(0.6, 2), key=jax.random.key(1), cycles=1e6)
    assert (len(traces), interface._choose.cache_info().misses) == before


def test_a_crowded_start_is_left_out():
    class Crowded(Lindley):
        def start(self, draw):
            return 100

    result = rg.steady_state(Crowded(0.5, 1.0), key=KEY, steps=1e6)
    assert_matches(result["wait"], mm1_wait, 0.5, 1.0)


def test_a_parameter_kept_in_the_state_keeps_its_gradient():
    class Stored(rg.Model):
        rate: float

        def start(self, draw):
            return self.rate

        def step(self, rate, draw):
            return rg.Step(rate, True, {"x": draw(Exponential(rate))})

    for method in ("ipa", "lr"):
        result = rg.steady_state(Stored(2.0), key=KEY, steps=1e6, method=method)
        assert_matches(result["x"], lambda rate: 1 / rate, 2.0)


def test_an_idle_clock_at_infinity_makes_no_nan():
    def step(self, idle, draw):
        clocks = jnp.stack([draw(Exponential(self.rate)), idle * self.speed]) / self.speed
        first = jnp.minimum(clocks[0], clocks[1])
        return rg.Step(idle, True, {"x": first + jnp.min(clocks) + jnp.sqrt(0 * first)})

    result = rg.steady_state(model_of(step, jnp.inf, rate=2.0, speed=3.0), key=KEY, steps=1e6)
    assert_matches(result["x"], lambda rate, speed: 2 / (rate * speed), 2.0, 3.0)


def test_a_masked_draw_adds_no_score_whatever_its_parameters():
    def step(self, count, draw):
        rate = count * self.a * self.b * self.c  # 0, and so invalid, when it is masked out.
        return rg.Step(1 - count, count == 1, {"x": draw(Exponential(rate), where=count > 0)})

    result = rg.steady_state(model_of(step, 0, a=1, b=2, c=3), key=KEY, steps=2e6, method="lr")
    assert_matches(result["x"], lambda a, b, c: 0.5 / (a * b * c), 1, 2, 3)


def test_many_parameters_and_array_measures():
    class Many(rg.Model):
        rates: jax.Array
        shifts: tuple[float, ...]

        def start(self, draw):
            return ()

        def step(self, state, draw):
            x = draw(Exponential(self.rates)) + jnp.stack(self.shifts)
            return rg.Step(state, True, {"x": jnp.cumsum(x)})

    rates, shifts = np.arange(1.0, 6.0), (1, 2, 3, 4, 5)
    for method in ("ipa", "lr"):
        result = rg.steady_state(Many(rates, shifts), key=KEY, steps=4e6, method=method)
        assert_matches(
            result["x"], lambda r, *s: jnp.cumsum(1 / r + jnp.stack(s)), rates, *shifts, scale=0.2
        )


def test_nothing_global_changes():
    program = (
        "import jax; before = dict(jax.config.values); import jaxregen as rg;"
        "law = rg.laws.Exponential; rg.steady_state(rg.models.Queue(law(1), law(2)),"
        "key=jax.random.key(0), steps=1e6); after = jax.config.values;"
        "assert all(after[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
