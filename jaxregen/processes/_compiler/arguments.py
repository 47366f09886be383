"""Reads the arguments of the pieces, and refuses what cannot be meant.

A float may be concrete in one call and traced in the next. So what is compiled depends only on
types, and a value is checked only where it can be seen.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeGuard, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen.laws import Bernoulli, Categorical, Deterministic, Law
from jaxregen.models import Schedule
from jaxregen.models._times import check_law, never_negative
from jaxregen.models.toolkit import Number, is_traced, whole_number
from jaxregen.processes._code import UNLIMITED, Flow, Function, Operand, Pool
from jaxregen.processes._pieces import AnyOf, Arrivals, Failures, Population, Resource
from jaxregen.processes._views import unknown

_Entry = TypeVar("_Entry")
_FUNCTION = "a function of the customer and the state"


def is_number(value: object) -> TypeGuard[Number]:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.ndim == 0 and value.dtype.kind in "biuf"
    return isinstance(value, int | float)


def number(place: str, value: object, low: float = 0.0, high: float = np.inf) -> Number:
    """A finite number from `low` to `high`, as a float."""
    if not is_number(value):
        raise ArgumentError(f"{place} must be a number, but it is {value!r}.")
    if is_traced(value):
        return jnp.asarray(value, float)
    plain = float(np.asarray(value))
    if not (low <= plain <= high and np.isfinite(plain)):
        bounds = f"lie between {low:g} and {high:g}" if high < np.inf else "be finite"
        least = f" and {low:g} or more" if high == np.inf and low > -np.inf else ""
        raise ArgumentError(f"{place} must {bounds}{least}, but it is {plain:g}.")
    return plain


def count(place: str, value: object, least: int = 1) -> int:
    if is_traced(value):
        raise ArgumentError(
            f"{place} must be a whole number, but it comes from a float field, which is a "
            "parameter. Declare that field as `int`, and give it an int."
        )
    return whole_number(place, value.item() if isinstance(value, np.ndarray) else value, least)


def function(place: str, call: Callable[..., object], *arguments: str) -> Function:
    try:
        inspect.signature(call).bind(*arguments)
    except TypeError:
        example = f"lambda {', '.join(arguments)}: ..."
        raise ArgumentError(f"{place} must be a function such as `{example}`.") from None
    except ValueError:  # It has no signature to be read.
        pass
    return Function(cast("Callable[..., Law | Number]", call), place)


def operand(place: str, value: object) -> Operand:
    if isinstance(value, Law):
        check_law(place, value)
        return value
    if callable(value):
        return function(place, value, "customer", "state")
    if not is_number(value):
        raise ArgumentError(f"{place} must be a law, a number or {_FUNCTION}, not {value!r}.")
    number(place, value, -np.inf)
    return value


def law_of_time(place: str, value: object) -> Law:
    if is_number(value):
        return Deterministic(number(place, value))
    if not isinstance(value, Law):
        raise ArgumentError(f"{place} must be a law or a number, but it is {value!r}.")
    check_law(place, value)
    for requirement in never_negative(place, value):
        if not is_traced(requirement) and not np.all(requirement.holds):
            raise ArgumentError(f"{requirement.explain()} Use Truncated(law, low=0).")
    return value


def time(place: str, value: object) -> Law | Function:
    given = operand(place, value)
    return given if isinstance(given, Function) else law_of_time(place, given)


def _positive_time(place: str, value: object) -> Law:
    law = law_of_time(place, value)
    if isinstance(law, Deterministic) and not is_traced(law) and law.value == 0:
        raise ArgumentError(f"{place} must be above 0, or no time would ever pass.")
    return law


def chance(place: str, p: object) -> Law | Function:
    if not callable(p):
        return Bernoulli(number(place, p, 0.0, 1.0))
    call = function(place, p, "customer", "state").call
    return Function(lambda *both: Bernoulli(jnp.asarray(call(*both), float)), place)


def choice(place: str, probs: object, branches: int) -> Law | Function:
    def law(probs: object) -> Law:
        listed = isinstance(probs, list | tuple) and all(map(is_number, probs))
        if not (listed or isinstance(probs, np.ndarray | jax.Array)):
            raise ArgumentError(f"{place} must be a list of numbers, but it is {probs!r}.")
        shape = (len(probs),) if isinstance(probs, list | tuple) else getattr(probs, "shape", ())
        if shape != (branches,):
            raise ArgumentError(f"{place} must have one entry for each of {branches} branches.")
        try:
            return Categorical(probs)
        except ArgumentError as error:
            raise ArgumentError(f"{place}: {str(error).partition(': ')[2]}") from None

    if not callable(probs):
        return law(probs)
    call = function(place, probs, "customer", "state").call
    return Function(lambda *both: law(call(*both)), place)


def test(place: str, value: object) -> Operand:
    given = operand(place, value)
    if isinstance(given, Law) and not isinstance(given, Bernoulli):
        raise ArgumentError(f"{place} must be {_FUNCTION}, or a Bernoulli law.")
    return given


def options(place: str, need: object, pools: Mapping[str, Pool]) -> list[dict[Pool, int]]:
    """The amounts of each way to meet a need."""
    bundles = need.options if isinstance(need, AnyOf) else [need]
    if not bundles:
        raise ArgumentError(f"{place}: AnyOf needs at least one resource.")
    return [_amounts(place, bundle, pools) for bundle in bundles]


def _amounts(place: str, bundle: object, pools: Mapping[str, Pool]) -> dict[Pool, int]:
    names = [bundle] if isinstance(bundle, str) else bundle
    names = names if isinstance(names, list | tuple | Mapping) else []
    if not (names and all(isinstance(name, str) for name in names)):
        raise ArgumentError(
            f'{place}: a need is a name such as "nurse", a list of names, a dict of amounts, or '
            f"AnyOf of those, but it is {bundle!r}."
        )
    amounts: dict[Pool, int] = {}
    for name in names:
        if name not in pools:
            raise ModelError(f"{place}: {unknown('resource', name, pools)}")
        amount = names[name] if isinstance(names, Mapping) else 1
        amount = count(f"{place}: the amount of {name!r}", amount)
        amounts[pools[name]] = amounts.get(pools[name], 0) + amount
    return amounts


def by_name(method: str, given: Mapping[str, _Entry], *kinds: type) -> dict[str, _Entry]:
    """What `resources` or `flows` has returned."""
    wanted = " or ".join(kind.__name__ for kind in kinds)
    if not isinstance(given, Mapping):
        raise ModelError(f"`{method}` must return a dict of {wanted} by name, not {given!r}.")
    for name, entry in given.items():
        if not (isinstance(name, str) and name and isinstance(entry, kinds)):
            raise ModelError(
                f"`{method}` must return a dict of {wanted} by name, but it has "
                f"{name!r}: {entry!r}."
            )
    return dict(given)


def pool(index: int, name: str, resource: Resource) -> Pool:
    def level(value: object) -> int:
        return UNLIMITED if value is None else count(f"The capacity of {name!r}", value, least=0)

    capacity, failures = resource.capacity, resource.failures
    if isinstance(capacity, Schedule):
        found = Pool(index, name, Schedule(list(map(level, capacity.values)), capacity.ends))
    else:
        found = Pool(index, name, level(capacity))
    if failures is None:
        return found
    if not isinstance(failures, Failures):
        raise ArgumentError(f"The failures of {name!r} must be Failures(life, repair).")
    if found.most == UNLIMITED:
        raise ArgumentError(f"The resource {name!r} has failures, so it needs a finite capacity.")
    found.life = _positive_time(f"The life of {name!r}", failures.life)
    found.repair = law_of_time(f"The repair of {name!r}", failures.repair)
    found.while_busy = bool(failures.while_busy)
    return found


def flow(index: int, name: str, given: Arrivals | Population) -> Flow:
    late = None if given.late is None else number(f"`late` of the flow {name!r}", given.late)
    if isinstance(given, Population):
        return Flow(index, name, count(f"The size of {name!r}", given.size), late=late)
    gap, batch, until = given.gap, given.batch, given.until
    if not isinstance(gap, Schedule):
        gap = _positive_time(f"The gap of {name!r}", gap)
    elif any(rate is None for rate in gap.values):
        raise ArgumentError(f"The rates of {name!r} must be numbers, and not None.")
    if isinstance(batch, Law):
        check_law(f"The batch of {name!r}", batch)
    else:
        batch = count(f"The batch of {name!r}", batch)
    until = None if until is None else number(f"`until` of the flow {name!r}", until)
    return Flow(index, name, None, gap, batch, late, until)
