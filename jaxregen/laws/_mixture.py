"""A choice among laws."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Real, Requirement, requirements_of
from jaxregen._base.errors import ArgumentError
from jaxregen._base.markers import detach
from jaxregen.laws._base import Law, LogParts, Uniforms, generate_many
from jaxregen.laws._conditioning import mean_between, restriction
from jaxregen.laws._derived import Derived, greatest, is_among, least, probe, within
from jaxregen.laws._discrete import check_probabilities, weights, zero_mass
from jaxregen.laws._numerics import Bound, Numbers, arrays_for, log_sum


def _race(uniforms: list[jax.Array], rates: list[Numbers]) -> tuple[jax.Array, list[jax.Array]]:
    """An index, with chances in proportion to `rates`; and uniforms that are independent of it.

    Each uniform gives an exponential time, which is short at both its extremes. The shortest time,
    and what is left of the others, are again independent exponentials. So a uniform at an extreme
    wins and stays extreme, and the check for heavy tails finds even a law that is seldom chosen.
    """
    lengths = [-jnp.log(jnp.abs(2 * u - 1)) for u in uniforms]
    first, winner = lengths[0] / rates[0], jnp.zeros((), jnp.int32)
    for index in range(1, len(rates)):
        time = lengths[index] / rates[index]
        first, winner = jnp.where(time < first, time, first), jnp.where(time < first, index, winner)
    first, fresh = detach(first), []
    for index, (u, length, rate) in enumerate(zip(uniforms, lengths, rates, strict=True)):
        left = jnp.where(winner == index, first, length - first * detach(rate))
        half = jnp.maximum(-jnp.expm1(-detach(left)), jnp.finfo(u.dtype).eps) / 2
        fresh.append(jnp.where(u < 0.5, half, 1 - half))
    return winner, fresh


class Mixture(Derived):
    """A sample of `laws[i]` with probability `probs[..., i]`, read as in `Categorical`.

    The laws may be of any families. If only some are discrete, `log_density` is the log of the
    probability at their points, and of the density elsewhere.
    """

    laws: Sequence[Law]
    probs: Real

    def check_structure(self) -> None:
        listed = isinstance(self.laws, list | tuple)
        if not listed or not all(isinstance(law, Law) for law in self.laws):
            raise ArgumentError(f"Mixture: laws must be a list of laws, but it is {self.laws!r}.")
        object.__setattr__(self, "laws", tuple(self.laws))
        check_probabilities("Mixture", self.probs)
        if np.shape(self.probs)[-1] != len(self.laws):
            raise ArgumentError(
                "Mixture: laws and probs must be lists of one length, but their lengths are "
                f"{len(self.laws)} and {np.shape(self.probs)[-1]}."
            )
        super().check_structure()

    def requirements(self) -> Iterator[Requirement]:
        yield weights(self.probs)
        # A draw checks the laws that are fields, and not those in a list.
        for index, law in enumerate(self.laws):
            for each in (each for part in within(law) for each in requirements_of(part)):
                yield each._replace(message=f"in laws[{index}], {each.message}")

    def _parts(self) -> tuple[Law, ...]:
        return tuple(self.laws)

    def _own_shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(self.probs)[:-1]]

    def _shares(self) -> list[Numbers]:
        with jax.numpy_rank_promotion("allow"):
            shares = self.probs / self.probs.sum(-1, keepdims=True)
        return [shares[..., index] for index in range(len(self.laws))]

    def generate(self, uniform: Uniforms) -> jax.Array:
        return self._composed(lambda law, own: law.generate(own), uniform)

    def _generate_many(self, uniform: Uniforms) -> jax.Array:
        return self._composed(generate_many, uniform)

    def _composed(
        self, generate: Callable[[Law, Uniforms], Numbers], uniform: Uniforms
    ) -> jax.Array:
        counts = [max(probe(law).uniforms, 1) for law in self.laws]
        rates = [p / n for p, n in zip(self._shares(), counts, strict=True) for _ in range(n)]
        winner, fresh = _race([uniform() for _ in rates], rates)
        sample, begin = None, 0
        for law, count in zip(self.laws, counts, strict=True):
            own = generate(law, iter(fresh[begin : begin + count]).__next__)
            sample = own if sample is None else jnp.where(winner >= begin, own, sample)
            begin += count
        return jnp.asarray(sample)

    def _mixed(self, logs: Sequence[Numbers | None]) -> Numbers | None:
        """The log of the mean of the laws' chances. None stands for no chance."""
        pairs = [(x, p) for x, p in zip(logs, self._shares(), strict=True) if x is not None]
        return log_sum([log for log, _ in pairs], [share for _, share in pairs]) if pairs else None

    def _log_parts(self, x: Numbers) -> LogParts:
        masses, densities = zip(*(law._log_parts(x) for law in self.laws), strict=True)
        return self._mixed(masses), self._mixed(densities)

    def log_survival(self, x: Numbers) -> jax.Array:
        with jax.numpy_rank_promotion("allow"):
            return log_sum([law.log_survival(x) for law in self.laws], self._shares())

    def mean(self) -> Real:
        return _average([law.mean() for law in self.laws], self._shares())

    def _mean_between(self, low: Bound, high: Bound) -> Numbers:
        logs = [restriction(law, low, high).log_mass for law in self.laws]
        total = log_sum(logs, self._shares())
        shares = [p * jnp.exp(log - total) for p, log in zip(self._shares(), logs, strict=True)]
        return _average([mean_between(law, low, high) for law in self.laws], shares)

    def support(self) -> tuple[Real, Real]:
        lows, highs = zip(*(law.support() for law in self.laws), strict=True)
        return least(*lows), greatest(*highs)

    def _nearest_atom(self, x: Numbers, slack: Numbers) -> Numbers:
        discrete = (law for law in self.laws if law._is_discrete())
        return functools.reduce(lambda x, law: law._nearest_atom(x, slack), discrete, x)

    def _log_below(self, log_bound: Real) -> Numbers | None:
        belows = [law._log_below(log_bound) for law in self.laws]
        return None if self._is_discrete() else self._mixed(belows)

    def _has_gaps(self) -> bool:
        unbounded = all(is_among(law.support()[1], [math.inf]) for law in self.laws)
        return not unbounded or super()._has_gaps()

    def _is_light(self) -> bool:
        return False  # A rare law may lie far beyond the others.

    def _weights(self) -> jax.Array:
        return jnp.asarray(self.probs)

    def _impossible(self) -> Numbers:
        inner = (law._impossible() for law in self.laws)
        return sum((each for each in inner if each is not None), zero_mass(self.probs))


def _average(means: Sequence[Numbers], shares: Sequence[Numbers]) -> Numbers:
    """A law of no weight adds nothing, even if its mean is not finite."""
    xp = arrays_for(means, shares)
    with jax.numpy_rank_promotion("allow"):
        pairs = zip(means, shares, strict=True)
        return sum(xp.where((p > 0) | xp.isfinite(mean), mean, 0.0) * p for mean, p in pairs)
