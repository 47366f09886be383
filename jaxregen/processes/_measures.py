"""The measures of a system, from its state and the moves of an event."""

import functools
from collections.abc import Callable, Collection, Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxregen._model.model import Ever, Level, Ratio, Total
from jaxregen.models import Schedule
from jaxregen.models.toolkit import Array, Mask, Measure, Number, get, pick
from jaxregen.processes._code import UNLIMITED, Code, Flow, Op, Pool, Request, Step
from jaxregen.processes._machine.memory import Move, look_up
from jaxregen.processes._machine.state import Machine, Variables
from jaxregen.processes._machine.units import capacities

SHARES = ("abandonment", "availability", "late", "loss", "service_level", "utilization")
#: The ways in which a wait ends.
_WAITED = ("started", "abandoned", "withdrawn")
_Amount = Callable[[Move], Number]
_Named = Iterator[tuple[str, Measure]]


def measures_of(m: Machine, before: Variables, samples: Collection[str]) -> dict[str, Measure]:
    """`m` has run an event, which ended a stay in the state `before`."""
    code, measures = m.code, {}
    for by_part in (False, True) if code.timetable else (False,):
        own = _Measures(m, before, by_part, samples)
        parts = [(flow.name, own.of_flow(flow)) for flow in code.flows]
        parts += [(step.name, own.of_step(step)) for step in code.steps if step.is_named]
        parts += [(pool.name, own.of_pool(pool)) for pool in code.pools]
        for name, found in parts:
            measures |= {f"{kind}{'_by_part' * by_part}/{name}": x for kind, x in found}
    if len(code.closing) == len(code.flows):
        is_open = functools.reduce(jnp.logical_or, (m.is_open[f.index] for f in code.flows))
        measures["emptied"] = Ever(~is_open & ~m.due & (m.total == 0))
    return measures


def is_constant(code: Code, measure: str) -> bool | np.ndarray:
    """The entries of a measure that cannot vary."""
    kind, _, name = measure.partition("/")
    by_part, kind = kind.endswith("_by_part"), kind.removesuffix("_by_part")
    if kind in ("busy", "queue", "utilization"):
        pool = next(pool for pool in code.pools if pool.name == name)
        users = code.users(pool)
        return not any(map(_may_wait, users) if kind == "queue" else users)
    flow = next((flow for flow in code.flows if flow.name == name), None)
    if flow is not None and kind in ("number", "throughput"):
        return kind == "number" and flow.size is not None
    if flow is not None and (kind == "sojourn" or (kind == "late" and flow.late is not None)):
        return by_part and _closed_parts(code, [flow])
    requests = [r for r in code.requests if r.step.is_named and r.step.name == name]
    of_waits = kind in ("wait", "finished_wait", "late", "abandonment", "service_level")
    if requests and of_waits and not any(map(_may_wait, requests)):
        return True
    return by_part and bool(requests) and _unvisited_parts(code, requests)


def _may_wait(request: Request) -> bool:
    def is_unlimited(pool: Pool) -> bool:
        return min(pool.levels) == UNLIMITED

    sure = any(all(is_unlimited(c.grip.pool) for c in own.claims) for own in request.options)
    return request.room != 0 and not sure


def _closed_parts(code: Code, flows: Sequence[Flow]) -> np.ndarray:
    """Those in which nobody comes: where each rate is the int 0."""
    assert code.timetable is not None
    closed = np.ones(len(code.timetable.lengths), bool)
    for gap in (flow.gap for flow in flows):
        if not isinstance(gap, Schedule):
            return ~closed
        zeros = np.array([isinstance(rate, int) and rate == 0 for rate in gap.values])
        closed &= zeros[code.timetable.places(gap)]
    return closed


