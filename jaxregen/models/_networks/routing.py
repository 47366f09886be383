"""Rows of probabilities, for where a customer goes next and which class it takes."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import Requirement, is_traced, probability
from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen.laws import Categorical

#: Stands in a row for whatever probability the other entries leave.
REST = "rest"
#: The destination of a customer who leaves.
OUT = -1


class ShortestQueue(eqx.Module):
    """A row of `Network.routing`: join the emptiest of `stations`. Ties are random."""

    stations: Sequence[int]

    def __call__(self, number: jax.Array) -> jax.Array:
        if not self.stations or not set(self.stations) <= set(range(len(number))):
            raise ArgumentError(f"ShortestQueue: stations must be among 0 to {len(number) - 1}.")
        lengths = jnp.where(np.isin(range(len(number)), self.stations), number, 2**30)
        shortest = lengths == jnp.min(lengths)
        return shortest / jnp.sum(shortest, dtype=jnp.int32)


def read_row(name: str, row: Sequence[Any], full: bool = False) -> tuple[Any, ...]:
    """A row in which only the free probabilities are floats, and so parameters.

    A 0 has no score, and is kept as an int. In a row that sums to 1 the last entry cannot change
    by itself, and becomes `REST`.
    """
    if any(not (is_rest(p) or is_traced(p) or _is_number(p)) for p in row):
        raise ArgumentError(f"{name} must hold probabilities, but it is {list(row)!r}.")
    entries = [p if is_rest(p) or is_traced(p) else float(p) or 0 for p in row]
    rests = sum(map(is_rest, entries))
    known = not rests and not is_traced(entries)
    if known and abs(sum(map(float, entries)) - 1) < 1e-6 and min(entries) >= 0:
        entries[max(place for place, p in enumerate(entries) if p)], rests = REST, 1
    if rests > 1 or (full and not rests):
        raise ArgumentError(f"{name} must sum to 1, or have one entry {REST!r}: it is {list(row)}.")
    return tuple(entries)


def is_rest(entry: Any) -> bool:
    return isinstance(entry, str) and entry == REST


def _is_number(entry: Any) -> bool:
    return isinstance(entry, int | float | np.number | np.ndarray | jax.Array) and not np.ndim(
        entry
    )


def row_requirements(name: str, row: Mapping[Any, Any]) -> Iterator[Requirement]:
    free = {place: p for place, p in row.items() if not is_rest(p)}
    yield from (probability(f"{name}[{place!r}]", p) for place, p in free.items())
    total = sum(free.values())
    yield Requirement(total <= 1 + 1e-9, f"the sum of {name} must be at most 1", total)


def outcomes(row: Sequence[Any]) -> dict[int, Any]:
    """The possible destinations of a row, with their probabilities."""
    free = {j: p for j, p in enumerate(row) if not (is_rest(p) or (isinstance(p, int) and not p))}
    other = next((j for j, p in enumerate(row) if is_rest(p)), OUT)
    return {**free, other: jnp.maximum(1 - sum(free.values()), 0.0) if free else 1.0}


def look_up(table: Any, chosen: jax.Array) -> jax.Array:
    """The row of `table` at the one place where `chosen` is true, or 0 if there is none."""
    table = jnp.asarray(table, jnp.int32) if np.asarray(table).dtype.kind in "iu" else table
    return _row(table, chosen)


def _row(table: Any, chosen: jax.Array) -> jax.Array:
    mask = chosen.reshape(chosen.shape + (1,) * (jnp.ndim(table) - 1))
    return jnp.sum(jnp.where(mask, table, 0), axis=0, dtype=table.dtype)


def sample_row(draw: Draw, rows: Sequence[dict[int, Any]], chosen: jax.Array) -> jax.Array:
    """A destination from the row at which `chosen` is true; `OUT` if there is none."""
    width = max(map(len, rows))
    places = [[*row, *[OUT] * (width - len(row))] for row in rows]
    options = look_up(np.array(places) - OUT, chosen) + OUT
    if width == 1:
        return options[0]
    table = jnp.array([[*row.values(), *[0.0] * (width - len(row))] for row in rows])
    any_row = jnp.any(chosen)
    probs = jnp.where(any_row, _row(table, chosen), 1.0)
    return options[draw(Categorical(probs), where=any_row)]


def sample_rule(draw: Draw, name: str, rule: Any, number: jax.Array, where: Any) -> jax.Array:
    """A destination from a function of the number at each station."""
    probs = jnp.asarray(rule(number), dtype=float)
    if probs.shape not in ((len(number),), (len(number) + 1,)):
        raise ArgumentError(
            f"{name} must return a probability for each of {len(number)} stations, and may add one "
            f"for leaving, but it returned the shape {probs.shape}."
        )
    total = functools.reduce(jnp.add, probs)
    draw.require(~where | (jnp.abs(total - 1) < 1e-5), f"what {name} returns must sum to 1")
    place = draw(Categorical(probs), where=where)
    return jnp.where(place == len(number), OUT, place)
