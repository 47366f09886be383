"""Which tangents a run carries."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from jaxregen._derive.controls import Controls, controls_for
from jaxregen._derive.tangents import can_reverse
from jaxregen._ir.analyses.continuity import flow_of, union
from jaxregen._ir.analyses.scored_kinks import parameters_at_ties
from jaxregen._ir.analyses.sparse import Held, Part
from jaxregen._ir.analyses.ties import ties_of
from jaxregen._ir.layout import Cycles
from jaxregen._ir.program import STEPS, Program

# Up to this many parameters each have their own sparse tangents; more share one dense block.
_FEW = 4
# Reverse mode pays from this many parameters; from more for a score alone, which is cheap forwards.
_MANY, _MANY_PURE = 24, 128
# A tape pays from this many parameters, or more for a score, and two more for each of its adjoints.
_TAPE_FROM, _TAPE_FROM_SCORED, _MOST_ADJOINTS = 16, 24, 32
# The steps in a block that has a tape. A lane's cycles are checked only between blocks.
_LONGEST, _LONGEST_FOR_CYCLES = 2**18, 4095

#: A derivative: the name of a measure, and the index of a parameter.
Pair: TypeAlias = tuple[str, int]


class LaneRule:
    """What a gradient method adds to a lane. `_methods.base.Method` says all the rest."""

    #: As in `method=`, and in a checkpoint.
    name: ClassVar[str]
    #: Whether the lane carries tangents for it.
    in_lane: ClassVar[bool] = False
    #: Whether the outcomes of draws are held fixed, so that a parameter moves their densities.
    scored: ClassVar[bool] = False
    #: Whether a term is weighted by the score of its whole cycle, and not only by that so far.
    whole_cycle: ClassVar[bool] = False
    #: Whether the run may use control variates.
    allows_controls: ClassVar[bool] = True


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
    #: "forward" or "reverse"; or "probe", one tangent along a mix of the parameters, to find ties.
    #: Within a block, the native back end may take a forward direction in the mode "tape".
    mode: str = "forward"
    #: As in `LaneRule`.
    scored: bool = False
    whole_cycle: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    """A program, the measures wanted, and the method for each of them and each parameter."""

    program: Program
    measures: tuple[str, ...]
    parameters: tuple[int, ...]
    #: One row for each of `measures`, with one entry for each of `parameters`.
    methods: tuple[tuple[str, ...], ...]
    directions: tuple[Direction, ...]
    controls: Controls = dataclasses.field(default_factory=Controls)
    allows_controls: bool = True
    #: The sides that are wanted at a tie, beside the right.
    sides: tuple[str, ...] = ()
    #: Whether it is compiled for many variants, which make each draw once. The sums are the same.
    shares_draws: bool = False
    #: The fewest steps in a block, so that the work on rows of tangents at its end is a small part.
    shortest_block: int = 0

    @functools.cached_property
    def table(self) -> dict[Pair, str]:
        """The name of the method for each derivative."""
        return {
            (measure, parameter): method
            for measure, row in zip(self.measures, self.methods, strict=True)
            for parameter, method in zip(self.parameters, row, strict=True)
        }

    @property
    def cycles(self) -> Cycles:
        return self.program.layout.cycles

    @functools.cached_property
    def parts(self) -> dict[int, list[Part]]:
        """The measures' channels that are summed only where they change."""
        if any(direction.whole_cycle for direction in self.directions):
            return {}
        wanted = {channel for name in self.measures for channel in self.program.measures[name]}
        return {c: own for c, own in self.program.parts.items() if c in wanted}

    @property
    def channels(self) -> set[int]:
        """Those that a lane sums."""
        wanted = {STEPS}.union(*(self.program.measures[name] for name in self.measures))
        return _with_clocks(self.program, wanted)

    def forward_part(self) -> "Plan":
        """Without the directions in reverse mode, which stand last."""
        kept = tuple(direction for direction in self.directions if direction.mode != "reverse")
        return dataclasses.replace(self, directions=kept)

    def controlled(self) -> "Plan":
        """With control variates, where they are safe."""
        if not self.allows_controls:
            return self
        return dataclasses.replace(self, controls=controls_for(self.program, self.directions))

    def with_sided_scores(self) -> "Plan":
        """With each score that can meet a tie taken forwards, and also for each of `sides`."""
        directions, kinked = [], parameters_at_ties(self.program)
        for direction in self.directions:
            if direction.scored and any(kinked >> p & 1 for p in direction.parameters):
                # The pass back that a pure score takes has no rule for ties.
                direction = direction._replace(pure=False, mode="forward")
                directions += [direction._replace(side=side) for side in ("right", *self.sides)]
            else:
                directions.append(direction)
        directions.sort(key=lambda direction: direction.mode == "reverse")
        return dataclasses.replace(self, directions=tuple(directions), controls=Controls())

    def values_only(self) -> "Plan":
        """Without derivatives, but with the same blocks, and so the same random numbers."""
        plain = make_plan(self.program, {name: {} for name in self.measures}, ())
        return dataclasses.replace(plain, shortest_block=self.shortest_block)

    def sums_score(self, direction: Direction) -> bool:
        """Whether a lane sums the score. Reverse mode on XLA would need one more pass for it."""
        plain = direction.side == "right" and direction.mode in ("forward", "tape")
        return direction.scored and plain and not self.program.weighted

    def watches_zeros(self, direction: Direction) -> bool:
        """Whether the parameters of a score can raise a probability that is 0."""
        reach = flow_of(self.program, True).nodes[self.program.step.outputs.impossible]
        return direction.scored and any(reach.smooth >> p & 1 for p in direction.parameters)

    def jumps(self, measure: str, parameter: int) -> bool:
        """Whether the path of a measure may jump, with no account taken of events that commute."""
        reach = flow_of(self.program, False).channels
        return any(reach[c].jump >> parameter & 1 for c in self.program.measures[measure])


