"""The base of a system that is written in pieces, and its place among the event models."""

import abc
import functools
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxregen._base.errors import ModelError
from jaxregen._ir.graph import Graph
from jaxregen._ir.layout import Values, take_apart
from jaxregen._model.draw import Draw, Record
from jaxregen.laws import Law
from jaxregen.models import Clock, EventModel, Fired, Schedule
from jaxregen.models._networks.tables import PATH
from jaxregen.models.toolkit import Array, Index, Mask, Measure, Number, is_traced
from jaxregen.processes import _measures
from jaxregen.processes._analysis import ipa_conditions, regeneration
from jaxregen.processes._analysis.deadlocks import possible_deadlocks
from jaxregen.processes._analysis.load import loads
from jaxregen.processes._analysis.probing import probe
from jaxregen.processes._code import Code
from jaxregen.processes._compiler.flows import compile_system
from jaxregen.processes._machine import clocks
from jaxregen.processes._machine.event import run_event
from jaxregen.processes._machine.start import first_variables
from jaxregen.processes._machine.state import Build, Machine, Variables
from jaxregen.processes._pieces import Arrivals, Population, Resource
from jaxregen.processes._views import State

#: The arrays grow by this factor, up to this many times their first size.
_GROWTH, _LARGEST = 8, 64


