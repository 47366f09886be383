"""Where a checkpoint of format 1 has each of today's sums.

That format numbers channels and directions as they come, and does not say which is which. So the
rules by which they came are repeated here.
"""

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax

from jaxregen._checkpoints.stored_arrays import Arrays
from jaxregen._derive.plan import Direction, Plan
from jaxregen._ir.program import STEPS, Program
from jaxregen._model.model import Model
from jaxregen.models import Network
from jaxregen.models._networks.measures import can_vary
from jaxregen.models._networks.tables import tables_of

# Up to so many parameters had a direction each: in general, and if they acted through densities.
_FEW, _FEW_PURE = 4, 2
# From so many numbers on, a direction may have been in reverse mode, and then stood last.
_MANY = 24


class Row(NamedTuple):
    """A row of a stored direction, and the sign with which it is taken."""

    direction: int
    place: int
    sign: int = 1


def channels(plan: Plan, model: Model, arrays: Arrays) -> dict[int, int] | None:
    """The stored channel for each of today's that a measure has."""
    program, prefix = plan.program, "tally.channels."
    stored = sorted(int(name.removeprefix(prefix)) for name in arrays if name.startswith(prefix))
    terms = {name: _terms(program, model, name) for name in program.measures}
    used = {STEPS}.union(*(terms[name] for name in plan.measures))
    order = [
        term for term in dict.fromkeys(itertools.chain([STEPS], *terms.values())) if term in used
    ]
    if len(order) != len(stored):
        return None
    place = dict(zip(order, stored, strict=True))
    sides = (zip(program.measures[name], terms[name], strict=True) for name in plan.measures)
    return {channel: place[term] for pairs in sides for channel, term in pairs} | {STEPS: STEPS}


def _terms(program: Program, model: Model, name: str) -> tuple[Hashable, Hashable]:
    """A label for each side of a measure. Sides with one label shared a channel."""
    if not isinstance(model, Network):
        return program.measures[name]
    (measure, slash, own), tables = name.partition("/"), tables_of(model)
    if own and len({node.kind for node in tables.top.nodes}) == 1 and measure != "overflowed":
        return _terms(program, model, measure)
    top, bottom = program.measures[name]
    if measure == "arrived" and not jax.tree.leaves(model.room):
        kind = [*map(str, tables.top.classes)].index(own) if own else None
        everywhere = can_vary(tables, "", kind).all()
        return program.measures[f"wait{slash}{own}"][1] if everywhere else top, bottom
    apart = measure in ("utilization", "wait", "throughput", "loss", "abandonment")
    return name if apart else top, bottom


def rows(plan: Plan, arrays: Arrays) -> list[list[Row]] | None:
    """For each of today's directions, the stored row for each of its own."""
    sizes, scored = _stored_directions(arrays)
    slots = plan.program.layout.parameters

    def keys(d: Direction) -> list[tuple[str, int, int]]:
        return [(d.method, p, i) for p in d.parameters for i in range(slots[p].size)]

    def fits(index: int, d: Direction) -> bool:
        return sizes.get(index, d.size) == d.size and (index in scored) == d.scored

    for forward, reverse in _arrangements(plan):
        first = max(len(forward), max(sizes, default=-1) + 1 - len(reverse))
        placed = dict(enumerate(forward)) | dict(enumerate(reverse, first))
        if all(itertools.starmap(fits, placed.items())):
            break
    else:
        return None
    right = {key: Row(at, i) for at, d in placed.items() for i, key in enumerate(keys(d))}
    # Away from a kink, the derivative to the left is the negative of that to the right.
    left = {key: row._replace(sign=-1) for key, row in right.items()}
    tied = {key for d in plan.directions if d.side == "left" for key in keys(d)}
    kinked = list(enumerate((d for d in forward if tied.issuperset(keys(d))), len(forward)))
    if len(kinked) == first - len(forward) and all(itertools.starmap(fits, kinked)):
        left |= {key: Row(at, i) for at, d in kinked for i, key in enumerate(keys(d))}
    return [
        [(right if d.side == "right" else left)[key] for key in keys(d) if d.mode != "probe"]
        for d in plan.directions
    ]


def _stored_directions(arrays: Arrays) -> tuple[dict[int, int], set[int]]:
    """The size of each that has any sums, and those that have a score."""
    sizes, scored = {}, set[int]()
    for name, array in arrays.items():
        if name.startswith(("tally.slopes.", "motion.scores.")):
            sizes[index := int(name.split(".")[2])] = array.shape[1]
            scored |= {index} if name.startswith("motion.") else set()
    return sizes, scored


def _arrangements(plan: Plan) -> Iterator[tuple[list[Direction], list[Direction]]]:
    """The directions from the right that the file may have: in forward mode, and in reverse."""
    own = [d for d in plan.directions if d.side == "right" and d.mode != "probe"]
    holder = {(d.method, p): d for d in own for p in d.parameters}
    groups: dict[tuple[str, bool], dict[int, Direction]] = {}
    for row in plan.methods:
        for p, method in zip(plan.parameters, row, strict=True):
            if (d := holder.get((method, p))) is not None:
                groups.setdefault((method, d.pure), {})[p] = d

    def joined(members: dict[int, Direction], some: list[int]) -> Direction:
        size = sum(plan.program.layout.parameters[p].size for p in some)
        return members[some[0]]._replace(parameters=tuple(some), size=size)

    options = []
    for (_, pure), members in groups.items():
        whole, few = joined(members, sorted(members)), _FEW_PURE if pure else _FEW
        forward = [joined(members, [p]) for p in members] if len(members) <= few else [whole]
        options.append([(forward, [])] + [([], [whole])] * (whole.size >= _MANY))
    for choice in itertools.product(*options):
        yield [d for some, _ in choice for d in some], [d for _, some in choice for d in some]
