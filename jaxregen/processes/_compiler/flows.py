"""Compiles the flows of a system, piece by piece."""

from collections.abc import Mapping

from jaxregen._base.errors import ArgumentError, ModelError
from jaxregen.laws import Bernoulli, Deterministic, Law
from jaxregen.models.toolkit import Mask, is_traced
from jaxregen.processes import _pieces as pieces
from jaxregen.processes._code import (
    CLEANER,
    TIMEOUT,
    Code,
    Function,
    Gathering,
    Instruction,
    Op,
    Operand,
    Pool,
    Timer,
)
from jaxregen.processes._compiler import arguments, requests
from jaxregen.processes._compiler.assembler import Assembler, label
from jaxregen.processes._compiler.scopes import NOTHING, Record, Scope, Seized, meet, total
from jaxregen.processes._pieces import Steps, all_pieces, in_order
from jaxregen.processes._views import BUILT_IN, Customer, State


def compile_system(
    resources: Mapping[str, pieces.Resource],
    flows: Mapping[str, pieces.Arrivals | pieces.Population],
    scale: int = 1,
) -> Code:
    """The code for what `System.resources` and `System.flows` return."""
    named = arguments.by_name("resources", resources, pieces.Resource).items()
    compiler = _Compiler([arguments.pool(i, *entry) for i, entry in enumerate(named)])
    given = arguments.by_name("flows", flows, pieces.Arrivals, pieces.Population)
    if not given:
        raise ModelError("`flows` must return at least one flow, such as Arrivals(gap, steps).")
    starts = [compiler.flow(name, flow) for name, flow in given.items()]
    _review(compiler.asm.code)
    return compiler.asm.linked(starts, scale)


def _review(code: Code) -> None:
    """What needs all the flows to be known."""
    for step in (step for step in code.steps if step.late is not None):
        if any(flow.name == step.name and flow.late is not None for flow in code.flows):
            raise ModelError(f"A flow and a step both give late/{step.name}. Rename one.")
    for request in (request for request in code.requests if request.preempts):
        if not any(requests.is_interruptible([request], other) for other in code.requests):
            raise ModelError(
                f"In the flow {request.flow.name!r}, the step {request.step.name!r} pre-empts, but "
                "no Use of its resource has a worse priority. Give it a lower `priority`. What "
                "Hold or Seize has taken is never taken away."
            )
    for timer in (timer for timer in code.timers if not timer.is_limit):
        if (request := timer.request) and requests.is_interruptible(code.requests, request):
            # One who is interrupted keeps its slot, so a newcomer who may pass it needs another.
            in_turn = isinstance(request.priority, int) and len(request.options) == 1
            timer.is_interruptible = True
            timer.most = timer.most if in_turn and not request.preempts else request.flow.size


