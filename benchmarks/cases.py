"""What is timed: each case is one of our models, and the peers that give the same numbers."""

import atexit
import functools
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
import python_peers
from policy import Scheduler
from scipy import special

import jaxregen as rg
from jaxregen.laws import Exponential, Gamma, Weibull

KEY = jax.random.key(0)


class Lindley(rg.Model):
    """The M/M/1 queue as a user would write it."""

    arrival_rate: float
    service_rate: float

    def start(self, draw: rg.Draw) -> float:
        return 0.0

    def step(self, wait: jax.Array, draw: rg.Draw) -> rg.Step:
        service = draw(Exponential(rate=self.service_rate))
        gap = draw(Exponential(rate=self.arrival_rate))
        slack = wait + service - gap
        return rg.Step(rg.maximum(slack, 0.0), regenerates=slack < 0, measures={"wait": wait})


class Draws(rg.Model):
    """The two exponentials of a step of `Lindley`, and nothing else."""

    def start(self, draw: rg.Draw) -> tuple[()]:
        return ()

    def step(self, state: tuple[()], draw: rg.Draw) -> rg.Step:
        return rg.Step(state, True, {"sum": draw(Exponential(1.0)) + draw(Exponential(1.0))})


class Urns(rg.Model):
    """A step adds a draw to one entry of an array, and takes all that another holds."""

    rate: float
    size: int

    def start(self, draw: rg.Draw) -> jax.Array:
        return jnp.zeros(self.size)

    def step(self, urns: jax.Array, draw: rg.Draw) -> rg.Step:
        one, other = (draw.uniform((2,)) * self.size).astype(int)
        urns = urns.at[one].add(draw(Exponential(self.rate)))
        return rg.Step(urns.at[other].set(0.0), measures={"taken": urns[other]})


class Peer(NamedTuple):
    name: str
    steps: float
    #: Takes numbers of workers, of parts and of steps. For each part it returns a row: the value,
    #: and then any derivatives.
    run: Callable[[int, int, float], np.ndarray]
    #: Whether it runs in this process, whose CPU time then counts its work.
    inside: bool = True


class Case(NamedTuple):
    name: str
    steps: float
    #: Takes a number of steps; returns the estimate of the one measure.
    run: Callable[[float], rg.Estimate]
    peers: list[Peer]


def ours(model: rg.Model, measure: str, **options: Any) -> Callable[[float], rg.Estimate]:
    """The default call, with its control variates, which the peers do not have."""
    options = {"key": KEY, "progress": False, "measures": measure} | options
    if "time" in options:
        return lambda runs: rg.finite_horizon(model, replications=runs, **options)[measure]
    return lambda steps: rg.steady_state(model, steps=steps, **options)[measure]


def numba(peer: Callable[..., Any], steps: float, *arguments: Any) -> Peer:
    def run(threads: int, parts: int, steps: float) -> np.ndarray:
        seeds = [
            seed.generate_state(4, np.uint64) for seed in np.random.SeedSequence(0).spawn(parts)
        ]
        with ThreadPoolExecutor(threads) as pool:
            return np.array(
                list(pool.map(lambda s: peer(s, int(steps / parts), *arguments), seeds))
            )

    return Peer("numba", steps, run)


def in_python(name: str, peer: Callable[..., Any], steps: float, *arguments: Any) -> Peer:
    def run(cores: int, parts: int, steps: float) -> np.ndarray:
        jobs = [(seed, int(steps / parts), *arguments) for seed in range(parts)]
        return np.array(_processes(cores).starmap(peer, jobs))[:, None]

    return Peer(name, steps, run, inside=False)


@functools.cache
def _processes(cores: int) -> Any:
    pool = multiprocessing.get_context("spawn").Pool(cores)
    atexit.register(pool.terminate)
    return pool


def itself(name: str, steps: float, run: Callable[[float], rg.Estimate]) -> Peer:
    """Another call of ours, for the cost of a gradient."""
    return Peer(name, steps, lambda cores, parts, steps: np.full((parts, 1), run(steps).value))


def line(rates: np.ndarray, back: float = 0.0) -> rg.Model:
    *services, arrivals = map(Exponential, rates)
    routing = np.eye(len(services), k=1)
    routing[-1, 0] = back
    return rg.models.Network(services, [arrivals] + [None] * (len(services) - 1), routing)


def repairable(rates: np.ndarray) -> rg.Model:
    lives, repairs = ([Exponential(rate) for rate in half] for half in np.split(rates, 2))
    return rg.models.Reliability(lives, repairs, works=len(lives) - 2)


def cases() -> list[Case]:
    lindley, queue = Lindley(arrival_rate=0.8, service_rate=1.0), rg.models.Queue
    three = np.array([1.0, 0.8, 1.25, 0.5])
    policy = Scheduler.untrained()
    by_lanes = numba(peers.lindley_ipa_lanes, 5e7, 0.8, 1.0)._replace(name="numba, vectorised")
    simpy = in_python("SimPy", python_peers.queue_by_simpy, 2e4, 0.8, 1.0)
    ciw = in_python("Ciw", python_peers.tandem_by_ciw, 1e4, three)
    by_xla = itself("our XLA", 5e6, ours(lindley, "wait", method="ipa", backend="xla"))
    plain = itself("our controls=False", 5e7, ours(lindley, "wait", method="ipa", controls=False))
    return [
        Case("Random numbers alone", 5e7, ours(Draws(), "sum"), [numba(peers.draws_alone, 5e7)]),
        Case(
            "Lindley, IPA",
            5e7,
            ours(lindley, "wait", method="ipa"),
            [numba(peers.lindley_ipa, 5e7, 0.8, 1.0), by_lanes, plain, by_xla, simpy],
        ),
        Case(
            "Lindley, score",
            5e7,
            ours(lindley, "wait", method="lr"),
            [numba(peers.lindley_score, 5e7, 0.8, 1.0)],
        ),
        Case(
            "M/G/1, Gamma",
            5e7,
            ours(queue(Exponential(1.0), Gamma(2.5, 0.28)), "wait"),
            [numba(peers.gamma_queue, 5e7, 1.0, 2.5, 0.28, special.digamma(2.5))],
        ),
        Case(
            "M/G/1, Weibull",
            5e7,
            ours(queue(Exponential(1.0), Weibull(1.5, 0.75)), "wait"),
            [numba(peers.weibull_queue, 5e7, 1.0, 1.5, 0.75)],
        ),
        Case(
            "M/M/5",
            5e7,
            ours(queue(Exponential(4.0), Exponential(1.0), servers=5), "wait"),
            [numba(peers.five_servers, 5e7, 4.0, 1.0)],
        ),
        Case(
            "M/M/500",
            1e8,
            ours(queue(Exponential(475.0), Exponential(1.0), servers=500), "wait"),
            [numba(peers.many_servers, 1e8, 475.0, 1.0, 500)],
        ),
        Case("Network of 3 stations", 1e7, ours(line(three), "total_number"), [ciw]),
        Case(
            "Policy of 1,185 weights",
            5e5,
            ours(policy, "cost"),
            [itself("our value alone", 5e5, ours(policy, "cost", wrt=()))],
        ),
        Case(
            "An array of 1,000, indexed",
            1e7,
            ours(Urns(2.0, 1000), "taken", batch_steps=8000),
            [itself("an array of 10", 1e7, ours(Urns(2.0, 10), "taken", batch_steps=8000))],
        ),
    ]
