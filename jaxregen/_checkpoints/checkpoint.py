"""Keeps a run in a file, from which it goes on to the numbers that it would have given anyway.

The file is a NumPy archive without pickle: a JSON header, and each array of the groups of lanes
under its name. It is replaced atomically, so a kill leaves the last one whole.

A file of format 1 was made with other random numbers. It is checked on those, and goes on with
today's. If its built-in model now has another step, it goes to `migration`. In formats 1 and 2 a
lane decides to count a cycle as it begins, and `until=` sees states that take no time. Format 4
adds runs in long chains, with their marks and records.
"""

import functools
import json
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxregen._backends.group import WIDTH, Group
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.types import Json
from jaxregen._checkpoints import identities, migration, stored_arrays
from jaxregen._checkpoints.choices import Choices, choices_of
from jaxregen._checkpoints.replay import as_in_format, comparable, reproduces, sums_and_state
from jaxregen._derive.plan import Plan
from jaxregen._ir.fingerprints import Fingerprint, fingerprint, flat_digest
from jaxregen._ir.layout import length_of
from jaxregen._methods.planning import MethodChoice
from jaxregen._methods.sampling import run_count
from jaxregen._model.model import Model
from jaxregen._run.run import Effort, Run

FORMAT = 4
_KIND = "jaxregen checkpoint"
_SECONDS_APART = 1.0
# A model must give the same sums over this many blocks, whatever the release.
_PROBE_BLOCKS = 4


class _History(NamedTuple):
    """How a run that began in an earlier format differs from one that begins today."""

    #: Whether it stays on the random numbers of format 1, which its finite differences repeat.
    hashed: bool = False
    #: Whether its sums come from two streams or two steps, so that no run gives them again.
    mixed: bool = False
    #: Whether it stays on the rules of format 2.
    legacy: bool = False


class Batching(NamedTuple):
    """The steps in a batch, and two flags of `Cycles`."""

    length: int
    staggered: bool
    chained: bool = False


