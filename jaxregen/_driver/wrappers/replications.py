"""A finite run as a regenerative cycle: the model starts afresh whenever it reaches its horizon."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.component import Real
from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen._base.indexing import either
from jaxregen._base.markers import order_key
from jaxregen._base.types import Array, State
from jaxregen._ir.layout import Cycles
from jaxregen._ir.program import amount, as_ratio, check_step, matching_state
from jaxregen._ir.validity import remedy_for_rarity
from jaxregen._model.draw import Draw, Horizon, Record
from jaxregen._model.model import Ever, Level, Model, Ratio, Step, Total
from jaxregen._model.ticks import counts

# A pass over a longer array costs more than a branch does, which takes the lanes one at a time.
_LARGE = 64


@dataclasses.dataclass(frozen=True)
class Ending:
    """How a run ends. Calling it wraps a model."""

    timed: bool
    counted: bool
    until: Callable[[State], ArrayLike] | str | None
    censor: bool
    #: Whether each step chooses the whole state, as a checkpoint of format 1 has it.
    hashed: bool = False
    #: As in checkpoints of formats 1 and 2: whether `until` sees states that take no time, and a
    #: mean per customer leaves out those who are there at the start.
    legacy: bool = False

    estimator: ClassVar[str] = "replications"
    cycles: ClassVar[Cycles] = Cycles(begin_at_start=True)

    def __call__(self, model: Model, time: Real, steps: Real) -> "Replications":
        return Replications(model, time, steps, self)


class _Progress(NamedTuple):
    state: State
    time: Array | float
    steps: Array | float
    #: Whether each `Ever` has been true.
    seen: Mapping[str, Array]


class Replications(Model):
    """Independent runs, end to end. A mean per run is a ratio to the number of runs ended.

    The causal score of a cycle is then the score of a stopped path (Glynn 1987, equation 4.5).
    """

    model: Model
    time: Real
    steps: Real
    ending: Ending

    regenerates_by_construction: ClassVar[bool] = True

    def start(self, draw: Draw) -> _Progress:
        # Only the shapes matter: the first step of each run draws its start, and so scores it.
        state = self.model.start(draw)
        measures = self._inner_step(state, Draw(Record()), self._remaining(0.0)).measures
        seen = {
            name: jnp.zeros(jnp.shape(measure.value), bool)
            for name, measure in measures.items()
            if isinstance(measure, Ever)
        }
        return _Progress(state, 0.0, 0, seen)

    def step(self, progress: _Progress, draw: Draw) -> Step:
        fresh = progress.steps == 0
        first = matching_state(progress.state, self.model.start(draw.only_where(fresh)))
        in_place = self.is_indexed() or (_is_large(first) and not self.ending.hashed)
        before = (either if in_place else _chosen)(fresh, first, progress.state)
        remaining, reached = self._remaining(progress.time), None
        if self._waits_for_lasting_state():
            # The horizon moves to the present, so only the events of this instant still occur.
            reached = ~fresh & self._holds(before)
            remaining = jnp.where(reached, 0.0, jnp.inf if remaining is None else remaining)
        step = self._inner_step(before, draw, remaining)
        after, elapsed, completes = matching_state(before, step.state), step.duration, True
        last, inside = after, True
        if remaining is not None and step.duration is not None:
            elapsed, completes = jnp.minimum(step.duration, remaining), step.duration <= remaining
            # A level does not jump where an event crosses the horizon, though a count does.
            inside = order_key(step.duration) <= order_key(remaining)
            last = _chosen(completes, after, before)
            after = after if in_place else last
        stopped = completes & self._until(after, step) & (counts(step) > 0)
        cut = progress.steps + 1 >= self.steps if self.ending.counted else False
        if reached is not None and elapsed is not None:
            stopped = (reached & ~completes) | (stopped & cut)
            draw.require(elapsed < jnp.inf, "a state has no running clock, so time cannot go on")
        ends = stopped | jnp.logical_not(completes) | cut
        done = jnp.logical_not(inside) if self._is_only_timed() else ends

        def counted(name: str, term: Level | ArrayLike) -> jax.Array:
            added = amount(name, term, elapsed)
            whole = isinstance(term, Level) or completes is True
            return added if whole else jnp.where(completes, added, 0.0)

        measures, seen = {}, {}
        for name, measure in step.measures.items():
            if isinstance(measure, Ever):
                now = (counted(name, measure.value) != 0) & ~progress.seen[name]
                measures[name], seen[name] = Ratio(now, done), (progress.seen[name] | now) & ~done
            elif isinstance(measure, Total):
                measures[name] = Ratio(counted(name, measure.value), done)
            elif name not in self.model.cycle_only_measures:
                sides = vars(as_ratio(measure, step)).values()
                measures[name] = Ratio(*(counted(name, side) for side in sides))
        at_start = {} if self.ending.legacy else self.model.initial_denominators()
        for name in (name for name in at_start if name in measures):
            top, bottom = vars(measures[name]).values()
            added = jnp.where(done, amount(name, at_start[name], None), 0.0)
            measures[name] = Ratio(top, bottom + added)
        for name, value in self.model.terminal(self.model.visible_state(last)).items():
            if name in measures:
                raise ModelError(f"Both `step` and `terminal` report {name!r}. Rename one.")
            measures[name] = Ratio(jnp.where(ends, amount(name, value, None), 0.0), done)
        if self.ending.until is not None:
            measures.setdefault("end_steps", Ratio(counted("", counts(step)), done))
            if elapsed is not None:
                measures.setdefault("end_time", Ratio(elapsed, done))
            if self.ending.timed or self.ending.counted:
                measures.setdefault("stopped", Ratio(stopped, done))
        time = 0.0
        if self.ending.timed and elapsed is not None:
            time = jnp.where(done, 0.0, progress.time + elapsed)
        progress = _Progress(after, time, jnp.where(done, 0, progress.steps + 1), seen)
        return Step(progress, done, measures, weight=step.weight)

    def _is_only_timed(self) -> bool:
        return self.ending.timed and not self.ending.counted and self.ending.until is None

    def _waits_for_lasting_state(self) -> bool:
        """Whether `until` must skip the states between simultaneous events."""
        is_of_state = callable(self.ending.until) and not self.ending.legacy
        return is_of_state and self.model.has_simultaneous_events()

    def is_indexed(self) -> bool:
        return self.model.is_indexed()

    def commutes_for(self, measure: str) -> bool | Sequence[str]:
        """Which event ends a run must not depend on the order of the others."""
        return self._is_only_timed() and self.model.commutes_for(measure)

    def is_share(self, measure: str) -> bool:
        return self.model.is_share(measure)

    def constant_entries(self, measure: str) -> bool | np.ndarray:
        return self.model.constant_entries(measure)

    def _remaining(self, now: Array | float) -> Array | float | None:
        # An event at the horizon counts, even if rounding has put it a hair later.
        return self.time * (1 + 1e-12) - now if self.ending.timed else None

    def _inner_step(self, state: State, draw: Draw, remaining: Array | float | None) -> Step:
        horizon = Horizon(remaining, self.ending.censor)
        step = self.model.step(jax.tree.map(jnp.asarray, state), draw._up_to(horizon))
        check_step(step)
        if self.ending.timed and step.duration is None:
            raise ArgumentError(
                f"time= needs steps with a `duration`, and those of {type(self.model).__name__} "
                "have none. Use steps= or until=; for a queue in continuous time, use Network."
            )
        if step.duration is not None:
            draw.require(jnp.logical_not(step.duration < 0), "the duration must not be negative")
        return step

    def _until(self, state: State, step: Step) -> jax.Array:
        until = self.ending.until
        if until is None:
            return jnp.asarray(False)
        if callable(until):
            return self._holds(state)
        if until not in step.measures or isinstance(step.measures[until], Ratio | Level):
            usable = [n for n, m in step.measures.items() if not isinstance(m, Ratio | Level)]
            raise ArgumentError(f"until must be a function or one of {usable}, not {until!r}.")
        measure = step.measures[until]
        return jnp.any((measure.value if isinstance(measure, Ever | Total) else measure) != 0)

    def _holds(self, state: State) -> jax.Array:
        assert callable(self.ending.until)
        answer = self.ending.until(self.model.visible_state(state))
        if jnp.shape(answer) != () or jnp.result_type(answer) != jnp.bool_:
            raise ArgumentError("until must return a single boolean, such as `state >= 5`.")
        return jnp.asarray(answer)

    def explain_stall(self, steps: int, limit: int) -> str:
        cause = "The time given by time=" if self.ending.timed else "The stop given by until="
        return (
            f"{cause} had not come after {steps:,} steps of a run. Check that it can come, add "
            "steps= to end such runs, or raise max_run_steps."
        ) + ("" if self.ending.timed else remedy_for_rarity(self.model))


def _is_large(state: State) -> bool:
    return any(jnp.size(leaf) > _LARGE for leaf in jax.tree.leaves(state))


def _chosen(condition: ArrayLike, yes: State, no: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
