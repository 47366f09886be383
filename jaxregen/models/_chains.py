"""Markov chains on the states 0, 1, ..., n - 1, which can be simulated and solved exactly."""

from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Level, Model, Step
from jaxregen.laws import Categorical, Exponential
from jaxregen.models import _balance
from jaxregen.models.toolkit import (
    Array,
    Index,
    Number,
    Requirement,
    detach,
    is_traced,
    is_transformed,
    split_parameters,
    whole_number,
)

_ROUNDING = 1e-5


class Exact(NamedTuple):
    """An exact quantity, and its derivatives in the shape of the model."""

    value: Array
    grad: Any


def _namespace(tree: object) -> ModuleType:
    """NumPy outside a trace, where JAX would compile each operation alone."""
    return jnp if is_transformed() or is_traced(tree) else np


def _floats(array: ArrayLike) -> jax.Array:
    return _namespace(array).asarray(array, dtype=jnp.result_type(float))


class MarkovChain(Model):
    """A finite, irreducible chain whose transitions are a differentiable function of parameters.

    Args:
        transitions: A function from `parameters` to the matrix of transition probabilities; in
            continuous time, to that of rates, whose diagonal is ignored.
        parameters: Any tree of floats.
        rewards: A function from `parameters` to the measures by name, each with a value for every
            state. The default measure is "state".
        continuous: Whether time is continuous. The measures are then time averages.
        initial: The first state.
        home: The state at which cycles end. The default is the most likely one.

    Examples:
        >>> import jax.numpy as jnp, jaxregen as rg
        >>> chain = rg.models.MarkovChain(lambda p: jnp.array([[1 - p, p], [0.5, 0.5]]), 0.25)
        >>> exact = chain.exact("state")
        >>> print(f"{exact.value:.4f} {exact.grad.parameters:.4f}")
        0.3333 0.8889
    """

    transitions: Callable[[Any], Any]
    parameters: Annotated[Any, "floats"] = ()
    rewards: "Callable[[Any], Mapping[str, Number]] | None" = None
    continuous: bool = False
    initial: int = 0
    home: int | None = None

    def check_structure(self) -> None:
        if not callable(self.transitions) or not (self.rewards is None or callable(self.rewards)):
            raise ArgumentError("transitions and rewards must be functions of the parameters.")
        matrix = self._matrix()
        for name in ("initial", "home"):
            if whole_number(name, getattr(self, name) or 0, least=0) >= len(matrix):
                raise ArgumentError(f"{name} must be a state, from 0 to {len(matrix) - 1}.")
        self._rewards()

    def _matrix(self) -> jax.Array:
        """The probabilities; or the rates, with a diagonal of 0."""
        matrix = _floats(self.transitions(self.parameters))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
            raise ArgumentError(
                f"transitions must return a square matrix, 2 by 2 or more, not {matrix.shape}."
            )
        if not self.continuous:
            return matrix
        return _namespace(matrix).where(np.eye(len(matrix), dtype=bool), 0.0, matrix)

    def _rewards(self) -> dict[str, jax.Array]:
        size = len(self._matrix())
        rewards = (
            {"state": np.arange(size)} if self.rewards is None else self.rewards(self.parameters)
        )
        if not isinstance(rewards, Mapping) or any(
            np.shape(r) != (size,) for r in rewards.values()
        ):
            raise ArgumentError(f"rewards must return a dict of vectors, each of length {size}.")
        return {name: _floats(reward) for name, reward in rewards.items()}

    def requirements(self) -> Iterator[Requirement]:
        matrix = self._matrix()
        xp = _namespace(matrix)
        sound = xp.all((matrix >= 0) & (matrix < jnp.inf), axis=1)
        rule = "rates that are finite and not negative"
        if not self.continuous:
            with np.errstate(all="ignore"):
                sound &= xp.abs(matrix.sum(axis=1) - 1) < _ROUNDING
            rule = "probabilities that sum to 1"
        row = xp.argmin(sound)
        which = "each row" if is_traced(row) else f"row {row}"
        yield Requirement(sound.all(), f"{which} of transitions must hold {rule}", matrix[row])
        if not is_traced(matrix):
            _, labels = scipy.sparse.csgraph.connected_components(
                np.asarray(matrix) > 0, connection="strong"
            )
            yield Requirement(
                np.all(labels == labels[0]),
                f"the chain is reducible: states 0 and {np.argmax(labels != labels[0])} do not "
                "lead to each other. Add transitions, or leave out the states that do not recur",
            )

    def _likeliest(self) -> jax.Array:
        return _balance.likeliest(self._matrix())

    def exact(self, measure: str | None = None) -> Exact:
        """The long-run mean of a measure, or without one the stationary law, with its derivatives.

        Differentiating the balance equations gives d(pi) (I - P) = pi dP (Glynn 1987, 5.5).
        """
        parameters, build = split_parameters(self)
        values, tree = jax.tree.flatten(parameters)
        if measure is not None and measure not in self._rewards():
            raise ArgumentError(f"The measures are {list(self._rewards())}, not {measure!r}.")

        def tables(values: list[Array]) -> tuple[Array, Array | None]:
            chain = build(tree.unflatten(values))
            return chain._matrix(), None if measure is None else chain._rewards()[measure]

        with jax.enable_x64(True):
            matrix, reward = tables(values)
            changes = jax.jacfwd(tables)(values) if values else ((), ())
        law, slopes = _balance.stationary(np.asarray(matrix), list(map(np.asarray, changes[0])))
        if measure is not None:
            reward, direct = np.asarray(reward), map(np.asarray, changes[1])
            slopes = [
                np.tensordot(reward, slope, 1) + np.tensordot(law, change, 1)
                for slope, change in zip(slopes, direct, strict=True)
            ]
        grad = tree.unflatten(np.asarray(slope)[()] for slope in slopes)
        return Exact(law if measure is None else law @ reward, grad)

    def start(self, draw: Draw) -> jax.Array:
        return jnp.asarray(self.initial, jnp.int32)

    def _moves(self, state: jax.Array) -> tuple[jax.Array, Index]:
        """The weights of the moves from `state`, and the state that the first of them leads to."""
        return self._matrix()[state], 0

    def step(self, state: jax.Array, draw: Draw) -> Step:
        weights, first = self._moves(state)
        total = jnp.sum(weights)
        after = first + draw(Categorical(weights / total))
        home = self._likeliest() if self.home is None else self.home
        measures = {name: reward[state] for name, reward in self._rewards().items()}
        if not self.continuous:
            return Step(after, after == home, measures, duration=1.0)
        measures = {name: Level(reward) for name, reward in measures.items()}
        return Step(after, after == home, measures, duration=draw(Exponential(total)))

    def allows_batch_means(self) -> bool:
        return True


