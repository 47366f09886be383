"""A path with its tangents, from which a pair of coupled copies may part at a draw.

The path waits while they run, so when they are made has nothing to do with how long they last.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxregen._base.errors import SmoothingError, UniformizationError, Violation
from jaxregen._base.indexing import either
from jaxregen._base.stretching import seed_shape
from jaxregen._base.types import Array, Node
from jaxregen._derive import tables
from jaxregen._derive.plan import Plan, make_plan
from jaxregen._ir.analyses.continuity import flow_of
from jaxregen._ir.analyses.sites import program_with_sites
from jaxregen._ir.graph import assign
from jaxregen._ir.layout import Layout, Values
from jaxregen._ir.program import Program, program_of
from jaxregen._methods.base import bits
from jaxregen._methods.coupling.paths import Fork, Origin, Path, only_if
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen._model.ticks import EVENTS

#: The measure that is the share of pairs of copies whose sums still differed as they were cut.
UNMET = " unmet"
#: The measure that counts the forks at two thresholds at once.
TIED = " tied"
_BLIND = Violation(
    "a draw does not move a comparison, as when its factor is 0, so it cannot smooth that "
    'threshold. Use method="fd"',
    SmoothingError,
)
_STIFF = Violation(
    "fewer than 1 in 100 ticks of the common clock of the phantoms is an event, as where rates "
    'differ much or a hazard has no bound. Use method="auto"',
    UniformizationError,
)
# Copies take about this many steps for each of the path; of ticks, which cost less, more. A fork
# costs as much as `_FORK` steps, and one more for every `_COPIED` numbers of the state.
_BUDGET, _BUDGET_IN_TICKS, _FORK, _COPIED = 2.0, 12.0, 6.0, 32
# They run for at most this many batches; or, to the end of a cycle, this many steps.
_BATCHES, _LONGEST = 8, 2**22


class ForkMaker(Protocol):
    def __call__(self, path: Path, origin: Origin, *, index: Array, wanted: Array) -> Fork:
        """The fork of that `index` at one draw. It has no weight unless it is `wanted`."""
        ...


class ForkRule(Protocol):
    """What a method says about its pairs of paths."""

    #: Whether the tangent of the main path holds the outcomes of draws fixed.
    scored: ClassVar[bool]

    def layout_for(self, layout: Layout) -> Layout:
        """The form of the model that the pairs run."""
        ...

    def fork_makers(self, path: Path, coupling: "Coupling") -> list[tuple[ForkMaker, int]]:
        """For each draw at which a pair may part: what makes a fork, and how many there are."""
        ...


@dataclasses.dataclass(frozen=True)
class Coupling:
    """One run with coupled paths. It is a wrapper that makes a model from the numbers of `layout`.

    Beside each measure "x", that model reports the derivatives of its two sums as "x'" and "x/".
    """

    layout: Layout
    rule: ForkRule
    measures: tuple[str, ...]
    parameters: tuple[int, ...]

    replays: ClassVar[bool] = True

    @property
    def estimator(self) -> str:
        return self.layout.estimator

    @property
    def mask(self) -> int:
        return bits(self.parameters)

    def plan(self) -> Plan:
        layout = dataclasses.replace(self.layout, wrappers=(*self.layout.wrappers, (self, 0)))
        program = program_of(layout)
        return make_plan(program, {name: {} for name in program.measures})

    def __call__(self, values: Values) -> Model:
        return _CoupledModel(values, self)


class _History(NamedTuple):
    """Sums over a lane's path and the forks that it has tried. The next may depend on them."""

    #: For each element of the parameters, the sizes of its weights.
    mass: Array
    #: Whether the path is in a cycle that may count.
    counting: Array | bool
    tries: Array | float = 1.0
    steps: Array | float = 0.0
    #: The steps of the path, and those of them that were steps of the model.
    ticks: Array | float = 1.0
    events: Array | float = 1.0


