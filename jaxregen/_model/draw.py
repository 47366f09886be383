"""The one source of randomness in a model."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxregen._base.component import is_traced, requirements_of
from jaxregen._base.errors import ModelError
from jaxregen._base.markers import OUTCOME, UNIFORM
from jaxregen.laws import Law


class Record:
    """What the draws of one step add to it, beside their outcomes."""

    def __init__(self, any_path: bool = False) -> None:
        #: Whether only the law of the path and its score matter, and not how the path moves with
        #: a parameter.
        self.any_path = any_path
        self.context = get_opaque_trace_state()
        self.uniforms = 0
        #: Whether each array of uniforms that a law has used is known to give light tails.
        self.light: dict[int, bool] = {}
        self.log_densities: list[jax.Array] = []
        self.supports: list[Any] = []
        self.impossible: list[jax.Array] = []
        self.checks: list[tuple[jax.Array, str]] = []
        #: Each outcome with its mean, for control variates; None for a draw that cannot be one.
        self.means: list[tuple[Any, Any] | None] = []
        #: For each choice among a few outcomes, their weights on a last axis, and where it is made.
        self.chances: list[tuple[Any, Any]] = []
        #: Whether every log-density is that of a built-in law, so that the score has mean 0.
        self.trusted = True


class Horizon(NamedTuple):
    """What a step of a finite run may know of its end."""

    #: The time left; None if the run does not end at a time.
    remaining: Any
    #: Whether clocks are scored only for as long as they are seen to run.
    censor: bool


#: A failed requirement with this message makes the estimator grow the model and run again.
OUTGROWN = "an array of the model is too short"


class Draw:
    """The `draw` that `Model.start` and `Model.step` receive."""

    def __init__(self, record: Record, mask: Any = True, horizon: Horizon | None = None) -> None:
        self._record = record
        self._mask = mask
        self._horizon = horizon

    def __call__(self, law: Law, *, where: Any = True, shape: tuple[int, ...] = ()) -> jax.Array:
        """A sample of `law`, independent of all others.

        Its shape is that of the law's parameters, `where` and `shape`, broadcast together. Where
        `where` is false the sample is 0 and adds no score.
        """
        outcome = self.unscored(law, where, shape)
        with jax.numpy_rank_promotion("allow"):
            self.add_score(law._log_likelihood(outcome), where)
        if where is True:
            return outcome
        return jnp.where(jnp.broadcast_to(where, outcome.shape), outcome, jnp.zeros_like(outcome))

    def require(self, condition: Any, message: str) -> None:
        """Stop the run with a `ModelError` that says `message` if `condition` is ever false."""
        self._check_context()
        if self._mask is not True:
            condition = condition | ~self._mask
        if is_traced(condition) or not np.all(condition):
            self._record.checks.append((jnp.all(condition), message))

    def require_room(self, condition: Any) -> None:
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

    def only_where(self, mask: Any) -> "Draw":
        """A draw whose scores and requirements count only where the scalar `mask` is true."""
        return Draw(self._record, mask & self._mask, self._horizon)

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniforms strictly between 0 and 1. They add no score."""
        self._check_context()
        return self._uniform(shape)

    def add_score(self, log_density: Any, where: Any = True) -> None:
        """Add to the step's log-density, for what `unscored` or `outcome` gave."""
        self._record.log_densities.append(jnp.sum(self._masked(log_density, where)))

    def outcome(self, value: Any, *, discrete: bool, weights: Any = None) -> jax.Array:
        """Mark `value` as a sample made by hand, which the score method holds fixed.

        The `weights` of a choice, a vector, tell a pilot how long to wait for its rarest outcome.
        """
        self._note_chances(weights, True)
        return OUTCOME.bind(value, discrete=discrete)

    @contextlib.contextmanager
    def without_scores(self) -> Iterator[None]:
        """Draws made inside add no score, as the caller adds one for their joint result."""
        before = len(self._record.log_densities)
        yield
        del self._record.log_densities[before:]
        self._record.trusted = False

    def _up_to(self, horizon: Horizon) -> "Draw":
        return Draw(self._record, self._mask, horizon)

    def _uniform(self, shape: tuple[int, ...]) -> jax.Array:
        self._record.uniforms += 1
        return UNIFORM.bind(index=self._record.uniforms, shape=shape, dtype=jnp.result_type(float))

    def unscored(self, law: Law, where: Any = True, shape: tuple[int, ...] = ()) -> jax.Array:
        """A sample whose score the caller adds with `add_score`, as it uses the sample."""
        self._check_context()
        if not isinstance(law, Law):
            raise ModelError(f"draw takes a law, such as Exponential(rate=1.0), not {law!r}.")
        if jnp.result_type(where) != jnp.bool_:
            raise ModelError("The `where` of a draw must be boolean: write a comparison.")
        shape = np.broadcast_shapes(law.batch_shape, jnp.shape(where), shape)
        first = self._record.uniforms
        # Parameters may broadcast against the sample, also in code that forbids it elsewhere.
        with jax.numpy_rank_promotion("allow"):
            sample = jnp.broadcast_to(law.generate(lambda: self._uniform(shape)), shape)
            self._require_valid(law, where)
            impossible = law._impossible()
        self._record.light |= dict.fromkeys(range(first, self._record.uniforms), law._is_light())
        if impossible is not None:
            self._record.impossible.append(jnp.sum(self._masked(impossible, where)))
        self._record.supports.extend(jax.tree.leaves((law.support(), law._without_score())))
        outcome = OUTCOME.bind(sample, discrete=law._is_discrete())
        self._note_chances(law._weights(), where)
        self._record.trusted &= law._is_built_in()
        plain = law._is_built_in() and where is True and self._mask is True and shape == ()
        self._record.means.append((outcome.astype(float), law.mean()) if plain else None)
        return outcome

    def sampled_by_hand(self, law: Law, where: Any) -> None:
        """Take note of a law that the caller samples in a way of its own."""
        with jax.numpy_rank_promotion("allow"):
            self._require_valid(law, where)
        self._record.trusted &= law._is_built_in()
        self._record.means.append(None)

    def _note_chances(self, weights: Any, where: Any) -> None:
        if weights is not None:
            mask = where if self._mask is True else where & self._mask
            self._record.chances.append((weights, jnp.asarray(mask)))

    def _require_valid(self, law: Law, where: Any) -> None:
        for requirement in requirements_of(law):
            holds = requirement.holds
            if where is not True and (is_traced(holds) or not np.all(holds)):
                holds = holds | jnp.logical_not(where)
            self.require(holds, f"{type(law).__name__}: {requirement.message}")
        for inner in vars(law).values():
            if isinstance(inner, Law):
                self._require_valid(inner, where)

    def _masked(self, value: Any, where: Any) -> jax.Array:
        mask = where if self._mask is True else where & self._mask
        if mask is True:
            return value
        mask, value = jnp.broadcast_arrays(mask, value)
        return jnp.where(mask, value, 0.0)

    def _check_context(self) -> None:
        if get_opaque_trace_state() != self._record.context:
            raise ModelError(
                "draw was called inside jit, vmap, cond, scan or a loop of JAX. Call it in the "
                "body of the step: use `where=` for a draw that is not always needed, and "
                "`shape=` or array parameters for many draws at once."
            )