def make_plan(
    program: Program, methods: Mapping[str, Mapping[int, LaneRule]], sides: Sequence[str] = ()
) -> Plan:
    """`methods` maps each measure to the method for each parameter.

    Where a pathwise tangent can meet a tie, it is also carried for each of `sides`.
    """
    groups: dict[tuple[LaneRule, bool], dict[int, set[int]]] = {}

    @functools.cache
    def with_tangents(scored: bool) -> int:
        flow = flow_of(program, scored)
        return union(flow.state + flow.channels).smooth

    for name, row in methods.items():
        for parameter, method in row.items():
            if method.in_lane:
                direct = with_tangents(method.scored) >> parameter & 1
                group = groups.setdefault((method, method.scored and not direct), {})
                group.setdefault(parameter, set()).update(program.measures[name])
    directions, tied = [], ties_of(program).parameters
    for (method, pure), group in groups.items():
        whole = _direction(program, method, sorted(group), set().union(*group.values()), pure)
        if "mean" not in sides and _suits_reverse(program, whole):
            directions.append(whole._replace(mode="reverse"))
        elif len(group) <= (2 if pure else _FEW) and not program.indexed:
            directions += [_direction(program, method, [p], group[p], pure) for p in group]
        else:
            directions.append(whole)
    kinked = [d for d in directions if not d.scored and any(tied >> p & 1 for p in d.parameters)]
    for direction in kinked if sides else ():
        if direction.mode == "reverse":
            directions.append(direction := direction._replace(mode="probe", size=1))
        directions += [direction._replace(side=side) for side in sides]
    directions.sort(key=lambda direction: direction.mode == "reverse")
    rows = tuple(tuple(method.name for method in row.values()) for row in methods.values())
    controllable = all(m.allows_controls for row in methods.values() for m in row.values())
    parameters = tuple(next(iter(methods.values())))
    return Plan(
        program,
        tuple(methods),
        parameters,
        rows,
        tuple(directions),
        allows_controls=controllable,
        sides=tuple(sides) if parameters else (),
        shortest_block=max((_shortest_block(program, d) for d in directions), default=0),
    )


def suits_tape(program: Program, direction: Direction) -> bool:
    """Whether an indexed model has so few measures, and so many parameters, that a tape pays."""
    if not program.indexed or direction.mode != "forward" or direction.whole_cycle:
        return False
    adjoints = sum(math.prod(program.shape(channel)) for channel in direction.channels)
    adjoints += sum(program.state[leaf].size == 1 for leaf in direction.carried)
    adjoints += 3 * direction.scored
    least = (_TAPE_FROM_SCORED if direction.scored else _TAPE_FROM) + 2 * adjoints
    by_parts = any(channel in program.parts for channel in direction.channels)
    return not by_parts and adjoints <= _MOST_ADJOINTS and direction.size >= least


def _shortest_block(program: Program, direction: Direction) -> int:
    if not suits_tape(program, direction):
        return 0
    size, rows = direction.size, sum(program.state[leaf].size for leaf in direction.carried)
    if not rows:  # A lag window is at least a few blocks long, and a longer one adds variance.
        return min((2 if program.layout.cycles.lag_window else 8) * size, _LONGEST_FOR_CYCLES)
    most = _LONGEST_FOR_CYCLES if program.layout.estimator == "regenerative" else _LONGEST
    return min(512 + size * (16 + min(rows, size) // 8), most)


def _suits_reverse(program: Program, direction: Direction) -> bool:
    """Reverse mode takes a pass for each number a block hands on; forward, for each parameter."""
    graph, carried = program.step, direction.carried
    targets = [graph.outputs.state[leaf] for leaf in carried]
    targets += [program.channels[channel] for channel in direction.channels]
    passes = sum(graph.avals[node].size for node in targets) + direction.scored
    least = max(4 * passes, _MANY_PURE if direction.pure else _MANY)
    if direction.whole_cycle or direction.size < least or not passes or program.indexed:
        return False
    sources = [*graph.inputs[0].parameters, *(graph.inputs[1][leaf] for leaf in carried)]
    targets += [graph.outputs.log_density] * direction.scored
    return can_reverse(graph, sources, targets, direction.scored)


def _direction(
    program: Program, method: LaneRule, members: list[int], channels: set[int], pure: bool
) -> Direction:
    flow = flow_of(program, method.scored)
    mask = sum(1 << parameter for parameter in members)
    if not method.scored:
        channels = {channel for channel in channels if flow.channels[channel].smooth & mask}
    channels = _with_clocks(program, channels)
    carried = tuple(leaf for leaf, reach in enumerate(flow.state) if reach.smooth & mask)
    if program.indexed:
        nodes = [program.channels[channel] for channel in channels]
        needed = program.lasting(nodes + [program.step.outputs.log_density] * method.scored)
        carried = tuple(leaf for leaf in carried if leaf in needed)
    size = sum(program.layout.parameters[parameter].size for parameter in members)
    return Direction(
        method.name,
        tuple(members),
        size,
        tuple(sorted(channels)),
        carried,
        pure,
        scored=method.scored,
        whole_cycle=method.whole_cycle,
    )


def _with_clocks(program: Program, channels: set[int]) -> set[int]:
    parts = (part for channel in channels for part in program.parts.get(channel, ()))
    return channels | {part.clock for part in parts if isinstance(part, Held)}
