"""What a model is: a start, a step, and the measures that a step reports."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.component import Component
from jaxregen._base.indexing import Mask, Number
from jaxregen._base.types import State
from jaxregen._model.draw import Draw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ratio:
    """A measure that is the long-run sum of `numerator` over the sum of `denominator`.

    Use it for anything that is not per step: per unit time, per served customer, and so on. With a
    boolean denominator it is a number that only some steps have, and `quantile` takes it too.
    """

    numerator: "ArrayLike | Level"
    denominator: "ArrayLike | Level"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Level:
    """A value that holds for the `duration` of the step.

    As a measure it is averaged over time. Inside a `Ratio` or a `Total` it is its integral.
    """

    value: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Total:
    """A measure that `finite_horizon` sums over the run. `steady_state` leaves it out."""

    value: ArrayLike | Level


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ever:
    """A condition: `finite_horizon` gives the probability that it is true in at least one step.

    `steady_state` leaves it out.
    """

    value: ArrayLike


Measure: TypeAlias = ArrayLike | Ratio | Level | Total | Ever
Measures: TypeAlias = Mapping[str, Measure]


@dataclasses.dataclass(frozen=True)
class Step:
    """What `Model.step` returns.

    Attributes:
        state: The next state: any pytree of numbers and arrays, shaped as `start` returned it.
        regenerates: True if `state` begins a new cycle, so that the future is independent of the
            past. The measures of this step belong to the cycle that it closes.
        measures: Numbers or arrays to average per step, by name; or `Ratio`, `Level`, `Total`
            and `Ever`. All but a `Level` happen at the end of the step.
        duration: The time that the step takes. `Level` and a horizon in time need it.
        weight: For importance sampling, the likelihood ratio of the cycle up to the end of this
            step. Every measure and denominator is multiplied by it.
        ends_period: If the model has a rhythm, such as a day: whether this step ends a period.
            Batch means then takes whole periods.
    """

    state: State
    regenerates: Mask = False
    measures: Mapping[str, Measure] = dataclasses.field(default_factory=dict)
    duration: Number | None = None
    weight: Number | None = None
    ends_period: Mask = True


class Model(Component):
    """A stochastic system, written as one step of its recursion.

    A model is an equinox module. Its floats, at any depth, are its parameters; its ints are
    structure. `draw` is the only source of randomness.

    Examples:
        >>> import jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> class Lindley(rg.Model):
        ...     arrival_rate: float
        ...     service_rate: float
        ...
        ...     def start(self, draw):
        ...         return 0.0
        ...
        ...     def step(self, wait, draw):
        ...         service = draw(Exponential(rate=self.service_rate))
        ...         slack = wait + service - draw(Exponential(rate=self.arrival_rate))
        ...         return rg.Step(rg.maximum(slack, 0.0), slack < 0, {"wait": wait})
    """

    #: Whether the cycles are true by construction, though the state differs from one to the next.
    #: If not, each run checks that the state is the same at every regeneration.
    regenerates_by_construction: ClassVar[bool] = False
    #: Measures that have a meaning over regenerative cycles only, which other runs leave out.
    cycle_only_measures: ClassVar[tuple[str, ...]] = ()
    #: Fields that hold a policy, whose weights `minimize` trains by natural gradient.
    policies: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def start(self, draw: Draw, /) -> State:
        """The first state."""

    @abc.abstractmethod
    def step(self, state: State, draw: Draw, /) -> Step:
        """Advance `state` by one step."""

    def terminal(self, state: State, /) -> Mapping[str, ArrayLike]:
        """Measures of the last state of a `finite_horizon` run, by name."""
        return {}

    def initial_denominators(self) -> Mapping[str, ArrayLike]:
        """By measure, what the first state adds to its denominator in a `finite_horizon` run.

        A mean per customer needs those who are there at the start, whom no step counts.
        """
        return {}

    def traffic_intensity(self) -> ArrayLike | None:
        """A number or array that must be below 1 for a steady state to exist; None if unknown.

        With it an unstable model is refused before it runs. Without it, instability shows only
        as cycles that do not end.
        """
        return None

    def visible_state(self, state: State) -> State:
        """The part of the state that `terminal` and `until=` see."""
        return state

    def steady_part(self, state: State) -> State:
        """Arrays whose settling shows that the model has settled; by default, all of the state.

        Leave out what has no steady state, such as the time of day or a place in a pool.
        """
        return state

    def is_indexed(self) -> bool:
        """Whether a step reads and writes only a few entries of its arrays, by `x.at[i]`.

        The native back end then runs one lane at a time, in place, and sums an array of measures
        only where it changes. The numbers have the same law either way.
        """
        return False

    def commutes_for(self, measure: str) -> bool | Sequence[str]:
        """Whether `measure` is continuous where two events swap places, so that IPA is unbiased.

        Glasserman's (1991) commuting condition gives that for a `Level`: either order leads to
        the same state, and neither event cancels the other. For a count of events, the long-run
        share of each kind must also not depend on the parameter. Return True, or the names of the
        parameters for which it holds. `jaxregen.check` tests the claim.
        """
        return False

    def has_simultaneous_events(self) -> bool:
        """Whether a step may have a `duration` of 0. `until=` then sees only states that last."""
        return False

    def is_share(self, measure: str) -> bool:
        """Whether `measure` lies between 0 and 1, and so has no heavy tail. A boolean always is."""
        return False

    def constant_entries(self, measure: str) -> bool | np.ndarray:
        """A mask of the entries of `measure` that cannot vary, so that no check doubts them."""
        return False

    def with_samples(self, measures: Sequence[str]) -> "Model":
        """For `quantile`: a model that also reports "sample of x", for each mean x that needs it.

        That is a `Ratio` of one customer's number to a boolean, true in the step that has one.
        """
        return self

    def not_parameters(self) -> Sequence[str]:
        """The names of floats that have no derivative, where `fixed` cannot say so."""
        return ()

    def whole_numbers_as_data(self) -> Sequence[str]:
        """The names of int fields that may be traced, so that a sweep over them compiles once.

        The model must not branch on them in Python. It sizes its arrays by `toolkit.bounds_of`.
        """
        return ()

    def why_no_cycles(self) -> str | None:
        """The reason that the model never regenerates, if that is known before it runs."""
        return None

    def allows_batch_means(self) -> bool:
        """Whether rare cycles are no sign of a mistake, so that batch means may stand in."""
        return self.traffic_intensity() is not None

    def with_larger_arrays(self) -> "Model | None":
        """The model with larger arrays, after `draw.require_room` fails; None if it cannot grow."""
        return None

    def remedy_for_rare_events(self) -> str:
        """A sentence for the warning about an event that is too rare to see; or ""."""
        return ""

    def explain_overload(self) -> str:
        """The message of the error when `traffic_intensity` is 1 or more."""
        return (
            f"{type(self).__name__} is unstable: its traffic intensity is "
            f"{self.traffic_intensity()} and must be below 1. Lower the load or add capacity."
        )

    def explain_stall(self, steps: int, limit: int) -> str:
        """The message of the error when a cycle is still open after `steps`."""
        return (
            f"{type(self).__name__} is unstable, or regenerates too rarely: a cycle was still open "
            f"after {steps:,} steps. Check that the load is below 1 and that `regenerates` can be "
            f"true. If cycles are only long, raise max_cycle_steps from {limit:,}; a stable model "
            'that hardly ever regenerates needs batch means: estimator="batch-means".'
        )
