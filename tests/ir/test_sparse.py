"""An indexed model's arrays of measures sum to what a pass over them gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY

import jaxregen as rg
from jaxregen.laws import Exponential

SIZE = 9


def formula(random, depth):
    """A random array, from the counts before and after, a place, a time and a coin."""
    leaves = [
        lambda c: c["before"],
        lambda c: c["after"],
        lambda c: c["before"] > 1,
        lambda c: c["before"][::-1],
        lambda c: c["before"][:1] * np.ones(SIZE),
        lambda c: c["other"][2:-1],
        lambda c: c["other"][:SIZE] * np.arange(SIZE),
        lambda c: jnp.zeros(SIZE).at[c["place"]].add(c["time"]),
        lambda c: jnp.zeros(SIZE, int).at[c["place"] - 3].add(1).at[2].add(c["coin"]),
        lambda c: jnp.zeros(SIZE).at[c["place"]].set(2.0),
        lambda c: jnp.zeros(1).at[0].add(c["time"]) + np.zeros(SIZE),
    ]
    if not depth:
        return leaves[random.integers(len(leaves))]
    a, b = formula(random, depth - 1), formula(random, random.integers(depth))
    joined = [
        lambda c: 1.0 * a(c) + b(c),
        lambda c: 1.0 * a(c) * b(c),
        lambda c: a(c) * c["time"],
        lambda c: a(c) + c["time"],
        lambda c: jnp.where(c["coin"], a(c), 0.0),
        lambda c: jnp.where(c["coin"], 0.0, a(c)),
        lambda c: c["draw"].seldom(c["coin"], lambda _: 1.0 * a(c), jnp.zeros(SIZE)),
        lambda c: jnp.maximum(a(c), 1.0),
        lambda c: (1.0 * a(c)).at[c["place"]].add(1.0),
    ]
    return joined[random.integers(len(joined))]


class Urns(rg.Model):
    rate: float
    seed: int
    indexed: bool

    regenerates_by_construction = True

    def start(self, draw):
        return np.zeros(SIZE, np.int32), np.zeros(SIZE + 3, np.int32)

    def step(self, state, draw):
        time, (before, other) = draw(Exponential(self.rate)), state
        place, coin = (draw.uniform() * SIZE).astype(np.int32), draw.uniform() < 0.4
        after, ends = before.at[place].add(1), draw.uniform() < 0.1
        other_after = draw.seldom(coin, lambda _: other.at[place + 1].add(1), other)
        known = locals()
        random = np.random.default_rng(self.seed)
        arrays = [formula(random, depth)(known) for depth in (0, 1, 1, 1, 2, 2, 2, 3) * 2]
        measures = {str(i): rg.Level(x) if i % 2 else x for i, x in enumerate(arrays)}
        state = draw.seldom(ends, self.start, (after, other_after))
        return rg.Step(state, ends, measures, time)

    def is_indexed(self):
        return self.indexed


@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.study) for s in range(1, 9))]
)
def test_random_measures(seed, monkeypatch):
    # With blocks of one length, the two take the same random numbers.
    for module in ("_backends.group", "_run.run"):
        monkeypatch.setattr(f"jaxregen.{module}.block_steps", lambda plan: 31)
    options = {"key": KEY, "cycles": 512, "method": "lr", "controls": False}
    sparse, dense = (rg.steady_state(Urns(2.0, seed, own), **options) for own in (True, False))
    for name in dense:
        ours, theirs = ((each[name].value, each[name].grad) for each in (sparse, dense))
        for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(one, other, 1e-9, 1e-9, err_msg=name)
