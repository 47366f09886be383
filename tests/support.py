"""Exact answers, small models, and the test of an estimate against an exact answer."""

import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxregen as rg
from jaxregen._ir.layout import take_apart
from jaxregen._ir.program import Program, program_of
from jaxregen._methods.planning import choose
from jaxregen.laws import Exponential

KEY = jax.random.key(0)
ROOT = Path(__file__).parent.parent


class Lindley(rg.Model):
    arrival_rate: float
    service_rate: float

    def start(self, draw):
        return 0.0

    def step(self, wait, draw):
        service = draw(Exponential(rate=self.service_rate))
        gap = draw(Exponential(rate=self.arrival_rate))
        slack = wait + service - gap
        return rg.Step(rg.maximum(slack, 0.0), regenerates=slack < 0, measures={"wait": wait})


def numbers(result):
    return np.array([row[2:4] for row in result.rows()])


def model_of(step, start=0.0, **parameters):
    """A model with the given float fields, whose step is `step(self, state, draw)`."""
    namespace = {
        "__annotations__": dict.fromkeys(parameters, float),
        "start": lambda self, draw: start,
        "step": step,
    }
    return type(rg.Model)("Toy", (rg.Model,), namespace)(**parameters)


def independent(sample, **parameters):
    """A model whose measure "x" is an independent `sample(self, draw)` at each step."""
    return model_of(
        lambda self, _, draw: rg.Step(0.0, True, {"x": sample(self, draw)}), **parameters
    )


def mm1(arrival=0.8, service=1.0, **options):
    return rg.models.Queue(Exponential(rate=arrival), Exponential(rate=service), **options)


def line_of(stations, heaviest=0.7):
    """Single servers in a row, whose numbers are independent and geometric; and their loads."""
    loads, arrivals = (
        np.linspace(0.55, heaviest, stations),
        [Exponential(1.0)] + [None] * (stations - 1),
    )
    services = [Exponential(1 / load) for load in loads]
    return rg.models.Network(services, arrivals, np.eye(stations, k=1)), loads


def trace_afresh(monkeypatch):
    """For a test that patches the tracing: it gets no other test's programs, and leaves none."""
    fresh = functools.cache(lambda layout, precision: Program(layout))
    monkeypatch.setattr("jaxregen._ir.program._cached", fresh)


def exact(formula, *point):
    """The value of a closed form, and its derivative in each argument."""
    with jax.enable_x64(True):
        point = [jnp.asarray(x, float) for x in point]
        gradient = jax.jacfwd(formula, argnums=tuple(range(len(point))))
        value, slopes = jax.jit(lambda *point: (formula(*point), gradient(*point)))(*point)
        return np.asarray(value), [np.asarray(slope) for slope in slopes]


def mm1_wait(arrival, service):
    return arrival / (service * (service - arrival))


def erlang_c_wait(arrival, service, servers):
    work = arrival / service
    top = work**servers / float(math.factorial(servers)) / (1 - work / servers)
    rest = sum(work**k / float(math.factorial(k)) for k in range(servers))
    return top / (top + rest) / (servers * service - arrival)


def assert_close(estimate, stderr, truth, scale=None):
    """Within 4 standard errors, which are small enough that a bias of 5% would show.

    `scale` stands in for the size of the truth where that is 0 or nearly so.
    """
    estimate, stderr, truth = np.broadcast_arrays(estimate, stderr, truth)
    size = np.abs(truth) if scale is None else np.maximum(np.abs(truth), scale)
    report = f"estimate {estimate}, standard error {stderr}, truth {truth}"
    assert np.all(np.abs(estimate - truth) <= 4 * stderr + 1e-9 * size + 1e-14), report
    assert np.all(4 * stderr <= 0.05 * size + 1e-14), report


def assert_matches(estimate, formula, *point, scale=None):
    """The value and the gradient, whose leaves are in the order of the formula's arguments."""
    value, slopes = exact(formula, *point)
    assert_close(estimate.value, estimate.stderr, value)
    found = zip(jax.tree.leaves(estimate.grad), jax.tree.leaves(estimate.grad_stderr), strict=True)
    for (slope, stderr), truth in zip(found, slopes, strict=True):
        assert_close(slope, stderr, truth, scale)


def assert_has_all(new, old):
    """Each key of `old` is in `new`, with a value of the same type."""
    assert old is None or type(new) is type(old), (new, old)
    if isinstance(old, dict):
        for key in old:
            assert_has_all(new[key], old[key])
    elif isinstance(old, list):
        assert new or not any(isinstance(entry, dict) for entry in old)
        for pair in zip(new, old, strict=False):
            assert_has_all(*pair)


def generator(size, moves):
    """The generator of a chain in continuous time, from (origin, target, rate) triples."""
    origins, targets, rates = zip(*moves, strict=True)
    rates = jnp.zeros((size, size)).at[np.array(origins), np.array(targets)].add(jnp.array(rates))
    return rates - jnp.diag(rates.sum(axis=1))


def birth_death(births, deaths):
    ups = [(n, n + 1, rate) for n, rate in enumerate(births)]
    return generator(len(births) + 1, ups + [(n + 1, n, rate) for n, rate in enumerate(deaths)])


def stationary(rates):
    return jnp.linalg.solve(rates.T.at[0].set(1.0), jnp.eye(len(rates))[0])


def expm(matrix):
    """(I + matrix / n) ** n for n = 2 ** 64, squared with the I left out so that nothing is lost.

    JAX's own takes seconds to compile.
    """
    rest = jax.lax.fori_loop(0, 64, lambda _, rest: 2 * rest + rest @ rest, matrix / 2.0**64)
    return jnp.eye(len(matrix)) + rest


def transient(rates, time):
    """From state 0: the law at `time`, and the share of the time spent in each state."""
    size = len(rates)
    both = expm(time * jnp.block([[rates, jnp.eye(size)], [jnp.zeros((size, 2 * size))]]))
    return both[0, :size], both[0, size:] / time


def plan_of(model, measures, parameters):
    """The plan that method="auto" makes, and the model's numbers. It needs float64."""
    layout, values = take_apart(model)
    return choose(program_of(layout), "auto", measures, parameters), values
