"""The search for the smooth maximum of a likelihood."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use, which keeps `import jaxregen` quick.

from jaxregen._base.component import is_float, requirements_of
from jaxregen._base.errors import NumericalError
from jaxregen.laws import Hyperexponential, Law, LogNormal, Mixture, Truncated
from jaxregen.laws._derived import within


class MaximumLikelihood(NamedTuple):
    law: Law
    #: Of the law's numbers, in the order of its fields.
    covariance: np.ndarray
    log_likelihood: float
    #: How many numbers were free to move.
    free: int


def flat_parameters(law: Law) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, filter(is_float, jax.tree.leaves(law)))])


def shaped_as(law: Law, numbers: np.ndarray | jax.Array) -> Any:
    """A tree with `numbers` at the floats of `law`, and None elsewhere."""
    leaves, tree = jax.tree.flatten(eqx.filter(law, is_float))
    ends = np.cumsum([0, *map(np.size, leaves)]).tolist()
    parts = (numbers[ends[i] : ends[i + 1]].reshape(np.shape(x)) for i, x in enumerate(leaves))
    return tree.unflatten([x.item() if type(x) is np.ndarray and not x.ndim else x for x in parts])


def _with_numbers(law: Law, numbers: np.ndarray | jax.Array) -> Law:
    return eqx.combine(shaped_as(law, numbers), eqx.filter(law, is_float, inverse=True))


@eqx.filter_jit
@functools.partial(jax.value_and_grad, argnums=0)
def _loss(numbers: jax.Array, guess: Law, data: jax.Array, censored: jax.Array | None) -> jax.Array:
    law = _with_numbers(guess, numbers)
    terms = law.log_density(data)
    if censored is not None:
        terms = jnp.where(censored, law.log_survival(data), terms)
    return -jnp.mean(terms)


class _Roles(NamedTuple):
    """Places among a law's numbers."""

    #: Those that stay as they are given.
    held: list[int]
    #: Each list of probabilities. Only their ratios matter, so that its last is held.
    shares: list[np.ndarray]
    #: The locations on the scale of the logarithm of the data.
    in_logs: list[int]


def _roles(guess: Law) -> _Roles:
    roles = _Roles([], [], [])
    for part in within(_with_numbers(guess, np.arange(float(len(flat_parameters(guess)))))):
        if isinstance(part, Truncated):
            roles.held.extend(int(end) for end in (part.low, part.high) if end is not None)
        elif isinstance(part, Mixture | Hyperexponential):
            roles.shares.append(part.probs.astype(int))
            roles.held.append(int(part.probs[-1]))
        elif isinstance(part, LogNormal):
            roles.in_logs.append(int(part.mu))
    return roles


def _must_be_positive(guess: Law, start: np.ndarray) -> np.ndarray:
    def breaks(place: int) -> bool:
        parts = within(_with_numbers(guess, np.where(np.arange(len(start)) == place, -1.0, start)))
        checked = (part for part in parts if not isinstance(part, Truncated))
        return not all(np.all(each.holds) for part in checked for each in requirements_of(part))

    unchecked = any(type(part).requirements is Law.requirements for part in within(guess))
    return np.array([unchecked or breaks(place) for place in range(len(start))]) & (start > 0)


class _Objective:
    """Minus the mean log-likelihood, in coordinates that are 0 at `guess` and have no bounds."""

    def __init__(
        self, guess: Law, data: np.ndarray, censored: np.ndarray, held: Sequence[int] = ()
    ) -> None:
        self.start, self.roles = flat_parameters(guess), _roles(guess)
        self._held = [*self.roles.held, *held]
        self._free = np.delete(np.eye(len(self.start)), self._held, axis=1)
        self.size = self._free.shape[1]
        # A parameter that cannot be negative is searched by its logarithm.
        self._logged = _must_be_positive(guess, self.start)
        # The others are locations, searched in the spread of the data or of their logarithms.
        in_logs = np.isin(np.arange(len(self.start)), self.roles.in_logs)
        self._unit = np.where(in_logs, 1.0, data.std())
        # As arrays, the numbers of the guess are no part of what is compiled.
        form = jax.tree.map(lambda x: np.asarray(x) if is_float(x) else x, guess)
        self._arguments = form, data, censored if censored.any() else None

    def numbers_at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their derivatives in the coordinates of the search."""
        z = self._free @ z
        scaled, moved = self.start * np.exp(np.clip(z, -200, 200)), self.start + self._unit * z
        numbers = np.where(self._logged, scaled, moved)
        return numbers, np.where(self._logged, numbers, self._unit)[:, None] * self._free

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        numbers, stretch = self.numbers_at(z)
        value, slope = map(np.array, _loss(numbers, *self._arguments))
        slope[self._held] = 0.0
        sound = np.isfinite(value) and np.all(np.isfinite(slope))
        return (float(value), slope @ stretch) if sound else (1e30, np.zeros(len(z)))

    def minimum(self, tolerance: float) -> "scipy.optimize.OptimizeResult":
        return scipy.optimize.minimize(
            self, np.zeros(self.size), jac=True, method="BFGS", options={"gtol": tolerance}
        )


def profile(
    law: Law, place: int, data: np.ndarray, censored: np.ndarray
) -> Callable[[float], float]:
    """The greatest log-likelihood near `law`, as a function of its number at `place`."""
    loss = _Objective(law, data, censored, held=[place])

    def at(value: float) -> float:
        loss.start[place] = value
        return -len(data) * (loss.minimum(1e-5).fun if loss.size else loss(np.zeros(0))[0])

    return at


def end_points_of(law: Law) -> list[int]:
    """The places of the fitted numbers that move an end of the law's support, or of a part's."""

    def ends(numbers: np.ndarray) -> list[float]:
        parts = within(_with_numbers(law, numbers))
        return [float(end) for part in parts for end in part.support()]

    numbers, held = flat_parameters(law), _roles(law).held
    moved = (ends(numbers + step) != ends(numbers) for step in np.diag(1 + np.abs(numbers) / 2))
    return [place for place, moves in enumerate(moved) if moves and place not in held]


def search(guess: Law, data: np.ndarray, censored: np.ndarray) -> MaximumLikelihood:
    loss = _Objective(guess, data, censored)
    found, count = loss.minimum(1e-8), loss.size
    steps = 1e-5 * np.eye(count)
    curve = np.array([loss(found.x + step)[1] - loss(found.x - step)[1] for step in steps]) / 2e-5
    curve = (curve + curve.T) / 2
    if (
        not np.all(np.linalg.eigvalsh(curve) > 1e-8)
        or found.jac @ np.linalg.solve(curve, found.jac) > 1e-8
    ):
        raise NumericalError(
            f"The likelihood of {type(guess).__name__} has no smooth maximum for these data. Look "
            "for zeros or values outside its support, start from other parameters, or try another "
            "family."
        )
    numbers, stretch = loss.numbers_at(found.x)
    for places in loss.roles.shares:
        total = numbers[places].sum()
        numbers[places] /= total
        stretch[places] = (
            stretch[places] - np.outer(numbers[places], stretch[places].sum(0))
        ) / total
    covariance = stretch @ np.linalg.solve(curve, stretch.T) / len(data)
    return MaximumLikelihood(
        _with_numbers(guess, numbers), covariance, -found.fun * len(data), count
    )