class _Compiler:
    def __init__(self, pools: list[Pool]) -> None:
        self.asm = Assembler(pools)

    def flow(self, name: str, given: pieces.Arrivals | pieces.Population) -> Instruction:
        asm, flows = self.asm, self.asm.code.flows
        flows.append(flow := arguments.flow(len(flows), name, given))
        record, start = Record(flow, is_batch=False), asm.emit(label())
        self._record(record, given.steps, f"In the flow {name!r}, a customer leaves")
        flow.steps = given.steps
        if flow.size is not None and not _takes_time(given.steps):
            raise ModelError(
                f"The population {name!r} repeats steps that take no time, so time would never "
                "pass. Add a Use or a Delay."
            )
        asm.emit(Instruction(Op.EXIT, start, flow=flow))
        self._abort(record)
        asm.emit(Instruction(Op.EXIT, start, flow=flow, early=True))
        return start

    def _record(self, record: Record, steps: Steps, ends: str, cancellable: bool = False) -> None:
        """The steps of a customer or a batch, after which it must hold nothing."""
        record.regions.append(record.root)
        scope = Scope(record, record.root, 0, CLEANER + 1 if record.is_batch else 1)
        self.asm.thread(scope, 0)
        self._check_freed(
            scope, self.steps(steps, scope._replace(cancellable=cancellable), NOTHING), ends
        )

    def _check_freed(self, scope: Scope, seized: Seized, ends: str) -> None:
        for pool in sorted(seized.maybe, key=lambda pool: pool.index):
            message = f"{ends} while it holds {pool.name!r}. Add Release({pool.name!r})."
            if pool in seized.surely:
                raise ModelError(message)
            grips = [g for g in scope.region.grips if g.pool is pool and g.amount is None]
            self.asm.emit(Instruction(Op.CHECK, grips=grips, message=f"i{message[1:]}"))

    def _abort(self, record: Record) -> None:
        self.asm.emit(record.abort)
        self.asm.cancel(record.root.threads)
        self.asm.drop(record.root.grips, early=True)
        self.asm.emit(record.leave)

    def steps(self, steps: Steps, scope: Scope, seized: Seized) -> Seized:
        for piece in in_order(steps):
            seized = self._piece(piece, scope, seized)
        return seized

    def _piece(self, piece: object, scope: Scope, seized: Seized) -> Seized:
        asm, flow = self.asm, scope.record.flow.name
        place = f"In the flow {flow!r}, at {_described(piece)}"
        match piece:
            case pieces.Asking():
                return requests.ask(asm, self.steps, place, piece, scope, seized)
            case pieces.Release():
                return requests.release(asm, place, piece, scope, seized)
            case pieces.Delay():
                timer = self._timer(f"{place}: the time", piece.time, False, scope, seized)
                timer.step = asm.step(place, "Delay", piece.name, "delay")
                asm.emit(Instruction(Op.WORK, timer=timer))
                timer.wakes = asm.emit(label())
            case pieces.Set():
                for name, value in piece.attributes.items():
                    if name in BUILT_IN or name.startswith("_"):
                        raise ArgumentError(
                            f"{place}: {name!r} cannot be set. Choose another name."
                        )
                    operand = arguments.operand(f"{place}: {name}", value)
                    asm.emit(Instruction(Op.SET, operand=operand, name=name))
            case pieces.Chance():
                chance = arguments.chance(f"{place}: the probability", piece.p)
                return self._branches(chance, [piece.otherwise, piece.steps], scope, seized)
            case pieces.Choice():
                if not isinstance(piece.branches, list | tuple):
                    raise ArgumentError(f"{place}: the branches must be a list of lists of steps.")
                law = arguments.choice(f"{place}: probs", piece.probs, len(piece.branches))
                return self._branches(law, list(piece.branches), scope, seized)
            case pieces.If():
                test = _as_test(arguments.test(f"{place}: the test", piece.test))
                return self._branches(test, [piece.otherwise, piece.steps], scope, seized)
            case pieces.While():
                return self._while(place, piece, scope, seized)
            case pieces.Parallel():
                return self._parallel(place, piece, scope, seized)
            case pieces.Within():
                return self._within(place, piece, scope, seized)
            case pieces.Batch():
                self._batch(place, piece, scope, seized)
            case _:
                raise ModelError(
                    f"In the flow {flow!r}, each step must be a piece such as Use or Delay, but "
                    f"one is {piece!r}."
                )
        return seized

    def _timer(self, place: str, time: object, limit: bool, scope: Scope, seized: Seized) -> Timer:
        most = requests.most_present(scope, total(scope.held, seized.surely))
        return self.asm.timer(Timer(arguments.time(place, time), limit, most))

    def _branches(
        self, operand: Operand, branches: list[Steps], scope: Scope, seized: Seized
    ) -> Seized:
        asm, end, after = self.asm, label(), []
        branch = asm.emit(Instruction(Op.BRANCH, operand=operand))
        # The branch for true comes first in the text, and so in the measures.
        is_test = len(branches) == 2
        for steps in branches[::-1] if is_test else branches:
            branch.targets.insert(0 if is_test else len(branches), asm.emit(label()))
            after.append(self.steps(steps, scope, seized))
            asm.jump(end)
        asm.emit(end)
        return meet(after)

    def _releases(self, place: str, steps: Steps) -> list[Pool]:
        found = (p for p in all_pieces(steps) if isinstance(p, pieces.Release))
        return [x for p in found for group in requests.released(self.asm, place, p) for x in group]

    def _seizes(self, place: str, steps: Steps) -> set[Pool]:
        pools = {pool.name: pool for pool in self.asm.code.pools}
        found = (piece for piece in all_pieces(steps) if isinstance(piece, pieces.Seize))
        return {x for p in found for need in arguments.options(place, p.need, pools) for x in need}

    def _while(self, place: str, piece: pieces.While, scope: Scope, seized: Seized) -> Seized:
        asm, test = self.asm, arguments.test(f"{place}: the test", piece.test)
        if not isinstance(test, Function | Law):
            raise ArgumentError(
                f"{place}: the test must be a function of the customer and the state, or a "
                "Bernoulli law. To repeat steps for ever, use a Population."
            )
        changes = (pieces.Set, pieces.Asking, pieces.Release)
        acts = any(isinstance(each, changes) for each in all_pieces(piece.steps))
        if not (acts or _takes_time(piece.steps)):
            raise ModelError(
                f"{place}: the loop takes no time and changes nothing. Add a Use or a Delay to it."
            )
        seized = seized.without(self._releases(place, piece.steps), surely=False)
        seized = seized._replace(maybe=seized.maybe | self._seizes(place, piece.steps))
        end, body = label(), label()
        top = Instruction(Op.BRANCH, None, [end, body], operand=_as_test(test), loops=True)
        top.flow = scope.record.flow
        asm.emit(top)
        asm.emit(body)
        self.steps(piece.steps, scope, seized)
        asm.jump(top)
        asm.emit(end)
        return seized

    def _within(self, place: str, piece: pieces.Within, scope: Scope, seized: Seized) -> Seized:
        asm, end = self.asm, label()
        timer = self._timer(f"{place}: the time", piece.time, True, scope, seized)
        timer.step = asm.step(place, "Within", piece.name, "deadline")
        released = seized.without(self._releases(place, piece.steps), surely=False)
        if released != seized:
            timer.most = requests.most_present(scope, total(scope.held, released.surely))
        thread = asm.thread(scope, scope.spare)
        asm.emit(Instruction(Op.ARM, timer=timer, thread=thread))
        inner = scope.inside()._replace(
            spare=thread + 1, deadlines=(*scope.deadlines, thread), cancellable=True
        )
        after = self.steps(piece.steps, inner, seized)
        asm.emit(Instruction(Op.CANCEL, thread=thread))
        asm.jump(end)
        timer.wakes = asm.emit(label())
        asm.cancel({scope.thread, *inner.region.threads})
        asm.drop(inner.region.grips, early=True)
        asm.emit(Instruction(Op.SWITCH, thread=scope.thread))
        after = meet([after, self.steps(piece.otherwise, scope, released)])
        asm.emit(end)
        return after

    def _parallel(self, place: str, piece: pieces.Parallel, scope: Scope, seized: Seized) -> Seized:
        asm, count, fork = self.asm, len(piece.branches), object()
        wanted = count if piece.wait_for is None else piece.wait_for
        if not 0 < arguments.count(f"{place}: `wait_for`", wanted, least=0) <= count:
            raise ArgumentError(
                f"{place}: it has {count} branches, and cannot wait for {wanted}. Write "
                "Parallel([steps], [steps])."
            )
        races, starts = wanted < count, [label() for _ in piece.branches]
        spawns = [asm.emit(Instruction(Op.SPAWN, targets=[start])) for start in starts[1:]]
        spawns.insert(0, asm.emit(Instruction(Op.SWITCH, starts[0])))
        kept = seized.without(self._releases(place, piece.branches), surely=False)
        aborts = pieces.may_leave(piece.branches)
        joined, spare, scopes, ends = label(), scope.spare, [], []
        for index, (steps, spawn) in enumerate(zip(piece.branches, spawns, strict=True)):
            others = [other for k, other in enumerate(piece.branches) if k != index]
            before = seized.without(self._releases(place, others), surely=False)
            own = scope.inside(fork)._replace(thread=spare, spare=spare + 1)
            shared = total(scope.held, before.surely) if index else scope.shared
            own = own._replace(shared=shared, cancellable=scope.cancellable or races or aborts)
            spawn.thread = asm.thread(own, spare)
            asm.emit(starts[index])
            ends.append(after := self.steps(steps, own, before))
            # What a race or a failure must find again has to be freed within the branch.
            local = {p for p in self._seizes(place, steps) if races or p.life is not None}
            new = {p: n for p, n in after.surely.items() if p in local and p not in before.maybe}
            self._check_freed(own, Seized(new, after.maybe & local), f"{place}: a branch ends")
            asm.emit(Instruction(Op.JOIN, joined, thread=scope.thread, count=int(wanted)))
            scopes.append(own)
            spare = max(own.region.threads) + 1
        asm.emit(joined)
        if races:
            asm.cancel({thread for own in scopes for thread in own.region.threads})
            asm.drop([grip for own in scopes for grip in own.region.grips], early=True)
        asm.emit(Instruction(Op.SWITCH, thread=scope.thread))
        if races:
            return kept
        fresh = ({p: n for p, n in end.surely.items() if p not in seized.maybe} for end in ends)
        return Seized(total(kept.surely, *fresh), meet(ends).maybe)

    def _batch(self, place: str, piece: pieces.Batch, scope: Scope, seized: Seized) -> None:
        asm, record, end = self.asm, Record(scope.record.flow, is_batch=True), label()
        size = arguments.count(f"{place}: the size", piece.size)
        most = requests.most_present(scope, total(scope.held, seized.surely))
        if piece.timeout is None and most is not None and most < size and not scope.cancellable:
            raise ModelError(
                f"{place}: at most {most} customers can be there at once, so a batch of {size} "
                "never fills. Lower its size, or give it a timeout."
            )
        step = asm.step(place, "Batch", piece.name, "batch")
        gathering = Gathering(len(asm.code.gatherings), step, size, label(), record.abort)
        asm.code.gatherings.append(gathering)
        loses_members, leaves, body = scope.cancellable, label(), label()
        asm.emit(Instruction(Op.GATHER, end, [leaves], gathering=gathering))
        own = Scope(record, record.root)
        if piece.timeout is not None:
            time = arguments.time(f"{place}: the timeout", piece.timeout)
            gathering.timeout = asm.timer(Timer(time, True, None, asm.emit(label())))
            asm.emit(Instruction(Op.CLOSE, gathering=gathering))
            asm.emit(Instruction(Op.SWITCH, body))
        asm.emit(gathering.start)
        asm.cancel([asm.thread(own, TIMEOUT)] if piece.timeout is not None else [])
        asm.emit(body)
        self._record(record, piece.steps, f"{place}: the batch ends", scope.cancellable)
        cleaner = [asm.thread(own, CLEANER)] if loses_members else []
        asm.cancel(cleaner)
        asm.emit(Instruction(Op.DISMISS, gathering=gathering))
        last = asm.emit(Instruction(Op.EXIT))
        last.next = last
        self._abort(record)
        asm.cancel(cleaner)
        asm.emit(Instruction(Op.DISMISS, last, gathering=gathering, early=True))
        if not loses_members:
            gathering.emptied = gathering.start
        asm.emit(leaves)
        if pieces.may_leave(piece.steps):
            requests.leave(asm, scope, seized)
        asm.emit(end)


def _described(piece: object) -> str:
    if (name := getattr(piece, "name", None)) is not None:
        return f"the step {name!r}"
    need = getattr(piece, "need", getattr(piece, "resource", None))
    return type(piece).__name__ + (f"({need!r})" if isinstance(need, str | list | dict) else "")


def _as_test(test: Operand) -> Operand:
    """It gives 1 or 0, or a law of those."""
    if not isinstance(test, Function):
        return test if isinstance(test, Law) else test != 0

    def call(customer: Customer, state: State) -> Law | Mask:
        answer = test.call(customer, state)
        if isinstance(answer, Bernoulli):
            return answer
        if not arguments.is_number(answer):
            raise ModelError(f"{test.place} must give one boolean, but it gives {answer!r}.")
        return answer != 0

    return Function(call, test.place)


def _takes_time(steps: Steps) -> bool:
    def lasts(time: object) -> bool:
        time = time.value if isinstance(time, Deterministic) else time
        return not arguments.is_number(time) or is_traced(time) or bool(time != 0)

    timed = (p for p in all_pieces(steps) if isinstance(p, pieces.Use | pieces.Delay))
    return any(lasts(piece.time) for piece in timed)
