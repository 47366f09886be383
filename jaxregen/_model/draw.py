"""The one source of randomness in a model."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jaxregen._base.component import is_traced, requirements_of
from jaxregen._base.errors import BoundError, ModelError, Violation
from jaxregen._base.indexing import Mask, Number, selected
from jaxregen._base.markers import NOTE, OUTCOME, UNIFORM, branching
from jaxregen._base.stretching import seed_shape, stretched
from jaxregen._base.types import Array, Tree
from jaxregen.laws import Law

# In a branch, a longer array of uniforms is made only when the branch is taken.
_FEW = 4


class Record:
    """What the draws of one step add to it, beside their outcomes."""

    def __init__(self, any_path: bool = False) -> None:
        #: Whether only the law of the path and its score matter, and not how the path moves with
        #: a parameter.
        self.any_path = any_path
        self.context = get_opaque_trace_state()
        #: Whether scores are left out for now.
        self.muted = False
        self.log_densities: list[jax.Array] = []
        self.supports: list[Number] = []
        self.impossible: list[jax.Array] = []
        self.checks: list[tuple[jax.Array, str]] = []
        #: Each outcome with its mean, for control variates; None for a draw that cannot be one.
        self.means: list[tuple[jax.Array, Number] | None] = []
        #: For each choice among a few outcomes, their weights on a last axis, and where it is made.
        self.chances: list[tuple[Number, jax.Array]] = []
        #: Whether every log-density is that of a built-in law, so that the score has mean 0.
        self.trusted = True

    def is_nested(self) -> bool:
        """Whether JAX is tracing a branch, a loop or a call inside the step."""
        return get_opaque_trace_state() != self.context

    def note(self, kind: str, value: ArrayLike, message: str = "") -> None:
        """A nested value cannot leave its trace, so it is marked there for `_ir/nesting`."""
        if self.is_nested():
            NOTE.bind(jnp.asarray(value), kind=kind, message=message)
        else:
            getattr(self, kind).append((value, message) if kind == "checks" else value)

    def uniform(
        self, shape: tuple[int, ...], light: bool | None, branches: tuple[jax.Array, ...]
    ) -> jax.Array:
        fresh = functools.partial(UNIFORM.bind, dtype=jnp.result_type(float), light=light)
        if not branches or math.prod(shape) <= _FEW:
            return fresh(shape=shape)
        # Counting from the condition keeps the work out of the loop that prepares a block's noise.
        return stretched(fresh(shape=seed_shape()), branches[0], shape)


def within(branches: tuple[jax.Array, ...], kind: str, value: ArrayLike) -> ArrayLike:
    """What a note of a single number comes to, given the conditions of the branches round it."""
    for taken in reversed(branches) if kind != "supports" else ():
        value = selected(taken, value, np.True_ if kind == "checks" else 0.0)
    return value


class Horizon(NamedTuple):
    """What a step of a finite run may know of its end."""

    #: The time left; None if the run does not end at a time.
    remaining: Number | None
    #: Whether clocks are scored only for as long as they are seen to run.
    censor: bool


#: A failed requirement with this message makes the estimator grow the model and run again.
OUTGROWN = Violation("an array of the model is too short", BoundError)


class Draw:
    """The `draw` that `Model.start` and `Model.step` receive."""

    def __init__(
        self,
        record: Record,
        mask: Mask = True,
        horizon: Horizon | None = None,
        branches: tuple[jax.Array, ...] = (),
    ) -> None:
        self._record, self._mask, self._horizon, self._branches = record, mask, horizon, branches

    def __call__(self, law: Law, *, where: Mask = True, shape: tuple[int, ...] = ()) -> jax.Array:
        """A sample of `law`, independent of all others.

        Its shape is that of the law's parameters, `where` and `shape`, broadcast together. Where
        `where` is false the sample is 0 and adds no score. It may be called inside `lax.cond`,
        `switch`, `scan`, `while_loop` and `fori_loop`, but not inside `vmap`.
        """
        outcome = self.unscored(law, where, shape)
        self.add_density(law, outcome, where)
        if where is True:
            return outcome
        return jnp.where(jnp.broadcast_to(where, outcome.shape), outcome, jnp.zeros_like(outcome))

    def require(self, condition: Mask, message: str) -> None:
        """Stop the run with a `ModelError` that says `message` if `condition` is ever false."""
        if self._mask is not True:
            condition = condition | jnp.logical_not(self._mask)
        if is_traced(condition) or not np.all(condition):
            self._note("checks", jnp.all(condition), message)

    def require_room(self, condition: Mask) -> None:
        """If `condition` is ever false, the run starts again with `Model.with_larger_arrays()`."""
        self.require(condition, OUTGROWN)

    @property
    def horizon(self) -> Horizon | None:
        """In `finite_horizon`, the time `remaining` and whether to `censor` clocks; else None."""
        return self._horizon

    @property
    def any_path(self) -> bool:
        """Whether the step may sample in any way that has the right law and score.

        If not, the path must also move as the system's does when a parameter changes a little.
        """
        return self._record.any_path

    def only_where(self, mask: Mask) -> "Draw":
        """A draw whose scores and requirements count only where the scalar `mask` is true."""
        mask = self._mask if mask is True else mask & self._mask
        return Draw(self._record, mask, self._horizon, self._branches)

    def seldom(self, condition: Mask, function: Callable[["Draw"], Tree], otherwise: Tree) -> Tree:
        """`function(draw)` if the scalar `condition` holds, and else `otherwise`.

        It is `lax.cond` with less to trace. The native back end runs it only when it is needed.
        """
        taken = branching(condition)
        inner = Draw(self._record, self._mask, self._horizon, (*self._branches, taken))
        return selected(taken, function(inner), otherwise)

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniforms strictly between 0 and 1. They add no score."""
        return self._record.uniform(shape, None, self._branches)

    def add_score(self, log_density: Number, where: Mask = True) -> None:
        """Add to the step's log-density, for what `unscored` or `outcome` gave."""
        if not self._record.muted:
            self._note("log_densities", jnp.sum(self._masked(log_density, where)))

    def add_density(
        self, law: Law, sample: Number, where: Mask = True, weight: float = 1.0
    ) -> None:
        """`add_score` for a sample of `law`. A `weight` of -1 takes it back."""
        with jax.numpy_rank_promotion("allow"):
            density = law._log_likelihood(jnp.asarray(sample))
            self.add_score(density if weight == 1 else weight * density, where)

    def outcome(
        self, value: ArrayLike, *, discrete: bool, weights: Number | None = None
    ) -> jax.Array:
        """Mark `value` as a sample made by hand, which the score method holds fixed.

        The `weights` of a choice go to `chances`.
        """
        self.chances(weights)
        return OUTCOME.bind(value, discrete=discrete)

    @contextlib.contextmanager
    def without_scores(self) -> Iterator[None]:
        """Draws made inside add no score, as the caller adds one for their joint result."""
        muted, self._record.muted = self._record.muted, True
        yield
        self._record.muted, self._record.trusted = muted, False

    def _may_swap(
        self, outcome: jax.Array, where: Mask, firsts: Array, seconds: Array, odds: Array
    ) -> None:
        """Shows phantoms a discrete `outcome`. The other arrays are those of a `sites.Choice`."""

    def _up_to(self, horizon: Horizon) -> "Draw":
        return Draw(self._record, self._mask, horizon, self._branches)

    def unscored(
        self, law: Law, where: Mask = True, shape: tuple[int, ...] = (), row_of: Law | None = None
    ) -> jax.Array:
        """A sample whose score the caller adds with `add_score`, as it uses the sample.

        If `law` is a `row_of` one with arrays of parameters, that one is checked, and only once.
        """
        if not isinstance(law, Law):
            raise ModelError(f"draw takes a law, such as Exponential(rate=1.0), not {law!r}.")
        if jnp.result_type(where) != jnp.bool_:
            raise ModelError("The `where` of a draw must be boolean: write a comparison.")
        shape = np.broadcast_shapes(law.batch_shape, jnp.shape(where), shape)
        uniform = functools.partial(self._record.uniform, shape, law._is_light(), self._branches)
        # Parameters may broadcast against the sample, also in code that forbids it elsewhere.
        with jax.numpy_rank_promotion("allow"):
            sample = jnp.broadcast_to(law.generate(uniform), shape)
            self._require_valid(*((law, where) if row_of is None else (row_of, True)))
            impossible = law._impossible()
        if impossible is not None:
            self._note("impossible", jnp.sum(self._masked(impossible, where)))
        for bound in jax.tree.leaves((law.support(), law._without_score())):
            self._note("supports", bound)
        outcome = OUTCOME.bind(sample, discrete=law._is_discrete())
        self.chances(law._weights(), where)
        self._record.trusted &= law._is_built_in()
        plain = law._is_built_in() and where is True and self._mask is True and shape == ()
        plain = plain and not (self._branches or self._record.is_nested())
        self._record.means.append((outcome.astype(float), law.mean()) if plain else None)
        return outcome

    def sampled_by_hand(self, law: Law, where: Mask) -> None:
        """Take note of a law that the caller samples in a way of its own."""
        with jax.numpy_rank_promotion("allow"):
            self._require_valid(law, where)
        self._record.trusted &= law._is_built_in()
        self._record.means.append(None)

    def chances(self, weights: Number | None, where: Mask = True) -> None:
        """The weights of a choice, a vector, tell a pilot how long to wait for its rarest case."""
        if weights is not None and not self._record.is_nested():
            mask = where if self._mask is True else where & self._mask
            mask = functools.reduce(jnp.logical_and, self._branches, mask)
            self._record.chances.append((weights, jnp.asarray(mask)))

    def _note(self, kind: str, value: ArrayLike, message: str = "") -> None:
        self._record.note(kind, within(self._branches, kind, value), message)

    def _require_valid(self, law: Law, where: Mask) -> None:
        for requirement in requirements_of(law):
            holds = requirement.holds
            if where is not True and (is_traced(holds) or not np.all(holds)):
                holds = holds | jnp.logical_not(where)
            self.require(holds, f"{type(law).__name__}: {requirement.message}")
        for inner in vars(law).values():
            if isinstance(inner, Law):
                self._require_valid(inner, where)

    def _masked(self, value: Number, where: Mask) -> Number:
        mask = where if self._mask is True else where & self._mask
        if mask is True:
            return value
        mask, value = jnp.broadcast_arrays(mask, value)
        return jnp.where(mask, value, 0.0)
