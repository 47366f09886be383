"""Collects instructions, links them, and gives each timer its slots."""

from collections.abc import Callable, Iterable

from jaxregen._base.errors import ModelError
from jaxregen.processes._code import (
    UNLIMITED,
    Code,
    Grip,
    Instruction,
    Op,
    Pool,
    Step,
    Timer,
)
from jaxregen.processes._compiler.scopes import Scope

#: Before the arrays grow: the customers of open flows, and the sleepers at one timer.
_RECORDS, _SLOTS = 512, 60
#: One instruction drops so many grips.
_DROPPED = 2
#: Of simultaneous events, work ends before a deadline or patience runs out.
_FAMILIES = ("work", "computed work", "paced work", "limit", "computed limit")


def label() -> Instruction:
    return Instruction(Op.JUMP)


class Assembler:
    def __init__(self, pools: list[Pool]) -> None:
        self.code = Code(pools)
        self._listing = [Instruction(Op.IDLE)]
        self._later: list[Callable[[], None]] = []
        self._blocks: dict[Instruction, list[Instruction]] = {}
        self._grips: dict[int, int] = {}

    def emit(self, instruction: Instruction) -> Instruction:
        self._listing.append(instruction)
        return instruction

    def jump(self, target: Instruction) -> None:
        self.emit(Instruction(Op.JUMP, target))

    def later(self, write: Callable[[], None]) -> None:
        """`write` emits instructions for this place once every grip and thread is known."""
        place = self.emit(label())

        def block() -> None:
            listing, self._listing = self._listing, []
            write()
            self._blocks[place], self._listing = self._listing, listing

        self._later.append(block)

    def drop(self, grips: Iterable[Grip], early: bool = False) -> None:
        """All of them are freed before any unit is offered to those who wait."""
        listed = list(grips)
        for first in range(0, len(listed), _DROPPED):
            own = listed[first : first + _DROPPED]
            self.emit(Instruction(Op.DROP, atomic=first > 0, grips=own, early=early))

    def cancel(self, threads: Iterable[int]) -> None:
        for thread in sorted(threads):
            self.emit(Instruction(Op.CANCEL, thread=thread, early=True))

    def grip(self, scope: Scope, pool: Pool, amount: int | None) -> Grip:
        """A new one; but the `Seize` steps of a region, which give no `amount`, share theirs."""
        if amount is None and pool in scope.region.seized:
            return scope.region.seized[pool]
        flow = scope.record.flow.index
        grip = Grip(self._grips.setdefault(flow, 0), pool, scope.thread, amount)
        self._grips[flow] += 1
        for region in scope.region.lineage():
            region.grips.append(grip)
        if amount is None:
            scope.region.seized[pool] = grip
        return grip

    def thread(self, scope: Scope, thread: int) -> int:
        for region in scope.region.lineage():
            region.threads.add(thread)
        self.code.threads = max(self.code.threads, 1 << thread.bit_length())
        return thread

    def timer(self, timer: Timer) -> Timer:
        self.code.timers.append(timer)
        return timer

    def step(self, place: str, kind: str, name: object, default: str) -> Step:
        steps = self.code.steps
        if name is None:
            steps.append(Step(len(steps), default, kind, False))
            return steps[-1]
        if not (isinstance(name, str) and name):
            raise ModelError(f"{place}: the name must be a string, but it is {name!r}.")
        for step in steps:
            if step.is_named and step.name == name:
                if step.kind != kind:
                    raise ModelError(f"{place}: a {step.kind} is also named {name!r}. Rename one.")
                return step
        steps.append(Step(len(steps), name, kind, True))
        return steps[-1]

    def linked(self, starts: list[Instruction], scale: int) -> Code:
        """The code, with arrays that are `scale` times their first size."""
        for block in self._later:
            block()
        listing = [x for each in self._listing for x in (each, *self._blocks.get(each, ()))]
        for each, following in zip(listing, [*listing[1:], listing[0]], strict=True):
            each.next = each.next or following
        listing[0].next = listing[0]
        self._skip_jumps(listing)
        self.code.instructions = self._reachable(listing, starts)
        for index, each in enumerate(self.code.instructions):
            each.index = index
        for flow, start in zip(self.code.flows, starts, strict=True):
            flow.start = _real(start).index
            flow.has_leavers = any(x.flow is flow and x.early for x in self.code.of(Op.EXIT))
        self.code.grips = max([1, *self._grips.values()])
        self._size_arrays(scale)
        self._tell_steps_apart()
        return self.code

    def _skip_jumps(self, listing: list[Instruction]) -> None:
        code = self.code
        for each in (each for each in listing if each.op is not Op.JUMP):
            each.next, each.targets = _real(each.next), list(map(_real, each.targets))
        for timer in code.timers:
            timer.wakes = _real(timer.wakes)
        for request in code.requests:
            request.otherwise = _real(request.otherwise)
        for option in code.options:
            option.start, option.setup = _real(option.start), option.setup and _real(option.setup)
        for gathering in code.gatherings:
            gathering.start, gathering.emptied = _real(gathering.start), _real(gathering.emptied)

    def _reachable(
        self, listing: list[Instruction], starts: list[Instruction]
    ) -> list[Instruction]:
        """Only code for what can happen is kept, and so traced."""
        found, pending = set[Instruction](), [listing[0], *map(_real, starts)]
        while pending:
            if (each := pending.pop()) not in found:
                found.add(each)
                pending += _successors(each)
        return [each for each in listing if each in found]

    def _size_arrays(self, scale: int) -> None:
        code = self.code
        finite = sum(min(pool.most, _RECORDS) for pool in code.pools if pool.most < UNLIMITED)
        is_open = any(flow.size is None for flow in code.flows)
        code.records = code.population * (1 + 2 * scale * len(code.gatherings))
        code.records = max(4, code.records + is_open * scale * (_RECORDS + 2 * finite))
        code.timers.sort(key=lambda timer: _FAMILIES.index(timer.family))
        first, usual = 0, min(scale * (_SLOTS + finite), code.records)
        for index, timer in enumerate(code.timers):
            size = usual if timer.most is None else max(1, min(timer.most, code.records))
            timer.index, timer.slots = index, range(first, first + size)
            first += size

    def _tell_steps_apart(self) -> None:
        taken = {step.name for step in self.code.steps if step.is_named}
        for step in (step for step in self.code.steps if not step.is_named):
            names = (step.name + f" {n}" * (n > 1) for n in range(1, len(taken) + 2))
            step.name = next(name for name in names if name not in taken)
            taken.add(step.name)


def _real(instruction: Instruction | None) -> Instruction:
    """The first instruction from there on that is no label and no jump."""
    while instruction is not None and instruction.op is Op.JUMP:
        instruction = instruction.next
    assert instruction is not None
    return instruction


def _successors(each: Instruction) -> list[Instruction]:
    found = [each.next, *each.targets, each.timer and each.timer.wakes]
    if (request := each.request) is not None:
        found += [x for option in request.options for x in (option.start, option.setup)]
        found += [request.otherwise] * (request.patience is not None or request.room is not None)
    if (gathering := each.gathering) is not None:
        found += [gathering.start, gathering.emptied, gathering.timeout and gathering.timeout.wakes]
    return [x for x in found if x is not None]
