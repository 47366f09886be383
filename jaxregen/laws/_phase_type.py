"""The time until a Markov chain is absorbed.

With the generator T and a rate r above all of its own, exp(T x) = exp(-r x) exp(A r x), where
A = I + T / r has no negative entry. So no sum cancels. The matrices for r x = 2**j depend on the
parameters alone, and a draw needs only their products with a vector.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement
from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import detach
from jaxregen.laws._base import Uniforms
from jaxregen.laws._continuous import PositiveLaw
from jaxregen.laws._discrete import check_probabilities, normalized, weights, zero_mass
from jaxregen.laws._numerics import (
    Numbers,
    all_frozen,
    arrays_for,
    compiled,
    safe_log,
    with_implicit_tangent,
)

# The powers of 2 from 1 up, those below 1, and the terms of the series beyond the phases' number.
_COARSE, _FINE, _TERMS = 26, 20, 16


def _times(row: jax.Array, matrix: jax.Array) -> jax.Array:
    return jnp.sum(row[..., :, None] * matrix, axis=-2)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return _times(left, right[..., None, :, :])


class _Tables(NamedTuple):
    """The stacks have their own axis first."""

    rate: jax.Array
    #: A ** k / k!.
    series: jax.Array
    #: exp(T 2**j / r), as matrices whose entries sum to 1, and the logs of the true sums.
    powers: jax.Array
    log_sums: jax.Array


def _tables(generator: jax.Array) -> _Tables:
    phases = generator.shape[-1]
    rate = jnp.max(jnp.abs(detach(generator)), axis=(-2, -1))
    identity = jnp.broadcast_to(jnp.eye(phases), generator.shape)
    jump = identity + generator / rate[..., None, None]
    orders = jnp.arange(1.0, _TERMS + phases + 1)
    _, series = jax.lax.scan(lambda term, k: (_product(term, jump) / k, term), identity, orders)

    def squared(
        power: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        total = jnp.sum(power[0], axis=(-2, -1))
        matrix, log_sum = power[0] / total[..., None, None], power[1] + jnp.log(total)
        return (_product(matrix, matrix), 2 * log_sum), (matrix, log_sum)

    first = (jnp.sum(series, axis=0), -jnp.ones_like(rate))
    return _Tables(rate, series, *jax.lax.scan(squared, first, length=_COARSE)[1])


def _fine_powers(tables: _Tables) -> jax.Array:
    """exp(T 2**j / r) for j = -1, -2, and so on."""
    lengths = 0.5 ** np.arange(1, _FINE + 1)[:, None]
    factors = np.exp(-lengths) * lengths ** np.arange(len(tables.series))
    factors = factors.reshape(*factors.shape, *[1] * (tables.series.ndim - 1))
    return jnp.sum(jnp.asarray(factors, float) * tables.series[None], axis=1)


@compiled
def _logs(law: "PhaseType", x: Numbers) -> tuple[jax.Array, jax.Array]:
    """The log-survival and the log-density, where x is not negative."""
    tables = _tables(law.generator)
    y = jnp.where(detach(x) > 0, x, 0.0) * tables.rate
    beyond = detach(y) >= 2.0**_COARSE
    y = jnp.where(beyond, 0.0, y)
    whole = jnp.floor(detach(y))
    rest, count = y - whole, whole.astype(jnp.int32)
    row = jnp.zeros((*y.shape, law.initial.shape[-1]))
    for term in _times(normalized(law.initial), _widened(tables.series, law))[::-1]:
        row = row * rest[..., None] + term

    def advanced(
        state: tuple[jax.Array, jax.Array], level: tuple[jax.Array, ...]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (row, log_size), (bit, power, log_sum) = state, level
        taken = count & bit != 0
        row = jnp.where(taken[..., None], _times(row, power), row)
        return (row, log_size + jnp.where(taken, log_sum, 0.0)), None

    levels = (jnp.asarray(2 ** np.arange(_COARSE, dtype=np.int32)), tables.powers, tables.log_sums)
    (row, log_size), _ = jax.lax.scan(advanced, (row, -rest), levels)
    log_size = jnp.where(beyond, -jnp.inf, log_size)
    leaving = -jnp.sum(row * jnp.sum(law.generator, axis=-1), axis=-1)
    return log_size + safe_log(jnp.sum(row, axis=-1)), log_size + safe_log(leaving)


def _widened(stack: jax.Array, law: "PhaseType") -> jax.Array:
    """A stack of matrices, with as many axes after the first as the law's batch needs."""
    missing = len(law.batch_shape) + 3 - stack.ndim
    return jnp.expand_dims(stack, tuple(range(1, 1 + missing)))


def _unscaled(tables: _Tables) -> jax.Array:
    return tables.powers * jnp.exp(tables.log_sums)[..., None, None]


