"""Names for the kinds of thing that pass between the stages."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

#: A NumPy array on the host, or a JAX one in a trace.
Array: TypeAlias = jax.Array | np.ndarray
#: A model's own state: any pytree of numbers and arrays.
State: TypeAlias = Any
#: A pytree in the shape of a model, with an entry at each parameter, as in `grad.service.rate`.
ByParameter: TypeAlias = Any
#: Any one kind of pytree, for a function that returns the kind that it is given.
Tree = TypeVar("Tree")
#: What can be written as JSON, once its arrays are lists.
Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | np.generic | Array | None"
#: An array of a traced step, by its number in the graph.
Node: TypeAlias = int
#: For each channel that is kept, its sum over steps.
Sums: TypeAlias = dict[int, Array]
#: The arrays of the nodes that have been computed.
Known: TypeAlias = dict[Node, Array]
