"""Names for the kinds of thing that pass between the stages."""

from typing import Any, TypeAlias

import jax
import numpy as np

#: A NumPy array on the host, or a JAX one in a trace.
Array: TypeAlias = jax.Array | np.ndarray
#: A model's own state: any pytree of numbers and arrays.
State: TypeAlias = Any
#: An array of a traced step, by its number in the graph.
Node: TypeAlias = int
#: For each channel that is kept, its sum over steps.
Sums: TypeAlias = dict[int, Array]
#: The arrays of the nodes that have been computed.
Known: TypeAlias = dict[Node, Array]
