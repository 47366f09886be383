"""Finds heavy tails that a run is too short to see, by stepping at extreme uniforms."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxregen._base.markers import OUTCOME
from jaxregen._base.types import Node
from jaxregen._ir.graph import Graph, Op, primitives_in
from jaxregen._ir.host import EDGE, HostInterpreter, can_step, fresh_uniforms
from jaxregen._ir.layout import Values, components
from jaxregen._ir.primitives import names_where
from jaxregen._ir.program import Program
from jaxregen.laws import Empirical

#: A run has seen an event if it should have met it this often.
_SEEN = 5
_LANES = 16
# A draw is wide, or heavy-tailed, if the run has missed this share of its fourth moment.
_WIDE = 0.3
_DECADES = np.array([0, 0.3, 0.6, 1, 1.5, 2, 3, 4.5, 6, 9, 16])
_GROWING = names_where(lambda traits: traits.grows)


class HeavyTailedDraw(NamedTuple):
    #: Its place in the uniforms of the step, and whether the tail is at 1 and not at 0.
    place: int
    upper: bool
    #: For all that the run can tell, the lowest moment that the law itself lacks: 2, 4 or none.
    missing_moment: int | None

    def may_spoil(self, is_share: bool) -> bool:
        """From the law alone. A long draw moves a share in proportion, and a wait as its square."""
        return self.missing_moment in ((2,) if is_share else (2, 4))


class Levels(NamedTuple):
    """Chances of a tail, from the greatest down, and the probability that each stands for."""

    chances: np.ndarray
    weights: np.ndarray

    @classmethod
    def between(cls, edges: np.ndarray) -> "Levels":
        chances = np.sqrt(edges[:-1] * edges[1:])
        return cls(chances, chances * np.log(edges[:-1] / edges[1:]))


def unseen_levels(draws: float) -> Levels:
    return Levels.between(np.maximum(_reach(draws) * 10.0**-_DECADES, EDGE))


def _reach(draws: float) -> float:
    return min(_SEEN / max(draws, 1.0), 0.01)


def in_order(program: Program, values: Values) -> Values:
    """The same model, with the extremes of each `Empirical` law at the ends of its uniforms."""
    laws = (law for _, law in components(program.layout.build(values)))
    logs = {id(law.data) for law in laws if isinstance(law, Empirical)}
    return values._replace(data=tuple(np.sort(x) if id(x) in logs else x for x in values.data))


def copies(arrays: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    return [np.tile(array, count) for array in arrays]


def forced(
    uniforms: Sequence[np.ndarray], place: int, upper: bool, chances: np.ndarray
) -> list[np.ndarray]:
    """The lanes as they are, and then once more for each chance, with one array set to it."""
    lanes, result = uniforms[0].shape[-1], copies(uniforms, 1 + len(chances))
    result[place][..., lanes:] = np.repeat(1 - chances if upper else chances, lanes)
    return result


def changes(array: np.ndarray, lanes: int) -> np.ndarray:
    """From the lanes of `forced`, what each chance adds: (elements, chances, lanes)."""
    table = array.astype(float).reshape(-1, array.shape[-1] // lanes, lanes)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(table[:, 1:] - table[:, :1], posinf=1e60, neginf=-1e60)


def wide_draws(
    program: Program, values: Values, state: Sequence[np.ndarray], steps: float
) -> Iterator[HeavyTailedDraw]:
    """`values` are `in_order`, and `state` has lanes."""
    graph, (places, watched) = program.step, suspects(program)
    if not places:
        return
    # What a step makes of its state shows in the step after the draw.
    lagged = not graph.downstream(graph.inputs[1]).isdisjoint(watched)
    lagged = lagged and can_step(graph, graph.outputs.state)
    step = HostInterpreter(graph, values, (watched, graph.outputs.state if lagged else []))
    seen, unseen = Levels.between(np.geomspace(0.5, _reach(steps), 8)), unseen_levels(steps)
    chances, weights = map(np.concatenate, zip(seen, unseen, strict=True))
    random, count = np.random.default_rng(0), 1 + len(chances)
    first, second = (fresh_uniforms(graph, random, _LANES) for _ in range(2))
    before = copies([leaf[..., np.arange(_LANES) % leaf.shape[-1]] for leaf in state], count)
    for place in places:
        for upper in (False, True):
            found, after = step(before, forced(first, place, upper, chances))
            later = step(after, copies(second, count))[0] if lagged else []
            missed = functools.partial(_missed, weights=weights, seen=len(seen.chances))
            if max(missed(array, 4) for array in (*found, *later)) > _WIDE:
                pairs = zip(watched, found, strict=True)
                own = [array for node, array in pairs if graph.producer[node].primitive is OUTCOME]
                lacks = (power for power in (2, 4) if any(missed(x, power) > 0.7 for x in own))
                yield HeavyTailedDraw(place, upper, next(lacks, None))


def _missed(array: np.ndarray, power: int, weights: np.ndarray, seen: int) -> float:
    """The greatest share of an element's moment that lies past the first `seen` levels."""
    sizes = np.abs(changes(array, _LANES))
    sizes /= np.maximum(sizes.max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    moments = (sizes**power).mean(axis=-1) * weights
    shares = moments[:, seen:].sum(axis=1) / np.maximum(moments.sum(axis=1), np.finfo(float).tiny)
    return float(np.max(shares, initial=0.0))


@functools.lru_cache(maxsize=128)
def suspects(program: Program) -> tuple[list[int], list[int]]:
    """The places of the uniforms that may have a heavy tail, and the nodes where it would show.

    There are none if the laws are known to be light, and the step does not inflate their outcomes.
    """
    graph = program.step
    ops = graph.needed((graph.outputs.state, program.channels))
    outcomes = [op.outputs[0] for op in ops if op.primitive is OUTCOME]
    in_samplers = graph.downstream([graph.uniforms[place] for place in program.light], outcomes)
    doubtful = [graph.uniforms[place] for place, light in program.light.items() if not light]
    sampled = graph.downstream(doubtful, outcomes)
    watched = [node for node in outcomes if graph.producer[node].inputs[0] in sampled]
    whole = [node for node in range(len(graph.avals)) if not graph.is_float(node)]
    random, dense = random_nodes(graph), random_nodes(graph, whole)
    for op in ops:
        if op.outputs[0] not in in_samplers and _inflates(op, random, dense):
            watched += op.outputs
    # A light law whose scale is itself drawn need not be light. One that a draw only picks is.
    drawn = graph.downstream(outcomes, whole) & in_samplers
    watched += [node for node in outcomes if graph.producer[node].inputs[0] in drawn]
    watched = [node for node in dict.fromkeys(watched) if can_step(graph, node)]
    used = graph.upstream(watched)
    if not used.isdisjoint(graph.inputs[1]):
        used |= graph.upstream(graph.outputs.state)
    return [place for place, node in enumerate(graph.uniforms) if node in used], watched


def random_nodes(graph: Graph, held: Sequence[Node] = ()) -> set[Node]:
    """The nodes that the uniforms of this step or an earlier one reach, other than by `held`."""
    return graph.downstream(graph.uniforms, held, graph.feedback)


def _inflates(op: Op, random: set[Node], dense: set[Node]) -> bool:
    if op.name in ("div", "rsqrt") or (op.name == "integer_pow" and op.params["y"] < 0):
        return op.inputs[-1] in dense
    if op.name == "integer_pow":
        return op.params["y"] > 2 and op.inputs[0] in random
    # The functions with a rule of their own, such as softplus, use `exp` but do not grow.
    inner = {op.name} if op.traits.own_rule else primitives_in(op)
    return not _GROWING.isdisjoint(inner) and not random.isdisjoint(op.inputs)
