"""What a checkpoint says of the call that made it, by which it refuses another."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxregen._model.model import Model
from jaxregen._run.run import Run
from jaxregen._trace.fingerprints import digest
from jaxregen._trace.layout import components, leaf_names

_NUMBERS = "parameters, data or horizon"


def of_run(run: Run, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """As if the model lacked the fields of those names."""
    plan, layout = run.plan, run.plan.program.layout
    slots = zip(layout.parameters + layout.data, jax.tree.leaves(run.values), strict=True)
    numbers = (np.asarray(x, "<f8").tobytes() for slot, x in slots if _stays(slot.name, without))
    leaves = zip(leaf_names(layout.build(run.values)), layout.static, strict=True)
    plain = {name: leaf for name, (_, leaf) in leaves if isinstance(leaf, bool | int | str)}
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


def in_format_1(run: Run, stored: dict[str, Any]) -> tuple[dict[str, Any], list[int]]:
    """The identity that is nearest to `stored`, and today's indices of the parameters in its "wrt".

    That format names no fields. A class may have gained some since: its last, at their defaults.
    """
    layout = run.plan.program.layout
    model, found = layout.build(run.values), []
    for without in _new_fields(model):
        identity = of_run(run, without)
        parameters = [layout.names(-1).index(identity["model"][i]) for i in identity["wrt"]]
        identity["model"] = [type(model).__name__, identity["model"]]
        identity["structure"] = list(identity["structure"].values())
        found.append((identity, parameters))
        if all(identity[part] == stored.get(part) for part in ("model", "structure", _NUMBERS)):
            return found[-1]
    return found[0]


def difference(now: dict[str, Any], then: dict[str, Any]) -> str | None:
    """The first part in which two identities differ."""
    return next((part for part in now if not _agree(now[part], then.get(part))), None)


def _agree(now: Any, then: Any) -> bool:
    """A release may give a model a new field, so fields are compared where both runs have them."""
    if isinstance(now, dict) and isinstance(then, dict):
        return all(now[name] == then[name] for name in now.keys() & then.keys())
    return now == then


def _stays(name: str, without: tuple[str, ...]) -> bool:
    return not any(f"{name}.".startswith((f"{field}.", f"{field}[")) for field in without)


def _new_fields(model: Model) -> Iterator[tuple[str, ...]]:
    """Each way to leave out some last fields of each class, beginning with none."""
    parts = list(components(model))
    last: dict[type, list[str]] = {}
    for _, part in parts:
        own = _last_defaults(part)
        last[type(part)] = min(last.get(type(part), own), own, key=len)
    for counts in itertools.product(*(range(len(fields) + 1) for fields in last.values())):
        gained = {kind: last[kind][:count] for kind, count in zip(last, counts, strict=True)}
        yield tuple(f"{name}.{f}".lstrip(".") for name, part in parts for f in gained[type(part)])


def _last_defaults(part: Any) -> list[str]:
    """From the last field back, as long as they are at their defaults."""

    def is_default(field: dataclasses.Field) -> bool:
        make = field.default_factory
        default = field.default if make is dataclasses.MISSING else make()
        now, usual = map(jax.tree.leaves, (getattr(part, field.name), default))
        return len(now) == len(usual) and all(map(np.array_equal, now, usual))

    return [f.name for f in itertools.takewhile(is_default, reversed(dataclasses.fields(part)))]
