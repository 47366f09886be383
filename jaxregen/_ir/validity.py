"""Whether a model may run: its requirements hold and it is stable."""

import enum
import functools
import operator
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import requirements_of
from jaxregen._base.errors import ArgumentError, ModelError, StalledError, UnstableError, Violation
from jaxregen._base.types import Array
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.host import HostInterpreter, can_step
from jaxregen._ir.layout import Values, components, take_apart
from jaxregen._ir.program import Program, program_of
from jaxregen._model.model import Model
from jaxregen.laws import Law

# A load that is 1 but for rounding is 1.
_FULL = 1 - 1e-9
# After so many calls and seconds, the checks of a program are compiled.
_OFTEN, _LONG = 20, 2.0


class Status(enum.IntEnum):
    """How a run ended. Under `jit` nothing can be raised, so a result carries one of these."""

    OK = 0
    #: The cycles did not end: the model is unstable, or regenerates too rarely.
    STALLED = 1
    #: The step made a NaN or an infinity.
    NOT_FINITE = 2
    #: The traffic intensity is 1 or more, or the means were still drifting after the warm-up.
    UNSTABLE = 3
    #: A requirement of the model or of a law is broken.
    INVALID = 4
    #: Ctrl-C stopped a sweep before this point had counted anything.
    INTERRUPTED = 5


def check_requirements(model: Model) -> None:
    """Raise for a concrete model that breaks a requirement, as one made by `tree_at` can."""
    for name, component in components(model):
        for requirement in requirements_of(component):
            if not np.all(requirement.holds):
                raise ArgumentError(requirement.explain(f"{name or type(model).__name__}: "))


def check_stable(model: Model) -> None:
    intensity = model.traffic_intensity()
    if intensity is not None and not np.all(np.asarray(intensity) < _FULL):
        raise overload(model)


def overload(model: Model) -> UnstableError:
    intensity = model.traffic_intensity()
    if intensity is not None and np.max(intensity) <= 1 / _FULL and _may_keep_up(model):
        return StalledError(
            "The load is exactly 1. With fixed times the model just keeps up, but it has no slack: "
            "it never forgets its start, so no cycle ends, and it has no gradient, since the least "
            "rise in the load, or any randomness in those times, would make a line grow without "
            "bound. Use finite_horizon for its means, or lower the load."
        )
    return UnstableError(model.explain_overload())


def _may_keep_up(model: Model) -> bool:
    """Whether a gap and a service may both be fixed, or nothing random reaches the state."""
    supports = [part.support() for _, part in components(model) if isinstance(part, Law)]
    if sum(bool(np.all(low == high)) for low, high in supports) >= 2:
        return True
    # A step cannot be traced under `ensure_compile_time_eval`, which holds for one thread.
    with ThreadPoolExecutor(1) as pool:
        graph = pool.submit(program_of, take_apart(model)[0]).result().step
    return graph.downstream(graph.uniforms).isdisjoint(graph.outputs.state)


def remedy_for_rarity(model: Model) -> str:
    """What the model offers for an event that is too rare to see: a sentence to append, or ""."""
    offers = (p.remedy_for_rare_events() for _, p in components(model) if isinstance(p, Model))
    return next((f" {offer}" for offer in offers if offer), "")


def standing_checks(program: Program, values: Values) -> list[Array]:
    """The requirements within the step that depend on the parameters alone."""
    nodes = [node for node, _ in program.standing_checks]
    return program.step.evaluate(nodes, assign(program.step.inputs[0], values))


def broken_check(program: Program, values: Values, check: tuple[int, str]) -> ModelError:
    node, message = check
    error = message.error if isinstance(message, Violation) else ModelError
    mask = flow_of(program, False).nodes[node].any
    involved = [
        f"{slot.name} = {np.array2string(np.asarray(value), threshold=8)}"
        for index, (slot, value) in enumerate(
            zip(program.layout.parameters, values.parameters, strict=True)
        )
        if mask >> index & 1
    ]
    where = f" It depends on {', '.join(involved)}." if 0 < len(involved) <= 4 else ""
    return error(f"In the step, {message.removesuffix('.')}.{where}")


def status_before_running(program: Program, values: Values) -> jax.Array:
    """All the checks that need no simulation, in a form that can be traced."""
    model = program.layout.build(values)
    conditions = [r.holds for _, part in components(model) for r in requirements_of(part)]
    conditions += standing_checks(program, values)
    valid = jnp.all(jnp.array([True, *map(jnp.all, conditions)]))
    intensity = program.layout.runnable(values).traffic_intensity()
    stable = True if intensity is None else jnp.all(jnp.asarray(intensity) < _FULL)
    status = jnp.where(valid, jnp.where(stable, Status.OK, Status.UNSTABLE), Status.INVALID)
    return status.astype(jnp.int32)


def status_of(program: Program, values: Values) -> Status:
    """The same for concrete values."""
    return _validator(program)(values)


def statuses_of(program: Program, values: Values, count: int) -> np.ndarray:
    """The same for `count` models at once, whose numbers are stacked on a leading axis."""
    leaves = [np.moveaxis(leaf, 0, -1) for leaf in jax.tree.leaves(values)]
    graph = _status_graph(program) if leaves and count >= _OFTEN else None
    if graph is not None:
        return HostInterpreter(graph, Values((), ()), graph.outputs)(leaves, [])
    each = (jax.tree.map(operator.itemgetter(index), values) for index in range(count))
    return np.array([status_of(program, one) for one in each], np.int32)


@functools.lru_cache(maxsize=128)
def _status_graph(program: Program) -> Graph | None:
    """It takes the numbers where a step takes its state, so that they may differ between lanes."""
    leaves, tree = jax.tree.flatten(program.values)

    def status(_: Values, leaves: list[jax.Array]) -> jax.Array:
        return status_before_running(program, tree.unflatten(leaves))

    try:
        graph = Graph(status, Values((), ()), leaves)
    except jax.errors.JAXTypeError:  # A model's own checks may need plain numbers.
        return None
    return graph if can_step(graph, graph.outputs) else None


class _Validator:
    """A search checks thousands of points, and a large network takes a tenth of a second to build.
    So the checks are compiled, once that has come to pay."""

    def __init__(self, program: Program) -> None:
        self._program, self._calls, self._seconds = program, 0, 0.0
        self._compiled: Any = jax.jit(functools.partial(status_before_running, program))

    def __call__(self, values: Values) -> Status:
        if self._compiled and self._calls >= _OFTEN and self._seconds >= _LONG:
            try:
                with jax.enable_x64(True):
                    return Status(int(self._compiled(values)))
            except jax.errors.JAXTypeError:  # A model's own checks may need plain numbers.
                self._compiled = None
        began, status = time.thread_time(), _status_on_host(self._program, values)
        self._calls, self._seconds = self._calls + 1, self._seconds + time.thread_time() - began
        return status


_validator = functools.lru_cache(maxsize=128)(_Validator)


def _status_on_host(program: Program, values: Values) -> Status:
    try:
        check_requirements(program.layout.build(values))
    except ArgumentError:
        return Status.INVALID
    nodes = [node for node, _ in program.standing_checks]
    if not all(map(np.all, HostInterpreter(program.step, values, nodes)([], []))):
        return Status.INVALID
    intensity = program.layout.runnable(values).traffic_intensity()
    stable = intensity is None or np.all(np.asarray(intensity) < _FULL)
    return Status.OK if stable else Status.UNSTABLE
