"""Queueing networks with several classes of customers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.component import fixed
from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen.laws import Deterministic, Exponential, Law
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.model import EventModel
from jaxregen.models._fields import FEW_CLOCKS, ChecksKeys
from jaxregen.models._networks import measures
from jaxregen.models._networks.analysis import regeneration, traffic
from jaxregen.models._networks.analysis.combinations import check_combinations
from jaxregen.models._networks.analysis.initial_counts import initial_counts
from jaxregen.models._networks.analysis.ipa_conditions import commuting_parameters
from jaxregen.models._networks.analysis.whole_numbers import names_of_data
from jaxregen.models._networks.arguments import ByClass, ByStation, Changes, Row, Time, normalized
from jaxregen.models._networks.customers import Customers, initial
from jaxregen.models._networks.dynamics import class_selection
from jaxregen.models._networks.dynamics.event import Event, is_pending
from jaxregen.models._networks.measures import read_sample
from jaxregen.models._networks.policies import Greedy
from jaxregen.models._networks.routing import Rule
from jaxregen.models._networks.schedule import Schedule
from jaxregen.models._networks.tables import PATH, Tables, tables_of
from jaxregen.models._renamed import renamed
from jaxregen.models.toolkit import Array, Index, Mask, Measure, Number, Requirement, get

_LONGEST_LINE = 1024
_FINITE_HORIZON_ONLY = ("arrived", "final_number", "overflowed")
# The fields that hold the points of a discrete law.
_POINTS = ("value", "values", "shift", "factor", "low", "high")


class Network(EventModel, metaclass=ChecksKeys):
    """An open, closed or mixed network (Nakayama and Shahabuddin 1998, section 5.2).

    An argument is one value, or a list with an entry for each station. With several classes,
    `services` is a dict of such lists by class name, and so may be `arrivals`, `routing`,
    `patience`, `population`, `batches`, `balking` and `late`. Of simultaneous events, services end
    first, then customers abandon, then a schedule moves on, then customers arrive; each kind by
    station and then by class name. `until=` sees a state whose `number` is the number at each
    station.

    Measures, each with an entry for each station; "wait/urgent" is "wait" for the class "urgent":
        number, utilization: Time averages; utilization is the time serving over the time on duty.
            With unlimited servers it is 0.
        wait, sojourn: The time waiting, and in all, per visit, by Little's law. They count
            customers who abandon, and are 0 where a class never comes. In `finite_horizon` they
            are cut at the horizon: a visit that is still open counts with its time so far.
        throughput: Services ended per unit time.
        loss: With a finite `room`, the share of arrivals that it turns away. Those from other
            stations count, and so does each re-entry of one customer.
        balking, abandonment: The share of arrivals that balk; of admitted customers who give up.
        blocked: The time-average number who are done, and wait for room at their next station.
        late: The share of visits that wait longer than `late`, until served or until they give up.
        overflow: With `overflow`, the share of the time with at least that many present.
        arrived, final_number, overflowed: In `finite_horizon`, the number who come, the number
            present at the end, and the probability of ever reaching `overflow`.
        total_number, total_overflow, total_overflowed: One number, for the whole network.
        total_sojourn: The time from entering the network to leaving it, for whatever reason. A
            customer counts in the class in which it entered.
        number_by_part, wait_by_part and so on: With a `Schedule`, a row for each part of the
            period. A wait counts in the part in which it began, and ends as a service first starts.

    Args:
        services: The law of a service time, or None where the class never comes.
        arrivals: The law of the time between arrivals from outside, a `Schedule` of Poisson rates,
            or None.
        routing: Row i has the probability of going from station i to each station; the others
            leave. Zeros are not parameters. In a row that sums to 1 the last entry is not either:
            it becomes "rest", and takes up any change in the others. A row may also be a `Fork`, or
            a function from the number at each station to probabilities, such as `ShortestQueue`.
        servers: The number of servers, None for no limit, or a `Schedule`. A server whose shift
            ends finishes its customer, and no other starts until fewer are busy than are on duty.
        room: The most that a station holds, in service or waiting; None for no limit.
        priorities: A dict by class; a lower number is served first.
        preemptive: Whether a higher priority interrupts a service, which later resumes. Among the
            lowest priority in service, the one to interrupt or resume is chosen at random. At an
            "lcfs" station with one priority and no `scheduling` among classes, each newcomer
            interrupts the customer in service who came first; a wait is then the time interrupted.
        discipline: "fcfs", "lcfs" or "random", within a priority; or "ps", processor sharing, where
            the wait is the time by which sharing draws a service out.
        patience: The law of how long a customer waits for its service to begin before it leaves.
        class_changes: `{old: {new: probability}}` or None, applied after a service there. The
            customer then takes the route of its new class.
        population: The number at each station at the start. Without arrivals the network is closed.
        overflow: The number of customers that counts as an overflow.
        line_bound: Where customers must be told apart, lines hold 128 times this many in all, and
            unlimited servers serve 32 times as many. A run that needs more is repeated with twice
            the bound, up to 1,024.
        when_full: What a full station does with a customer from another: "lose" it, or "block" it.
            It then keeps its server and counts there until there is room, first blocked first in.
            One from outside is always lost. A deadlock is an error.
        batches: How many come together from outside: a whole number, or a law of one.
        balking: A function from the number present to the chance that a customer, from outside or
            from another station, does not join. It then leaves the network.
        late: The wait that counts as late.
        scheduling: A policy, such as `LinearPolicy`: a function or an equinox module from the
            numbers present, as stations by classes in the order of their names, to a score for
            each. A server takes a waiting class with a chance in proportion to exp(score), once
            the event has moved its customer; `discipline` holds within the class. Where
            `preemptive`, every server chooses again after every event. Elsewhere the first
            services of a `population` go by class name.
        names: What sample paths, pictures and the error for an overload call the stations.
    """

    # The quotes hide "float" and "array" from `Component`, which would make parameters of the ints.
    services: "ByClass[Sequence[Law | None]]"
    arrivals: "ByClass[ByStation[Law | Schedule]] | None" = None
    routing: "ByClass[ByStation[Row]] | None" = None
    servers: "ByStation[int | Schedule] | None" = 1
    room: "ByStation[int] | None" = None
    priorities: "ByClass[int] | None" = None
    preemptive: "ByStation[bool]" = False
    discipline: "ByStation[str]" = "fcfs"
    patience: "ByClass[ByStation[Law]] | None" = None
    class_changes: "ByStation[Changes] | None" = None
    population: "ByClass[ByStation[int]] | None" = None
    overflow: int | None = None
    line_bound: int = 32
    when_full: "ByStation[str]" = "lose"
    batches: "ByClass[ByStation[int | Law]] | None" = None
    balking: "ByClass[ByStation[Rule]] | None" = None
    late: "ByClass[ByStation[Time]] | None" = fixed(default=None)
    scheduling: "Rule | None" = None
    names: tuple[str, ...] | None = eqx.field(default=None, kw_only=True, static=True)
    #: The measures whose samples `quantile` has asked for, a line for each.
    _samples: str = eqx.field(default="", kw_only=True, repr=False)

    regenerates_by_construction: ClassVar[bool] = True
    policies: ClassVar[tuple[str, ...]] = ("scheduling",)

    def greedy(self) -> "Network":
        """The network whose servers take the best choice of `scheduling`, not a random one."""
        if self.scheduling is None:
            raise ArgumentError("greedy() needs a network with a policy. Give it scheduling=.")
        return eqx.tree_at(lambda network: network.scheduling, self, Greedy(self.scheduling))

    def check_structure(self) -> None:
        for name, value in normalized(self).items():
            object.__setattr__(self, name, value)
        check_combinations(tables_of(self))

    def requirements(self) -> Iterator[Requirement]:
        return tables_of(self).top.requirements()

    def not_parameters(self) -> Sequence[str]:
        paths = (path for path, _ in jax.tree.leaves_with_path(self.batches))
        names = ("batches" + jax.tree_util.keystr(path) for path in paths)
        return [name for name in names if name.rpartition(".")[2] in _POINTS]

    def whole_numbers_as_data(self) -> Sequence[str]:
        """A subclass may have events of its own, which do not expect that."""
        return names_of_data(tables_of(self)) if type(self) is Network else ()

    def initial(self, draw: Draw) -> Customers:
        tables = tables_of(self)
        customers = initial(tables, tables.top.population)
        chooses = tables.chooses.any() and tables.top.population
        return class_selection.reassign_servers(tables, customers, draw) if chooses else customers

    @renamed(crowd="customers")
    def clocks(self, customers: Customers) -> dict[str, Clock]:
        tables = tables_of(self)
        clocks = {name: Clock(None, due) for name, due in is_pending(tables, customers).items()}
        if tables.services.count:
            clocks["service"] = _service_clock(tables, customers)
        if count := len(tables.sharing):
            left = customers.shares["left"][:count]
            clocks["share"] = Clock(Deterministic(left), customers.shares["present"][:count] > 0)
        if customers.patience is not None:
            taken = customers.patience.taken[: tables.patience.count]
            speed = taken if tables.patience.shared else 1.0
            clocks["patience"] = Clock(tables.patience.laws, taken > 0, speed)
        return clocks | _arrival_clocks(tables, customers.part)

    def is_indexed(self) -> bool:
        """A race among a few exponential clocks is faster, with many lanes in a vector."""
        tables, top = tables_of(self), tables_of(self).top
        laws = [*tables.services.laws, *tables.patience.laws]
        laws += [top.entry("arrivals", node) for node in tables.rates]
        plain = not (tables.tracked or tables.has_pending or tables.blocks.any())
        few = max(len(laws), tables.nowhere + 1) <= FEW_CLOCKS
        if tables.chooses.any():  # Every event is a pass over the stations anyway.
            return not plain
        races = plain and few and all(law.is_memoryless() for law in laws)
        return not self._is_extended() and (not races or bool(self.commutes_for("number")))

    def _is_extended(self) -> bool:
        """Whether a subclass has its own events, which may change any clock and not commute."""
        names = ("clocks", "cancels", "transition", "transition_with_measures")
        return any(getattr(type(self), name) is not getattr(Network, name) for name in names)

    def changed_clocks(
        self, customers: Customers, fired: Fired, after: Customers
    ) -> dict[str, list[Index]]:
        tables = tables_of(self)
        slots = np.flatnonzero(tables.chooses[tables.station[tables.services.node]])
        if not len(slots):
            return after.changed
        return after.changed | {"service": [*after.changed["service"], *slots.astype(np.int32)]}

    @renamed(state="customers")
    def cancels(self, customers: Customers, fired: Fired, after: Customers) -> dict[str, Mask]:
        scheduled = range(len(tables_of(self).top.timed))
        ended = {f"arrival {place}": Fired.from_masks(fired).of("part") for place in scheduled}
        if count := len(tables_of(self).sharing):
            ended["share"] = np.arange(count, dtype=np.int32) == after.changed["share"][0]
        return ended

    @renamed(crowd="customers")
    def transition(self, customers: Customers, fired: Fired, draw: Draw) -> Customers:
        return self.transition_with_measures(customers, fired, draw)[0]

    @renamed(crowd="customers")
    def measures(
        self, customers: Customers, fired: Fired, after: Customers
    ) -> Mapping[str, Measure]:
        """The measures that the states alone give. The rest need to know who moved."""
        return measures.Measures(tables_of(self), customers, after, {}).all()

    def transition_with_measures(
        self, customers: Customers, fired: Fired, draw: Draw
    ) -> tuple[Customers, Mapping[str, Measure]]:
        event = Event(tables_of(self), customers, Fired.from_masks(fired), draw)
        if event.tables.records_path:
            return event.state, {PATH: measures.path_row(event.tables, event.state, event.path)}
        long_run = draw.horizon is None
        found = measures.Measures(event.tables, customers, event.state, event.moves, long_run)
        return event.state, found.all()

    @renamed(crowd="customers")
    def terminal(self, customers: Customers) -> dict[str, Array]:
        tables = tables_of(self)
        return {
            f"final_number{suffix}": measures.part_of(tables, customers.present, kind)
            for suffix, kind in measures.groups(tables)
        }

    def initial_denominators(self) -> Mapping[str, Array]:
        """By measure, what the `population` adds to its denominator in each finite run."""
        return initial_counts(tables_of(self))

    def visible_state(self, state: Any) -> Customers:
        customers = super().visible_state(state)
        return customers._replace(number=measures.part_of(tables_of(self), customers.present, None))

    def steady_part(self, state: Any) -> tuple[object, ...]:
        customers, clocks = super().steady_part(state)[:2]
        return customers.present.by_node, customers.serving.by_node, customers.part, clocks

    @renamed(crowd="customers")
    def returns(self, customers: Customers, fired: Fired, after: Customers) -> Mask:
        return regeneration.returns(tables_of(self), customers, Fired.from_masks(fired), after)

    def ends_period(self, customers: Customers, fired: Fired, after: Customers) -> Mask:
        return regeneration.ends_period(Fired.from_masks(fired), after)

    def commutes_for(self, measure: str) -> list[str]:
        return [] if self._is_extended() else commuting_parameters(tables_of(self), measure)

    def is_share(self, measure: str) -> bool:
        name = measure.partition("/")[0].removesuffix("_by_part")
        return name in ("utilization", "loss", "balking", "abandonment", "late")

    def constant_entries(self, measure: str) -> bool | np.ndarray:
        tables, (name, _, own) = tables_of(self), measure.partition("/")
        if name == "total_number":
            return regeneration.conserves_customers(tables)
        if name.startswith(("total_", "end_", "stopped", "sample")) or " at " in measure:
            return False
        kind, whole = tables.top.kinds.get(own), name.removesuffix("_by_part")
        long_run = whole not in _FINITE_HORIZON_ONLY and not regeneration.why_no_steady_state(
            tables
        )
        varies = measures.can_vary(tables, whole, kind, long_run)
        if whole != name and whole not in ("number", "utilization", "throughput"):
            varies = varies & measures.open_parts(tables, kind)
        return ~varies

    def with_samples(self, measures: Sequence[str]) -> "Network":
        wanted = [name for name in measures if name == PATH or read_sample(tables_of(self), name)]
        return eqx.tree_at(lambda network: network._samples, self, "\n".join(wanted))

    def allows_batch_means(self) -> bool:
        return True

    def why_no_cycles(self) -> str | None:
        return regeneration.why_no_cycles(tables_of(self))

    def traffic_intensity(self) -> Number | None:
        tables = tables_of(self)
        return np.inf if regeneration.why_no_steady_state(tables) else traffic.loads(tables.top)

    def explain_overload(self) -> str:
        if reason := regeneration.why_no_steady_state(tables_of(self)):
            return reason
        loads = np.nan_to_num(np.asarray(self.traffic_intensity()), nan=np.inf)
        station = int(np.argmax(loads))
        name = station if self.names is None else repr(self.names[station])
        if loads[station] > 1e9:
            return f"The network is unstable: routing never lets customers leave station {name}."
        return (
            f"The network is unstable: work arrives at station {name} at {loads[station]:.2f} "
            "times the rate that its servers can do it. Shorten its services, raise "
            f"servers[{station}], or use finite_horizon."
        )

    def with_larger_arrays(self) -> "Network | None":
        if self.line_bound >= _LONGEST_LINE:
            return None
        return eqx.tree_at(lambda network: network.line_bound, self, 2 * self.line_bound)


def _service_clock(tables: Tables, customers: Customers) -> Clock:
    slots, count = tables.services, tables.services.count
    taken, running, *_ = customers.services
    one_each = len(tables.top.classes) == 1 and np.array_equal(slots.node[:count], range(count))
    if tables.never_idles and one_each:
        present = customers.present.by_station[:count]
        speed = jnp.minimum(present, tables.top.actual_servers[:count]) if slots.shared else 1.0
        return Clock(slots.laws, present > 0, speed, cancellable=False)
    speed = taken[:count] if running is None else running[:count]
    speed = speed if slots.shared else 1.0 if running is None else speed > 0
    return Clock(slots.laws, taken[:count] > 0, speed, cancellable=False)


def _arrival_clocks(tables: Tables, part: Array) -> dict[str, Clock]:
    """A scheduled stream has one clock, which is set afresh as each part of the period begins."""
    top, clocks = tables.top, {}
    if top.timetable is not None:
        clocks["part"] = Clock(Deterministic(get(top.timetable.lengths, part)), cancellable=False)
    if tables.rates:
        laws = [top.entry("arrivals", node) for node in tables.rates]
        clocks["arrival"] = Clock(laws, cancellable=False)
    for place, schedule in enumerate(top.timed.values()):
        assert top.timetable is not None
        own = get(top.timetable.places(schedule), part)
        runs = np.array([type(rate) is not int for rate in schedule.values])
        rates = jnp.stack([rate if type(rate) is not int else 1.0 for rate in schedule.values])
        clocks[f"arrival {place}"] = Clock(Exponential(get(rates, own)), get(runs, own))
    return clocks