class BirthDeath(MarkovChain):
    """A `MarkovChain` that moves by at most one state at a time.

    `transitions` returns two vectors, `(up, down)`, with the probability or rate of each move from
    each state. The last of `up` and the first of `down` must be 0. In discrete time the chain stays
    with the probability that is left.
    """

    def _columns(self) -> list[jax.Array]:
        """Down, stay and up."""
        pair = self.transitions(self.parameters)
        shapes = [np.shape(part) for part in pair] if isinstance(pair, tuple | list) else []
        if len(shapes) != 2 or shapes[0] != shapes[1] or len(shapes[0]) != 1 or shapes[0][0] < 2:
            raise ArgumentError("transitions must return (up, down): two vectors of one length.")
        xp = _namespace(pair)
        up, down = (xp.asarray(part, dtype=jnp.result_type(float)) for part in pair)
        with np.errstate(all="ignore"):
            stay = xp.zeros_like(up) if self.continuous else 1 - up - down
        # What is left by rounding is no chance of staying, and must not get a score.
        left_over = xp.abs(stay if xp is np else detach(stay)) < 8 * np.finfo(stay.dtype).eps
        return [down, xp.where(left_over, 0.0, stay), up]

    def _matrix(self) -> jax.Array:
        down, stay, up = self._columns()
        xp = _namespace(stay)
        with np.errstate(all="ignore"):
            return xp.diag(down[1:], -1) + xp.diag(stay) + xp.diag(up[:-1], 1)

    def _likeliest(self) -> jax.Array:
        """By detailed balance, pi[i + 1] / pi[i] = up[i] / down[i + 1]."""
        down, _, up = self._columns()
        return jnp.argmax(jnp.append(0.0, jnp.cumsum(jnp.log(up[:-1] / down[1:]))))

    def requirements(self) -> Iterator[Requirement]:
        down, _, up = self._columns()
        yield Requirement(up[-1] == 0, "the last of `up` must be 0", up[-1])
        yield Requirement(down[0] == 0, "the first of `down` must be 0", down[0])
        yield from super().requirements()

    def _moves(self, state: jax.Array) -> tuple[jax.Array, Index]:
        return jnp.stack(self._columns(), axis=1)[state], state - 1
