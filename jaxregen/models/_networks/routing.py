"""Rows of probabilities, for where a customer goes next and which class it takes."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen.laws import Categorical
from jaxregen.models.toolkit import (
    Array,
    Index,
    Number,
    Requirement,
    detach,
    get,
    is_traced,
    pick,
    probability,
)

#: Stands in a row for whatever probability the other entries leave.
REST = "rest"
#: The destination of a customer who leaves.
OUT = -1
# A longer row keeps its zeros out of the model's leaves.
_LONG = 64
#: A probability, or `REST`.
Entry = Number | str
#: A function of the numbers of customers present.
Rule = Callable[[Array], ArrayLike]


class ShortestQueue(eqx.Module):
    """A row of `Network.routing`: join the emptiest of `stations`. Ties are random."""

    stations: Sequence[int]

    def __call__(self, number: jax.Array) -> jax.Array:
        if not self.stations or not set(self.stations) <= set(range(len(number))):
            raise ArgumentError(f"ShortestQueue: stations must be among 0 to {len(number) - 1}.")
        lengths = jnp.where(np.isin(range(len(number)), self.stations), number, 2**30)
        shortest = lengths == jnp.min(lengths)
        return shortest / jnp.sum(shortest, dtype=jnp.int32)


class Fork(eqx.Module):
    """A row of `Network.routing`: the job splits into a part for each of `stations`.

    The parts follow the routing until they come to the station `join`. They wait outside it for
    each other, and then go in as one job. With `join=None` the job leaves with its last part.
    """

    stations: Sequence[int]
    join: int | None = None


class LongRow(tuple[Entry, ...]):
    """A row whose leaves are its entries at `places`, and one that stands for all its zeros."""

    places: tuple[int, ...] = ()
    zero: Entry = 0

    @classmethod
    def of(cls, length: int, entries: Mapping[int, Entry], zero: Entry = 0) -> "LongRow":
        whole = [zero] * length
        for place, entry in entries.items():
            whole[place] = entry
        row = cls(whole)
        row.places, row.zero = tuple(entries), zero
        return row


def _rebuilt(form: tuple[int, tuple[int, ...]], leaves: Any) -> LongRow:
    return LongRow.of(form[0], dict(zip(form[1], leaves, strict=False)), leaves[-1])


jax.tree_util.register_pytree_with_keys(
    LongRow,
    lambda row: (
        [(jax.tree_util.SequenceKey(j), row[j]) for j in row.places]  # pyright: ignore
        + [(jax.tree_util.GetAttrKey("zero"), row.zero)],
        (len(row), row.places),
    ),
    _rebuilt,
)


def read_row(name: str, row: Sequence[Entry] | np.ndarray, full: bool = False) -> tuple[Entry, ...]:
    """A row in which only the free probabilities are floats, and so parameters.

    A 0 has no score, and is kept as an int. In a row that sums to 1 the last entry cannot change
    by itself, and becomes `REST`.
    """
    if isinstance(row, np.ndarray):  # A large network's rows have millions of zeros.
        given = {int(j): row[j] for j in np.flatnonzero(row)}
    else:
        given = {j: p for j, p in enumerate(row) if type(p) not in (int, float) or p}
    if any(not (is_rest(p) or is_traced(p) or _is_number(p)) for p in given.values()):
        raise ArgumentError(f"{name} must hold probabilities, but it is {list(row)!r}.")
    given = {j: p if is_rest(p) or is_traced(p) else float(p) for j, p in given.items()}
    given = {j: p for j, p in given.items() if type(p) is not float or p}
    rests = sum(map(is_rest, given.values()))
    known = not rests and not is_traced(given)
    if known and abs(sum(given.values()) - 1) < 1e-6 and min(given.values()) >= 0:
        given[max(given)], rests = REST, 1
    if rests > 1 or (full and not rests):
        raise ArgumentError(f"{name} must sum to 1, or have one entry {REST!r}: it is {list(row)}.")
    whole = LongRow.of(len(row), given)
    return whole if len(row) > _LONG else tuple(whole)


def is_rest(entry: object) -> bool:
    return isinstance(entry, str) and entry == REST


def _is_number(entry: object) -> bool:
    return isinstance(entry, int | float | np.number | np.ndarray | jax.Array) and not np.ndim(
        entry
    )


def entries(row: Sequence[Entry]) -> dict[int, Entry]:
    """Those that are not structurally 0."""
    if not isinstance(row, LongRow):
        return {j: p for j, p in enumerate(row) if type(p) is not int or p}
    if type(row.zero) is not int or row.zero:
        raise ArgumentError("A 0 in a long row of routing cannot be set. Build the Network anew.")
    return {j: row[j] for j in row.places}


def row_requirements(name: str, row: Mapping[Any, Any]) -> Iterator[Requirement]:
    free = {place: p for place, p in row.items() if not is_rest(p)}
    yield from (probability(f"{name}[{place!r}]", p) for place, p in free.items())
    if free:
        total = sum(free.values())
        yield Requirement(total <= 1 + 1e-9, f"the sum of {name} must be at most 1", total)


def outcomes(row: Sequence[Entry]) -> dict[int, Entry]:
    """The possible destinations of a row. Each has its probability; the last has `REST`."""
    given = entries(row)
    free = {j: p for j, p in given.items() if not is_rest(p)}
    return {**free, next((j for j, p in given.items() if is_rest(p)), OUT): REST}


def chances(row: Mapping[int, Any]) -> dict[int, Any]:
    """`outcomes`, with a number for the rest."""
    rest = 1 - sum(p for p in row.values() if not is_rest(p))
    return {j: rest * (rest > 0) if is_rest(p) else p for j, p in row.items()}


def sample_row(
    draw: Draw, rows: Mapping[int, Mapping[int, Any]], index: Index, where: Array, none: int
) -> Array:
    """One of the `outcomes` of the row at `index`, which is `none` if there is no row."""
    width = max(map(len, rows.values()), default=1)
    options = np.full((none + 1, width), none, np.int32)
    for place, row in rows.items():
        options[place, : len(row)] = [*row][-1:] + [*row][:-1]
    if width == 1:
        return get(options[:, 0], index)
    random = [place for place, row in rows.items() if len(row) > 1]
    free = [[*rows[place].values()][:-1] for place in random]
    table = jnp.stack([p for row in free for p in [*row, *[0.0] * (width - 1 - len(row))]])
    starts = np.full(none + 1, len(table), np.int32)
    starts[random] = np.arange(len(random)) * (width - 1)
    chooses = where & ((start := get(starts, index)) < len(table))
    probs = lax.dynamic_slice(table, [start], [width - 1], allow_negative_indices=False)
    rest = 1 - jnp.sum(probs, keepdims=True)
    probs = jnp.concatenate([jnp.where(detach(rest) > 0, rest, 0.0), probs])
    return get(options.ravel(), index * width + draw(Categorical(probs), where=chooses))


def sample_rule(draw: Draw, name: str, rule: Rule, number: Array, where: Array) -> jax.Array:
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
    return pick(place == len(number), OUT, place)
