"""Keeps what each run of a search found, in a file from which a killed search goes on.

A search is a function of its runs. So it starts again from the top, takes each run that the file
has from there, and comes to the same numbers, whatever state its optimiser keeps.

The file is a NumPy archive without pickle, and is replaced atomically. `header` is JSON, with the
`labels` of the records, and the shape and type of each of their arrays; `bytes` has those in turn.
A search that began in format 1 is `legacy`: its runs go on counting cycles as that release did.
"""

import json
import math
import os
import re
import time
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxregen._base.errors import ArgumentError
from jaxregen._base.types import Array
from jaxregen._ir.fingerprints import Fingerprint, digest, fingerprint
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import Program
from jaxregen._optimize.cost import Goals, Means
from jaxregen._results.tables import Json

FORMAT = 2
_KIND = "jaxregen search"
# Saves are this many seconds apart, and take at most this share of the time.
_SECONDS_APART, _SHARE = 1.0, 0.05

Tree = TypeVar("Tree")
Records = dict[str, list[np.ndarray]]


class SearchCheckpoint:
    """With a `path` of None it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self._path, self._due, self.legacy = None, 0.0, False
        self._call: dict[str, Json] = {}
        self._is_closed = False
        self._records: Records = {}
        self._stored: dict[str, Any] | None = None
        self._code: dict[str, Fingerprint | str] | None = None
        if path is None:
            return
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"checkpoint must be the path of a file, but it is {path!r}.")
        self._path = Path(os.path.realpath(path))
        if not self._path.parent.is_dir():
            raise ArgumentError(f"The folder of the checkpoint {path} does not exist. Create it.")
        if self._path.exists():
            self._stored, self._records = _read(self._path)
            self.legacy = bool(self._stored.get("legacy", True))

    def require_call(self, call: dict[str, Json]) -> None:
        """`call` has the arguments, by name, that the stored search must share."""
        self._call = call
        for name, value in call.items():
            same = self._stored is None or self._stored["call"].get(name) == value
            self.require(same, f"another {name}")

    def attach(self, program: Program, goals: Goals) -> None:
        """Checks the code of the goals, and of the first model that runs."""
        if self._path is None or self._code is not None:
            return

        def total(values: Values, estimates: dict[str, Array]) -> jax.Array:
            return goals(program.layout.build(values), Means(program, estimates))

        closed = jax.make_jaxpr(total)(program.values, dict(Means(program, {})))
        model = fingerprint(program)
        text = re.sub("0x[0-9a-f]+", "", str(closed)).encode()
        cost = digest([text, *(np.asarray(const).tobytes() for const in closed.consts)])
        if self._stored is not None:
            earlier = Fingerprint(*self._stored["code"]["model"])
            self.require(not model.shows_edit(earlier), "another model")
            comparable = (model.jax, model.release) == (earlier.jax, earlier.release)
            same = cost == self._stored["code"]["cost"]
            self.require(same or not comparable, "another cost or other constraints")
        self._code = {"model": model, "cost": cost}

    def label(
        self, kind: str, key: jax.Array, layout: Layout, values: Values, *more: ArrayLike
    ) -> str:
        """A digest of all that decides the result of a run."""
        if self._path is None:
            return ""
        whole = [leaf for _, leaf in layout.static if isinstance(leaf, int)]
        text = repr((kind, layout.estimator, whole)).encode()
        numbers = jax.tree.leaves((jax.random.key_data(key), values, more))
        return digest([text, *(np.asarray(x, "<f8").tobytes() for x in numbers)])

    def recall(self, label: str, like: Tree) -> Tree | None:
        """The record of that label, with the structure of `like`."""
        if (arrays := self._records.get(label)) is None:
            return None
        structure = jax.tree.structure(like)
        self.require(structure.num_leaves == len(arrays), "another release of jaxregen")
        return structure.unflatten(arrays)

    def store(self, label: str, record: Sequence[Any]) -> None:
        if self._path is not None and not self._is_closed:
            self._records[label] = [np.array(leaf) for leaf in jax.tree.leaves(record)]
            if time.monotonic() >= self._due:
                self.save()

    @property
    def is_kept(self) -> bool:
        return self._path is not None

    def close(self) -> None:
        """Stores no more. After a run was cut short, the search is not what it would have been."""
        self._is_closed = True

    def require(self, holds: bool, what: str) -> None:
        if not holds:
            self._code = None  # So that nothing is written over it.
            raise ArgumentError(
                f"The checkpoint {self._path} is of a search with {what}. Repeat that call as it "
                "was, or give another path."
            )

    def save(self) -> None:
        if self._path is None or self._code is None or jax.process_index():
            return
        began, records = time.monotonic(), self._records
        labels = {label: [(a.dtype.str, a.shape) for a in own] for label, own in records.items()}
        header = {"kind": _KIND, "format": FORMAT, "call": self._call, "code": self._code}
        text = json.dumps(header | {"legacy": self.legacy, "labels": labels}).encode()
        data = b"".join(array.tobytes() for own in records.values() for array in own)
        partial = self._path.with_name(f"{self._path.name}.partial")
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(text, "u1"), bytes=np.frombuffer(data, "u1"))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self._path)
        now = time.monotonic()
        self._due = now + max(_SECONDS_APART, (now - began) / _SHARE)


def _read(path: Path) -> tuple[dict[str, Any], Records]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["kind"] != _KIND:
                raise KeyError
            if header["format"] <= FORMAT:
                return header, _unpack(header["labels"], archive["bytes"].tobytes())
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise ArgumentError(
            f"{path} is not a checkpoint of minimize, or is damaged. Give another path."
        ) from None
    raise ArgumentError(
        f"The checkpoint {path} has format {header['format']}, and this release reads up to "
        f"{FORMAT}. Upgrade jaxregen."
    )


def _unpack(labels: dict[str, list[tuple[str, list[int]]]], data: bytes) -> Records:
    records, offset = {label: list[np.ndarray]() for label in labels}, 0
    for label, kinds in labels.items():
        for dtype, shape in kinds:
            array = np.frombuffer(data, dtype, math.prod(shape), offset)
            records[label].append(array.reshape(shape).copy())
            offset += array.nbytes
    return records
