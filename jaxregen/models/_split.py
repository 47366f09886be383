"""Regeneration for a chain that never returns to any one state (Glasserman and Glynn 1992, 2.1)."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxregen._base.component import Real, Requirement, fixed, whole_number
from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen._base.indexing import Index, Mask
from jaxregen._base.markers import detach
from jaxregen._base.types import State
from jaxregen._ir.graph import Graph
from jaxregen._ir.program import check_step, matching_state
from jaxregen._model.draw import Draw, Record
from jaxregen._model.model import Model, Step
from jaxregen.laws import Bernoulli, Law


class _Trial(NamedTuple):
    state: State
    #: Where the present trial began, and how many of its steps are left; 0 if there is none.
    origin: Index
    left: Index


class Split(Model):
    """A Harris chain, made to regenerate by a minorisation.

    From each state x of the small set, the law of the state `steps` later must be at least
    `probability` times `minorant`. The chain runs as usual. At the end y of such a trial, a coin
    with chance `probability * minorant(y) / p(x, y)` says whether y came from the minorant, which
    ends a cycle, or from the residual kernel. The coin is scored too, which gives the paper's
    likelihood ratio. A chance above 1 shows that the minorisation is false, and is an error.

    Gradients are under `grad.model`.

    Args:
        model: The chain. Its own `regenerates` is ignored.
        small_set: Whether a state is in the small set.
        minorant: The law of the state at a regeneration. It has no parameters to differentiate.
        probability: The constant of the minorisation.
        log_transition: `log_transition(model, x, y, steps)`, the log-density of y, `steps` after x.
        steps: The length of a trial.
        score: "input" scores the model's draws. "transition" scores `log_transition`, which has
            less variance (section 2.2), and serves parameters that act outside any draw. Its
            measures must depend on the state before the step, and not on the step's draws.
    """

    model: Model
    small_set: "Callable[[State], Mask]" = fixed()
    minorant: Law = fixed()
    probability: Real = fixed()
    log_transition: Callable[[Any, State, State, int], jax.Array] = fixed()
    steps: int = 1
    score: str = "input"

    regenerates_by_construction: ClassVar[bool] = True

    def check_structure(self) -> None:
        object.__setattr__(self, "steps", whole_number("Split: steps", self.steps))
        if not (isinstance(self.model, Model) and isinstance(self.minorant, Law)):
            raise ArgumentError("Split: model must be a Model, and minorant a law.")
        if not (callable(self.small_set) and callable(self.log_transition)):
            raise ArgumentError("Split: small_set and log_transition must be functions.")
        if self.score not in ("input", "transition"):
            raise ArgumentError(
                f'Split: score must be "input" or "transition", not {self.score!r}.'
            )

    def requirements(self) -> Iterator[Requirement]:
        holds = (self.probability > 0) & (self.probability <= 1)
        yield Requirement(holds, "probability must be above 0 and at most 1", self.probability)

    def start(self, draw: Draw) -> _Trial:
        state = self.model.start(draw)
        return _Trial(state, state, 0)

    def step(self, trial: _Trial, draw: Draw) -> Step:
        step = self._move(trial.state, draw)
        begins = (trial.left == 0) & self.small_set(trial.state)
        origin = jax.tree.map(lambda a, b: jnp.where(begins, a, b), trial.state, trial.origin)
        left = jnp.where(begins, self.steps, trial.left)
        ends = left == 1
        bound = jnp.log(self.probability) + jnp.sum(self.minorant.log_density(step.state))
        excess = bound - self.log_transition(self.model, origin, step.state, self.steps)
        draw.require(
            ~ends | (excess <= 1e-6),
            "the minorisation does not hold: `probability` times the minorant's density is above "
            "the transition density. Lower `probability`, or shrink the small set",
        )
        # Kept just below 1, where a coin would have no score.
        excess = jnp.where(ends, excess, -1.0)
        chance = jnp.exp(jnp.where(detach(excess) < -1e-6, excess, -1e-6))
        heads = draw(Bernoulli(chance), where=ends)
        after = _Trial(step.state, origin, jnp.maximum(left - 1, 0))
        return dataclasses.replace(step, state=after, regenerates=heads)

    def _move(self, state: State, draw: Draw) -> Step:
        with draw.without_scores() if self.score == "transition" else contextlib.nullcontext():
            step = self.model.step(state, draw)
        check_step(step)
        after = matching_state(state, step.state)
        if self.score == "transition":
            self._check_measures(state)
            after = jax.tree.map(lambda leaf: draw.outcome(leaf, discrete=False), after)
            draw.add_score(self.log_transition(self.model, state, after, 1))
        return dataclasses.replace(step, state=after)

    def _check_measures(self, state: State) -> None:
        def terms(state: State) -> list[jax.Array]:
            step = self.model.step(state, Draw(Record()))
            return jax.tree.leaves((list(step.measures.values()), step.duration))

        graph = Graph(terms, state)
        if not graph.downstream(graph.uniforms).isdisjoint(graph.outputs):
            raise ModelError(
                'With score="transition", a measure may depend on the state before the step but '
                "not on the step's draws. Report the state that the step starts from."
            )

    def traffic_intensity(self) -> ArrayLike | None:
        return self.model.traffic_intensity()

    def explain_overload(self) -> str:
        return self.model.explain_overload()