class _Stored(NamedTuple):
    format: int
    identity: dict[str, Any]
    probe: np.ndarray
    #: Format 1 has a `flat_digest`, and no labels for its directions.
    code: Fingerprint | str
    directions: list[str] | None
    batching: Batching | None
    growths: int
    efforts: list[Effort]
    arrays: dict[str, np.ndarray]
    history: _History
    choices: Choices
    #: Of long chains: their marks, and how many of them each has passed.
    marks: list[float]
    passed: list[int]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ArgumentError(f"checkpoint must be the path of a file, but it is {path!r}.")
        self._path = Path(os.path.realpath(path))
        if not self._path.parent.is_dir():
            raise ArgumentError(f"The folder of the checkpoint {path} does not exist. Create it.")
        self._stored = _read(self._path) if self._path.exists() else None
        self._growths = self._stored.growths if self._stored else 0
        self._header: dict[str, Json] = {}
        self._due = 0.0

    def grown(self, model: Model) -> Model:
        """The model with the arrays that the stored run had come to need."""
        for _ in range(self._growths):
            model = model.with_larger_arrays() or model
        if self._stored is not None and self._stored.format == 1:
            model, more = identities.grown_as_in_format_1(model, self._stored.identity)
            self._growths += more
        return model

    def estimator(self, asked: str) -> str:
        """Where the call leaves it open, that of the stored run."""
        stored = self._stored.identity["estimator"] if self._stored else None
        return stored if asked == "auto" and stored in ("regenerative", "batch-means") else asked

    def planned(self, plan: Plan, method: MethodChoice, all_measures: bool) -> Plan:
        """Where the call leaves them open, with the measures and methods of the stored run."""
        return (
            plan if self._stored is None else self._stored.choices.kept(plan, method, all_measures)
        )

    def is_legacy(self) -> bool:
        """Whether the stored run is by the rules of format 1 or 2."""
        return self._stored is not None and (self._stored.format < 3 or self._stored.history.legacy)

    def batching(self) -> Batching | None:
        """That of the stored run, if it is of batch means."""
        return self._stored.batching if self._stored else None

    def start_over(self) -> bool:
        """Let another run take the file, unless it holds the work of an earlier call."""
        if self._stored is None:
            self._header = {}
        return self._stored is None

    def attach(self, run: Run) -> None:
        """Restore `run` if there is a file, and save it from now on."""
        if self._header:  # The run has outgrown its arrays, and starts again.
            self._stored, self._growths = None, self._growths + 1
        identity, history = identities.of_run(run), _History()
        if (stored := self._stored) is not None:
            restore = self._converted if stored.format == 1 else self._resumed
            run.plan, run.groups, history = restore(run, stored)
            if history.legacy and run.plan.cycles.begin_at_start and _is_corrected(run):
                warn(
                    f"The checkpoint {self._path} is from a release in which until= saw states "
                    "that take no time, and means per customer left out those present at the "
                    "start. It goes on by those rules. Give another path for corrected results."
                )
            run.efforts = list(stored.efforts)
            if run.plan.cycles.chained:
                run.segments = stored_arrays.segments_of(
                    stored.arrays, stored.marks, stored.passed, run.groups
                )
                if run.segments is None:
                    raise _damaged(self._path)
        self._header = {
            "kind": _KIND,
            "format": FORMAT,
            "identity": identity,
            "history": history._asdict(),
            "probe": _probe(_template(run)).tolist(),
            "code": fingerprint(run.plan.program)._asdict(),
            "directions": list(map(stored_arrays.label, run.plan.directions)),
            "batching": _batching(run),
            "growths": self._growths,
        }
        run.keeper = functools.partial(self._keep, run)

    def save(self, run: Run, groups: Group | None = None) -> None:
        groups = run.groups if groups is None else groups
        if groups is None or groups.status.any() or jax.process_index():
            return
        header = self._header | {"efforts": [list(map(float, e)) for e in run.efforts]}
        arrays = stored_arrays.named(groups)
        if (segments := run.segments) is not None:
            header |= {"marks": segments.marks, "passed": list(map(len, segments.records))}
            arrays["records"] = stored_arrays.records_of(segments)
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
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

    def _resumed(self, run: Run, stored: _Stored) -> tuple[Plan, Group, _History]:
        if part := identities.difference(identities.of_run(run), stored.identity):
            raise self._of_another_run(part)
        plan = stored_arrays.with_stored_controls(run.plan, stored.arrays)
        history = stored.history._replace(legacy=self.is_legacy())
        old = as_in_format(plan, 1 if history.hashed else 2) if history.legacy else plan
        if (groups := self._restored(Run(old, run.values, run.key), stored)) is None:
            raise self._of_another_run("step")
        # Extra runs are not stored. They are made again, and must count the cycles that it did.
        if history.legacy and plan.program.layout.decides_ahead and run_count(plan) == 1:
            return plan, _deciding_ahead(plan, groups), _History(mixed=True)
        return old, groups, history

    def _converted(self, run: Run, stored: _Stored) -> tuple[Plan, Group, _History]:
        identity = identities.in_format_1(run, stored.identity)
        if part := identities.difference(identity, stored.identity):
            raise self._of_another_run(part)
        mixed = _History(mixed=True, legacy=run.plan.program.layout.legacy)
        same_state = migration.has_state_of(run.plan.program, stored.arrays)
        plan = stored_arrays.with_stored_controls(run.plan, stored.arrays)
        if same_state and (
            groups := self._restored(Run(as_in_format(plan, 1), run.values, run.key), stored)
        ):
            if run_count(plan) > 1:
                return as_in_format(plan, 1), groups, _History(hashed=True, legacy=True)
            return plan, _deciding_ahead(plan, groups), mixed
        # In an unchanged state, a user's own law is more likely to have changed than our step.
        if migration.is_rebuilt(run) and not (same_state and fingerprint(plan.program).own):
            heir = Run(plan, run.values, run.key)
            if groups := migration.inherited(heir, stored.arrays, stored.efforts[-1]):
                return plan, groups, mixed
        raise self._of_another_run("step")

    def _restored(self, run: Run, stored: _Stored) -> Group | None:
        """The stored groups; or None if they come from another step than that of `run`."""
        template, code = _template(run), fingerprint(run.plan.program)
        probe, kept = _probe(template), comparable(run.plan)
        alike = probe.shape == stored.probe.shape
        alike = alike and np.allclose(probe[kept], stored.probe[kept], 1e-9, 0)
        if not alike or (isinstance(stored.code, Fingerprint) and code.shows_edit(stored.code)):
            return None
        directions, count = run.plan.directions, len(stored.efforts[-1].quotas(run.plan).steps)
        guesses = stored_arrays.labels_of_format_1(directions)
        for held in guesses if stored.directions is None else [stored.directions]:
            groups = stored_arrays.restored(stored.arrays, held, directions, template, count)
            if groups is not None:
                return groups if self._is_unedited(run, stored, groups, code) else None
        raise _damaged(self._path)

    def _is_unedited(self, run: Run, stored: _Stored, groups: Group, code: Fingerprint) -> bool:
        """Where the digests cannot tell whether the model was edited, the stored sums can."""
        if isinstance(stored.code, Fingerprint):
            if code.whole == stored.code.whole and not code.opaque:
                return True
            likely = code.own == stored.code.own
        else:
            likely = flat_digest(run.plan.program) == stored.code or not code.own
        same = None if stored.history.mixed else reproduces(run, groups, stored.efforts)
        if same is None and not likely:
            warn(
                f"The checkpoint {self._path} is from another release of jaxregen or JAX, and "
                "cannot be run again, so only its first steps were compared with this model. If "
                "the model has been edited since, delete the file and start afresh."
            )
        return same is not False

    def _of_another_run(self, part: str) -> ArgumentError:
        return ArgumentError(
            f"The checkpoint {self._path} is of another run: it differs in its {part}. It was left "
            "as it is. Give another path, or delete it."
        )


