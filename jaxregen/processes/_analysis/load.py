"""A lower bound on the load of each resource, so that a system which is refused is surely unstable.

Only work that must be done counts. What a customer may give up, what a deadline may cancel and what
a function decides is left out, and so is all that the members of a population do.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from jaxregen.laws import Bernoulli, Law
from jaxregen.models import Schedule
from jaxregen.models._networks.analysis import overtime
from jaxregen.models._times import mean_or_none
from jaxregen.models.toolkit import Number, is_traced
from jaxregen.processes import _pieces as pieces
from jaxregen.processes._code import UNLIMITED, Code, Flow, Op, Pool
from jaxregen.processes._compiler import arguments
from jaxregen.processes._pieces import Steps, all_pieces, in_order, may_leave

#: Resources, and the mean number of their units that some step keeps busy.
_Work = tuple[frozenset[Pool], Number]


def loads(code: Code) -> dict[frozenset[Pool], Number]:
    """For each resource, and each set among which `AnyOf` chooses: work over capacity."""
    walker = _Walker(code)
    for flow in code.flows:
        walker.steps(flow.steps, _rate(flow))
    sets = list(dict.fromkeys(pools for pools, _ in walker.work))
    for pools in list(sets):  # Sets that overlap can be overloaded together.
        sets.append(functools.reduce(lambda a, b: a | b if a & b else a, sets * 2, pools))
    found = {
        pools: sum(work for own, work in walker.work if own <= pools) / sum(map(_capacity, pools))
        for pools in sets
        if all(pool.most < UNLIMITED for pool in pools) and any(pool.most for pool in pools)
    }
    for pool, services in walker.services.items():
        if isinstance(pool.capacity, Schedule) and Op.PREEMPT not in code.ops:
            own, load = (
                frozenset([pool]),
                overtime.load(pool.capacity, *zip(*services, strict=True)),
            )
            found[own] = -_least([-found[own], -load])
    return found


def _mean(time: object) -> Number:
    """0 if it is not known."""
    mean = mean_or_none(time) if isinstance(time, Law) else time
    return mean if arguments.is_number(mean) else 0.0


def _rate(flow: Flow) -> Number:
    if isinstance(flow.gap, Schedule):
        return flow.gap.mean() * _mean(flow.batch)
    gap = None if flow.gap is None else mean_or_none(flow.gap)
    return 0.0 if gap is None else _mean(flow.batch) / gap


def _capacity(pool: Pool) -> Number:
    """Work goes on after a shift has ended, so only the greatest capacity is a sure bound."""
    life = None if pool.life is None else mean_or_none(pool.life)
    return pool.most if life is None else pool.most / (1 + _mean(pool.repair) / life)


def _least(values: list[Number]) -> Number:
    return functools.reduce(jnp.minimum if is_traced(values) else np.minimum, values)


class _Walker:
    def __init__(self, code: Code) -> None:
        self._pools, self._fails = {pool.name: pool for pool in code.pools}, code.failing_units
        self.work: list[_Work] = []
        #: The rate and the law of each `Use` of a single unit, for a closer bound under shifts.
        self.services: dict[Pool, list[tuple[Number, Law]]] = {}

    def steps(self, steps: Steps, rate: Number) -> tuple[Number, Number]:
        """For customers who come at `rate`: the rate at which they go on, and the mean number who
        are at work in the steps."""
        present, seized = 0.0, list[pieces.Seize]()
        for piece in in_order(steps):
            freed = set(self._released(piece))
            seized = [own for own in seized if freed.isdisjoint(self._named(own.need))]
            rate, number = self._piece(piece, rate)
            for own in seized:
                self._keeps(own, [number])
            if isinstance(piece, pieces.Seize) and not piece.may_fail:
                seized.append(piece)
            present = present + number
        return rate, present

    def _named(self, need: object) -> list[Pool]:
        return [pool for option in arguments.options("", need, self._pools) for pool in option]

    def _released(self, steps: object) -> Iterator[Pool]:
        for piece in all_pieces(steps):
            yield from self._named(piece.resource) if isinstance(piece, pieces.Release) else ()

    def _keeps(self, piece: pieces.Asking, numbers: list[Number]) -> None:
        """`numbers` has the mean number of customers served, if each option alone served all."""
        options = arguments.options("", piece.need, self._pools)
        numbers = numbers * len(options) if len(numbers) == 1 else numbers
        if len(options) == 1:
            self.work += [(frozenset([pool]), n * numbers[0]) for pool, n in options[0].items()]
        else:
            units = [sum(own.values()) * n for own, n in zip(options, numbers, strict=True)]
            self.work.append((frozenset(self._named(piece.need)), _least(units)))

    def _note_service(self, piece: pieces.Use, rate: Number) -> None:
        pool = self._pools[piece.need] if isinstance(piece.need, str) else None
        if pool is not None and pool.most < UNLIMITED and not callable(piece.time):
            law = arguments.law_of_time("", piece.time)
            if mean_or_none(law) is not None:
                self.services.setdefault(pool, []).append((rate, law))

    def _piece(self, piece: object, rate: Number) -> tuple[Number, Number]:
        match piece:
            case pieces.Use(may_fail=False, speed=None):
                times = piece.time.values() if isinstance(piece.time, Mapping) else [piece.time]
                self._keeps(piece, [number := rate * _least(list(map(_mean, times)))])
                self._note_service(piece, rate)
                return rate, number
            case pieces.Hold(may_fail=False):
                rate, number = self.steps(piece.steps, rate)
                self._keeps(piece, [number])
                return rate, number
            case pieces.Delay():
                return rate, rate * _mean(piece.time)
            case pieces.Chance() if arguments.is_number(piece.p):
                return self._split([piece.steps, piece.otherwise], [piece.p, 1 - piece.p], rate)
            case pieces.Choice() if isinstance(piece.probs, Iterable):
                whole = sum(probs := list(piece.probs))
                return self._split(list(piece.branches), [p / whole for p in probs], rate)
            case pieces.While(test=Bernoulli() as test) if not may_leave(piece):
                return rate, self.steps(piece.steps, rate * test.p / (1 - test.p + 1e-300))[1]
            case pieces.Parallel(wait_for=None) if not may_leave(piece):
                numbers = [self.steps(branch, rate)[1] for branch in piece.branches]
                return rate, 0.0 if self._fails else -_least([-number for number in numbers])
            case pieces.Batch() if not may_leave(piece):
                number = self.steps(piece.steps, rate / piece.size)[1]
                return rate, 0.0 if self._fails else number
        return 0.0 if may_leave(piece) else rate, 0.0

    def _split(
        self, branches: list[Steps], chances: list[Number], rate: Number
    ) -> tuple[Number, Number]:
        both = [self.steps(own, rate * p) for own, p in zip(branches, chances, strict=True)]
        return sum(onwards for onwards, _ in both), sum(number for _, number in both)
