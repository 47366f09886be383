"""What a checkpoint says of the call that made it, by which it refuses another."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxregen._base.component import Component
from jaxregen._base.types import Json
from jaxregen._ir.fingerprints import digest
from jaxregen._ir.layout import components, leaf_names, take_apart
from jaxregen._model.model import Model
from jaxregen._run.run import Run
from jaxregen.models._networks.routing import LongRow

_NUMBERS = "parameters, data or horizon"
_PLAIN = bool | int | str
_MOST_GROWTHS = 11


def of_run(run: Run, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """As if the model lacked the fields of those names."""
    plan, layout = run.plan, run.plan.program.layout
    slots = zip(layout.parameters + layout.data, jax.tree.leaves(run.values), strict=True)
    numbers = (np.asarray(x, "<f8").tobytes() for slot, x in slots if _stays(slot.name, without))
    leaves = zip(leaf_names(layout.build(run.values)), layout.static, strict=True)
    plain = {name: leaf for name, (_, leaf) in leaves if isinstance(leaf, _PLAIN)}
    names = [name for name in layout.names(-1) if _stays(name, without)]
    asked = (layout.parameters[index].name for index in plan.parameters)
    columns = {column: names.index(name) for column, name in enumerate(asked) if name in names}
    return {
        "model": names,
        "structure": {name: leaf for name, leaf in plain.items() if _stays(name, without)},
        "estimator": layout.estimator,
        _NUMBERS: digest(numbers),
        "key": np.asarray(jax.random.key_data(run.key)).tolist(),
        "measures": list(plan.measures),
        "wrt": list(columns.values()),
        "method": [[row[column] for column in columns] for row in plan.methods],
        "controls": any(plan.controls),
    }


def in_format_1(run: Run, stored: dict[str, Any]) -> dict[str, Any]:
    """The identity that is nearest to `stored`.

    That format names no fields. A class may have gained some since: its last, at their defaults.
    Its control variates may be others than today's, which `with_stored_controls` makes room for.
    """
    model, found = run.plan.program.layout.build(run.values), []
    plain = _plain_leaves(model)
    for without in _new_fields(model):
        identity = of_run(run, without)
        identity["model"] = [type(model).__name__, identity["model"]]
        identity["structure"] = [leaf for name, leaf in plain.items() if _stays(name, without)]
        del identity["controls"]
        found.append(identity)
        if all(identity[part] == stored.get(part) for part in ("model", "structure", _NUMBERS)):
            return identity
    # So that a refusal names what differs, and not a field that is new.
    return min(found, key=lambda each: sum(each[part] != stored.get(part) for part in each))


def grown_as_in_format_1(model: Model, stored: dict[str, Any]) -> tuple[Model, int]:
    """The model with the stored arrays, and the growths that it takes.

    That format does not count a growth in a run's first steps, which today's step may not need.
    """
    larger: Model | None = model
    for count in range(_MOST_GROWTHS):
        if larger is None:
            break
        leaves = iter(_plain_leaves(larger).values())
        if all(leaf in leaves for leaf in stored["structure"]):  # In order, among new fields.
            return larger, count
        larger = larger.with_larger_arrays()
    return model, 0


def _plain_leaves(model: Model) -> dict[str, int | str]:
    """As format 1 has them: with each 0 of a row, however long."""

    def is_long(node: object) -> bool:
        return isinstance(node, LongRow)

    whole = jax.tree.map(lambda x: tuple(x) if is_long(x) else x, model, is_leaf=is_long)
    leaves = zip(leaf_names(whole), take_apart(whole)[0].static, strict=True)
    return {name: leaf for name, (_, leaf) in leaves if isinstance(leaf, _PLAIN)}


def difference(now: Mapping[str, Json], then: Mapping[str, Json]) -> str | None:
    """The first part in which two identities differ."""
    return next((part for part in now if not _agree(now[part], then.get(part))), None)


def _agree(now: Json, then: Json) -> bool:
    """A release may give a model a new field, so fields are compared where both runs have them."""
    if isinstance(now, dict) and isinstance(then, dict):
        return all(now[name] == then[name] for name in now.keys() & then.keys())
    return bool(now == then)


def _stays(name: str, without: tuple[str, ...]) -> bool:
    return not any(f"{name}.".startswith((f"{field}.", f"{field}[")) for field in without)


def _new_fields(model: Model) -> Iterator[tuple[str, ...]]:
    """Each way to leave out some last fields of each of our classes, beginning with none."""
    parts = [(name, part, _ours(part)) for name, part in components(model)]
    last: dict[type, list[str]] = {}
    for _, part, kind in parts:
        own = _last_defaults(part, kind)
        last[kind] = min(last.get(kind, own), own, key=len)
    for counts in itertools.product(*(range(len(fields) + 1) for fields in last.values())):
        gained = {kind: last[kind][:count] for kind, count in zip(last, counts, strict=True)}
        yield tuple(f"{name}.{f}".lstrip(".") for name, _, kind in parts for f in gained[kind])


def _ours(part: Component) -> type:
    """Its class, or the one of ours that it extends."""
    return next(kind for kind in type(part).__mro__ if kind.__module__.startswith("jaxregen."))


def _last_defaults(part: Component, kind: type) -> list[str]:
    """From the last field of `kind` back, as long as they are at their defaults."""

    def is_default(field: dataclasses.Field) -> bool:
        make = field.default_factory
        default = field.default if make is dataclasses.MISSING else make()
        now, usual = map(jax.tree.leaves, (getattr(part, field.name), default))
        return len(now) == len(usual) and all(map(np.array_equal, now, usual))

    return [f.name for f in itertools.takewhile(is_default, reversed(dataclasses.fields(kind)))]