def _is_corrected(run: Run) -> bool:
    """Whether today's rules for a finite horizon would give this run other means."""
    layout = run.plan.program.layout
    model, ending = layout.build(run.values), layout.wrappers[0][0]
    skips_states = callable(getattr(ending, "until", None)) and model.has_simultaneous_events()
    return skips_states or not set(run.plan.measures).isdisjoint(model.initial_denominators())


def _deciding_ahead(plan: Plan, groups: Group) -> Group:
    """The groups of an earlier format, with the decision on the next cycle that `plan` needs."""
    undecided = np.zeros_like(groups.lane_state.counting)
    counts_next = undecided if plan.program.layout.decides_ahead else None
    return groups._replace(lane_state=groups.lane_state._replace(counts_next=counts_next))


def _template(run: Run) -> Group:
    return run.first_blocks(_PROBE_BLOCKS, Effort(WIDTH))


def _probe(group: Group) -> np.ndarray:
    sums = sums_and_state(group)
    return np.array([np.sum(np.abs(leaf[np.isfinite(leaf)]), dtype=float) for leaf in sums])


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
        if header["kind"] == _KIND and header["format"] in range(1, FORMAT + 1):
            return _parsed(header, arrays)
        newer = header["kind"] == _KIND and header["format"] > FORMAT
    except PermissionError as error:
        raise ArgumentError(f"Cannot read the checkpoint {path}: {error.strerror}.") from error
    except (
        OSError,
        ValueError,
        LookupError,
        ArithmeticError,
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


def _parsed(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> _Stored:
    identity, probe = dict(header["identity"]), np.array(header["probe"], float)
    efforts = [Effort(int(lanes), *rest) for lanes, *rest in header["efforts"]]
    if not efforts:
        raise ValueError("The header lists no effort.")
    if header["format"] == 1:
        code, directions, batching = str(header["code"]["step"]), None, None
        if identity["estimator"] == "batch-means":
            batching = Batching(stored_arrays.batch_length_of_format_1(arrays), False)
    else:
        code, directions = Fingerprint(**header["code"]), list(header["directions"])
        if (batching := header["batching"]) is not None:
            batching = Batching(int(batching[0]), *map(bool, batching[1:]))
    choices = choices_of(
        identity, identity["model"][1] if header["format"] == 1 else identity["model"]
    )
    parts = (identity, probe, code, directions, batching, int(header["growths"]), efforts, arrays)
    cuts = list(map(float, header.get("marks", []))), list(map(int, header.get("passed", [])))
    return _Stored(header["format"], *parts, _History(**header.get("history", {})), choices, *cuts)


def _batching(run: Run) -> Batching | None:
    layout = run.plan.program.layout
    if layout.estimator != "batch-means":
        return None
    return Batching(int(length_of(run.values)), layout.cycles.staggered, layout.cycles.chained)
