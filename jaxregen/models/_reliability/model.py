"""The description, the events and the measures of a repairable system."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._model.draw import Draw
from jaxregen._model.model import Ever, Level, Ratio
from jaxregen.laws import Bernoulli, Law
from jaxregen.models._events.clocks import Clock
from jaxregen.models._events.fired import Fired
from jaxregen.models._events.model import EventModel
from jaxregen.models._fields import DISCIPLINES, FEW_CLOCKS, ChecksKeys, among, each
from jaxregen.models._reliability import crews
from jaxregen.models._reliability.crews import Condition, Crews
from jaxregen.models._times import check_law, never_negative
from jaxregen.models.toolkit import (
    Array,
    Index,
    Mask,
    Measure,
    Number,
    Requirement,
    is_traced,
    probability,
    whole_number,
)

_MOST, _MOST_LINKED = 5000, 1000
#: Quote it in a field: an int in a field whose type names a float would become a parameter.
Chance = Number


class Reliability(EventModel, metaclass=ChecksKeys):
    """The reliability models of Nakayama and Shahabuddin (1998, section 5.1).

    All components start new, and a repair makes one as good as new. They go on failing while the
    system is down. An interrupted repair resumes where it stopped. `until=` sees a state whose
    `up` is a boolean for each component.

    Measures:
        unavailability: The share of the time that the system is down.
        failure_rate: The number of times it goes down, per unit time.
        failed: The time-average number of failed components.
        mttf: The mean time to the first failure. It is given by `steady_state` when all lives are
            exponential; for any lives it is "end_time" of `finite_horizon(until="unreliability")`.
        unreliability: In `finite_horizon`, the probability that the system is ever down.
        final_unavailability: In `finite_horizon`, the probability that it is down at the end.

    Args:
        lives: The law of the life of each component.
        repairs: The law of the repair time of each.
        works: k, if the system works while k components do; or a function from a boolean for each
            component to whether the system works.
        repairers: The number of repairers; or a list, with the size of each crew.
        crews: The crew that repairs each component.
        priorities: For each component; a lower number is repaired first.
        preemptive: Whether a higher priority interrupts a repair; one value, or one for each crew.
        discipline: "fcfs" or "random" within a priority; one value, or one for each crew.
        needs: `{i: [j, ...]}`: component i neither works nor ages while one of those does not work.
        repair_needs: `{i: [j, ...]}`: the repair of i stops while one of those does not work.
        spreads: `{i: {j: p}}`: when i wears out, j fails too with probability p. It stops there.
        importance_sampling: Make failures common and weigh the paths, for systems that seldom fail.
            Failures are hastened while a component is down (failure biasing) and, with a time
            horizon, while none is (forcing).
    """

    lives: Sequence[Law]
    repairs: Sequence[Law]
    works: int | Callable[[Array], Mask]
    repairers: int | Sequence[int] = 1
    crews: int | Sequence[int] = 0
    priorities: int | Sequence[int] = 0
    preemptive: bool | Sequence[bool] = False
    discipline: str | Sequence[str] = "fcfs"
    needs: Mapping[int, Sequence[int]] | None = None
    repair_needs: Mapping[int, Sequence[int]] | None = None
    spreads: "Mapping[int, Mapping[int, Chance]] | None" = None
    importance_sampling: bool = False

    regenerates_by_construction: ClassVar[bool] = True
    cycle_only_measures: ClassVar[tuple[str, ...]] = ("mttf",)

    def check_structure(self) -> None:
        if not isinstance(self.lives, list | tuple) or not self.lives:
            raise ArgumentError("lives must be a list with a law for each component.")
        count = len(self.lives)
        sizes = self.repairers if isinstance(self.repairers, list | tuple) else [self.repairers]
        ranks = each("priorities", self.priorities, count, "component")
        fields = {
            "repairs": each("repairs", self.repairs, count, "component"),
            "repairers": tuple(whole_number("repairers", size, least=0) for size in sizes),
            "crews": among(
                "crews", each("crews", self.crews, count, "component"), range(len(sizes))
            ),
            "priorities": tuple(whole_number("priorities", rank, least=0) for rank in ranks),
            "spreads": {
                source: {target: _chance(p) for target, p in targets.items()}
                for source, targets in self._links("spreads", Mapping).items()
            },
        }
        for name, allowed in (("preemptive", (False, True)), ("discipline", DISCIPLINES)):
            fields[name] = among(name, each(name, getattr(self, name), len(sizes), "crew"), allowed)
        for name in ("needs", "repair_needs"):
            fields[name] = self._links(name, list | tuple)
        if not callable(self.works):
            fields["works"] = whole_number("works", self.works)
            if fields["works"] > count:
                raise ArgumentError(f"works is {self.works}, but there are {count} components.")
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        for name, law in self._laws():
            check_law(name, law)
        if count > (_MOST if self.is_indexed() else _MOST_LINKED):
            raise ArgumentError(
                f"Reliability takes at most {_MOST:,} components, or {_MOST_LINKED:,} with links, "
                f"random order, pre-emption or importance sampling. This has {count:,}. "
                "Pool like components in a Network."
            )

    def _links(self, name: str, kind: Any) -> dict[int, Any]:
        links = getattr(self, name) or {}
        if not (isinstance(links, Mapping) and all(isinstance(v, kind) for v in links.values())):
            form = "{0: {1: 0.1}}" if kind is Mapping else "{0: [1, 2]}"
            raise ArgumentError(f"{name} must be a dict by component, such as {form}.")
        for source, targets in links.items():
            if source in targets or not {source, *targets} <= set(range(len(self.lives))):
                raise ArgumentError(
                    f"{name}[{source!r}] must link different components, from 0 to "
                    f"{len(self.lives) - 1}."
                )
        return dict(links)

    def _laws(self) -> Iterator[tuple[str, Law]]:
        for name in ("lives", "repairs"):
            yield from ((f"{name}[{i}]", law) for i, law in enumerate(getattr(self, name)))

    def _crews(self) -> Crews:
        fields = self.crews, self.priorities, self.repairers, self.preemptive, self.discipline
        return Crews._make([*map(np.ravel, fields), self.repair_needs])

    def _spreading(self) -> list[tuple[int, int, Chance]]:
        return [
            (i, j, p) for i, targets in (self.spreads or {}).items() for j, p in targets.items()
        ]

    def requirements(self) -> Iterator[Requirement]:
        for name, law in self._laws():
            yield from never_negative(name, law)
        yield from (probability(f"spreads[{i}][{j}]", p) for i, j, p in self._spreading())

    def _working(self, up: Array) -> Array:
        links = crews.matrix(self.needs, len(up)) | np.eye(len(up), dtype=bool)
        closure = np.linalg.matrix_power(links, len(up))
        return ~jnp.any(closure & ~up[None], axis=1) if self.needs else up

    def _failed(self, state: Condition) -> Array | np.integer:
        """A subclass may set `up` alone."""
        return jnp.sum(~state.up, dtype=jnp.int32) if self._is_extended() else state.failed

    def _is_extended(self) -> bool:
        names = ("initial", "clocks", "transition", "cancels")
        return any(getattr(type(self), name) is not getattr(Reliability, name) for name in names)

    def _down(self, state: Condition) -> Array | np.bool_:
        if not (callable(self.works) or self.needs):
            return self._failed(state) > len(self.lives) - self.works
        working = self._working(jnp.asarray(state.up))
        if not callable(self.works):
            return jnp.sum(working, dtype=jnp.int32) < self.works
        works = self.works(working)
        if jnp.shape(works) != () or jnp.result_type(works) != jnp.bool_:
            raise ArgumentError("works must return a single boolean, such as `up[0] & up[1]`.")
        return ~jnp.asarray(works)

    def initial(self, draw: Draw) -> Condition:
        up = np.ones(len(self.lives), bool)
        shop = crews.empty_repair_shop(self._crews()) if self.is_indexed() else None
        order = np.zeros(len(up), np.int32) if shop is None else shop
        state = Condition(up, ~up, np.int32(0), np.False_, order)
        draw.require(~self._down(state), "works must be true when every component is up")
        return state

    def clocks(self, state: Condition) -> dict[str, Clock]:
        return self.clocks_before_horizon(state, None)

    def clocks_before_horizon(self, state: Condition, remaining: Number | None) -> dict[str, Clock]:
        if self.is_indexed():
            return {
                "repair": Clock(self.repairs, state.in_repair, cancellable=False),
                "failure": Clock(self.lives, state.up, cancellable=False),
            }
        ageing, boost = self._working(state.up) if self.needs else 1.0, None
        if self.importance_sampling:
            # Balanced: each component is as likely as any other, and all as likely as a repair.
            rates = jnp.array([1 / law.mean() for law in self.repairs])
            forcing = 0.0 if remaining is None else 1 / remaining
            total = jnp.maximum(forcing, jnp.sum(jnp.where(state.in_repair, rates, 0)))
            boost = jnp.where(state.has_failed, 0.0, total) / jnp.maximum(jnp.sum(state.up), 1)
        return {
            "repair": Clock(self.repairs, ~state.up, state.in_repair, cancellable=False),
            "failure": Clock(self.lives, state.up, ageing, boost, cancellable=bool(self.spreads)),
        }

    def transition(self, state: Condition, fired: Fired, draw: Draw) -> Condition:
        if self.is_indexed():
            fired = Fired.from_masks(fired)
            part = jnp.minimum(fired.index("failure"), fired.index("repair"))
            after = crews.apply_event(self._crews(), state, part, fired.of("failure"))
        else:
            after = self._linked(state, fired, draw)
        has_failed = (state.has_failed | self._down(after)) & (after.failed > 0)
        return after._replace(has_failed=has_failed)

    def _linked(self, state: Condition, fired: Fired, draw: Draw) -> Condition:
        fails = fired["failure"]
        for source, target, p in self._spreading():
            exposed = fired["failure"][source] & state.up[target]
            hit = exposed & bool(p) if isinstance(p, int) else draw(Bernoulli(p), where=exposed)
            fails |= hit & (np.arange(len(fails)) == target)
        up = (state.up & ~fails) | fired["repair"]
        order = jnp.where(up, 0, jnp.where(fails, jnp.max(state.order) + 1, state.order))
        after = state._replace(up=up, order=order, failed=jnp.sum(~up, dtype=jnp.int32))
        return after._replace(
            in_repair=crews.assign_repairers(self._crews(), after, self._working(up), draw)
        )

    def is_indexed(self) -> bool:
        """A boost changes with every event, a link or a subclass may change any clock, and a few
        run faster with many lanes in a vector."""
        few = 2 * len(self.lives) <= FEW_CLOCKS
        linked = self.importance_sampling or self.needs or self.spreads
        return not (linked or few or self._is_extended()) and crews.is_local(self._crews())

    def changed_clocks(
        self, state: Condition, fired: Fired, after: Condition
    ) -> dict[str, list[Index]]:
        return {"repair": [after.order.begun], "failure": [fired.index("repair")]}

    def steady_part(self, state: Any) -> Any:
        if not self.is_indexed():
            return state
        condition, clocks = super().steady_part(state)
        return condition._replace(order=None), clocks

    def measures(self, state: Condition, fired: Fired, after: Condition) -> dict[str, Measure]:
        down, falls = self._down(state), self._down(after)
        measures = {
            "unavailability": Level(down),
            "failure_rate": Ratio(falls & ~down, Level(1.0)),
            "failed": Level(self._failed(state)),
            "unreliability": Ever(falls),
        }
        if all(law.is_memoryless() for law in self.lives):
            # The time to failure sums a geometric number of cycles, the last cut at the failure.
            measures["mttf"] = Ratio(Level(~state.has_failed), falls & ~state.has_failed)
        return measures

    def terminal(self, state: Condition) -> dict[str, Mask]:
        return {"final_unavailability": self._down(state)}

    def returns(self, state: Condition, fired: Fired, after: Condition) -> Array:
        return self._failed(after) == 0

    def allows_batch_means(self) -> bool:
        return True

    def remedy_for_rare_events(self) -> str:
        if self.importance_sampling:
            return ""
        return "If the system seldom fails, give Reliability importance_sampling=True."

    def why_no_cycles(self) -> str | None:
        ageing = [f"lives[{i}]" for i, law in enumerate(self.lives) if not law.is_memoryless()]
        if len(ageing) < 2:
            return None
        return (
            f"The system has no regeneration epochs: {ageing[0]} and {ageing[1]} are not "
            "exponential, and are never new at the same time."
        )


def _chance(p: Chance) -> Chance:
    """A probability of 0 or 1 has no score, so it is kept as an int, which is structure."""
    if is_traced(p):
        return p
    if not isinstance(p, int | float | np.number):
        raise ArgumentError(f"spreads must hold probabilities, not {p!r}.")
    return int(p) if p in (0, 1) else float(p)
