"""Many laws, of which a step draws from one by its index."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import is_float
from jaxregen._base.indexing import Index, Mask, get, pick
from jaxregen._base.types import Array
from jaxregen._model.draw import Draw
from jaxregen.laws import Law


class LawGroup(NamedTuple):
    """Laws of one family, as one law whose parameters have an entry for each of them."""

    law: Law
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    #: For each index and one more, which of them is its law; `count` if none is.
    rows: np.ndarray
    #: From an index to its law, where that is not a row of `law`.
    reader: Callable[[Index], Law] | None = None

    def at(self, index: Index) -> tuple[Law, Array, Array]:
        """The law at `index`, whether it is of this kind, and its row."""
        row = get(self.rows, index)
        if self.reader is not None:
            return self.reader(index), row < self.count, row

        def leaf(table: Array) -> Array:
            return get(table, row) if is_float(table) and np.ndim(table) else table

        return jax.tree.map(leaf, self.law) if self.count > 1 else self.law, row < self.count, row


class LawTable:
    """A law, or None, for each index. A draw costs one sample of each family, whatever the length.

    Make it inside `step` or `transition`, from the model's fields.
    """

    def __init__(self, laws: Sequence[Law | None]) -> None:
        self.kinds = list(group_laws(laws))

    def draw(self, draw: Draw, index: Index, where: Mask = True, otherwise: float = 0.0) -> Array:
        """A sample of the law at `index`; `otherwise` where there is none, or unless `where`."""
        sample: Any = otherwise
        for kind in self.kinds:
            law, mine, _ = kind.at(index)
            sample = pick(mine & where, draw(law, where=mine & where).astype(float), sample)
        return sample


def group_laws(laws: Sequence[Law | None], model: object = None) -> Iterator[LawGroup]:
    """A law that stands at several indices has one row. Rows are in their order in `model`, which
    is that of a gradient."""
    given = {id(law): law for law in laws if law is not None}
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Law))
    distinct = {id(part): part for part in parts if id(part) in given} | given
    families: dict[Hashable, list[Law]] = {}
    for law in distinct.values():
        families.setdefault(_family(law), []).append(law)
    for members in families.values():
        row = {id(law): place for place, law in enumerate(members)}
        rows = np.array([*(row.get(id(law), len(row)) for law in laws), len(row)], np.int32)
        law = jax.tree.map(_stacked, *members) if len(members) > 1 else members[0]
        yield LawGroup(law, len(members), rows)


def _stacked(*leaves: Array) -> Array:
    return jnp.stack(leaves) if is_float(leaves[0]) else leaves[0]


def _family(law: Law) -> Hashable:
    leaves, tree = jax.tree.flatten(law)
    if any(np.ndim(leaf) or (eqx.is_array(leaf) and not is_float(leaf)) for leaf in leaves):
        return id(law)
    return tree, tuple(None if is_float(leaf) else leaf for leaf in leaves)