class System(EventModel):
    """Resources, and flows of customers who take steps that use them.

    Write `resources` and `flows` in a subclass. Its float fields, also those inside laws, are its
    parameters, and both methods may compute with them. They are traced by JAX, so Python's `if`
    may test an int field, but not a float.

    Measures of a flow, as "sojourn/<flow>":
        number, throughput: The mean number in the system; those who finish, per unit time.
        sojourn, late: The time from arriving to leaving for whatever reason; the share of those
            times that exceed `late`.
        finished_sojourn: The sojourn of those who take all their steps.
        arrived, finished: In `finite_horizon`, their numbers in a run.

    Measures of a step that has a name:
        wait: The time in line for each request that found room. It counts those who give up.
        abandonment, loss, late: The shares of requests that give up, find no room, and wait longer
            than `late`.
        service_level: Those served within `late`, over those served and those who give up later.
        finished_wait, served, abandoned: In `finite_horizon`, the wait of those whose service has
            begun, their number in a run, and the number who give up.

    Measures of a resource:
        utilization, queue: The mean share of its units that are held; the mean number waiting.
        busy, availability: Without a limit, the units held; with failures, the share that are up.

    With a `Schedule`, "wait_by_part/<name>" and so on have an entry for each part of the period.
    If every flow has an `until`, `finite_horizon(until="emptied")` runs until the last has left.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential, Law
        >>> from jaxregen.processes import Arrivals, Resource, System, Use
        >>> class Bank(System):
        ...     gap: Law
        ...     service: Law
        ...
        ...     def resources(self):
        ...         return {"teller": Resource(2)}
        ...
        ...     def flows(self):
        ...         return {"customer": Arrivals(self.gap, [Use("teller", self.service)])}
        >>> result = rg.steady_state(Bank(Exponential(1), Exponential(1)), key=jax.random.key(0))
        >>> print(f"{result['sojourn/customer'].value:.2f}")
        1.33
    """

    #: How many times their first size the arrays are.
    _scale: int = eqx.field(default=1, kw_only=True, repr=False)
    #: The measures whose samples `quantile` has asked for, a line for each.
    _samples: str = eqx.field(default="", kw_only=True, repr=False)

    regenerates_by_construction: ClassVar[bool] = True

    def resources(self) -> Mapping[str, Resource]:
        """The resources by name."""
        return {}

    @abc.abstractmethod
    def flows(self) -> Mapping[str, Arrivals | Population]:
        """The flows by name."""

    def per_run(self) -> Mapping[str, Law]:
        """Laws by name, each sampled once for each run of `finite_horizon`, such as a day's
        busyness. `flows` then takes the samples as arguments of those names."""
        return {}

    def check_structure(self) -> None:
        outline_of(self)

    def initial(self, draw: Draw) -> Variables:
        own = outline_of(self)
        drawn = {name: draw(law) for name, law in self.per_run().items()}
        variables = first_variables(own.code, own.build, drawn)
        if own.code.streams(Schedule):
            variables["has_rate"] = clocks.has_rate(code_of(self, drawn), 0)
        return variables

    def clocks(self, state: Variables) -> dict[str, Clock]:
        return clocks.clocks_of(code_of(self, state["drawn"]), state)

    def changed_clocks(
        self, state: Variables, fired: Fired, after: Variables
    ) -> dict[str, list[Index]]:
        return clocks.changed_clocks(outline_of(self).code, fired, after)

    def cancels(self, state: Variables, fired: Fired, after: Variables) -> dict[str, Mask]:
        return clocks.cancelled_clocks(outline_of(self).code, fired, after)

    def transition_with_measures(
        self, state: Variables, fired: Fired, draw: Draw
    ) -> tuple[Variables, Mapping[str, Measure]]:
        machine = Machine(code_of(self, state["drawn"]), outline_of(self).build, state, draw)
        run_event(machine, Fired.from_masks(fired))
        if machine.build.records_path:
            return machine.values, {PATH: machine.path_row()}
        return machine.values, _measures.measures_of(machine, state, self._samples.split("\n"))

    def has_simultaneous_events(self) -> bool:
        return True

    def visible_state(self, state: Any) -> State:
        own = outline_of(self)
        return Machine(own.code, own.build, super().visible_state(state), Draw(Record())).state()

    def steady_part(self, state: Any) -> tuple[object, ...]:
        variables, timers = super().steady_part(state)[:2]
        return *(variables.get(name) for name in ("number", "busy", "queue", "part")), timers

    def returns(self, state: Variables, fired: Fired, after: Variables) -> Mask:
        own = outline_of(self)
        if self.why_no_cycles():
            return False
        return regeneration.returns(own.code, own.cycle_stream, state, fired, after)

    def ends_period(self, state: Variables, fired: Fired, after: Variables) -> Mask:
        return regeneration.ends_period(outline_of(self).code, fired, after)

    def why_no_cycles(self) -> str | None:
        own = outline_of(self)
        if own.code.population and self._samples:
            return "The system has no regeneration epochs: the times of its members are sampled."
        return regeneration.why_no_cycles(own.code, own.build.probe)

    def allows_batch_means(self) -> bool:
        return True

    def commutes_for(self, measure: str) -> bool | Sequence[str]:
        own = outline_of(self)
        if not (own.commutes and measure.partition("/")[0] in ipa_conditions.SAFE_MEASURES):
            return False
        if own.commuting is None:
            own.commuting = _commuting_parameters(self)
        return own.commuting

    def is_share(self, measure: str) -> bool:
        return measure.partition("/")[0].removesuffix("_by_part") in _measures.SHARES

    def constant_entries(self, measure: str) -> bool | np.ndarray:
        code = outline_of(self).code
        return " at " not in measure and _measures.is_constant(code, measure)

    def with_samples(self, measures: Sequence[str]) -> "System":
        return eqx.tree_at(lambda system: system._samples, self, "\n".join(measures))

    def with_larger_arrays(self) -> "System | None":
        if self._scale >= _LARGEST:
            return None
        return eqx.tree_at(lambda system: system._scale, self, _GROWTH * self._scale)

    def traffic_intensity(self) -> Number:
        if _why_no_steady_state(self):
            return np.inf
        found = [0.0, *loads(code_of(self)).values()]
        return jnp.stack(found) if is_traced(found) else np.array(found, float)

    def explain_overload(self) -> str:
        if reason := _why_no_steady_state(self):
            return f"{type(self).__name__} has no steady state: {reason} Use finite_horizon."
        pools, load = max(loads(code_of(self)).items(), key=lambda entry: float(entry[1]))
        names = " and ".join(repr(pool.name) for pool in sorted(pools, key=lambda p: p.index))
        return (
            f"{type(self).__name__} is unstable: work arrives for {names} at {float(load):.2f} "
            "times the rate at which it can be done, or more. Raise the capacity, shorten the "
            "steps, or use finite_horizon."
        )