def _unvisited_parts(code: Code, requests: Sequence[Request]) -> np.ndarray:
    """Those in which nobody asks, since each of `requests` is made only on arrival."""
    flows, later = [request.flow for request in requests], set[int]()
    pending = [timer.wakes for timer in code.timers] + [g.start for g in code.gatherings]
    pending += [option.start for option in code.options] + [x.next for x in code.of(Op.GATHER)]
    while pending:
        if (each := pending.pop()) is not None and each.index not in later:
            later.add(each.index)
            pending += [] if each.op is Op.EXIT else [each.next, *each.targets]
            pending += [each.request.otherwise] if each.request else []
    on_arrival = all(x.index not in later for x in code.of(Op.REQUEST) if x.request in requests)
    return _closed_parts(code, flows) & on_arrival


class _Measures:
    """Those of the whole run, or those with an entry for each part of the period."""

    def __init__(
        self, m: Machine, before: Variables, by_part: bool, samples: Collection[str]
    ) -> None:
        self._m, self._before, self._by_part, self._samples = m, before, by_part, samples
        #: Whether to give the measures that only a finite run has.
        self._finite = m.draw.horizon is not None and not by_part

    def _placed(self, terms: Sequence[tuple[Array | None, Number]]) -> Array:
        """The sum of the terms, each in its part."""
        if not self._by_part:
            return jnp.asarray(functools.reduce(jnp.add, [term for _, term in terms] or [0.0]))
        assert self._m.code.timetable is not None
        total = jnp.zeros(len(self._m.code.timetable.lengths))
        for part, term in terms:
            part = self._before["part"] if part is None else part
            total = total.at[part].add(term, mode="clip", wrap_negative_indices=False)
        return total

    def _moves(self, kinds: Sequence[str], subjects: Sequence[int]) -> Iterator[tuple[Move, Mask]]:
        for move in (move for move in self._m.moves if move.kind in kinds):
            yield move, look_up(dict.fromkeys(subjects, True), move.subject, False)

    def _sum(
        self, kinds: Sequence[str], subjects: Sequence[int], amount: _Amount = lambda _: 1.0
    ) -> Array:
        moves = self._moves(kinds, subjects)
        return self._placed([(x.details.get("part"), pick(on, amount(x), 0.0)) for x, on in moves])

    def _level(self, value: Number) -> Level:
        return Level(self._placed([(None, value * 1.0)]) if self._by_part else value)

    def _mean_level(self, value: Number) -> Measure:
        return Ratio(self._level(value), self._level(1.0)) if self._by_part else Level(value)

    def _is_late(self, move: Move, limit: Number) -> Number:
        # Equal times that were summed in another order may differ by rounding.
        margin = 64 * jnp.finfo(jnp.result_type(float)).eps * self._before["now"]
        return pick(move.details["time"] - margin > limit, 1.0, 0.0)

    def _sample(self, name: str, kinds: Sequence[str], subjects: Sequence[int]) -> _Named:
        if name in self._samples and not self._by_part:
            seen = functools.reduce(jnp.logical_or, (on for _, on in self._moves(kinds, subjects)))
            time = self._sum(kinds, subjects, _time)
            yield f"sample of {name.partition('/')[0]}", Ratio(time, jnp.asarray(seen))

    def of_flow(self, flow: Flow) -> _Named:
        def finishes(move: Move) -> Number:
            return pick(move.details["early"], 0.0, 1.0)

        own, number = [flow.index], self._before["number"][flow.index]
        arrived, left = self._sum(["arrived"], own), self._sum(["left"], own)
        if self._by_part:
            left = _unless_closed(left, _closed_parts(self._m.code, [flow]))
            yield "sojourn", Ratio(self._sum(["left"], own, _time), left)
            ends = [(None, pick(on, finishes(x), 0.0)) for x, on in self._moves(["left"], own)]
            finished = self._placed(ends)
        else:
            yield "sojourn", Ratio(Level(number), arrived)
            finished = self._sum(["left"], own, finishes)
        yield "number", self._mean_level(number)
        yield "throughput", Ratio(finished, self._level(1.0))
        if flow.late is not None:
            late = functools.partial(self._is_late, limit=flow.late)
            yield "late", Ratio(self._sum(["left"], own, late), left)
        if self._finite or (flow.has_leavers and not self._by_part):
            times = self._sum(["left"], own, lambda move: finishes(move) * _time(move))
            yield "finished_sojourn", Ratio(times, finished)
        if self._finite:
            yield from [("arrived", Total(arrived)), ("finished", Total(finished))]
        yield from self._sample(f"sojourn/{flow.name}", ["left"], own)

    def of_step(self, step: Step) -> _Named:
        code, waiting = self._m.code, self._before["in_step"][step.index]
        if step.kind == "Within":
            own = [timer.index for timer in code.timers if timer.step is step]
            yield "abandonment", Ratio(self._sum(["woke"], own), self._sum(["armed"], own))
        elif step.kind == "Batch" and not self._by_part:
            own = [each.index for each in code.gatherings if each.step is step]
            yield "wait", Ratio(Level(waiting), self._sum(["gathered"], own))
        elif requests := [request for request in code.requests if request.step is step]:
            yield from self._of_requests(step, requests)

    def _of_requests(self, step: Step, requests: list[Request]) -> _Named:
        own = [request.index for request in requests]
        closed = self._by_part and _unvisited_parts(self._m.code, requests)

        @functools.cache
        def count(*kinds: str) -> Array:
            return self._sum(kinds, own)

        asked = _unless_closed(count("asked"), closed)
        has_room = any(request.room is not None for request in requests)
        is_patient = all(request.patience is None for request in requests)
        if self._by_part:
            waits = self._sum(_WAITED, own, _time)
            yield "wait", Ratio(waits, _unless_closed(count(*_WAITED), closed))
        else:
            waiting = Level(self._before["in_step"][step.index])
            yield "wait", Ratio(waiting, asked - count("lost") if has_room else asked)
        if not is_patient:
            yield "abandonment", Ratio(count("abandoned"), asked)
        if has_room:
            yield "loss", Ratio(count("lost"), asked)
        if step.late is not None:
            late = functools.partial(self._is_late, limit=step.late)
            yield "late", Ratio(overdue := self._sum(_WAITED, own, late), asked)
            if not is_patient:
                prompt = self._sum(["started"], own, lambda move: 1.0 - late(move))
                yield "service_level", Ratio(prompt, _unless_closed(prompt + overdue, closed))
        if self._finite:
            yield "finished_wait", Ratio(self._sum(["started"], own, _time), count("started"))
            yield "served", Total(count("started"))
            yield from [("abandoned", Total(count("abandoned")))] * (not is_patient)
        yield from self._sample(f"wait/{step.name}", _WAITED, own)

    def of_pool(self, pool: Pool) -> _Named:
        code, before = self._m.code, self._before
        busy, levels = before["busy"][pool.index], capacities(code, pool)
        if pool.most == UNLIMITED or pool.most == 0:
            yield "busy", self._mean_level(busy)
        elif len(pool.levels) == 1:
            yield "utilization", self._mean_level(busy / float(pool.most))
        else:
            # In a part with nobody on duty, it is the number who work overtime.
            on_duty = get(np.maximum(levels, self._by_part).astype(float), before["part"])
            yield "utilization", Ratio(self._level(busy), self._level(on_duty))
        yield "queue", self._mean_level(before["queue"][pool.index])
        if pool.life is not None and pool.most and not self._by_part:
            first = code.units.index(pool)
            down = jnp.sum(before["is_down"][first : first + pool.most], dtype=np.int32)
            yield "availability", Level(1 - down / float(pool.most))


def _time(move: Move) -> Number:
    return move.details["time"]


def _unless_closed(count: Array, closed: np.ndarray | bool) -> Array:
    """A denominator that is not 0 in a part in which nobody comes."""
    return count + np.asarray(closed, float) if np.any(closed) else count
