"""What a user's function sees of the customer and of the state."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from jaxregen._base.errors import ModelError
from jaxregen.models.toolkit import Array

#: What every customer has, beside the attributes from `Set`.
BUILT_IN = ("arrived", "batch_size")
#: From the name of a quantity and an index to its value.
Reader = Callable[[str, int], Array]


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The sentences for a name that the system does not have."""
    known = list(known)
    near = difflib.get_close_matches(str(name), known, 1, 0.5)
    listing = f"The {kind}s are {', '.join(map(repr, known))}." if known else "There are none."
    guess = f" Did you mean {near[0]!r}?" if near else ""
    return f"there is no {kind} {name!r}.{guess} {listing}"


class Customer:
    """The attributes from `Set`, the time when it `arrived`, and its `batch_size`."""

    def __init__(self, attributes: Sequence[str], read: Callable[[str], Array]) -> None:
        self._names, self._read = [*attributes, *BUILT_IN], read

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names:
            raise ModelError(f"Of a customer, {unknown('attribute', name, self._names)}")
        return self._read(name)

    __getitem__ = __getattr__


class _ByName(Mapping[str, Array]):
    def __init__(self, quantity: str, kind: str, names: Sequence[str], read: Reader) -> None:
        self._quantity, self._kind, self._names, self._read = quantity, kind, names, read

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise ModelError(f"In state.{self._quantity}, {unknown(self._kind, name, self._names)}")
        return self._read(self._quantity, self._names.index(name))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class State:
    """The system as it is now.

    Attributes:
        busy: By resource, the units that are held.
        waiting: By resource, the number who wait for it.
        number: By flow, the number of its customers in the system.
    """

    def __init__(self, resources: Sequence[str], flows: Sequence[str], read: Reader) -> None:
        self._read = read
        self.busy = _ByName("busy", "resource", resources, read)
        self.waiting = _ByName("waiting", "resource", resources, read)
        self.number = _ByName("number", "flow", flows, read)

    @property
    def time(self) -> Array:
        """The time since the run began."""
        return self._read("time", 0)

    @property
    def part(self) -> Array:
        """Which part of the schedules' period it is, from 0."""
        return self._read("part", 0)
