"""Compiles the steps that take and free resources."""

from collections.abc import Callable, Mapping

from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen.models.toolkit import Number
from jaxregen.processes._code import (
    UNLIMITED,
    Claim,
    Function,
    Grip,
    Instruction,
    Op,
    Option,
    Pool,
    Request,
    Timer,
)
from jaxregen.processes._compiler import arguments
from jaxregen.processes._compiler.assembler import Assembler, label
from jaxregen.processes._compiler.scopes import Scope, Seized, meet, total
from jaxregen.processes._pieces import AnyOf, Asking, Hold, Release, Steps, Use
from jaxregen.processes._views import State

#: Compiles a list of steps, and gives what is seized after them.
Compile = Callable[[Steps, Scope, Seized], Seized]


def in_words(options: list[dict[Pool, int]]) -> str:
    """A need as a label: "nurse + 2 bed or doctor"."""
    return " or ".join(
        " + ".join(f"{amount} " * (amount > 1) + pool.name for pool, amount in option.items())
        for option in options
    )


def most_present(scope: Scope, held: Mapping[Pool, int]) -> int | None:
    """The most customers that can be at a place where each of them has `held`."""
    limits = [pool.most // amount for pool, amount in held.items() if pool.most < UNLIMITED]
    size = scope.record.flow.size
    return min(limits + ([] if size is None else [size]), default=None)


def leave(asm: Assembler, scope: Scope, seized: Seized) -> None:
    """The customer, or the batch, frees all that it has and ends early."""
    record = scope.record
    if scope.is_in_branch:
        return asm.jump(record.abort)
    asm.cancel(scope.deadlines)
    asm.later(lambda: asm.drop([*scope.holds, *record.seized(seized.maybe)], early=True))
    asm.jump(record.leave)


def ask(
    asm: Assembler, steps: Compile, place: str, piece: Asking, scope: Scope, seized: Seized
) -> Seized:
    """`Use`, `Hold` and `Seize`."""
    needs = arguments.options(place, piece.need, {pool.name: pool for pool in asm.code.pools})
    request, end = _request(asm, place, piece, needs, scope, seized), label()
    is_seize = not isinstance(piece, Use | Hold)
    for need in needs:
        grips = (asm.grip(scope, p, None if is_seize else amount) for p, amount in need.items())
        option = Option(len(asm.code.options), list(map(Claim, grips, need.values())), label())
        asm.code.options.append(option)
        request.options.append(option)
    asking = Instruction(Op.REQUEST, request.options[0].start, request=request)
    asking.atomic = request.preempts
    if request.preempts:
        again = Instruction(Op.PREEMPT, asking, atomic=True, request=request)
        again.targets = [again]
        asm.emit(Instruction(Op.PREEMPT, asking, [again], request=request))
        asm.emit(again)
    asm.emit(asking)
    after = seized.plus(needs) if is_seize else seized
    if isinstance(piece, Use):
        _use(asm, place, piece, request, most_present(scope, total(scope.held, seized.surely)), end)
    else:
        for option in request.options:
            asm.emit(option.start)
    if isinstance(piece, Hold):
        grips = [claim.grip for option in request.options for claim in option.claims]
        held = total(scope.held, Seized({}, frozenset()).plus(needs).surely)
        after = steps(piece.steps, scope._replace(holds=(*grips, *scope.holds), held=held), seized)
        asm.drop(grips)
    asm.jump(end)
    asm.emit(request.otherwise)
    if piece.otherwise is None:
        leave(asm, scope, seized)
    else:
        after = meet([after, steps(piece.otherwise, scope, seized)])
    asm.emit(end)
    return after


def _request(
    asm: Assembler,
    place: str,
    piece: Asking,
    needs: list[dict[Pool, int]],
    scope: Scope,
    seized: Seized,
) -> Request:
    held = total(scope.held, seized.surely)
    _check_capacity(place, needs, held)
    if piece.otherwise is not None and not piece.may_fail:
        raise ArgumentError(f"{place}: `otherwise` is never taken without `patience` or `room`.")
    kind = "Use" if isinstance(piece, Use) else "Hold" if isinstance(piece, Hold) else "Seize"
    step = asm.step(place, kind, piece.name, f"{kind.lower()} {in_words(needs)}")
    if piece.late is not None:
        late = arguments.number(f"{place}: `late`", piece.late)
        if not step.is_named:
            raise ArgumentError(f"{place}: `late` is for the measure late/<name>. Give it name=.")
        if isinstance(late, float) and isinstance(step.late, float) and late != step.late:
            raise ArgumentError(f"{place}: the steps named {step.name!r} must have one `late`.")
        step.late = late
    own = {pool: amount - scope.shared.get(pool, 0) for pool, amount in held.items()}
    request = Request(
        len(asm.code.requests),
        scope.record.flow,
        step,
        arguments.operand(f"{place}: the priority", piece.priority),
        bool(piece.preempts),
        None if piece.room is None else arguments.count(f"{place}: `room`", piece.room, least=0),
        label(),
        {pool: amount for pool, amount in own.items() if amount > 0},
        scope.cancellable,
    )
    if piece.patience is not None:
        patience = arguments.time(f"{place}: the patience", piece.patience)
        limits = [x for x in (most_present(scope, held), request.room) if x is not None]
        timer = Timer(patience, True, min(limits, default=None), request.otherwise, request)
        request.patience = asm.timer(timer)
    asm.code.requests.append(request)
    return request


def _check_capacity(place: str, needs: list[dict[Pool, int]], held: Mapping[Pool, int]) -> None:
    """An option that can never be met is no mistake if there is another, as in a search over
    capacities that reaches 0."""
    faults = []
    for need in needs:
        short = [pool for pool, amount in need.items() if amount + held.get(pool, 0) > pool.most]
        if not short:
            return
        pool = short[0]
        besides = f" while it holds {held[pool]}" if pool in held else ""
        faults.append(
            f"{need[pool]} of {pool.name!r}{besides}, and the capacity is at most {pool.most}"
        )
    raise ModelError(
        f"{place}: a customer needs {'; or '.join(faults)}. It would wait for ever, so raise the "
        "capacity or lower the need."
    )


def _use(
    asm: Assembler, place: str, piece: Use, request: Request, most: int | None, end: Instruction
) -> None:
    speed = _speed(f"{place}: the speed", piece.speed)
    for option, time in zip(request.options, _times(place, piece, request), strict=True):
        pools = [claim.grip.pool for claim in option.claims]
        limits = [c.grip.pool.most // c.amount for c in option.claims]
        own = min([n for n in limits if n < UNLIMITED // 2**10] + [most or UNLIMITED])

        def work(what: str, time: object, own: int = own, speed: Function | None = None) -> None:
            operand, wakes = arguments.time(f"{place}: the {what}", time), label()
            timer = Timer(operand, False, None if own == UNLIMITED else own, wakes, request)
            timer.speed = speed
            asm.emit(Instruction(Op.WORK, atomic=True, timer=asm.timer(timer)))
            asm.emit(wakes)

        if piece.setup is not None:
            limited = [pool for pool in pools if pool.most < UNLIMITED]
            if not limited:
                raise ArgumentError(f"{place}: a setup needs a resource with a finite capacity.")
            for pool in limited:
                pool.has_setups = True
            option.setup = asm.emit(label())
            work("setup", piece.setup)
        asm.emit(option.start)
        work("time", time, speed=speed)
        # One who is interrupted may resume by another option.
        asm.later(lambda option=option: asm.drop(_grips_after_work(asm, request, option)))
        asm.jump(end)


def is_interruptible(requests: list[Request], request: Request) -> bool:
    """Whether a `Use` shares a resource with a request that pre-empts, and may outrank it."""

    def outranks(other: Request) -> bool:
        one, two = other.priority, request.priority
        return not (isinstance(one, int) and isinstance(two, int)) or one < two

    rivals = (r for r in requests if r.preempts and not set(r.pools).isdisjoint(request.pools))
    return request.is_use and any(map(outranks, rivals))


def _grips_after_work(asm: Assembler, request: Request, option: Option) -> list[Grip]:
    options = request.options if is_interruptible(asm.code.requests, request) else [option]
    return [claim.grip for each in options for claim in each.claims]


def _speed(place: str, speed: "Callable[[State], Number] | Number | None") -> Function | None:
    if speed is None:
        return None
    if not callable(speed):
        constant = arguments.number(place, speed)
        return Function(lambda customer, state: constant, place)
    arguments.function(place, speed, "state")
    return Function(lambda customer, state: speed(state), place)


def _times(place: str, piece: Use, request: Request) -> list[object]:
    """The time for each option."""
    times = piece.time
    if not isinstance(times, Mapping):
        return [times] * len(request.options)
    names = [[c.grip.pool.name for c in option.claims] for option in request.options]
    keys = [[name for name in own if name in times] for own in names]
    unused = set(times) - {key for own in keys for key in own}
    if not isinstance(piece.need, AnyOf) or unused or any(len(own) != 1 for own in keys):
        raise ArgumentError(
            f"{place}: a dict of times needs AnyOf, and one entry for each of its options, which "
            f"are {[' + '.join(own) for own in names]}. It has {list(times)}."
        )
    return [times[own[0]] for own in keys]


def released(asm: Assembler, place: str, piece: Release) -> list[list[Pool]]:
    """Lists of resources, of each of which the customer must hold at least one."""
    if isinstance(piece.resource, Mapping):
        raise ArgumentError(f"{place}: Release frees all that was seized, so give it no amounts.")
    needs = arguments.options(place, piece.resource, {pool.name: pool for pool in asm.code.pools})
    pools = list(dict.fromkeys(pool for need in needs for pool in need))
    return [pools] if isinstance(piece.resource, AnyOf) else [[pool] for pool in pools]


def release(asm: Assembler, place: str, piece: Release, scope: Scope, seized: Seized) -> Seized:
    groups, checks = released(asm, place, piece), []
    for group in groups:
        names = " or ".join(repr(pool.name) for pool in group)
        message = f"{place}: the customer releases {names}, which it has not seized."
        if seized.maybe.isdisjoint(group):
            in_hold = any(grip.pool in group for grip in scope.holds)
            advice = "A Hold frees its own resource; use" if in_hold else "Before it, put a"
            raise ModelError(f"{message} {advice} Seize({group[0].name!r}).")
        if seized.surely.keys().isdisjoint(group):
            checks.append((group, message[0].lower() + message[1:]))
    pools = [pool for group in groups for pool in group]

    def write() -> None:
        for group, message in checks:
            grips = scope.record.seized(group, scope.region)
            asm.emit(Instruction(Op.CHECK, grips=grips, message=message, expected=True))
        asm.drop(scope.record.seized(pools, scope.region))

    asm.later(write)
    return seized.without(pools)
