"""What laws and models share: float fields are parameters, and parameters have requirements."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.errors import ArgumentError

#: A float or an array of floats, concrete or traced. Lists and ints given for it are converted.
Real: TypeAlias = Annotated[Any, "float"]
# Methods that only describe a component, and so are never handed to a JAX transformation.
_QUERIES = frozenset(
    {"check_structure", "commutes_for", "constant_entries", "mean", "requirements", "support"}
)


class Requirement(NamedTuple):
    """A condition on parameters, what to say when it fails, and the value to show."""

    holds: Any
    message: str
    value: Any = None

    def explain(self, prefix: str = "") -> str:
        if self.value is None:
            return f"{prefix}{self.message}."
        shown = np.array2string(np.asarray(self.value), threshold=8, precision=6, separator=", ")
        return f"{prefix}{self.message}, but it is {shown.removesuffix('.')}."


def positive(name: str, value: Real) -> Requirement:
    return Requirement(
        (value > 0) & (value < math.inf), f"{name} must be positive and finite", value
    )


def finite(name: str, value: Real) -> Requirement:
    return Requirement(abs(value) < math.inf, f"{name} must be finite", value)


def probability(name: str, value: Real) -> Requirement:
    return Requirement((value >= 0) & (value <= 1), f"{name} must lie between 0 and 1", value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int; a float such as 1e6 will do."""
    real = isinstance(value, int | float | np.integer | np.floating)
    if real and not isinstance(value, bool) and least <= value < math.inf and value == int(value):
        return int(value)
    raise ArgumentError(f"{name} must be a whole number, {least} or more, but it is {value!r}.")


def fixed(**options: Any) -> Any:
    """Declare a field whose floats are data, not parameters: `levels: tuple = rg.fixed()`.

    No gradient is taken with respect to it. `options` go to `equinox.field`.
    """
    return eqx.field(metadata={"jaxregen_fixed": True}, **options)


def is_fixed(field: dataclasses.Field | None) -> bool:
    return field is not None and field.metadata.get("jaxregen_fixed", False)


def is_float(leaf: object) -> bool:
    arrays = float | np.floating | np.ndarray | jax.Array
    return isinstance(leaf, arrays) and jax.numpy.issubdtype(
        jax.numpy.result_type(leaf), np.floating
    )


def is_traced(tree: object) -> bool:
    """Whether JAX is tracing any leaf of `tree`, so that Python cannot see its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_declared(leaf: Any, field: dataclasses.Field | None) -> Any:
    """An int held by a field that is declared a float becomes a float."""
    if field is None or not any(kinds := _declared_kinds(field)):
        return leaf
    if isinstance(leaf, int | np.integer) and not isinstance(leaf, bool):
        return float(leaf)
    if isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype.kind in "iu" and kinds[0]:
        return leaf.astype(float)
    return leaf


@functools.lru_cache(maxsize=1024)
def _declared_kinds(field: dataclasses.Field) -> tuple[bool, bool]:
    """Whether its type names a float; and whether it names an array, and no int."""
    annotation = str(field.type).lower()
    return "float" in annotation, "array" in annotation and not re.search(r"\bint", annotation)


def _is_module(node: object) -> bool:
    return isinstance(node, eqx.Module)


class Component(eqx.Module):
    """A law or a model. It is checked when it is built, and again before it runs."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            """Equinox makes a new module of a method at each call, which costs a hundred calls."""
            plain = name in _QUERIES or name.startswith(("_", "is_"))
            return (object if plain else eqx.Module).__getattribute__(self, name)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type is Real:
                value = _as_real(f"{type(self).__name__}.{field.name}", value)
            elif not field.metadata.get("static"):
                convert = functools.partial(as_declared, field=field)
                value = jax.tree.map(convert, value, is_leaf=_is_module)
            object.__setattr__(self, field.name, value)
        self.check_structure()
        for requirement in requirements_of(self):
            if not is_traced(requirement) and not np.all(requirement.holds):
                raise ArgumentError(requirement.explain(f"{type(self).__name__}: "))

    def check_structure(self) -> None:
        """Raise for a mistake in shapes, counts or kinds."""

    def requirements(self) -> Iterable[tuple[Any, ...]]:
        """Yield `(condition, message)` for each condition that the parameters must meet.

        A condition may be traced, so write it with `&` and `|`. Estimators refuse a model that
        breaks one, and `minimize` never steps to it.
        """
        return ()


def requirements_of(component: Component) -> Iterator[Requirement]:
    return (Requirement(*entry) for entry in component.requirements())


def _as_real(name: str, value: ArrayLike) -> Real:
    if isinstance(value, jax.Array):
        return value if value.dtype.kind == "f" else value.astype(float)
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise ArgumentError(f"{name} must be a number or an array of numbers, but it is {value!r}.")
    return float(array) if array.ndim == 0 else array.astype(float)
