"""The Robbins-Monro iteration, as optax transformations of one flat vector of parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


def sizes(point: Any, floor: Any) -> jax.Array:
    """The scale against which a step is judged. The floor lets a parameter cross 0."""
    return jnp.maximum(jnp.abs(point), floor)


def relative_sign_steps(floor: Any) -> optax.GradientTransformation:
    """Move each parameter downhill by a share of its size, so that no unit matters."""

    def descend(slope: Any, point: Any) -> jax.Array:
        return -0.4 * jnp.sign(slope) * sizes(point, floor)

    return optax.stateless(descend)


def limit_steps(floor: Any, share: float) -> optax.GradientTransformation:
    """Shorten a step, keeping its direction, until no parameter moves by more than `share`."""

    def limit(step: Any, point: Any) -> jax.Array:
        return step / jnp.maximum(1, jnp.max(jnp.abs(step) / (share * sizes(point, floor))))

    return optax.stateless(limit)


class Reversals(NamedTuple):
    previous: jax.Array
    gain: jax.Array
    turns: jax.Array


def shrink_on_reversal() -> optax.GradientTransformation:
    """Halve a parameter's steps when they turn round, and let them recover when they do not.

    As in Kesten's (1958) rule, a reversal is the sign that the optimum has been passed.
    """

    def init(params: Any) -> Reversals:
        return Reversals(jnp.zeros_like(params), jnp.ones_like(params), jnp.zeros_like(params))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Reversals]:
        turned = jnp.sign(updates) * state.previous < 0
        gain = jnp.where(turned, state.gain / 2, jnp.minimum(state.gain * 1.2, 1))
        return gain * updates, Reversals(jnp.sign(updates), gain, state.turns + turned)

    return optax.GradientTransformation(init, update)


def precondition(matrix: Any) -> optax.GradientTransformation:
    """Step by minus `matrix` times the gradient: Newton's step, for an inverse Hessian."""
    return optax.stateless(lambda slope, point: -(matrix @ slope))


def robbins_monro() -> optax.GradientTransformation:
    """Gains n ** -0.6: they sum to infinity and their squares do not (Robbins and Monro 1951).

    They fall more slowly than 1 / n, as averaging the iterates needs (Polyak and Juditsky 1992).
    """
    return optax.scale_by_schedule(lambda count: (count + 1.0) ** -0.6)
