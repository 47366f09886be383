"""The random numbers of the numba peers.

The generator is xoshiro256++ (Blackman and Vigna 2021), inlined with its state in registers.
Exponentials and normals come from a ziggurat, and gammas from a squeeze (Marsaglia and Tsang 2000).
That is faster than any NumPy generator called from numba.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import uint64

inline = numba.njit(inline="always", fastmath=True, error_model="numpy")
# All of fast maths but the promise that nothing is infinite, as an idle clock is.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
loop = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")

_TAIL, _AREA = 7.697117470131487, 3.949659822581572e-3
_EDGES = np.zeros(257)
_EDGES[:2] = _AREA * math.exp(_TAIL), _TAIL
for _layer in range(1, 255):
    _EDGES[_layer + 1] = -math.log(_AREA / _EDGES[_layer] + math.exp(-_EDGES[_layer]))
_HEIGHTS, _WIDTHS = np.exp(-_EDGES), _EDGES * 2.0**-53
_INNER = (_EDGES[1:] / _EDGES[:-1] * 2.0**53).astype(np.int64)


@inline
def bits(state: Any) -> Any:
    a, b, c, d = state
    total = a + d
    output = ((total << uint64(23)) | (total >> uint64(41))) + a
    c, d = c ^ a, d ^ b
    return output, (a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19)))


@inline
def uniform(state: Any) -> Any:
    output, state = bits(state)
    return (np.int64(output >> uint64(11)) + 0.5) * 2.0**-53, state


@loop
def _exponential_edge(output: Any, state: Any) -> Any:
    offset = 0.0
    while True:
        layer, place = output & uint64(255), np.int64(output >> uint64(11))
        x = place * _WIDTHS[layer]
        if place < _INNER[layer]:
            return x + offset, state
        if layer == 0:
            offset += _TAIL
        else:
            u, state = uniform(state)
            low, high = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
            if low + (high - low) * u < math.exp(-x):
                return x + offset, state
        output, state = bits(state)


@inline
def exponential(state: Any) -> Any:
    output, state = bits(state)
    layer, place = output & uint64(255), np.int64(output >> uint64(11))
    if place < _INNER[layer]:
        return place * _WIDTHS[layer], state
    return _exponential_edge(output, state)


@inline
def kept(busy: Any, value: float) -> float:
    """`value` or 0, without the branch that the processor would mispredict."""
    return np.int64(np.float64(value).view(np.int64) & -np.int64(busy)).view(np.float64)


_NORMAL_TAIL, _NORMAL_AREA = 3.654152885361009, 4.92867323399e-3
_SIDES = np.zeros(257)
_SIDES[:2] = _NORMAL_AREA * math.exp(_NORMAL_TAIL**2 / 2), _NORMAL_TAIL
for _layer in range(1, 255):
    _top = _NORMAL_AREA / _SIDES[_layer] + math.exp(-(_SIDES[_layer] ** 2) / 2)
    _SIDES[_layer + 1] = math.sqrt(-2 * math.log(_top))
_BELL = np.exp(-(_SIDES**2) / 2)


@loop
def _normal_edge(output: Any, state: Any) -> Any:
    while True:
        layer = output & uint64(255)
        x = (np.int64(output) >> 11) * 2.0**-52 * _SIDES[layer]
        if abs(x) < _SIDES[layer + uint64(1)]:
            return x, state
        while layer == 0:
            beyond, state = exponential(state)
            height, state = exponential(state)
            if 2 * height > (beyond / _NORMAL_TAIL) ** 2:
                return math.copysign(_NORMAL_TAIL + beyond / _NORMAL_TAIL, x), state
        u, state = uniform(state)
        if _BELL[layer] + (_BELL[layer + uint64(1)] - _BELL[layer]) * u < math.exp(-x * x / 2):
            return x, state
        output, state = bits(state)


@inline
def normal(state: Any) -> Any:
    output, state = bits(state)
    layer = output & uint64(255)
    x = (np.int64(output) >> 11) * 2.0**-52 * _SIDES[layer]
    if abs(x) < _SIDES[layer + uint64(1)]:
        return x, state
    return _normal_edge(output, state)


@inline
def gamma(state: Any, centre: float, slope: float) -> Any:
    """For a shape of `centre` + 1/3, where `slope` is 1 / sqrt(9 `centre`)."""
    while True:
        x, state = normal(state)
        u, state = uniform(state)
        v = (1 + slope * x) ** 3
        if v > 0 and (
            u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + centre * (1 - v + math.log(v))
        ):
            return centre * v, state