class Outline:
    """What does not depend on the values of a system's parameters. The laws and the functions in
    its `code` may be those of a trace that has ended, so only their kinds are to be read."""

    def __init__(self, system: System) -> None:
        self.code = code = _compiled(system, _typical(system))
        #: The trace in which the laws of `code` can be used.
        self.trace = get_opaque_trace_state()
        self.commutes = ipa_conditions.events_commute(code)
        #: The answer of `commutes_for`, once it has been found.
        self.commuting: bool | list[str] | None = None
        self.cycle_stream = stream = regeneration.cycle_stream(code, self.commutes)
        samples = system._samples.split("\n")
        self.build = Build(
            probe(code),
            possible_deadlocks(code),
            pauses_on_arrival=stream is not None and regeneration.draws_on_arrival(code, stream),
            one_wait_at_a_time=any(name.startswith("wait/") for name in samples),
            records_path=PATH in samples,
        )


_outlines: dict[int, Outline] = {}


def outline_of(system: System) -> Outline:
    """It lasts as long as the system does."""
    if id(system) not in _outlines:
        _outlines[id(system)] = Outline(system)
        weakref.finalize(system, _outlines.pop, id(system))
    return _outlines[id(system)]


def code_of(system: System, drawn: Mapping[str, Array] | None = None) -> Code:
    """With the samples of `per_run` that are `drawn`, or else with typical ones."""
    own = outline_of(system)
    if not drawn and own.trace == get_opaque_trace_state():
        return own.code
    return _compiled(system, drawn or _typical(system))


def _compiled(system: System, drawn: Mapping[str, Array]) -> Code:
    try:
        return compile_system(system.resources(), system.flows(**drawn), system._scale)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ModelError(
            f"The float fields of {type(system).__name__} are traced by JAX, so in `resources` and "
            "`flows` Python's `if`, `int`, `max` and `math` cannot see their values. Use "
            "jax.numpy, or declare the field as `int`."
        ) from error


def _typical(system: System) -> dict[str, Array]:
    laws = system.per_run()
    if not (isinstance(laws, Mapping) and all(isinstance(law, Law) for law in laws.values())):
        raise ModelError(f"`per_run` must return a dict of laws by name, not {laws!r}.")
    middle = functools.partial(jnp.full, fill_value=0.4)
    with jax.numpy_rank_promotion("allow"):
        return {
            name: jnp.asarray(law.generate(functools.partial(middle, law.batch_shape)))
            for name, law in laws.items()
        }


def _why_no_steady_state(system: System) -> str | None:
    if closing := outline_of(system).code.closing:
        return f"nobody of the flow {closing[0].name!r} comes after its `until`."
    if names := list(system.per_run()):
        return f"{names[0]!r} is drawn once for each run."
    return None


def _commuting_parameters(system: System) -> bool | list[str]:
    """All but those that can move an arrival past the end of a part, or past `until`."""
    flow = outline_of(system).code.flows[0]
    if flow.until is None and not isinstance(flow.gap, Schedule):
        return True
    layout, values = take_apart(system)

    def arrivals(values: Values) -> list[Array]:
        flow = code_of(layout.build(values)).flows[0]
        leaves = jax.tree.leaves((flow.gap, flow.until))
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

    graph = Graph(arrivals, values)
    used, nodes = graph.upstream(graph.outputs), graph.inputs[0].parameters
    return [
        slot.name for slot, node in zip(layout.parameters, nodes, strict=True) if node not in used
    ]
