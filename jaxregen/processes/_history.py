"""Reads the moves of a recorded run as the visits of its customers."""

import dataclasses
import itertools

import numpy as np

from jaxregen._base.visits import History, Stay, Visit
from jaxregen.processes._code import Code, Option, Step
from jaxregen.processes._compiler.requests import in_words
from jaxregen.processes._machine.state import MOVES
from jaxregen.processes._system import System, outline_of


def history_of(system: System, times: np.ndarray, rows: np.ndarray) -> History:
    """`rows` has the `Machine.path_row` of each event."""
    code = outline_of(system).code
    moves, levels = np.split(rows.astype(int), [rows.shape[1] - len(code.pools)], axis=1)
    reader, happened = _Reader(code), moves[..., 1] >= 0
    for event, (kind, *move) in zip(np.nonzero(happened)[0], moves[happened].tolist(), strict=True):
        reader.now = float(times[event])
        getattr(reader, MOVES[kind])(*move)
    busy, waiting = ({p.name: levels[:, p.index, k] for p in code.pools} for k in (2, 3))
    return History(reader.visits, reader.stays, times, busy, waiting)


@dataclasses.dataclass(eq=False)
class _Service:
    """The visits of a customer or of a batch's members, and the grips that they still hold."""

    visits: list[Visit]
    grips: set[int] = dataclasses.field(default_factory=set)


class _Reader:
    """It has a method for each kind of move, which takes the subject, the token and a detail."""

    def __init__(self, code: Code) -> None:
        self.now, self.visits, self.stays = 0.0, list[Visit](), list[Stay]()
        self._code, self._services = code, itertools.count()
        # By record: its customer, or the tokens of its members; and what it holds.
        self._stay, self._members = dict[int, Stay](), dict[int, list[int]]()
        self._holding: dict[int, list[_Service]] = {}
        # By token: the step at which it waits or sleeps, its last service, and its batch.
        self._at, self._served = dict[int, _Service](), dict[int, _Service]()
        self._batch: dict[int, int] = {}

    def _customers(self, token: int) -> list[Stay]:
        record = token // self._code.threads
        if record not in self._members:
            return [self._stay[record]]
        return [stay for member in self._members[record] for stay in self._customers(member)]

    def _begin(self, token: int, step: Step, resource: str | None = None) -> _Service:
        stays, number = self._customers(token), next(self._services)
        own = [
            Visit(s.customer, s.flow, step.name, resource, self.now, service=number) for s in stays
        ]
        self.visits += own
        self._at[token] = _Service(own)
        return self._at[token]

    def _start(self, service: _Service) -> None:
        for visit in service.visits:
            visit.started = self.now if visit.outcome == "unfinished" else visit.started

    def _end(self, service: _Service | None, outcome: str, only: set[int] | None = None) -> None:
        for visit in service.visits if service else ():
            if visit.outcome == "unfinished" and (only is None or visit.customer in only):
                visit.ended, visit.outcome = self.now, outcome

    def arrived(self, flow: int, token: int, _: int) -> None:
        own, record = self._code.flows[flow], token // self._code.threads
        if own.size is None or record not in self._stay or self._stay[record].flow != own.name:
            self._members.pop(record, None)
            self.stays.append(Stay(len(self.stays), own.name, self.now))
            self._stay[record] = self.stays[-1]

    def left(self, flow: int, token: int, _: int) -> None:
        if self._code.flows[flow].size is None:
            self._stay[token // self._code.threads].left = self.now

    def asked(self, request: int, token: int, _: int) -> None:
        own = self._code.requests[request]
        self._begin(token, own.step, in_words([option.amounts for option in own.options]))

    def started(self, request: int, token: int, option: int) -> None:
        self._served[token] = service = self._at.pop(token)
        self._holding.setdefault(token // self._code.threads, []).append(service)
        self._start(service)
        self._give(service, self._code.options[option])

    def _give(self, service: _Service, option: Option) -> None:
        service.grips = {claim.grip.index for claim in option.claims}
        for visit in (visit for visit in service.visits if visit.outcome == "unfinished"):
            visit.resource = in_words([option.amounts])
            visit.units = {pool.name: amount for pool, amount in option.amounts.items()}

    def resumed(self, request: int, token: int, option: int) -> None:
        self._give(self._served[token], self._code.options[option])

    def lost(self, request: int, token: int, _: int) -> None:
        self._end(self._at.pop(token), "lost")

    def abandoned(self, request: int, token: int, _: int) -> None:
        self._end(self._at.pop(token), "abandoned")

    def withdrawn(self, request: int, token: int, _: int) -> None:
        """The cancellation before it has said all."""

    def dropped(self, pc: int, token: int, _: int) -> None:
        drop, holding = (
            self._code.instructions[pc],
            self._holding.get(token // self._code.threads, []),
        )
        for service in list(holding):
            service.grips -= {grip.index for grip in drop.grips}
            if not service.grips:
                self._end(service, "cancelled" if drop.early else "completed")
                holding.remove(service)

    def slept(self, timer: int, token: int, _: int) -> None:
        if (step := self._code.timers[timer].step) is not None:
            self._start(self._begin(token, step))

    def armed(self, timer: int, token: int, _: int) -> None:
        if (step := self._code.timers[timer].step) is not None and step.is_named:
            self._start(self._begin(token, step))

    def woke(self, timer: int, token: int, _: int) -> None:
        if (own := self._code.timers[timer]).step is not None:
            self._end(self._at.pop(token, None), "abandoned" if own.is_limit else "completed")

    def cancelled(self, pc: int, token: int, _: int) -> None:
        early = self._code.instructions[pc].early
        self._end(self._at.pop(token, None), "cancelled" if early else "completed")
        if (batch := self._batch.pop(token, None)) is not None:
            self._withdraw(batch, {stay.customer for stay in self._customers(token)})
            self._members[batch].remove(token)

    def _withdraw(self, batch: int, customers: set[int]) -> None:
        """They take no more part in what the batch is doing."""
        tokens = range(batch * self._code.threads, (batch + 1) * self._code.threads)
        for service in (*self._holding.get(batch, ()), *map(self._at.get, tokens)):
            self._end(service, "cancelled", customers)
        for token in (token for token in tokens if token in self._batch):
            self._withdraw(self._batch[token], customers)

    def gathered(self, gathering: int, token: int, batch: int) -> None:
        self._begin(token, self._code.gatherings[gathering].step)
        self._members.setdefault(batch, []).append(token)
        self._batch[token] = batch

    def closed(self, gathering: int, token: int, _: int) -> None:
        for member in self._members[token // self._code.threads]:
            self._start(self._at[member])

    def dismissed(self, pc: int, token: int, _: int) -> None:
        early = self._code.instructions[pc].early
        self._end(self._at.pop(token), "cancelled" if early else "completed")
        self._members[self._batch.pop(token)].remove(token)
