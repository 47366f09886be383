"""Which tangents a run carries."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxregen._engine.continuity import flow_of, union
from jaxregen._engine.program import Program
from jaxregen._engine.ties import ties_of

# Up to this many parameters each have their own sparse tangents; more share one dense block.
_FEW = 4


class Direction(NamedTuple):
    """Parameters that are differentiated together, by one method."""

    method: str
    parameters: tuple[int, ...]
    size: int
    channels: tuple[int, ...]
    #: The leaves of the state that have a tangent.
    carried: tuple[int, ...]
    #: Whether the parameters act through densities alone, so that reverse mode gives their score.
    pure: bool
    #: At a tie, the derivative from the "right" or the "left", or the "mean" of the branches.
    side: str = "right"

    @property
    def scored(self) -> bool:
        return self.method != "ipa"


@dataclasses.dataclass(frozen=True)
class Plan:
    """A program, the measures wanted, and the method for each of them and each parameter."""

    program: Program
    measures: tuple[str, ...]
    parameters: tuple[int, ...]
    #: One row for each of `measures`, with one entry for each of `parameters`.
    methods: tuple[tuple[str, ...], ...]
    directions: tuple[Direction, ...]

    def values_only(self) -> "Plan":
        return make_plan(self.program, {name: {} for name in self.measures})

    def differenced(self) -> list[int]:
        """The parameters for which some measure needs finite differences."""
        return [p for i, p in enumerate(self.parameters) if any(r[i] == "fd" for r in self.methods)]


def make_plan(
    program: Program, methods: Mapping[str, Mapping[int, str]], sides: Sequence[str] = ("left",)
) -> Plan:
    """`methods` maps each measure to the method for each parameter.

    Where a pathwise tangent can meet a tie, it is also carried for each of `sides`.
    """
    groups: dict[tuple[str, bool], dict[int, set[int]]] = {}
    for name, row in methods.items():
        for parameter, method in row.items():
            if method != "fd":
                flow = flow_of(program, method != "ipa")
                direct = union(flow.state + flow.channels).smooth >> parameter & 1
                group = groups.setdefault((method, method != "ipa" and not direct), {})
                group.setdefault(parameter, set()).update(program.measures[name])
    directions = []
    for (method, pure), group in groups.items():
        few = len(group) <= (2 if pure else _FEW)
        for members in [[parameter] for parameter in group] if few else [sorted(group)]:
            channels = set().union(*(group[parameter] for parameter in members))
            directions.append(_direction(program, method, members, channels, pure))
    tying = ties_of(program).parameters
    kinked = [d for d in directions if not d.scored and any(tying >> p & 1 for p in d.parameters)]
    directions += [direction._replace(side=side) for side in sides for direction in kinked]
    rows = tuple(tuple(row.values()) for row in methods.values())
    parameters = tuple(next(iter(methods.values())))
    return Plan(program, tuple(methods), parameters, rows, tuple(directions))


def _direction(
    program: Program, method: str, members: list[int], channels: set[int], pure: bool
) -> Direction:
    flow = flow_of(program, method != "ipa")
    mask = sum(1 << parameter for parameter in members)
    if method == "ipa":
        channels = {channel for channel in channels if flow.channels[channel].smooth & mask}
    carried = tuple(leaf for leaf, reach in enumerate(flow.state) if reach.smooth & mask)
    size = sum(program.layout.parameters[parameter].size for parameter in members)
    return Direction(method, tuple(members), size, tuple(sorted(channels)), carried, pure)
