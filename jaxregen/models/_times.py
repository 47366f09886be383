"""Checks that the built-in models share on the laws of their times."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen.laws import Law
from jaxregen.models.toolkit import Mask, Number, Requirement


def check_law(name: str, law: object) -> None:
    if not isinstance(law, Law):
        raise ArgumentError(
            f"{name} must be a law, such as Exponential(rate=1.0), but it is {law!r}."
        )
    if law.batch_shape != ():
        raise ArgumentError(
            f"{name} must be the law of one number, but its samples have shape {law.batch_shape}."
        )


def _parts(law: Law) -> list[Law]:
    fields = jax.tree.leaves(vars(law), is_leaf=lambda part: isinstance(part, Law))
    return [part for part in fields if isinstance(part, Law)]


def _declares_support(law: Law) -> bool:
    return type(law).support is not Law.support and all(map(_declares_support, _parts(law)))


def never_negative(name: str, law: Law) -> Iterator[Requirement]:
    if _declares_support(law):
        low = law.support()[0]
        yield Requirement(low >= 0, f"{name} is a time, so its least value must be 0 or more", low)


def check_time(draw: Draw, name: str, law: Law, time: Number, where: Mask = True) -> None:
    """Refuse a law that can give a negative time: at once if it says so, else when it does."""
    for holds, message, _ in never_negative(name, law):
        draw.require(holds if where is True or holds is True else holds | ~where, message)
    if not _declares_support(law):
        draw.require(
            jnp.logical_not(time < 0 if where is True else (time < 0) & where),
            f"{name} gave a negative time",
        )


def draw_time(draw: Draw, name: str, law: Law) -> jax.Array:
    time = draw(law)
    check_time(draw, name, law, time)
    return time.astype(float)


def mean_or_none(law: Law) -> Number | None:
    known = type(law).mean is not Law.mean and all(mean_or_none(p) is not None for p in _parts(law))
    return law.mean() if known else None