#: The leaves of the state of the path, the tangents of those that have one, and its past.
_State: TypeAlias = tuple[dict[int, Array], Sequence[Array], _History]
#: After a try: the past, what each channel's derivative gains, whether each requirement held, the
#: two sides of `UNMET`, and the `blind` and `tied` of the fork.
_Forked: TypeAlias = tuple[
    _History, Sequence[Array], Sequence[Array], Sequence[Array], Sequence[Array]
]


class _CoupledModel(Model):
    values: Values
    coupling: Coupling = eqx.field(static=True)

    regenerates_by_construction: ClassVar[bool] = True

    @property
    def _program(self) -> Program:
        return program_with_sites(self.coupling.rule.layout_for(self.coupling.layout))

    def _path(self, draw: Draw) -> Path:
        return Path(self._program, self.values, self._channels(), draw.uniform(seed_shape()))

    def _channels(self) -> list[Node]:
        program = self._program
        channels = {
            channel for name in self.coupling.measures for channel in program.measures[name]
        }
        return [program.channels[channel] for channel in sorted(channels)]

    def _carried(self) -> list[int]:
        reach = flow_of(self._program, self.coupling.rule.scored).state
        return [leaf for leaf, each in enumerate(reach) if each.smooth & self.coupling.mask]

    @property
    def _size(self) -> int:
        return sum(
            self.coupling.layout.parameters[parameter].size
            for parameter in self.coupling.parameters
        )

    def start(self, draw: Draw) -> _State:
        program, graph, size = self._program, self._program.start, self._size
        uniforms = [draw.uniform(graph.avals[node].shape) for node in graph.uniforms]
        known = assign((graph.inputs, graph.uniforms), (self.values, uniforms))
        state = dict(enumerate(graph.evaluate(graph.outputs.state, known)))
        # No lane counts before its first cycle has ended, and a replication draws its own start.
        tangents = [jnp.zeros((size, *program.state[leaf].shape)) for leaf in self._carried()]
        return state, tangents, _History(jnp.zeros(size), program.layout.cycles.begin_at_start)

    def step(self, state: _State, draw: Draw) -> Step:
        (inner, tangents, past), program, path = state, self._program, self._path(draw)
        graph, channels, carried, size = path.graph, self._channels(), self._carried(), self._size
        uniforms = [draw.uniform(graph.avals[node].shape) for node in graph.uniforms]
        known, sources = (
            path.known(inner, uniforms),
            tables.tables_of(graph, self.coupling.parameters),
        )
        seeds = {node: jnp.asarray(tables.basis(places, size)) for node, places in sources.items()}
        seeds |= assign([graph.inputs[1][leaf] for leaf in carried], tangents)
        later = [graph.outputs.state[leaf] for leaf in carried]
        scored = self.coupling.rule.scored
        after, terms = path.next_state(known, inner), graph.evaluate(channels, known)
        found = path.tangents(known, seeds, later + channels, scored, size)
        reach = flow_of(program, scored).nodes
        if program.layout.uniformized:
            events = graph.evaluate(program.channels[program.measures[EVENTS][0]], known)
            past = past._replace(ticks=past.ticks + 1, events=past.events + events)
            draw.require(past.ticks < 100 * (past.events + 100), _STIFF)

        origin = Origin(inner, uniforms, known, seeds, size)
        past, changes, holds, unmet, (blind, tied) = self._try_fork(path, origin, past, draw)
        draw.require(~blind, _BLIND)
        for held, (node, message) in zip(holds, program.running_checks, strict=True):
            draw.require(held & graph.evaluate(node, known), message)
        measures: dict[str, Ratio | Array] = {UNMET: Ratio(*unmet), TIED: tied}
        if not program.layout.cycles.lag_window:
            draw.require(~unmet[0], _ENDLESS)
        for name in self.coupling.measures:
            sides = [
                channels.index(program.channels[channel]) for channel in program.measures[name]
            ]
            measures[name] = Ratio(*(terms[side] for side in sides))
            for mark, side in zip("'/", sides, strict=True):
                moves = reach[node := channels[side]].smooth & self.coupling.mask
                measures[name + mark] = found[node] + changes[side] if moves else changes[side]
        regenerates = graph.evaluate(graph.outputs.regenerates, known)
        past = past._replace(counting=past.counting | regenerates)
        return Step((after, [found[node] for node in later], past), regenerates, measures)

    def _try_fork(self, path: Path, origin: Origin, past: _History, draw: Draw) -> _Forked:
        """With some chance, one fork at random, run out and weighted up by that chance."""
        makers, program = self.coupling.rule.fork_makers(path, self.coupling), path.program
        count, blank = sum(size for _, size in makers), path.copy(origin.state, False)
        changes = [jnp.zeros((origin.size, *total.shape)) for total in blank.sums]
        neither = [jnp.array(False)] * 2
        nothing = past, changes, blank.holds, tuple(neither), tuple(neither)
        if not count:
            return nothing
        # Lanes in a vector all pay for a fork that one of them tries.
        cost = program.indexed * (_FORK + sum(map(jnp.size, blank.state.values())) / _COPIED)
        budget = _BUDGET_IN_TICKS if program.layout.uniformized else _BUDGET
        chance = jnp.minimum(budget * past.tries / (1 + past.steps + cost * past.tries), 1.0)
        ticket, roulette = draw.uniform() / chance, draw.uniform()
        tried = past.counting & (ticket < 1)
        index, most = jnp.minimum(ticket * count, count - 1).astype(np.int32), _LONGEST
        if program.layout.cycles.lag_window:
            most = _BATCHES * self.values.data[-1] * past.ticks / past.events

        def follow() -> _Forked:
            fork, first = Fork(jnp.zeros(origin.size), (blank, blank)), 0
            for make, size in makers:
                mine = tried & (index >= first) & (index < first + size)
                own = make(path, origin, index=jnp.clip(index - first, 0, size - 1), wanted=mine)
                choose = functools.partial(jnp.where, mine)
                fork, first = jax.tree.map(choose, own, fork) if first else own, first + size
            # A fork is followed less often if it weighs less than most do, for each parameter.
            mass = past.mass + (sizes := jnp.abs(fork.weight))
            seen = jnp.maximum(jnp.sum(mass > 0), 1)
            share = jnp.sum(sizes / jnp.where(mass > 0, mass, 1.0)) / seen
            apart = fork.copies[0].alive | fork.copies[1].alive
            share = jnp.where(apart, jnp.minimum(share * past.tries, 1.0), 1.0)
            kept = tried & jnp.any(sizes != 0) & (roulette < share)
            copies = only_if(fork.copies, kept)
            differences, holds, steps, unmet = path.run_out(copies, most, roulette / share)
            weight = fork.weight * (count / (chance * share))
            changes = [jnp.where(kept, jnp.tensordot(weight, each, 0), 0.0) for each in differences]
            later = past._replace(mass=mass, tries=past.tries + tried, steps=past.steps + steps)
            holds = [held | ~kept for held in holds]
            flags = jnp.asarray(fork.blind), jnp.asarray(fork.tied)
            return later, changes, holds, (unmet, kept & apart), flags

        return either(tried, follow(), nothing) if program.indexed else follow()

    def is_indexed(self) -> bool:
        return self._program.indexed

    def traffic_intensity(self) -> ArrayLike | None:
        return self.coupling.layout.runnable(self.values).traffic_intensity()

    def explain_stall(self, steps: int, limit: int) -> str:
        return self.coupling.layout.runnable(self.values).explain_stall(steps, limit)


_ENDLESS = (
    f'a copy of the path had not ended its cycle after {_LONGEST:,} steps. Use method="lr", or '
    'method="fd" for the parameters that have no score'
)
