"""Evaluates one of many operands, by its index."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from jaxregen.laws import Law
from jaxregen.models import LawTable
from jaxregen.models._times import check_time
from jaxregen.models.toolkit import Array, Index, get, is_traced, pick
from jaxregen.processes._analysis.probing import result_of
from jaxregen.processes._code import Function, Operand
from jaxregen.processes._machine.memory import look_up
from jaxregen.processes._machine.state import Machine


def evaluate(
    m: Machine, operands: Mapping[int, Operand], index: Index, token: Index, is_time: bool = False
) -> Array:
    """The operand at `index`, for the customer of `token`, as a float. There must be one."""
    places = range(max(operands) + 1)
    numbers = {k: x for k, x in operands.items() if not isinstance(x, Law | Function)}
    value = _number(numbers, index) if numbers else np.float64(0.0)
    if laws := {k: x for k, x in operands.items() if isinstance(x, Law)}:
        sample = LawTable([laws.get(k) for k in places]).draw(m.draw, index)
        is_drawn = not numbers or look_up(dict.fromkeys(laws, True), index, False)
        value = pick(is_drawn, sample, value)
        if is_time:
            m.draw.require(jnp.logical_not(value < 0), "a law of a time gave a negative sample")
    functions: dict[Function, dict[int, bool]] = {}
    for k, operand in operands.items():
        if isinstance(operand, Function):
            functions.setdefault(operand, {})[k] = True
    m.values["result"] = jnp.asarray(value, float)
    for function, own in functions.items():
        with m.when(len(own) == len(operands) or look_up(own, index, False)):
            m.store("result", call(m, function, token, is_time))
    return m.values.pop("result")


def call(m: Machine, function: Function, token: Index, is_time: bool = False) -> Array:
    """What the function gives, or a sample of that."""
    result = result_of(function, m.customer(token), m.state())
    place = function.place[0].lower() + function.place[1:]
    if isinstance(result, Law):
        sample = m.draw(result).astype(float)
        if is_time:
            check_time(m.draw, place, result, sample)
        return sample
    value = jnp.asarray(result, float)
    if is_time:
        m.draw.require((value >= 0) & (value < np.inf), f"{place} must be finite and not negative")
    elif jnp.issubdtype(jnp.result_type(result), np.floating):
        m.draw.require(value == value, f"{place} is NaN")
    return value


def _number(numbers: Mapping[int, Operand], index: Index) -> Array:
    plain = {k: x for k, x in numbers.items() if not is_traced(x)}
    first = next(iter(plain.values()), 0.0)
    listed = [plain.get(k, first) for k in range(max(numbers) + 1)]
    value = get(np.array([*listed, *[first] * 4], float), index)
    for k, number in numbers.items():
        value = value if k in plain else pick(index == k, jnp.asarray(number, float), value)
    return value
