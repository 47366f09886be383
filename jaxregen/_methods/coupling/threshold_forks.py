"""The pair of paths that lie to either side of a threshold, and the weight of their difference."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxregen._base.types import Array, Known, Node
from jaxregen._ir.analyses.crossings import Crossings, Pivot
from jaxregen._ir.graph import Op
from jaxregen._methods.coupling.paths import Fork, Origin, Path, entry, one_hot


def across(
    path: Path, origin: Origin, pivot: Pivot, among: Crossings, index: Array, wanted: Array
) -> Fork:
    """dP(X < x) (v(x-) - v(x+)), for the value x of the draw at which a comparison flips.

    Comparisons that flip at x and move as one are one threshold, and the first stands for all.
    Those that only happen to lie together are crossed in turn.
    """
    window = _Window(path, origin, pivot, among, index)
    low, high, x = window.bounds()
    blind = wanted & window.strict & (window.margin(low) == window.margin(high))
    below, above, flips = _bracket(window.flag, window.margin, low, high, x, wanted)
    sides = [window.steps(each) for each in (below, above)]
    flags, margins, sizes = zip(*map(window.comparisons, sides), strict=True)
    (lower, lower_tail), (upper, upper_tail) = map(window.slopes, sides)
    # At a kink, only one side moves with the draw.
    slopes = jnp.where((jnp.abs(upper[-1]) >= jnp.abs(lower[-1]))[None], upper, lower)
    moves = slopes[-1] != 0
    speeds = -slopes[:-1] / jnp.where(moves, slopes[-1], 1.0)[None]
    inside = (above < high) & (jnp.abs(upper_tail[-1]) > 0)
    speed, tail = entry(speeds, window.chosen), jnp.where(inside, upper_tail, lower_tail)

    rough = float(jnp.finfo(x.dtype).eps) ** 0.5
    reach = 4 * (above - below) + rough * (jnp.abs(x) + jnp.abs(above))
    level = jnp.abs(margins[1] - margins[0]) <= jnp.abs(slopes[-1]) * reach + rough * sizes[0]
    tied = (flags[0] != flags[1]) & moves & level
    apart = jnp.abs(speeds - speed[:, None]) > rough * jnp.max(jnp.abs(speed))
    apart = tied & jnp.any(apart, axis=0)
    earlier = np.arange(len(tied)) < window.place
    wanted = flips & jnp.any(moves & window.chosen) & ~jnp.any(tied & ~apart & earlier)
    # Far out in a tail, a density that has underflowed may have the form 0 * inf.
    wanted &= jnp.isfinite(tail[-1])
    weight = jnp.where(wanted, -(tail[:-1] + tail[-1] * speed), 0.0)

    copies = [path.copy(origin.state, wanted)] * 2
    held = jnp.where(earlier, flags[1], flags[0])
    sides = [window.steps(each, (apart, held)) for each in (below, above)]
    # Until the last comparison, copies that are a hair apart have not met.
    for steps in list(zip(*sides, strict=True))[:-1]:
        copies = path.stepped(copies, steps, None, may_end=False)
    near = 4 * (above - below) + 16 * rough**2 * entry(sizes[0], window.chosen)
    copies = path.stepped(copies, [side[-1] for side in sides], near)
    return Fork(weight, (copies[0], copies[1]), blind, wanted & jnp.any(apart))


class _Window:
    """The step of a draw, and the next if need be, as a function of one entry of the draw.

    The entries of the watched comparisons in all its steps make one vector.
    """

    def __init__(
        self, path: Path, origin: Origin, pivot: Pivot, among: Crossings, index: Array
    ) -> None:
        self._path, self._origin, self._pivot, self._watched = path, origin, pivot, among.watched
        avals, self._length = path.graph.avals, among.steps
        self._spans, end = dict[tuple[int, Op], range](), 0
        for step in range(self._length):
            for op in among.watched:
                self._spans[step, op] = range(end, end := end + avals[op.outputs[0]].size)
        self.place, self.strict, self._first, first = 0, False, [], 0
        for flip, strict in zip(pivot.flips, pivot.strict, strict=True):
            self.strict = jnp.where(index >= first, strict, self.strict)
            self.place = jnp.where(
                index >= first, index + (self._spans[flip].start - first), self.place
            )
            self._first.append(first)
            first += len(self._spans[flip])
        self.chosen, self._index = np.arange(end) == self.place, index
        self._mask = one_hot(index % avals[pivot.node].size, avals[pivot.node].shape)
        self._drawn = path.graph.evaluate(pivot.node, origin.known)

    def bounds(self) -> tuple[Array, Array, Array]:
        """The least and the greatest value of the draw, and the one that it has.

        A threshold that lies on an end, as a chance of 0 does, is taken to lie just inside.
        """
        x, site = entry(self._drawn, self._mask), self._pivot.site
        info = jnp.finfo(x.dtype)
        if site is None:
            ends = [jnp.zeros_like(x), jnp.ones_like(x)]
            inner = [ends[0] + float(info.tiny), ends[1] - float(info.eps) / 2]
        else:
            ends = self._path.graph.evaluate([site.low, site.high], self._origin.known)
            far = float(info.max) ** 0.25
            ends = inner = [jnp.clip(entry(end, self._mask), -far, far) for end in ends]
        outer = (
            _moved(end + float(info.eps) ** 0.6 * (end - x), n)
            for end, n in zip(ends, (-2, 2), strict=True)
        )
        low, high = map(jnp.where, (self.margin(end) == 0 for end in ends), outer, inner)
        return low, high, x

    def steps(self, x: Array, forced: tuple[Array, Array] | None = None) -> list[Known]:
        """With `forced`, where its first vector is true the comparisons give its second."""
        path, origin, graph = self._path, self._origin, self._path.graph
        known = path.known(origin.state, origin.uniforms)
        known[self._pivot.node] = jnp.where(self._mask, x, self._drawn)
        steps = []
        for step in range(self._length):
            known = path.known(path.next_state(known), path.uniforms(0)) if step else known
            for op in self._watched if forced and len(self.chosen) > 1 else ():
                span, own = self._spans[step, op], graph.evaluate(op.outputs[0], known)
                where, flag = (v[span.start : span.stop].reshape(own.shape) for v in forced or ())
                known[op.outputs[0]] = jnp.where(where, flag, own)
            steps.append(known)
        return steps

    def _own(self, x: Array, read: Callable[[Known, Op], Array]) -> Array:
        steps, found = self.steps(x), None
        for first, (step, op) in zip(self._first, self._pivot.flips, strict=True):
            whole = read(steps[step], op)
            own = entry(whole, one_hot(self._index - first, jnp.shape(whole)))
            found = own if found is None else jnp.where(self._index >= first, own, found)
        assert found is not None
        return found

    def flag(self, x: Array) -> Array:
        return self._own(x, lambda known, op: self._path.graph.evaluate(op.outputs[0], known)) > 0

    def margin(self, x: Array) -> Array:
        return self._own(
            x, lambda known, op: jnp.subtract(*self._path.graph.evaluate(op.inputs, known))
        )

    def comparisons(self, steps: list[Known]) -> list[Array]:
        """Their results, the differences of their sides, and the sizes of those."""
        rows = []
        for step, op in self._spans:
            first, second, flag = self._path.graph.evaluate([*op.inputs, *op.outputs], steps[step])
            rows.append([flag, first - second, jnp.abs(first) + jnp.abs(second)])
        return [jnp.concatenate(list(map(jnp.ravel, each))) for each in zip(*rows, strict=True)]

    def slopes(self, steps: list[Known]) -> tuple[Array, Array]:
        """Of those differences and of P(X > x): a row for each parameter, and one for the draw."""
        path, graph, (node, site, *_) = self._path, self._path.graph, self._pivot
        *_, known, seeds, size = self._origin
        own = path.tangents(known, seeds, [node], False, size)[node]
        own = jnp.concatenate([jnp.where(self._mask[None], 0.0, own), 1.0 * self._mask[None]])
        seeds = {n: jnp.concatenate([rows, jnp.zeros_like(rows[:1])]) for n, rows in seeds.items()}
        sides = [side for op in self._watched for side in op.inputs]
        later = graph.outputs.state if self._length > 1 else []
        targets = [*sides, *later, *([] if site is None else [site.survival])]
        found = [path.tangents(steps[0], seeds | {node: own}, targets, False, size + 1)]
        if self._length > 1:
            pairs = zip(graph.inputs[1], later, strict=True)
            seeds |= {before: found[0][after] for before, after in pairs if after in found[0]}
            found.append(path.tangents(steps[1], seeds, sides, False, size + 1))

        def rows(step: int, op: Op, side: Node) -> Array:
            flat = found[step][side].reshape(size + 1, -1)
            return jnp.broadcast_to(flat, (size + 1, len(self._spans[step, op])))

        parts = [rows(*own, own[1].inputs[0]) - rows(*own, own[1].inputs[1]) for own in self._spans]
        tail = -own if site is None else found[0][site.survival]
        return jnp.concatenate(parts, axis=1), entry(tail, self._mask)


def _bracket(
    flag: Callable[[Array], Array],
    margin: Callable[[Array], Array],
    low: Array,
    high: Array,
    x: Array,
    wanted: Array,
) -> tuple[Array, Array, Array]:
    """Two close values between which `flag` flips, and whether it does between `low` and `high`.

    The root of a secant is tried first. Bisection goes by the order of the floats, and so takes
    at most as many steps as they have bits.
    """
    first, close = flag(low), 1 << (jnp.finfo(x.dtype).nmant // 4)
    flips = wanted & (first != flag(high))
    here, there = margin(x), margin(x / 2)
    guess = jnp.clip(jnp.nan_to_num(x - here * (x / 2) / (here - there)), low, high)
    ends = [jnp.clip(_moved(guess, side * close // 2), low, high) for side in (-1, 1)]
    good = (flag(ends[0]) == first) & (flag(ends[1]) != first)

    def halved(keys: Sequence[Array]) -> Sequence[Array]:
        middle = (keys[0] >> 1) + (keys[1] >> 1)
        same = flag(_float(middle)) == first
        return jnp.where(same, middle, keys[0]), jnp.where(same, keys[1], middle)

    keys = tuple(_key(jnp.where(good, a, b)) for a, b in zip(ends, (low, high), strict=True))
    keys = lax.while_loop(lambda keys: flips & (keys[0] + close < keys[1]), halved, keys)
    # Two ways to write one threshold may round differently, and must both lie inside.
    spare = float(jnp.finfo(x.dtype).eps) ** 0.75 * jnp.abs(x)
    wider = (_float(keys[0] - 4 * close) - spare, _float(keys[1] + 4 * close) + spare)
    below, above = (jnp.where(flips, jnp.clip(end, low, high), x) for end in wider)
    return below, above, flips


def _key(x: Array) -> Array:
    return _folded(lax.bitcast_convert_type(x, jnp.result_type(int)))


def _float(key: Array) -> Array:
    return lax.bitcast_convert_type(_folded(key), jnp.result_type(float))


def _folded(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _moved(x: Array, floats: int) -> Array:
    return _float(_key(x) + floats)
