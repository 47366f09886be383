"""The order of the stages of an event.

A stage runs one instruction of one kind, if the running thread has come to such. Any order gives
the same path, since what an event leaves undone is done by another of no duration. A good order
needs few of those: it is a short common supersequence of the paths from one sleep to the next.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

from jaxregen.processes._code import Code, Instruction, Op

_Kind = tuple[Op, str]
#: An event has at most so many stages of one kind, and by default two.
_MOST = {Op.DROP: 3, Op.WORK: 1, Op.CANCEL: 1, Op.ARM: 1, Op.GATHER: 1, Op.PREEMPT: 1, Op.EXIT: 1}
#: A rough chance of giving up or of missing a deadline; and one too small for a stage of its own.
_SELDOM, _RARE = 0.05, 0.1
#: So many instructions ahead are looked at.
_AHEAD = 8


def _kind(instruction: Instruction) -> _Kind:
    return instruction.op, instruction.name


def stages_of(code: Code) -> list[list[Instruction]]:
    """Each stage as the instructions that it can run. The first is of those that drop units at
    once, after which the units are offered; it may be empty."""
    front = _entries(code)
    stages = [_advance(front, (Op.DROP, ""))]
    while True:
        used = Counter(_kind(stage[0]) for stage in stages if stage)
        now, later = defaultdict[_Kind, float](float), defaultdict[_Kind, float](float)
        for instruction, weight in front.items():
            now[_kind(instruction)] += weight
            for kind in _kinds_ahead(instruction) - {_kind(instruction)}:
                later[kind] += weight
        allowed = [k for k in now if used[k] < (_MOST.get(k[0], 2) if now[k] > _RARE else 1)]
        if not allowed:
            break
        # A kind that others have yet to come to can wait for them.
        stages.append(_advance(front, min(allowed, key=lambda kind: later[kind] / now[kind])))
    placed = {instruction for stage in stages for instruction in stage}
    for instruction in (each for each in code.instructions[1:] if each not in placed):
        own = [stage for stage in stages if stage and _kind(stage[0]) == _kind(instruction)]
        if own:
            own[-1].append(instruction)
        else:
            stages.append([instruction])
    return stages


def _entries(code: Code) -> dict[Instruction, float]:
    """Where a thread may start to run, with a rough chance for each."""
    weighted = [(code.instructions[flow.start], 1.0) for flow in code.flows]
    weighted += [(t.wakes, _SELDOM if t.is_limit else 1.0) for t in code.timers]
    weighted += [(o.start, _SELDOM) for r in code.requests if not r.is_use for o in r.options]
    weighted += [(each.targets[0], 1.0) for each in code.of(Op.SPAWN)]
    weighted += [(each.next, 1.0) for each in code.of(Op.GATHER)]
    weighted += [(gathering.start, 1.0) for gathering in code.gatherings]
    front: dict[Instruction, float] = {}
    for instruction, weight in weighted:
        if instruction is not None and instruction.index:
            front[instruction] = front.get(instruction, 0.0) + weight
    return front


def _advance(front: dict[Instruction, float], kind: _Kind) -> list[Instruction]:
    taken = {each: front.pop(each) for each in list(front) if _kind(each) == kind}
    for instruction, weight in taken.items():
        for following, share in _following(instruction):
            front[following] = front.get(following, 0.0) + weight * share
    return list(taken)


def _following(instruction: Instruction) -> Iterator[tuple[Instruction, float]]:
    """What the thread may run next, without a sleep, and a rough chance for each."""
    op, request, flow = instruction.op, instruction.request, instruction.flow
    if op is Op.BRANCH:
        yield from ((target, 1 / len(instruction.targets)) for target in instruction.targets)
    elif op is Op.REQUEST and request is not None:
        starts = [x for option in request.options for x in (option.start, option.setup) if x]
        yield from ((start, 1 / len(starts)) for start in starts)
        yield from [(request.otherwise, _SELDOM)] * (request.room is not None)
    elif op in (Op.WORK, Op.GATHER) or (op is Op.EXIT and not (flow and flow.size)):
        return
    elif instruction.next is not None:
        yield instruction.next, 1.0


def _kinds_ahead(instruction: Instruction) -> set[_Kind]:
    front, kinds = {instruction}, set[_Kind]()
    for _ in range(_AHEAD):
        front = {following for each in front for following, _ in _following(each)}
        kinds.update(map(_kind, front))
    return kinds
