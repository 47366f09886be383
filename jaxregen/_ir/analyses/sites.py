"""A program that also shows the law behind each draw of its step."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxregen._base.markers import OUTCOME
from jaxregen._base.types import Array, Node, State, Tree
from jaxregen._ir.layout import Layout
from jaxregen._ir.program import Program, check_step, program_of
from jaxregen._model.draw import Draw, Horizon, Mask
from jaxregen._model.model import Model, Ratio, Step
from jaxregen.laws import Law, Mixture


class Site(NamedTuple):
    """The nodes of one continuous draw. Each has the shape of the sample."""

    outcome: Node
    #: Whether the step uses the sample, as 0 or 1.
    used: Node
    low: Node
    high: Node
    #: P(X > x) at the outcome.
    survival: Node
    #: None if the density may jump inside its support, or the draw may outlive its cycle.
    log_density: Node | None = None


class Choice(NamedTuple):
    """The nodes of one discrete draw. The last three have a further axis, over which a derivative
    is the sum of d odds (v(first) - v(second)), where v is what follows from an outcome."""

    outcome: Node
    used: Node
    firsts: Node
    seconds: Node
    odds: Node


_Kind = TypeVar("_Kind", Site, Choice)


#: For each draw, `Site` or `Choice` and the arrays of its fields; or None, if it is scored by hand.
_Draws: TypeAlias = list[tuple[type, list[Array]] | None]


class _RecordingDraw(Draw):
    """A `Draw` that records each of its draws in `sites`."""

    def __init__(self, draw: Draw, sites: _Draws) -> None:
        super().__init__(draw._record, draw._mask, draw._horizon, draw._branches)
        self._sites, self._whole = sites, False

    def __call__(self, law: Law, *, where: Mask = True, shape: tuple[int, ...] = ()) -> jax.Array:
        self._whole = True
        sample, self._whole = super().__call__(law, where=where, shape=shape), False
        return sample

    def unscored(
        self, law: Law, where: Mask = True, shape: tuple[int, ...] = (), row_of: Law | None = None
    ) -> jax.Array:
        x = super().unscored(law, where, shape, row_of)
        if self._record.muted:
            self._sites.append(None)
        elif law._is_discrete():
            with jax.numpy_rank_promotion("allow"):
                swaps = law._swaps(x) if law._is_built_in() else None
            if swaps is not None:
                self._may_swap(x, where, swaps[0], x[..., None], swaps[1])
        elif not self._record.is_nested() and _has_support(law):
            with jax.numpy_rank_promotion("allow"):
                parts = [self._used(where), *law.support(), jnp.exp(law.log_survival(x))]
                if _is_smooth_inside(law) and (self._whole or not law.is_memoryless()):
                    parts.append(law.log_density(x))
            self._sites.append((Site, [x, *_spread(parts, x.shape)]))
        return x

    def _may_swap(
        self, outcome: Array, where: Mask, firsts: ArrayLike, seconds: ArrayLike, odds: ArrayLike
    ) -> None:
        if not self._record.is_nested():
            parts = _spread([self._used(where)], outcome.shape)
            parts += _spread([firsts, seconds, odds], (*outcome.shape, jnp.shape(firsts)[-1]))
            self._sites.append((Choice, [outcome, *parts]))

    def _used(self, where: Mask) -> ArrayLike:
        return functools.reduce(jnp.logical_and, (*self._branches, self._mask), where)

    def only_where(self, mask: Mask) -> Draw:
        return _RecordingDraw(super().only_where(mask), self._sites)

    def seldom(self, condition: Mask, function: Callable[[Draw], Tree], otherwise: Tree) -> Tree:
        return super().seldom(
            condition, lambda d: function(_RecordingDraw(d, self._sites)), otherwise
        )

    def _up_to(self, horizon: Horizon) -> Draw:
        return _RecordingDraw(super()._up_to(horizon), self._sites)


def _spread(parts: Iterable[ArrayLike], shape: tuple[int, ...]) -> list[Any]:
    return [jnp.broadcast_to(part, shape) for part in parts]


def _has_support(law: Law) -> bool:
    return law._is_built_in() or (not law._is_ours() and type(law).support is not Law.support)


def _is_smooth_inside(law: Law) -> bool:
    inner = (part for part in vars(law).values() if isinstance(part, Law))
    return law._is_ours() and not isinstance(law, Mixture) and all(map(_is_smooth_inside, inner))


class _Showing(Model):
    """It reports the fields of each `Site` and `Choice` as measures."""

    model: Model

    def start(self, draw: Draw) -> State:
        return self.model.start(draw)

    def step(self, state: State, draw: Draw) -> Step:
        sites: _Draws = []
        step = self.model.step(state, _RecordingDraw(draw, sites))
        check_step(step)
        if any(site is None for site in sites):
            return dataclasses.replace(step, measures={**step.measures, _BY_HAND: 0.0})
        shown = {
            f" {kind.__name__} {i} {j}": Ratio(x, 1.0)
            for i, (kind, arrays) in enumerate(filter(None, sites))
            for j, x in enumerate(arrays)
        }
        return dataclasses.replace(step, measures={**step.measures, **shown})

    def is_indexed(self) -> bool:
        return self.model.is_indexed()

    def steady_part(self, state: State) -> Any:
        return self.model.steady_part(state)


_BY_HAND = " by hand"


def program_with_sites(layout: Layout) -> Program:
    return program_of(dataclasses.replace(layout, wrappers=(*layout.wrappers, (_Showing, 0))))


def sites_of(program: Program) -> list[Site] | None:
    """Of a `program_with_sites`. None if its cycles lean on a score that is made by hand,
    as those of `Split` do: the state after such a cycle depends on the draws within it."""
    if _BY_HAND in program.measures or program.weighted:
        return None
    return [site for site in _shown(program, Site) if program.step.is_float(site.outcome)]


def choices_of(program: Program) -> list[Choice]:
    """Of a program from `program_with_sites`."""
    return _shown(program, Choice)


def _shown(program: Program, kind: type[_Kind]) -> list[_Kind]:
    graph, fields, found = program.step, dict[str, list[Node]](), []
    for name, (channel, _) in program.measures.items():
        if name.startswith(f" {kind.__name__} "):
            fields.setdefault(name.split()[1], []).append(program.channels[channel])
    for outcome, *others in fields.values():
        while (op := graph.producer[outcome]).name == "convert_element_type":
            outcome = op.inputs[0]
        if op.primitive is OUTCOME:
            found.append(kind(outcome, *others))
    return found
