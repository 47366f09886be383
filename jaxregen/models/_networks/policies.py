"""Policies that score the classes at each station, for `Network(scheduling=)`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.component import fixed
from jaxregen._base.errors import ArgumentError
from jaxregen.models._networks.routing import Rule
from jaxregen.models.toolkit import Array, whole_number


class LinearPolicy(eqx.Module):
    """Scores that are linear in log(1 + number), over all stations and classes.

    Its weights start at 0, so that each waiting class is as likely as any other.

    Args:
        stations: The number of stations of the network.
        classes: The number of its classes.
        ahead: If given, a station sees only itself and so many of the next, the first coming after
            the last. A long line then has far fewer weights to learn.
    """

    weights: Array
    bias: Array

    def __init__(self, stations: int, classes: int, ahead: int | None = None) -> None:
        self.bias = np.zeros(_shape(stations, classes))
        seen = stations if ahead is None else min(whole_number("ahead", ahead, 0) + 1, stations)
        self.weights = np.zeros((self.bias.size, int(seen * classes)))

    def __call__(self, number: Array) -> Array:
        inputs, seen = _inputs(self, number), self.weights.shape[1]
        if seen == len(inputs):
            return self.bias + (self.weights @ inputs).reshape(number.shape)
        ring, classes = jnp.concatenate([inputs, inputs[:seen]]), number.shape[1]
        firsts = range(0, len(inputs), classes)
        return self.bias + jnp.stack(
            [self.weights[i : i + classes] @ ring[i : i + seen] for i in firsts]
        )


class NeuralPolicy(eqx.Module):
    """Scores from log(1 + number), through one hidden layer with the activation x / sqrt(1 + x^2).

    Its last layer starts at 0, so that each waiting class is as likely as any other.

    Args:
        stations: The number of stations of the network.
        classes: The number of its classes.
        width: The number of hidden units.
        key: A JAX key, for the first weights of the hidden layer.
    """

    hidden_weights: Array
    hidden_bias: Array
    weights: Array
    bias: Array

    def __init__(self, stations: int, classes: int, width: int = 8, *, key: jax.Array) -> None:
        self.bias, width = np.zeros(_shape(stations, classes)), whole_number("width", width)
        size = self.bias.size
        normal = np.asarray(jax.random.normal(key, (width, size + 1), jnp.float32), float)
        self.hidden_weights, self.hidden_bias = normal[:, 1:] / size**0.5, normal[:, 0] / 2
        self.weights = np.zeros((size, width))

    def __call__(self, number: Array) -> Array:
        hidden = self.hidden_bias + self.hidden_weights @ _inputs(self, number)
        hidden = hidden / jnp.sqrt(1 + hidden * hidden)
        return self.bias + (self.weights @ hidden).reshape(number.shape)


class Greedy(eqx.Module):
    """`policy` with its best choice in place of the random one. Its weights are no parameters.

    A server takes the waiting class with the highest score; of equal ones, the first by name.
    """

    policy: "Rule" = fixed()

    def __check_init__(self) -> None:
        if not callable(self.policy):
            raise ArgumentError(f"Greedy takes a policy, such as a LinearPolicy: {self.policy!r}.")

    def __call__(self, number: Array) -> ArrayLike:
        return self.policy(number)


def _shape(stations: int, classes: int) -> tuple[int, int]:
    return whole_number("stations", stations), whole_number("classes", classes)


def _inputs(policy: LinearPolicy | NeuralPolicy, number: Array) -> jax.Array:
    if np.shape(number) != np.shape(policy.bias):
        raise ArgumentError(
            f"The {type(policy).__name__} is for {np.shape(policy.bias)} stations and classes, but "
            f"the network has {np.shape(number)}. Build it with those."
        )
    return jnp.log(1.0 + jnp.ravel(number))
