"""One run, read as if its draws had come from other parameters (Glynn 1987, section 3)."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.errors import MethodError, StalledError, warn
from jaxregen._base.markers import DIRECT, OUTCOME, detach
from jaxregen._base.types import Array, Known, State
from jaxregen._driver.calls import Answer, estimate
from jaxregen._driver.preparing import Prepared
from jaxregen._driver.request import Request
from jaxregen._driver.running import Outcome
from jaxregen._driver.wrappers.base import Wrapper
from jaxregen._ir import validity
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.scored_kinks import may_tie, scored_kinks, standing_ties
from jaxregen._ir.analyses.ties import KINKS, has_kink
from jaxregen._ir.graph import Graph, assign
from jaxregen._ir.layout import Cycles, Layout, Values, take_apart, wrapped
from jaxregen._ir.program import Program, program_of
from jaxregen._ir.selection import select_measures
from jaxregen._methods.score import Score, score_kinks
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen._run.run import Effort
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import Sample
from jaxregen.laws._discrete import rise

#: The names of the measures that are added: the weight and its square, per step.
WEIGHT, SQUARED_WEIGHT = " weight", " squared weight"


@dataclasses.dataclass(frozen=True)
class Reweighting:
    """Calling it wraps a model. The settings are the offsets of `parameters` at each point."""

    parameters: tuple[int, ...]
    measures: tuple[str, ...]
    #: Whether to report the derivatives of each measure's two sums, as "name'" and "name/".
    derivatives: bool
    estimator: str

    cycles: ClassVar[Cycles] = Cycles(weighted=True)

    def __call__(self, model: Model, *offsets: Array) -> Model:
        return _Reweighted(model, offsets, self)


class _Reweighted(Wrapper):
    """The path runs at detached parameters. The weights are smooth in the live ones, so their
    pathwise derivative is the score estimator at each point."""

    model: Model
    offsets: tuple[Array, ...]
    how: Reweighting = eqx.field(static=True)

    def visible_state(self, state: State) -> State:
        layout, _ = take_apart(self.model)
        return self.model.visible_state(program_of(layout).tree.unflatten(state[0]))

    def commutes_for(self, measure: str) -> bool:
        return False

    def constant_entries(self, measure: str) -> bool:
        return False

    def _replay(self, start: bool, state: State, draw: Draw) -> tuple[Program, Values, Known]:
        layout, values = take_apart(self.model)
        program = program_of(layout)
        graph = program.start if start else program.step
        uniforms = [draw.uniform(graph.avals[node].shape) for node in graph.uniforms]
        base = Values(tuple(map(detach, values.parameters)), values.data)
        known = assign((graph.inputs, graph.uniforms), (base, state, uniforms))
        graph.evaluate((graph.outputs, _outcomes(graph)), known)
        return program, values, known

    def start(self, draw: Draw) -> State:
        program, _, known = self._replay(True, [], draw)
        points = len(self.offsets[0])
        scores = jnp.zeros((points, sum(offset[0].size for offset in self.offsets)))
        state = [known[node] for node in program.start.outputs.state]
        return state, jnp.zeros(points), scores if self.how.derivatives else None

    def step(self, state: State, draw: Draw) -> Step:
        inner, log_weights, scores = state
        program, values, known = self._replay(False, inner, draw)
        graph, varied = program.step, self.how.parameters
        for node, message in program.standing_checks + program.running_checks:
            draw.require(known[node], message)
        sources = [graph.inputs[0].parameters[index] for index in varied]
        changed = graph.downstream(sources, _outcomes(graph))
        kept = {node: array for node, array in known.items() if node not in changed}
        sides = {n: [program.channels[c] for c in program.measures[n]] for n in self.how.measures}

        def at(flat: jax.Array, targets: Any) -> Any:
            moved = program.layout.split(varied, flat).values()
            return graph.evaluate(targets, kept | dict(zip(sources, moved, strict=True)))

        here = jnp.concatenate([jnp.ravel(values.parameters[index]) for index in varied])
        points = here[None] + jnp.hstack([o.reshape(len(o), -1) for o in self.offsets])
        if graph.outputs.impossible in changed:
            slopes = jax.jacfwd(at)(detach(here), graph.outputs.impossible)
            unseen = rise(slopes, detach(here), known[graph.outputs.impossible])
            draw.require(unseen == 0, "a parameter moves a probability of 0, which has no score")
        targets = graph.outputs.log_density, sides
        densities, terms = jax.vmap(lambda point: at(point, targets))(points)
        log_weights += densities - known[graph.outputs.log_density]
        weights = jnp.exp(log_weights)
        measures = {}
        for name, pair in terms.items():
            rank = max(term.ndim for term in pair)
            measures[name] = Ratio(*(_along(weights, rank) * _padded(term, rank) for term in pair))
        if scores is not None:
            steps, slopes = jax.vmap(lambda point: jax.jacfwd(at)(point, targets))(points)
            scores += steps
            for name, pair in terms.items():
                rank = max(term.ndim for term in pair)
                bottom = measures[name].denominator[..., None]
                score = scores.reshape(len(scores), *[1] * (rank - 1), -1)
                for mark, term, slope in zip("'/", pair, slopes[name], strict=True):
                    change = _padded(slope, rank + 1) + _padded(term, rank)[..., None] * score
                    measures[name + mark] = Ratio(_along(weights, rank + 1) * change, bottom)
        own = {WEIGHT: weights, SQUARED_WEIGHT: weights**2}
        regenerates = known[graph.outputs.regenerates]
        sums = jax.tree.map(lambda total: jnp.where(regenerates, 0.0, total), (log_weights, scores))
        return Step(
            ([known[node] for node in graph.outputs.state], *sums), regenerates, own | measures
        )


def _along(weights: jax.Array, rank: int) -> jax.Array:
    return weights.reshape(-1, *[1] * (rank - 1))


def _padded(term: jax.Array, rank: int) -> jax.Array:
    return term.reshape(len(term), *[1] * (rank - term.ndim), *term.shape[1:])


def _outcomes(graph: Graph) -> list[int]:
    return [op.outputs[0] for op in graph.ops if op.primitive is OUTCOME]


def direct_reach(program: Program, parameter: int) -> set[int]:
    """The nodes of the step that a parameter reaches other than through the outcome of a draw."""
    graph = program.step
    return graph.downstream(graph.inputs[0].parameters[parameter], _outcomes(graph))


def check_reweighable(program: Program, measures: Sequence[str], parameters: Sequence[int]) -> None:
    """A weight can stand for a parameter only if the path stays as it is."""
    for measure, parameter in itertools.product(measures, parameters):
        Score().vet(program, measure, parameter)
    if any(op.primitive is DIRECT for op in program.step.ops):
        raise MethodError(
            "A likelihood ratio cannot follow a draw inside a loop. Draw before the loop, with "
            "`shape=`, or run each point."
        )
    in_state = flow_of(program, True).state
    for parameter in parameters:
        moves = not direct_reach(program, parameter).isdisjoint(program.step.outputs.state)
        if moves or any(reach.any >> parameter & 1 for reach in in_state):
            raise MethodError(
                f"{program.layout.parameters[parameter].name} changes the path itself, and not "
                "only the density of its draws, so no likelihood ratio stands for it. Make it a "
                "parameter of a law (see Scaled), turn off importance sampling, or run each point."
            )


def reweighted(
    model: Model,
    offsets: Mapping[int, np.ndarray],
    request: Request,
    derivatives: bool,
    report: Callable[[Sample], Answer],
) -> Answer:
    """What `report` makes of a run that is weighted to each of the `offsets` of some parameters."""
    parameters = tuple(offsets)

    def wrap(layout: Layout, values: Values) -> tuple[Layout, Values]:
        if request.horizon is None:
            validity.check_stable(model)
            if reason := model.why_no_cycles():
                raise StalledError(f"{reason} Likelihood ratios need cycles, or a finite horizon.")
        program = program_of(layout)
        names = select_measures(program, request.measures)
        check_reweighable(program, names, parameters)
        if derivatives:
            _check_smooth(program, names[0], parameters)
            _check_densities(program, values, request.key, names[0], parameters, request.effort)
        else:
            _warn_of_ties(program, values, offsets)
        how = Reweighting(parameters, tuple(names), derivatives, layout.estimator)
        return wrapped(layout, values, how, *offsets.values())

    def relevant(doubts: list[Doubt]) -> Iterator[Doubt]:
        """The weights have checks of their own, point by point."""
        kinds = ["false-regeneration", *["unobserved"] * (not derivatives)]
        return (doubt for doubt in doubts if doubt.kind in kinds)

    def reported(prepared: Prepared, outcome: Outcome) -> Answer:
        for doubt in outcome.doubts:
            warn(str(doubt))
        return report(outcome.sample)

    # The weights are smooth in the parameters, and their pathwise derivative is the score.
    slots = take_apart(model)[0].parameters
    weighted = request._replace(
        method="ipa",
        wrt=[slots[index].name for index in parameters],
        measures=None,
        controls=False,
        estimator="regenerative",
        wrap=wrap,
        sides=(),
    )
    return estimate(model, weighted, reported, relevant)


def _warn_of_ties(program: Program, values: Values, offsets: Mapping[int, np.ndarray]) -> None:
    mask = sum(1 << parameter for parameter in offsets)
    for point, moves in enumerate(zip(*offsets.values(), strict=True)):
        moved = dict(zip(offsets, moves, strict=True))
        there = tuple(x + moved.get(p, 0.0) for p, x in enumerate(values.parameters))
        if tied := standing_ties(program, Values(there, values.data)) & mask:
            warn(
                f"A tie makes a kink at point {point}, where there may be no gradient in "
                f"{', '.join(program.layout.names(tied))}. Use jaxregen.directional there for both "
                "sides."
            )
            return


def _check_smooth(program: Program, measure: str, parameters: Sequence[int]) -> None:
    channels = [program.channels[channel] for channel in program.measures[measure]]
    ops = program.step.needed(channels, _outcomes(program.step))
    for parameter in parameters:
        reached = direct_reach(program, parameter)
        if any(has_kink(op) for op in ops if op.outputs[0] in reached):
            raise MethodError(
                f"{program.layout.parameters[parameter].name} reaches {measure!r} through a max, "
                "min or abs, where second-order IPA is wrong. Make it a parameter of a law."
            )


def _check_densities(
    program: Program,
    values: Values,
    key: jax.Array,
    measure: str,
    parameters: Sequence[int],
    effort: Effort,
) -> None:
    """A kink in a density does no harm only if no draw and no small change comes to cross it."""
    graph, mask = program.step, sum(1 << parameter for parameter in parameters)
    channels = [program.channels[channel] for channel in program.measures[measure]]
    used = set(graph.needed([channels, graph.outputs.log_density], _outcomes(graph)))
    kinks = [kink for kink in scored_kinks(program) if kink.op in used and kink.parameters & mask]
    for kink in kinks:
        names = ", ".join(program.layout.names(kink.parameters & mask))
        if kink.smeared:
            raise MethodError(
                f"{names} meets a continuous draw in a max, min or abs, and the second-order score "
                "misses the curvature that lies in that kink. Take differences of the gradients "
                "that steady_state gives at two nearby values."
            )
        if kink.op.name not in KINKS or (kink.standing and may_tie(program, values, kink)):
            raise _at_a_tie(f"{names} may be")
    pairs = [(measure, parameter) for parameter in parameters]
    if kinks and (found := score_kinks(program, values, key, pairs, effort)):
        raise _at_a_tie(f"The mean of {found[0]} is")


def _at_a_tie(subject: str) -> MethodError:
    return MethodError(
        f"{subject} at a tie in a max, min, abs or sort, where there is no second derivative. Move "
        "the parameter off the tie, or use jaxregen.directional for the two slopes."
    )
