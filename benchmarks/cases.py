"""What is timed: each case is one of our models, and the peers that give the same numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import peers

import jaxregen as rg
from jaxregen.laws import Exponential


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


class Peer(NamedTuple):
    name: str
    steps: float
    #: Takes a number of threads and of steps; returns the values, and then any derivatives.
    run: Callable[[int, float], np.ndarray]


class Case(NamedTuple):
    name: str
    steps: float
    #: Takes a number of steps; returns the estimate of the one measure.
    run: Callable[[float], rg.Estimate]
    peers: list[Peer]


def ours(model: rg.Model, measure: str, **options: Any) -> Callable[[float], rg.Estimate]:
    run = functools.partial(rg.steady_state, key=jax.random.key(0), progress=False, **options)
    return lambda steps: run(model, steps=steps, measures=measure)[measure]


def numba(peer: Callable[..., Any], steps: float, *arguments: Any) -> Peer:
    return Peer("numba", steps, lambda threads, n: peers.on_threads(peer, threads, n, *arguments))


def line(rates: np.ndarray) -> rg.Model:
    *services, arrivals = (Exponential(rate) for rate in rates)
    others = [None] * (len(services) - 1)
    return rg.models.Network(services, [arrivals, *others], np.eye(len(services), k=1))


def cases() -> list[Case]:
    lindley = Lindley(arrival_rate=0.8, service_rate=1.0)
    three = np.array([1.0, 0.8, 1.25, 0.5])
    ciw = Peer(
        "Ciw", 2e5, lambda cores, n: peers.on_processes(peers.tandem_by_ciw, cores, n, three)
    )
    return [
        Case(
            "Lindley, IPA",
            1e8,
            ours(lindley, "wait", method="ipa"),
            [
                numba(peers.lindley_ipa, 1e8, 0.8, 1.0),
                numba(peers.lindley_ipa_lanes, 1e8, 0.8, 1.0)._replace(name="numba, vectorised"),
            ],
        ),
        Case(
            "Lindley, score",
            1e8,
            ours(lindley, "wait", method="lr"),
            [numba(peers.lindley_score, 1e8, 0.8, 1.0)],
        ),
        Case(
            "Network of 3 stations, score",
            3e7,
            ours(line(three), "total_number"),
            [numba(peers.tandem_score, 3e7, three), ciw],
        ),
    ]