@compiled
def _quantile(law: "PhaseType", tail: jax.Array) -> jax.Array:
    """Takes each length of time, from the longest, after which more than `tail` still survives."""
    tables = _tables(law.generator)
    powers = jnp.concatenate([_unscaled(tables)[::-1], _fine_powers(tables)])
    lengths = jnp.asarray(2.0 ** np.arange(_COARSE - 1, -_FINE - 1, -1), float)

    def tried(
        state: tuple[jax.Array, jax.Array], level: tuple[jax.Array, jax.Array]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        (row, time), (power, length) = state, level
        after = _times(row, power)
        taken = jnp.sum(after, axis=-1) > tail
        return (jnp.where(taken[..., None], after, row), time + jnp.where(taken, length, 0.0)), None

    shape = np.broadcast_shapes(tail.shape, law.batch_shape)
    row = jnp.broadcast_to(normalized(law.initial), (*shape, law.initial.shape[-1]))
    (row, time), _ = jax.lax.scan(tried, (row, jnp.zeros(shape)), (powers, lengths))
    before, after = jnp.sum(row, axis=-1), jnp.sum(_times(row, powers[-1]), axis=-1)
    part = jnp.where((before > tail) & (tail >= after), (before - tail) / (before - after), 0.5)
    return (time + part * lengths[-1]) / tables.rate


@compiled
def _mean(law: "PhaseType") -> jax.Array:
    """The time in each phase, over a span that doubles. It needs no linear solver."""
    tables = _tables(law.generator)
    # The integral of exp(-y) y**k from 0 to 1.
    orders = range(len(tables.series))
    areas = [sum(1 / math.prod(range(k + 1, k + n + 2)) for n in range(20)) for k in orders]
    areas = np.reshape(areas, (-1, *[1] * (tables.series.ndim - 1))) / math.e
    row = _times(normalized(law.initial), jnp.sum(jnp.asarray(areas, float) * tables.series, 0))
    row, _ = jax.lax.scan(lambda row, p: (row + _times(row, p), None), row, _unscaled(tables))
    return jnp.sum(row, axis=-1) / tables.rate


class PhaseType(PositiveLaw):
    """The time until a Markov chain leaves its phases: P(X > x) = initial exp(generator x) 1.

    Attributes:
        initial: The chance of starting in each phase, read as in `Categorical`.
        generator: The rates from phase to phase, with minus the whole rate of leaving a phase on
            the diagonal. What a row's sum falls short of 0 is the rate of finishing from there.

    Examples:
        >>> coxian = PhaseType([1, 0], [[-2, 1], [0, -4]])
        >>> round(float(coxian.mean()), 4)
        0.625
    """

    initial: Real
    generator: Real

    def check_structure(self) -> None:
        check_probabilities("PhaseType", self.initial, "initial")
        phases, shape = np.shape(self.initial)[-1], np.shape(self.generator)
        if shape[-2:] != (phases, phases):
            raise ArgumentError(
                f"PhaseType: generator must have a row and a column for each of the {phases} "
                f"entries of initial, but its shape is {shape}."
            )

    def requirements(self) -> Iterator[Requirement]:
        yield weights(self.initial, "initial")
        rates, xp = self.generator, arrays_for(self.generator)
        rates = xp.asarray(rates)
        identity = np.broadcast_to(np.eye(rates.shape[-1]), rates.shape)
        signs = xp.where(identity == 1, rates < 0, rates >= 0) & (abs(rates) < math.inf)
        message = "generator must be finite, negative on its diagonal and 0 or more elsewhere"
        yield Requirement(signs.all((-2, -1)), message, rates)
        sums = (rates.sum(-1) <= 1e-6 * abs(rates).max(-1)).all(-1)
        yield Requirement(sums, "each row of generator must sum to 0 or less", rates)
        left = identity + rates / (2 * abs(rates).max((-2, -1), keepdims=True))
        with np.errstate(all="ignore"):
            for _ in range(_COARSE):
                left = left @ left
        message = (
            "generator must let the chain finish from every phase, within about a million of its "
            "shortest mean stays"
        )
        yield Requirement((left < 1e-9).all((-2, -1)), message, rates)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.initial)[:-1], np.shape(self.generator)[:-2])

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._inverse(jnp.log(uniform()))

    def _inverse(self, log_tail: jax.Array) -> jax.Array:
        x = _quantile(*all_frozen((self, jnp.exp(log_tail))))
        log_survival, log_density = _logs(self, x)
        return with_implicit_tangent(x, log_survival - log_tail, log_density - log_survival)

    def _logs_at(self, x: Numbers) -> tuple[jax.Array, jax.Array]:
        x = jnp.asarray(x, float)
        return _logs(self, jnp.broadcast_to(x, np.broadcast_shapes(x.shape, self.batch_shape)))

    def log_density(self, x: Numbers) -> jax.Array:
        return jnp.where(detach(x) < 0, -jnp.inf, self._logs_at(x)[1])

    def log_survival(self, x: Numbers) -> jax.Array:
        return self._logs_at(x)[0]

    def mean(self) -> Real:
        return _mean(self)

    def _impossible(self) -> Numbers | None:
        """If every path has three phases or more, a short time is so rare that the score of a
        shortcut that is now closed has no variance."""
        if np.shape(self.initial)[-1] < 3:
            return None
        rates, start = jnp.asarray(self.generator), jnp.asarray(self.initial)
        exits = -jnp.sum(rates, axis=-1, keepdims=True)
        exits -= detach(jnp.where(exits < 1e-12 * jnp.max(jnp.abs(rates)), exits, 0.0))
        early = (start > 0) | (_times(start, jnp.abs(rates)) > 0)
        slow = ~jnp.any(early & (exits[..., 0] > 0), axis=-1)
        ways = jnp.abs(detach(rates)).sum(-1, keepdims=True)
        moves = (jnp.concatenate([rates, exits], axis=-1) / ways).reshape(*rates.shape[:-2], -1)
        unequal = np.sqrt(np.arange(2.0, moves.shape[-1] + 2))
        closed = jnp.sum(jnp.where(moves == 0, 1 + moves, 0.0) * unequal, axis=-1)
        return jnp.where(slow, zero_mass(start) + closed, 0.0)
