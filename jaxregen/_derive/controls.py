"""Control variates: sums whose mean is known to be 0, which a lane keeps beside its measures.

A draw less its mean has mean 0 whatever came before, and so has its product with anything that was
known before the step. The error of a long-run average is close to such a sum (Henderson and Glynn
2002), with the state and its tangents for factors. The score has mean 0 too.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxregen._base.types import Array, Known
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.graph import Graph, Op
from jaxregen._ir.program import Program

if TYPE_CHECKING:
    from jaxregen._derive.lane import LaneState
    from jaxregen._derive.plan import Direction

# Each control costs a pass over the lanes in every step, and a degree of freedom.
_MOST = 16
_LONG = 32


class Controls(NamedTuple):
    #: The outcome and the mean of each draw that is used.
    draws: tuple[tuple[int, int], ...] = ()
    #: The leaves of the state whose sum is a factor.
    leaves: tuple[int, ...] = ()
    #: The directions whose tangents or scores are factors, and which of their tangents.
    factors: tuple[tuple[int, tuple[int, ...]], ...] = ()
    #: The directions whose score is itself a control.
    scores: tuple[int, ...] = ()
    #: The sizes of the vectors that a checkpoint has of other controls. They stand first.
    kept: tuple[int, ...] = ()


def controls_for(program: Program, directions: Sequence["Direction"]) -> Controls:
    """The draws, if the step has only a few plain ones; and otherwise the scores."""
    graph = program.step
    random = graph.downstream(graph.uniforms)
    pairs = [pair for pair in graph.outputs.means if pair is None or pair[0] in random]
    usable = [i for i, d in enumerate(directions) if d.side == "right" and d.mode == "forward"]
    plain = tuple(pair for pair in pairs if pair and pair[1] not in graph.varying)
    if 0 < len(pairs) == len(plain) <= _MOST:
        reach = flow_of(program, False).state
        moving = (leaf for leaf, each in enumerate(reach) if each.smooth)
        leaves = tuple(leaf for leaf in moving if not _is_costly(program, leaf))
        room = _MOST // len(pairs) - 1
        if not leaves or room < 1:
            return Controls(plain)
        places = {
            i: tuple(place for place, leaf in enumerate(directions[i].carried) if leaf in leaves)
            for i in usable
        }
        factors = tuple((i, own) for i, own in places.items() if own or directions[i].scored)
        fits = sum(directions[i].size for i, _ in factors) < room
        return Controls(plain, leaves, factors if fits else ())
    scores = tuple(i for i in usable if directions[i].pure)
    fits = sum(directions[i].size for i in scores) <= 2 * _MOST
    return Controls(scores=scores if fits and program.centred_score else ())


def _is_costly(program: Program, leaf: int) -> bool:
    """Whether a step makes no pass over a long array, so that its sum would be most of the work."""
    op = program.step.producer.get(program.step.outputs.state[leaf])
    in_place = op is None or op.traits.updates or op.traits.control
    return program.state[leaf].size > _LONG and in_place


@functools.lru_cache(maxsize=128)
def arithmetic_channels(program: Program) -> frozenset[int]:
    """The channels that are one arithmetic formula in the outcomes of a step's draws."""
    graph = program.step
    random = graph.downstream(graph.outcomes())
    others = [
        op.outputs for op in graph.ops if op.outputs[0] in random and not _is_arithmetic(graph, op)
    ]
    branched = graph.downstream((others, graph.inputs[1]))
    return frozenset(c for c, node in enumerate(program.channels) if node not in branched)


def _is_arithmetic(graph: Graph, op: Op) -> bool:
    if op.name == "convert_element_type":
        return graph.is_float(op.outputs[0])
    traits = op.traits
    return traits.additive or traits.rational or traits.moves_data or traits.reduces == "add"


def control_terms(
    controls: Controls, known: Known, lane_state: "LaneState", scores: Mapping[int, Array]
) -> list[Array]:
    """What a step from `lane_state` adds to each vector of controls. `scores` are the step's."""
    level = _total([lane_state.state[leaf] for leaf in controls.leaves], 0)
    factors = [jnp.ones(1), *([level[None]] if controls.leaves else [])]
    for index, places in controls.factors:
        score, tangents = lane_state.scores[index], lane_state.tangents[index]
        factors.append(_total([tangents[i] for i in places], 1) if score is None else score * level)
    centred = [known[outcome] - known[mean] for outcome, mean in controls.draws]
    return [
        *map(jnp.zeros, controls.kept),
        *(factor * draw for draw in centred for factor in factors),
        *(scores[index] for index in controls.scores),
    ]


def control_sizes(controls: Controls, directions: Sequence["Direction"]) -> list[int]:
    factors = [1] * (1 + bool(controls.leaves)) + [directions[i].size for i, _ in controls.factors]
    scores = [directions[i].size for i in controls.scores]
    return [*controls.kept, *factors * len(controls.draws), *scores]


def _total(arrays: list[Array], kept: int) -> Array:
    sums = [jnp.sum(array, axis=tuple(range(kept, jnp.ndim(array)))) for array in arrays]
    return functools.reduce(jnp.add, sums) if sums else np.zeros(())
