"""The run behind "spa" and "phantom": a path with its tangents, from which copies may part.

The path waits while they run, so when they are made has nothing to do with how long they last.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.stretching import seed_shape
from jaxregen._base.types import Array, Node
from jaxregen._derive import forks
from jaxregen._derive.copies import Fork, Path
from jaxregen._derive.plan import BY_COPIES, Plan, make_plan
from jaxregen._model.draw import Draw
from jaxregen._model.model import Model, Ratio, Step
from jaxregen._trace.continuity import flow_of
from jaxregen._trace.crossings import crossings_of
from jaxregen._trace.graph import assign
from jaxregen._trace.layout import Layout, Values
from jaxregen._trace.program import Program, program_of
from jaxregen._trace.sites import showing_sites, sites_of

#: The measure that is the share of pairs of copies whose sums still differed as they were cut.
UNMET = " unmet"
BLIND = (
    "a draw does not move a comparison, as when its factor is 0, so it cannot smooth that "
    'threshold. Use method="fd"'
)
# Copies take about this many steps for each of the path. A fork costs as much as `_FORK` steps.
_BUDGET, _FORK = 2.0, 6.0
# They run for at most this many batches; or, to the end of a cycle, this many steps.
_BATCHES, _LONGEST = 8, 2**22


@dataclasses.dataclass(frozen=True)
class Excursions:
    """It makes a model from the numbers of `layout`. Beside each measure "x", that reports the
    derivatives of its two sums as "x'" and "x/"."""

    layout: Layout
    method: str
    measures: tuple[str, ...]
    parameters: tuple[int, ...]

    replays: ClassVar[bool] = True

    @property
    def estimator(self) -> str:
        return self.layout.estimator

    def __call__(self, values: Values) -> Model:
        return _Forking(values, self)


def excursions_of(plan: Plan) -> list[Excursions]:
    """Measures that take the same parameters by the same method share a run."""
    groups: dict[tuple[str, tuple[int, ...]], list[str]] = {}
    for name, row in zip(plan.measures, plan.methods, strict=True):
        for method in BY_COPIES:
            if own := tuple(p for p, m in zip(plan.parameters, row, strict=True) if m == method):
                groups.setdefault((method, own), []).append(name)
    layout = plan.program.layout
    return [Excursions(layout, m, tuple(names), own) for (m, own), names in groups.items()]


def plan_of(how: Excursions) -> Plan:
    layout = dataclasses.replace(how.layout, wrappers=(*how.layout.wrappers, (how, 0)))
    program = program_of(layout)
    return make_plan(program, {name: {} for name in program.measures})


class _Past(NamedTuple):
    """Sums over the forks that a lane has tried. The chance of the next may depend on them."""

    tries: Any = 1.0
    steps: Any = 0.0
    #: The sizes of the weights.
    mass: Any = 0.0


class _Forking(Model):
    values: Values
    how: Excursions = eqx.field(static=True)

    regenerates_by_construction: ClassVar[bool] = True

    @property
    def _program(self) -> Program:
        return showing_sites(self.how.layout)

    @property
    def _mask(self) -> int:
        return sum(1 << parameter for parameter in self.how.parameters)

    def _path(self, draw: Draw) -> Path:
        return Path(self._program, self.values, self._channels(), draw.uniform(seed_shape()))

    def _channels(self) -> list[Node]:
        program = self._program
        channels = {channel for name in self.how.measures for channel in program.measures[name]}
        return [program.channels[channel] for channel in sorted(channels)]

    def _carried(self) -> list[int]:
        reach = flow_of(self._program, self.how.method == "phantom").state
        return [leaf for leaf, each in enumerate(reach) if each.smooth & self._mask]

    def _basis(self, nodes: tuple[Node, ...]) -> tuple[dict[Node, Array], int]:
        layout, parameters = self.how.layout, self.how.parameters
        size = sum(layout.parameters[parameter].size for parameter in parameters)
        rows = layout.split(parameters, np.eye(size, dtype=jnp.result_type(float)))
        return {nodes[parameter]: rows[parameter] for parameter in parameters}, size

    def start(self, draw: Draw) -> Any:
        program, graph = self._program, self._program.start
        uniforms = [draw.uniform(graph.avals[node].shape) for node in graph.uniforms]
        known = assign((graph.inputs, graph.uniforms), (self.values, uniforms))
        state = graph.evaluate(graph.outputs.state, known)
        size = self._basis(graph.inputs[0].parameters)[1]
        # No lane counts before its first cycle has ended, and a replication draws its own start.
        tangents = [jnp.zeros((size, *program.state[leaf].shape)) for leaf in self._carried()]
        return state, tangents, _Past()

    def step(self, state: Any, draw: Draw) -> Step:
        (inner, tangents, past), program, path = state, self._program, self._path(draw)
        graph, channels, carried = path.graph, self._channels(), self._carried()
        uniforms = [draw.uniform(graph.avals[node].shape) for node in graph.uniforms]
        known, (seeds, size) = path.known(inner, uniforms), self._basis(graph.inputs[0].parameters)
        seeds |= assign([graph.inputs[1][leaf] for leaf in carried], tangents)
        later = [graph.outputs.state[leaf] for leaf in carried]
        after, terms = path.next_state(known), graph.evaluate(channels, known)
        found = path.tangents(known, seeds, later + channels, self.how.method == "phantom", size)

        origin = forks.Origin(inner, uniforms, known, seeds, size)
        past, changes, holds, unmet, blind = self._excursion(path, origin, past, draw)
        draw.require(~blind, BLIND)
        for held, (node, message) in zip(holds, program.running_checks, strict=True):
            draw.require(held & graph.evaluate(node, known), message)
        measures: dict[str, Any] = {UNMET: Ratio(*unmet)}
        if not program.layout.cycles.lag_window:
            draw.require(~unmet[0], _ENDLESS)
        for name in self.how.measures:
            sides = [
                channels.index(program.channels[channel]) for channel in program.measures[name]
            ]
            measures[name] = Ratio(*(terms[side] for side in sides))
            for mark, side in zip("'/", sides, strict=True):
                measures[name + mark] = found[channels[side]] + changes[side]
        regenerates = graph.evaluate(graph.outputs.regenerates, known)
        return Step((after, [found[node] for node in later], past), regenerates, measures)

    def _makers(self, path: Path) -> list[tuple[Any, int]]:
        """For each draw at which copies may part: what makes a fork, and how many there are."""
        program = self._program
        if self.how.method == "spa":
            found = crossings_of(program, self.how.measures, self._mask)
            own = [(functools.partial(forks.across, pivot=p, among=found), p) for p in found.pivots]
        else:
            reach, sites = flow_of(program, True).nodes, sites_of(program) or []
            moved = (site for site in sites if reach[site.survival].smooth & self._mask)
            own = [(functools.partial(forks.in_law, site=site), site) for site in moved]
        return [(make, forks.choices(path, source)) for make, source in own]

    def _excursion(self, path: Path, origin: forks.Origin, past: _Past, draw: Draw) -> Any:
        """With some chance, one fork at random, run out and weighted up by that chance."""
        makers, windowed = self._makers(path), self.how.layout.cycles.lag_window
        count, blank = sum(size for _, size in makers), path.copy(origin.state, False)
        changes = [jnp.zeros((origin.size, *total.shape)) for total in blank.sums]
        nothing = past, changes, blank.holds, (jnp.array(False),) * 2, jnp.array(False)
        if not count:
            return nothing
        # Lanes in a vector all pay for a fork that one of them tries.
        spent = 1 + past.steps + _FORK * path.program.indexed * past.tries
        chance = jnp.minimum(_BUDGET * past.tries / spent, 1.0)
        ticket, roulette = draw.uniform() / chance, draw.uniform()
        tried, index = ticket < 1, jnp.minimum(ticket * count, count - 1).astype(np.int32)
        most = _BATCHES * self.values.data[-1] if windowed else _LONGEST

        def excursion() -> Any:
            fork, first = Fork(jnp.zeros(origin.size), (blank, blank)), 0
            for make, size in makers:
                mine = tried & (index >= first) & (index < first + size)
                own = make(path, origin, index=jnp.clip(index - first, 0, size - 1), wanted=mine)
                choose = functools.partial(jnp.where, mine)
                fork, first = jax.tree.map(choose, own, fork) if first else own, first + size
            # A fork that weighs less than most is followed less often. Its size is in no unit.
            mass = jnp.sum(jnp.abs(fork.weight) * self._scales())
            share = jnp.where(mass * past.tries < past.mass, mass * past.tries / past.mass, 1.0)
            apart: Any = fork.copies[0].alive | fork.copies[1].alive
            share = jnp.where(apart, share, 1.0)
            kept = tried & (mass != 0) & (roulette < share)
            copies: Any = tuple(copy._replace(alive=copy.alive & kept) for copy in fork.copies)
            (one, other), steps, last = path.run_out(copies, most)
            weight = fork.weight * (count / (chance * share))
            changes = [
                jnp.where(kept, jnp.tensordot(weight, a - b, 0), 0.0)
                for a, b in zip(one.sums, other.sums, strict=True)
            ]
            holds = [a & b | ~kept for a, b in zip(one.holds, other.holds, strict=True)]
            unmet = (one.alive | other.alive) & (2 * last > most if windowed else True)
            later = _Past(past.tries + tried, past.steps + steps, past.mass + mass)
            return later, changes, holds, (unmet, kept & apart), jnp.asarray(fork.blind)

        return lax.cond(tried, excursion, lambda: nothing) if path.program.indexed else excursion()

    def _scales(self) -> Array:
        sizes = [jnp.abs(jnp.ravel(self.values.parameters[p])) for p in self.how.parameters]
        return jnp.where((sizes := jnp.concatenate(sizes)) > 0, sizes, 1.0)

    def is_indexed(self) -> bool:
        return self._program.indexed

    def traffic_intensity(self) -> Any:
        return self.how.layout.runnable(self.values).traffic_intensity()

    def explain_stall(self, steps: int, limit: int) -> str:
        return self.how.layout.runnable(self.values).explain_stall(steps, limit)


_ENDLESS = (
    f'a copy of the path had not ended its cycle after {_LONGEST:,} steps. Use method="fd" for the '
    "parameters that have no score"
)
