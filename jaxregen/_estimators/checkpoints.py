"""Keeps a run in a file, from which it goes on to the numbers that it would have given anyway.

The file is a NumPy archive without pickle: a JSON header, and each array of the groups of lanes
under its path. It is replaced atomically, so a kill leaves the last one whole.
"""

import functools
import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._engine.kernel import WIDTH, Group
from jaxregen._engine.run import Effort, Run
from jaxregen._errors import ArgumentError
from jaxregen._model import Model

FORMAT = 1
_KIND = "jaxregen checkpoint"
_SECONDS_APART = 1.0
# A model is recognised by the sums over this many blocks, which outlast a change of release.
_PROBE_BLOCKS = 4


class _Stored(NamedTuple):
    identity: dict[str, Any]
    probe: np.ndarray
    code: dict[str, str]
    growths: int
    efforts: list[Effort]
    arrays: dict[str, np.ndarray]


class Checkpoint:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"checkpoint must be the path of a file, but it is {path!r}.")
        self._path = Path(os.path.realpath(path))
        if not self._path.parent.is_dir():
            raise ArgumentError(f"The folder of the checkpoint {path} does not exist. Create it.")
        self._stored = _read(self._path) if self._path.exists() else None
        self._growths = self._stored.growths if self._stored else 0
        self._header: dict[str, Any] = {}
        self._due = 0.0

    def grown(self, model: Model) -> Model:
        """The model with the arrays that the stored run had come to need."""
        for _ in range(self._growths):
            model = model._grown() or model
        return model

    def attach(self, run: Run) -> None:
        """Restore `run` if there is a file, and save it from now on."""
        if self._header:  # The run has outgrown its arrays, and starts again.
            self._stored, self._growths = None, self._growths + 1
        template = run.first_blocks(_PROBE_BLOCKS, Effort(WIDTH))
        sums = jax.tree.leaves((template.tally.channels, template.motion.state))
        probe = np.array([np.sum(np.abs(leaf[np.isfinite(leaf)]), dtype=float) for leaf in sums])
        identity, code = _identity(run), _code(run)
        if (stored := self._stored) is not None:
            differing = [name for name in identity if identity[name] != stored.identity.get(name)]
            alike = probe.shape == stored.probe.shape and np.allclose(probe, stored.probe, 1e-9, 0)
            if not differing and not (alike and _may_be_same(code, stored.code)):
                differing = ["step"]
            if differing:
                raise ArgumentError(
                    f"The checkpoint {self._path} is of another run: it differs in its "
                    f"{differing[0]}. It was left as it is. Give another path, or delete it."
                )
            run.groups, run.efforts = self._restored(stored, template), list(stored.efforts)
        self._header = {"kind": _KIND, "format": FORMAT, "identity": identity, "code": code}
        self._header |= {"probe": probe.tolist(), "growths": self._growths}
        run.keeper = functools.partial(self._keep, run)

    def save(self, run: Run, groups: Group | None = None) -> None:
        groups = run.groups if groups is None else groups
        if groups is None or groups.status.any() or jax.process_index():
            return
        header = json.dumps(self._header | {"efforts": [list(map(float, e)) for e in run.efforts]})
        arrays = _by_path(groups) | {"header": np.frombuffer(header.encode(), np.uint8)}
        spare = self._path.with_name(f".{self._path.name}.{os.getpid()}.part")
        try:
            with spare.open("wb") as file:
                np.savez(file, **arrays)  # pyright: ignore[reportArgumentType]
                file.flush()
                os.fsync(file.fileno())
            spare.replace(self._path)
        except OSError as error:
            raise ArgumentError(
                f"Cannot write the checkpoint {self._path}: {error.strerror}. Free some space, or "
                "give another path."
            ) from error
        finally:
            spare.unlink(missing_ok=True)

    def _keep(self, run: Run, groups: Callable[[], Group]) -> None:
        if (began := time.monotonic()) >= self._due:
            self.save(run, groups())
            self._due = began + max(_SECONDS_APART, 50 * (time.monotonic() - began))

    def _restored(self, stored: _Stored, template: Group) -> Group:
        wanted, count = _by_path(template), stored.efforts[-1].groups
        found = {name: (array.shape, array.dtype) for name, array in stored.arrays.items()}
        if found != {name: ((count, *x.shape), x.dtype) for name, x in wanted.items()}:
            raise _damaged(self._path)
        return jax.tree.structure(template).unflatten(map(stored.arrays.__getitem__, wanted))


def _by_path(groups: Group) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(groups)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _damaged(path: Path) -> ArgumentError:
    return ArgumentError(
        f"{path} is damaged, or is not a checkpoint of jaxregen. It was left as it is. Give "
        "another path, or delete it to start afresh."
    )


def _read(path: Path) -> _Stored:
    try:
        if not path.is_file():
            raise _damaged(path)
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive}
        header = json.loads(arrays.pop("header").tobytes())
        known = header["kind"] == _KIND and header["format"] == FORMAT
        if known:
            efforts = [Effort(int(lanes), *rest) for lanes, *rest in header["efforts"]]
            if not efforts:
                raise _damaged(path)
            parts = (dict(header["identity"]), np.array(header["probe"], float), header["code"])
            return _Stored(*parts, int(header["growths"]), efforts, arrays)
        newer = header["kind"] == _KIND and header["format"] > FORMAT
    except PermissionError as error:
        raise ArgumentError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.error,
    ) as error:
        raise _damaged(path) from error
    if not newer:
        raise _damaged(path)
    raise ArgumentError(
        f"The checkpoint {path} has format {header['format']}, and this jaxregen reads up to "
        f"{FORMAT}. It was left as it is. Upgrade jaxregen."
    )


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _identity(run: Run) -> dict[str, Any]:
    plan, layout = run.plan, run.plan.program.layout
    numbers = (np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(run.values))
    plain = bool | int | str
    return {
        "model": [type(layout.build(run.values)).__name__, layout.names(-1)],
        "structure": [leaf for _, leaf in layout.static if isinstance(leaf, plain)],
        "estimator": layout.estimator,
        "parameters, data or horizon": _digest(numbers),
        "key": np.asarray(jax.random.key_data(run.key)).tolist(),
        "measures": list(plan.measures),
        "wrt": list(plan.parameters),
        "method": list(map(list, plan.methods)),
        "controls": any(plan.controls),
    }


def _code(run: Run) -> dict[str, str]:
    """The traced step. It shows any edit of a model, but only within one release."""
    graph = run.plan.program.step
    ops = (f"{op.name}{op.inputs}".encode() for op in graph.ops)
    constants = (np.asarray(value).tobytes() for value in graph.constants.values())
    return {"release": _release(), "step": _digest([*ops, *constants])}


def _may_be_same(code: dict[str, str], stored: Any) -> bool:
    return code == stored or code["release"] not in str(stored)


@functools.cache
def _release() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return _digest([jax.__version__.encode(), *map(Path.read_bytes, sources)])
