"""Reads `wrt=` and `measures=`: which parameters and measures a call is about."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax

from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program

Selector: TypeAlias = Callable[[Any], Any] | str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class _Leaf:
    position: int


def select_parameters(layout: Layout, wrt: Selector) -> list[int]:
    """The indices of the parameters that `wrt` picks, in the order that it gives them."""
    if wrt is None:
        return [index for index, slot in enumerate(layout.parameters) if slot.size]
    if callable(wrt):
        found = _picked(layout, wrt)
    else:
        names = [wrt] if isinstance(wrt, str) else wrt
        found = [index for name in names for index in named(layout, name)]
    return list(dict.fromkeys(found))


def named(layout: Layout, name: str, required: bool = True) -> list[int]:
    """The parameter called `name`, or all those inside the part called `name`."""
    inside = f"{name}.", f"{name}["
    found = [
        index
        for index, slot in enumerate(layout.parameters)
        if slot.name == name or slot.name.startswith(inside)
    ]
    if required and not found:
        raise ArgumentError(f"The model has no parameter {name!r}. {_listing(layout)}")
    return found


def _picked(layout: Layout, wrt: Callable[[Any], Any]) -> list[int]:
    indices = {_Leaf(slot.position): index for index, slot in enumerate(layout.parameters)}
    advice = "wrt must return whole fields of the model, such as `lambda model: model.service.rate`"
    try:
        picked = wrt(layout.treedef.unflatten(map(_Leaf, range(len(layout.static)))))
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ArgumentError(f"{advice}, but it raised {error!r}. {_listing(layout)}") from error
    found = []
    for part in picked if isinstance(picked, tuple | list) else [picked]:
        inside = [leaf for leaf in jax.tree.leaves(part) if isinstance(leaf, _Leaf)]
        inside = [indices[leaf] for leaf in inside if leaf in indices]
        if not inside:
            raise ArgumentError(
                f"{advice}, but what it picked holds no parameter: ints and fixed fields are "
                f"structure. {_listing(layout)}"
            )
        found += inside
    return found


def _listing(layout: Layout) -> str:
    return f"Its parameters are: {', '.join(layout.names(-1)) or 'none'}."


def select_measures(program: Program, measures: str | Sequence[str] | None) -> list[str]:
    if not program.measures:
        raise ModelError(
            'A step must report measures by name: measures={"wait": wait}. A Total or an Ever '
            "counts in finite_horizon only."
        )
    if measures is None:
        return list(program.measures)
    names = [measures] if isinstance(measures, str) else list(measures)
    if not names or not set(names) <= set(program.measures):
        raise ArgumentError(
            f"measures must name some of {', '.join(program.measures)}, but it is {measures!r}."
        )
    return list(dict.fromkeys(names))
