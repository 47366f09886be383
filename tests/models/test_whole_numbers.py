"""Whole numbers as data: a sweep over them compiles once, and each point is its own model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, assert_close, birth_death, erlang_c_wait, exact, mm1, numbers, stationary

import jaxregen as rg
from jaxregen._estimators.grids import read_grid
from jaxregen.laws import Deterministic, Exponential, Gamma
from jaxregen.models import Network, Schedule, toolkit

study = pytest.mark.study


def swept(model, grid, **options):
    assert len(read_grid(model, grid).families) == 1
    return rg.sweep(model, grid, key=KEY, **options)


@pytest.mark.parametrize(
    ("rate", "servers"),
    [(1.5, [2, 3, 4]), (7.0, [9, 10, 12]), pytest.param(44.0, [50, 52, 56], marks=study)],
)
def test_the_servers_of_a_queue(rate, servers):
    options = {"measures": "sojourn", "wrt": "gap", "steps": 4e6 if rate < 10 else 4e7}
    with pytest.warns(rg.JaxregenWarning, match=f"at {rate:.2f} times the rate that 1 server"):
        found = swept(mm1(rate), {"servers": [1, *servers]}, **options)["sojourn"]
    for index, count in enumerate(servers, 1):
        wait, (slope,) = exact(lambda rate, c=count: erlang_c_wait(rate, 1.0, c), rate)
        assert_close(found.value[index], found.stderr[index], 1 + wait)
        assert_close(found.grad.gap.rate[index], found.grad_stderr.gap.rate[index], slope, 0.05)


def test_the_servers_and_the_room_of_a_station():
    grid = {"servers[0]": [1, 2, 3], "room[0]": [4, 5, 6, 7]}
    station = Network([Exponential(1.0)], [Exponential(2.5)], room=4)
    found = swept(station, grid, measures=["loss", "utilization"], wrt=())
    for i, j in np.ndindex(3, 4):
        servers, room = grid["servers[0]"][i], grid["room[0]"][j]
        shares = stationary(birth_death([2.5] * room, [min(n + 1.0, servers) for n in range(room)]))
        for name, truth in (
            ("loss", shares[-1]),
            ("utilization", 2.5 * (1 - shares[-1]) / servers),
        ):
            assert_close(found[name].value[i, j], found[name].stderr[i, j], float(truth))


@pytest.mark.parametrize(
    ("wrt", "estimator"),
    [("services[0]", "regenerative"), ((), "batch-means")],
    ids=["", "lockstep"],
)
def test_the_population_of_a_closed_network(wrt, estimator):
    ring = Network([Exponential(1.0), Exponential(1.5)], None, [[0, 1], [1, 0]], population=[1, 0])
    grid = {"population[0]": [1, 2, 6], "servers[0]": [1, 3]}
    found = swept(ring, grid, measures="number", wrt=wrt)
    assert {result.estimator for result in found.results.flat} == {estimator}
    for i, j in np.ndindex(3, 2):
        count, servers = grid["population[0]"][i], grid["servers[0]"][j]
        shares = stationary(
            birth_death([1.5] * count, [min(n + 1.0, servers) for n in range(count)])
        )
        truth = float(shares @ np.arange(count + 1))
        assert_close(
            found["number"].value[i, j], found["number"].stderr[i, j], [truth, count - truth]
        )


def shifts(first, second):
    return Network(
        [Deterministic(1.0)], [Deterministic(0.25)], servers=[Schedule([first, second], [2.1, 5])]
    )


def test_the_values_of_a_schedule_in_a_grid_and_in_a_list():
    """Nothing is random, so each point must be exactly its own model."""
    options = {
        "horizon": {"time": 8.9},
        "replications": 128,
        "measures": ["number", "utilization"],
        "wrt": (),
    }
    grid = swept(
        shifts(1, 1), {"servers[0].values[0]": [0, 3], "servers[0].values[1]": [2, 5]}, **options
    )
    listed = swept([shifts(0, 5), shifts(3, 2)], None, **options)
    alone = rg.finite_horizon(shifts(0, 5), key=KEY, **(options.pop("horizon") | options))
    np.testing.assert_allclose(numbers(grid.results[0, 1])[:, 0], numbers(alone)[:, 0], rtol=1e-12)
    np.testing.assert_allclose(
        listed["number"].value, grid["number"].value[[0, 1], [1, 0]], rtol=1e-12
    )
    assert len(set(grid["number"].value.ravel())) == 4


def station(**options):
    return Network(
        [Gamma(2.0, 0.6), Exponential(1.5)], [Exponential(1.0), None], [[0, 1], [0.1, 0]], **options
    )


@study
@pytest.mark.filterwarnings("ignore::jaxregen.JaxregenWarning")
@pytest.mark.parametrize(
    "build",
    [
        lambda n: station(servers=[n, 1], discipline=["ps", "fcfs"]),
        lambda n: station(servers=[n, 1], discipline="lcfs", preemptive=[True, False]),
        lambda n: station(servers=[n, 1], room=[None, n - 1], when_full="block"),
        lambda n: station(servers=[n, 2], room=[3, n], patience=[Gamma(2.0, 1.0), None], late=0.5),
        lambda n: station(servers=[Schedule([n, 2], [3, 7]), n]),
        lambda n: Network(
            [Gamma(2.0, 0.6), Exponential(1.5)], None, [[0, 1], [1, 0]], population=[n, 1]
        ),
        lambda n: Network(
            [Exponential(1.0)] * 2, None, [[0, 1], [1, 0]], [1, n], population=[4, 0]
        ),
    ],
    ids=["sharing", "pre-emptive lcfs", "blocking", "patience", "shifts", "closed", "ring"],
)
@pytest.mark.parametrize("horizon", [None, {"time": 20.0}])
def test_each_point_has_the_means_of_its_own_model(build, horizon):
    models, options = list(map(build, (2, 3, 5))), {"horizon": horizon, "steps": 1e6, "wrt": ()}
    together = swept(models, None, **options)
    for index in (0, 2):
        alone = rg.sweep([models[index]], key=jax.random.key(1), **options).results[0]
        ours, theirs = (
            {row.measure: row for row in r.rows()} for r in (together.results[index], alone)
        )
        for name, row in theirs.items():
            error = np.hypot(row.stderr, ours[name].stderr)
            assert abs(row.estimate - ours[name].estimate) <= 4.5 * error + 1e-9, name


class Window(rg.Model):
    """The greatest of the last `length` uniforms."""

    length: int
    other: int = 1

    def whole_numbers_as_data(self):
        return ["length"]

    def start(self, draw):
        return jnp.zeros(toolkit.bounds_of(self.length).most)

    def step(self, last, draw):
        last = jnp.roll(last, 1).at[0].set(draw.uniform())
        greatest = jnp.max(jnp.where(jnp.arange(len(last)) < self.length, last, 0.0))
        return rg.Step(last, False, {"x": self.other * greatest})

    def why_no_cycles(self):
        return "It never starts afresh."

    def allows_batch_means(self):
        return True


def test_a_model_of_ones_own_names_its_whole_numbers():
    grid = {"length": np.arange(1, 13), "other": [1, 2]}
    assert len(read_grid(Window(1), grid).families) == 2
    found = rg.sweep(Window(1), grid, key=KEY, steps=1e5)["x"]
    assert_close(found.value, found.stderr, np.outer(grid["length"] / (grid["length"] + 1), [1, 2]))
