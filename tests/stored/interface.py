"""Lists the public interface, and finds the changes that would break a caller.

To store the list of a release, run this file with that release installed:

    python tests/stored/interface.py > tests/stored/signatures/<release>.json
"""

import argparse
import dataclasses
import enum
import inspect
import json
from unittest import mock

import jaxregen
from jaxregen import _cli

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
REQUIRED, COMPUTED = "<required>", "<computed>"


def interface():
    """By dotted name, what a caller can rely on."""
    found = {}
    for module in (jaxregen, jaxregen.laws, jaxregen.models):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found[path] = _class(value)
                found |= {f"{path}.{own}": member for own, member in _members(value)}
            else:
                found[path] = _function(value) if callable(value) else {}
    return found | dict(_commands(_parser()))


def _default(value):
    if value is inspect.Parameter.empty:
        return REQUIRED
    plain = value is None or value == () if not callable(value) else False
    return repr(value) if plain or isinstance(value, str | int | float) else COMPUTED


def _function(function, skip=0):
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    found = {
        "parameters": [
            [p.name, p.kind.name, _default(p.default)] for p in parameters if p.name[0] != "_"
        ]
    }
    former = getattr(function, "former_names", None)
    return found | ({"former_names": former} if former else {})


def _is_ours(kind):
    return kind.__module__.partition(".")[0] == "jaxregen"


def _class(kind):
    plain = issubclass(kind, BaseException | enum.Enum) and not inspect.isfunction(kind.__init__)
    own = kind.__new__ if issubclass(kind, tuple) else kind.__init__
    bases = [b for b in kind.__mro__[1:] if b.__module__ == "builtins" or _is_exported(b)]
    return ({} if plain else _function(own, skip=1)) | {
        "bases": sorted(base.__name__ for base in bases),
        "abstract": sorted(getattr(kind, "__abstractmethods__", ())),
    }


def _is_exported(kind):
    modules = (jaxregen, jaxregen.laws, jaxregen.models)
    return any(kind.__name__ in module.__all__ for module in modules) and _is_ours(kind)


def _members(kind):
    names = {name for base in filter(_is_ours, kind.__mro__) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    special = {"__call__", "__getitem__", "__iter__", "__len__", "__contains__"}
    for name in sorted(name for name in names if name[0] != "_" or name in special):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, staticmethod | classmethod):
            yield name, _function(getattr(kind, name))
        elif inspect.isfunction(method := getattr(kind, name, None)):
            yield name, _function(method, skip=1)
        else:
            yield name, {"attribute": True}


def _parser():
    """The parser that the command builds, caught as it is about to read the arguments."""
    caught = []

    def catch(parser, *_):
        caught.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", catch):
        try:
            _cli.main([])
        except SystemExit:
            return caught[0]


def _commands(parser, path="$ jaxregen"):
    for place, action in enumerate(parser._actions):
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from _commands(command, f"{path} {name}")
            continue
        place = sum(not other.option_strings for other in parser._actions[:place])
        for flag in action.option_strings or [f"<{place}>"]:
            found = {"values": action.nargs, "required": action.required}
            yield f"{path} {flag}", found | {"choices": action.choices and list(action.choices)}


def breaks(old, new):
    """A sentence for each way in which a caller of the interface `old` fails with `new`."""
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
        else:
            yield from (f"{name}: {fault}" for fault in _faults(before, new[name]))
    for name in new.keys() - old.keys():
        if new[name].get("required") and f"{name.rpartition(' ')[0]} --help" in old:
            yield f"{name} is new and required"


def _faults(old, new):
    if old.get("attribute") != new.get("attribute"):
        yield "an attribute and a method have changed places"
    elif "parameters" in old:
        yield from _parameter_faults(old, new)
    for base in set(old.get("bases", ())) - set(new.get("bases", ())):
        yield f"it is no longer a {base}"
    for method in set(new.get("abstract", ())) - set(old.get("abstract", ())):
        yield f"a subclass must now define {method}"
    if old.get("values") != new.get("values") or new.get("required", 0) > old.get("required", 0):
        yield "it takes other values, or is now required"
    if new.get("choices") and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
        yield "it has fewer choices"


def _parameter_faults(old, new):
    after, former = new.get("parameters", []), new.get("former_names", {})
    by_name = {entry[0]: entry for entry in after if entry[1] in NAMED}
    by_name |= {name: by_name[now] for name, now in former.items()}
    by_place = dict(enumerate(entry for entry in after if entry[1] in POSITIONAL))
    kinds, matched = {entry[1] for entry in after}, set()
    for name in old.get("former_names", {}).keys() - by_name.keys():
        yield f"{name}= is not accepted"
    for place, (name, kind, default) in enumerate(old["parameters"]):
        if kind in VARIADIC:
            yield from [f"*{name} is gone"] * (kind not in kinds)
            continue
        now = by_place.get(place) if kind in POSITIONAL else by_name.get(name)
        if now is None:
            yield f"{name} is gone, or can no longer be given as it was"
            continue
        matched.add(now[0])
        if kind in NAMED and by_name.get(name) != now:
            yield f"{name}= is not accepted, or has moved"
        if default not in (REQUIRED, now[2]):
            yield f"the default of {name} was {default} and is {now[2]}"
    for name, kind, default in after:
        if name not in matched and default == REQUIRED and kind not in VARIADIC:
            yield f"{name} is new and required"


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
