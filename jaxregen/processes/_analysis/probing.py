"""Calls the user's functions once, to find their mistakes, what they read and what they give."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ModelError
from jaxregen.laws import Law
from jaxregen.models.toolkit import Array, Mask, Number
from jaxregen.processes._code import Code, Function, Op, Operand
from jaxregen.processes._compiler.arguments import is_number
from jaxregen.processes._views import Customer, State

#: An attribute has the first of these types that holds every value that it is given.
_TYPES = (bool, np.int32, float)


class Probe(NamedTuple):
    attributes: Mapping[str, type]
    #: Whether a function reads the time of the run, so that no two instants are alike.
    reads_time: bool


def result_of(function: Function, customer: Customer, state: State) -> Law | Number | Mask:
    try:
        result = function.call(customer, state)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            f"{function.place} is traced by JAX, so Python's `if`, `and`, `max` and list indices "
            "cannot see its values. Use jnp.where, & and |, and jnp.array([...])[index]."
        ) from error
    except ModelError as error:
        if str(error).startswith(function.place):
            raise
        raise ModelError(f"{function.place}: {error}") from None
    if not (result.batch_shape == () if isinstance(result, Law) else is_number(result)):
        raise ModelError(f"{function.place} must give one number, or a law of one, not {result!r}.")
    return result


def probe(code: Code) -> Probe:
    sets = code.of(Op.SET)
    ranks, read = dict.fromkeys((each.name for each in sets), 0), set[str]()

    def rank_of(operand: Operand) -> int:
        def sample(blanks: list[jax.Array]) -> Array:
            def blank(name: str, rank: int) -> Array:
                read.add(name)
                return blanks[rank]

            pools, flows = [[each.name for each in parts] for parts in (code.pools, code.flows)]
            customer = Customer(list(ranks), lambda n: blank(n, ranks.get(n, 1 + (n == "arrived"))))
            state = State(
                pools, flows, lambda name, _: blank(f"state.{name}", 1 + (name == "time"))
            )
            value = (
                result_of(operand, customer, state) if isinstance(operand, Function) else operand
            )
            with jax.numpy_rank_promotion("allow"):
                return jnp.asarray(
                    value.generate(lambda: blanks[2]) if isinstance(value, Law) else value
                )

        blanks = [jax.ShapeDtypeStruct((), jnp.result_type(kind)) for kind in _TYPES]
        return {"b": 0, "i": 1, "u": 1}.get(jax.eval_shape(sample, blanks).dtype.kind, 2)

    before = None
    while ranks != before:
        before = dict(ranks)
        for each in sorted(sets, key=lambda each: isinstance(each.operand, Function)):
            assert each.operand is not None
            ranks[each.name] = max(ranks[each.name], rank_of(each.operand))
    for function in code.functions:
        rank_of(function)
    if "state.part" in read and code.timetable is None:
        raise ModelError("A function reads state.part, but the system has no Schedule.")
    types = {name: _TYPES[rank] for name, rank in ranks.items()}
    return Probe(types, not read.isdisjoint({"state.time", "arrived"}))
