"""Exact answers for the coverage study. Each is written in JAX, which gives its derivative."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp


def with_slope(formula: Callable[[Any], Any], point: float) -> tuple[float, float]:
    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(formula)(point)
    return float(value), float(slope)


def _birth_death(arrival: Any, deaths: Any) -> Any:
    """The stationary law from state 0 on, given the rate of leaving each state from 1 on."""
    return jax.nn.softmax(jnp.append(0.0, jnp.cumsum(jnp.log(arrival / deaths))))


def erlang_c(arrival: Any, servers: int) -> Any:
    """The share who wait in M/M/c with a service rate of 1, from Erlang's loss formula."""
    lost = _birth_death(arrival, jnp.arange(1.0, servers + 1))[-1]
    return lost / (1 - arrival / servers * (1 - lost))


def wait_quantile(arrival: Any, servers: int, level: float) -> Any:
    """In that queue, a wait that is not 0 is exponential with the rate of the spare capacity."""
    return jnp.log(erlang_c(arrival, servers) / (1 - level)) / (servers - arrival)


def erlang_a(arrival: Any, servers: int, impatience: float) -> Any:
    """The share who abandon that queue. The line is cut far beyond any length that it reaches."""
    present = jnp.arange(1.0, servers + 2000)
    leaving = impatience * jnp.maximum(present - servers, 0)
    return _birth_death(arrival, jnp.minimum(present, servers) + leaving)[1:] @ leaving / arrival


def jackson_number(arrivals: Sequence[Any], services: Sequence[Any], routing: Any) -> Any:
    """The mean number in an open network of single servers."""
    flows = jnp.linalg.solve(jnp.eye(len(services)) - jnp.array(routing).T, jnp.array(arrivals))
    return jnp.sum(flows / (jnp.array(services) - flows))


def ring_numbers(services: Sequence[Any], population: int) -> Any:
    """The mean number at each single server of a closed ring, by mean value analysis."""
    numbers = jnp.zeros(len(services))
    for customers in range(1, population + 1):
        sojourns = (1 + numbers) / jnp.array(services)
        numbers = customers * sojourns / sojourns.sum()
    return numbers


def series_unavailability(lives: Sequence[Any], repairs: Sequence[float]) -> Any:
    """From mean times, when each part has its own repairer and so is independent of the rest."""
    return 1 - jnp.prod(jnp.array(lives) / (jnp.array(lives) + jnp.array(repairs)))


def stockout(low: Any, high: Any) -> Any:
    """The share of periods short of stock under (s, S), for exponential demand of mean 1."""
    return jnp.exp(-low) / (1 + high - low)


def replacement_cost(age: Any) -> Any:
    """Per unit time, if a failure costs 5, a planned change 1, and lives are Weibull(2, 1)."""
    return (5 - 4 * jnp.exp(-(age**2))) / (jnp.pi**0.5 / 2 * jax.scipy.special.erf(age))


def fixed_patience(arrival: float, patience: Any) -> Any:
    """The share who abandon M/M/1 with a service rate of 1: those whose wait would be longer."""
    beyond = arrival * jnp.exp((arrival - 1) * patience)
    return beyond / (1 + (arrival - beyond) / (1 - arrival) + beyond)


def lost_with_room_for_2(service: Any) -> Any:
    """In M/D/1 with an arrival rate of 1."""
    return 1 - 1 / (jnp.exp(-service) + service)
