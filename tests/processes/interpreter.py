"""The pieces of a system, interpreted on SimPy's clock for fixed times.

It follows the manual, and shares no code with the compiler. Each list of steps is a generator.
"""

import itertools
import math
from types import SimpleNamespace as Bag

import simpy

from jaxregen import processes as p

# SimPy's priorities at one instant: ready threads, then new customers, speeds, and the next clock.
READY, ENTER, SETTLE, CLOCK = range(4)


def flat(steps):
    return [x for each in steps for x in flat(each)] if isinstance(steps, list | tuple) else [steps]


def nested(steps):
    for piece in flat(steps):
        yield piece
        yield from nested(
            [getattr(piece, n, None) or [] for n in ("steps", "otherwise", "branches")]
        )


def options_of(need):
    def amounts(bundle):
        names = [bundle] if isinstance(bundle, str) else bundle
        return dict(names) if isinstance(names, dict) else dict.fromkeys(names, 1)

    return [amounts(bundle) for bundle in (need.options if isinstance(need, p.AnyOf) else [need])]


class Task:
    """Runs a generator. It is also the region whose holdings a cancellation frees."""

    def __init__(self, who, parent, steps, done, thread=None):
        self.who, self.parent, self.done, self.thread = who, parent, done, thread or self
        self.children, self.alive, self.undo, self.generator = [], True, None, steps(self)
        if parent:
            parent.children.append(self)

    def resume(self, value=None):
        self.undo = None
        if self.alive:
            try:
                then = self.generator.send(value)
            except StopIteration:
                self.alive, then = False, self.done
            if then:
                then()

    def is_in(self, other):
        return self is other or (self.parent is not None and self.parent.is_in(other))

    def stop(self):
        if self.alive and self.undo:
            self.undo()
        self.alive = False
        for child in self.children:
            child.stop()


class Interpreter:
    def __init__(self, resources, flows):
        self.env, self.resources, self.flows = simpy.Environment(), resources, flows
        self.rows, self.waiting, self.holdings, self.works, self.gathering = [], [], [], [], {}
        self.tickets, self.customers = itertools.count(), itertools.count()
        self.number, self.last_clock, self.first_tie = dict.fromkeys(flows, 0), (-1, None), math.inf
        self.capacity, self.units = {}, {}
        uses = (x for f in flows.values() for x in nested(f.steps) if getattr(x, "setup", None))
        self.set_up = {name for use in uses for option in options_of(use.need) for name in option}
        for name, resource in resources.items():
            levels = getattr(resource.capacity, "values", [resource.capacity])
            self.capacity[name] = levels[0] or (math.inf if levels[0] is None else 0)
            size = 999 if None in levels else max(levels)
            self.units[name] = [Bag(holding=None, down=False, last=None) for _ in range(size)]
            for unit in self.units[name] if resource.failures else ():
                self.age(name, unit, resource.failures)
            if len(levels) > 1:
                self.env.process(self.shifts(name, resource.capacity))
        for name, flow in flows.items():
            for _ in range(getattr(flow, "size", 0)):
                self.soon(ENTER, lambda name=name: self.enter(name))
            if isinstance(flow, p.Arrivals):
                self.arrivals(name, flow)

    def run(self, time):
        self.soon(SETTLE, self.settle)
        self.env.run(time)
        return self

    # Time.

    def soon(self, priority, action, delay=0):
        event = self.env.event()
        event._ok, event._value = True, None
        event.callbacks.append(lambda _: action())
        self.env.schedule(event, priority, delay)

    def ring(self, kind=None):
        """Clocks that run out together have no order that the two sides must share."""
        if self.env.now - self.last_clock[0] < 1e-7 and (not kind or kind != self.last_clock[1]):
            self.first_tie = min(self.first_tie, self.env.now)
        self.last_clock = self.env.now, kind
        self.soon(SETTLE, self.settle)

    def start_work(self, length, speed, action, kind=None):
        work = Bag(left=length, speed=speed, action=action, rate=0, since=0, kind=kind, turn=0)
        self.works.append(work)
        return lambda: self.works.__setitem__(slice(None), [w for w in self.works if w is not work])

    def settle(self):
        for work in self.works:
            if (rate := work.speed()) != work.rate:
                work.left -= work.rate * (self.env.now - work.since)
                work.rate, work.since, work.turn = rate, self.env.now, work.turn + 1
                if rate:
                    end = lambda work=work, turn=work.turn: self.end_work(work, turn)  # noqa: E731
                    self.soon(CLOCK, end, max(work.left, 0) / rate)

    def end_work(self, work, turn):
        if turn == work.turn and any(work is other for other in self.works):
            self.works = [other for other in self.works if other is not work]
            self.ring(work.kind)
            work.action()

    def after(self, time, action, kind=None):
        return self.start_work(time, lambda: 1, action, kind)

    # Resources.

    def shifts(self, name, schedule):
        lengths = [b - a for a, b in itertools.pairwise((0, *schedule.ends))]
        for length, level in itertools.cycle(
            zip(lengths, (*schedule.values[1:], schedule.values[0]), strict=True)
        ):
            yield self.env.timeout(length)
            self.ring()
            self.capacity[name] = level
            self.serve()

    def age(self, name, unit, failures):
        def repaired():
            unit.down = False
            self.age(name, unit, failures)
            self.serve()

        def fail():
            unit.down = True
            self.after(failures.repair, repaired, kind)

        kind = None if failures.while_busy else name
        wears = lambda: int(not failures.while_busy or unit.holding is not None)  # noqa: E731
        self.start_work(failures.life, wears, fail, kind)

    def busy(self, name):
        return sum(len(h.units) for h in self.holdings if h.name == name)

    def idle(self, name):
        return [unit for unit in self.units[name] if unit.holding is None and not unit.down]

    def free(self, name):
        return min(self.capacity[name] - self.busy(name), len(self.idle(name)))

    def option_for(self, request):
        fits = (o for o in request.options if all(self.free(r) >= n for r, n in o.items()))
        return next(fits, None)

    def take(self, request, option):
        """Whether a setup is needed."""
        step, cold = request.piece.name, False
        for name, amount in option.items():
            units = sorted(self.idle(name), key=lambda unit: unit.last not in (None, step))[:amount]
            self.holdings.append(holding := Bag(name=name, units=units, request=request))
            for unit in units:
                cold |= unit.last not in (None, step) and self.resources[name].capacity is not None
                unit.holding, unit.last = holding, step if name in self.set_up else None
        for row in self.open(request.rows):
            row["resource"] = " + ".join(f"{n} " * (n > 1) + r for r, n in option.items())
        return cold

    def give_back(self, test, outcome=None):
        gone = [holding for holding in self.holdings if test(holding)]
        self.holdings = [holding for holding in self.holdings if not test(holding)]
        for holding in gone:
            for unit in holding.units:
                unit.holding = None
            if outcome and not any(other.request is holding.request for other in self.holdings):
                self.end(holding.request.rows, outcome)

    def serve(self):
        while able := [request for request in self.waiting if self.option_for(request)]:
            best = min(able, key=lambda request: (request.rank, request.ticket))
            self.leave_line(best)
            option = self.option_for(best)
            cold = self.take(best, option)
            if best.interrupted:
                best.interrupted = False
            elif isinstance(best.piece, p.Use):
                best.task.resume((option, cold))
            else:
                self.begin(best.rows)
                self.soon(READY, lambda best=best, got=(option, cold): best.task.resume(got))

    def leave_line(self, request):
        self.waiting = [other for other in self.waiting if other is not request]
        request.be_patient()

    def is_stalled(self, thread):
        own = (h for h in self.holdings if h.request.task.thread is thread)
        return any(unit.down for holding in own for unit in holding.units)

    def preempt(self, request):
        while not self.option_for(request):
            weaker = [
                h
                for h in self.holdings
                if isinstance(h.request.piece, p.Use) and h.request.rank > request.rank
                if not self.is_stalled(h.request.task.thread)
            ]
            for option in request.options:
                spare = {r: sum(len(h.units) for h in weaker if h.name == r) for r in option}
                if all(self.free(r) + spare[r] >= n for r, n in option.items()):
                    break
            else:
                return
            useful = (
                h.request for h in weaker if self.free(h.name) < option.get(h.name, -math.inf)
            )
            victim = max(useful, key=lambda other: (other.rank, other.ticket))
            self.give_back(lambda holding, victim=victim: holding.request is victim)
            victim.interrupted = True
            self.waiting.append(victim)

    # The log.

    def log(self, who, step, resource=None):
        blank = {"started": math.nan, "ended": math.nan, "outcome": "unfinished"}
        own = {"step": step, "resource": resource, "requested": self.env.now, **blank}
        rows = [{"customer": c.serial, "flow": c.flow, **own} for c in self.people(who)]
        self.rows += rows
        who.rows += rows
        return rows

    def people(self, who):
        return (
            [who] if who.members is None else [x for t in who.members for x in self.people(t.who)]
        )

    def open(self, rows):
        return [row for row in rows if row["outcome"] == "unfinished"]

    def begin(self, rows):
        for row in self.open(rows):
            row["started"] = self.env.now
        return rows

    def end(self, rows, outcome):
        for row in self.open(rows):
            row.update(ended=self.env.now, outcome=outcome)

    # Customers.

    def state(self):
        busy = {name: self.busy(name) for name in self.resources}
        waiting = {r: sum(any(r in o for o in w.options) for w in self.waiting) for r in busy}
        return Bag(time=self.env.now, busy=busy, waiting=waiting, number=self.number)

    def value(self, given, who):
        return given(who.attributes, self.state()) if callable(given) else given

    def arrivals(self, name, flow):
        def come():
            if flow.until is None or self.env.now <= flow.until:
                for _ in range(flow.batch):
                    self.soon(ENTER, lambda: self.enter(name))
                self.arrivals(name, flow)

        self.after(flow.gap, come)

    def enter(self, name):
        sets = (x for f in self.flows.values() for x in nested(f.steps) if isinstance(x, p.Set))
        attributes = Bag(**{k: 0 for piece in sets for k in piece.attributes}, batch_size=1)
        who = Bag(serial=next(self.customers), flow=name, attributes=attributes, members=None)
        self.number[name] += 1

        def again(early=False):
            who.attributes.arrived = self.env.now
            self.as_root(who, self.flows[name].steps, leave).resume()

        def leave(early=False):
            if isinstance(self.flows[name], p.Population):
                return again()
            self.number[name] -= 1

        again()

    def as_root(self, who, steps, done):
        who.rows, who.done, who.batches = [], done, []
        who.root = Task(who, None, lambda task: self.steps(steps, task), done)
        return who.root

    def cancel(self, *tasks):
        for task in tasks:
            task.stop()
        self.give_back(lambda h: any(h.request.task.is_in(task) for task in tasks), "cancelled")
        self.serve()

    def leave(self, task):
        def now():
            self.cancel(task.who.root)
            task.who.done(early=True)

        yield now

    # Steps. A generator yields None to sleep, or what is to be done once it has stopped.

    def steps(self, steps, task):
        who = task.who
        for piece in flat(steps):
            match piece:
                case p.Use() | p.Hold() | p.Seize():
                    yield from self.request(piece, task)
                case p.Release():
                    names = {name for option in options_of(piece.resource) for name in option}
                    self.release(names, task)
                case p.Delay():
                    rows = self.begin(self.log(who, piece.name))
                    yield from self.work(task, piece.time, rows)
                    self.end(rows, "completed")
                case p.Set():
                    for name, value in piece.attributes.items():
                        setattr(who.attributes, name, self.value(value, who))
                case p.If() | p.Chance():
                    test = self.value(piece.test if isinstance(piece, p.If) else piece.p, who)
                    yield from self.steps(piece.steps if test else piece.otherwise, task)
                case p.Choice():
                    yield from self.steps(piece.branches[list(piece.probs).index(1)], task)
                case p.While():
                    while self.value(piece.test, who):
                        yield from self.steps(piece.steps, task)
                case p.Within():
                    yield from self.within(piece, task)
                case p.Parallel():
                    yield from self.parallel(piece, task)
                case p.Batch():
                    yield from self.batch(piece, task)

    def release(self, names, task):
        def is_seized(holding):
            own = holding.request
            beside = own.task.thread.alive and not task.is_in(own.task.thread)
            mine = own.task.who is task.who and isinstance(own.piece, p.Seize) and not beside
            return mine and holding.name in names

        self.give_back(is_seized, "completed")
        self.serve()

    def work(self, task, time, rows, request=None, speed=None):
        def rate():
            stands = self.is_stalled(task.thread) or (request and request.interrupted)
            return 0 if stands else speed(self.state()) if speed else 1

        def undo():
            stop()
            self.end(rows, "cancelled")
            if request and request.interrupted:
                self.leave_line(request)

        stop, task.undo = self.start_work(self.value(time, task.who), rate, task.resume), undo
        yield self.serve if request and request.has_preempted else None

    def request(self, piece, task):
        who, options = task.who, options_of(piece.need)
        rows = self.log(who, piece.name)
        request = Bag(piece=piece, task=task, options=options, rows=rows, interrupted=False)
        request.rank, request.be_patient = self.value(piece.priority, who), lambda: None
        request.has_preempted = piece.preempts
        if piece.preempts:
            self.preempt(request)
        request.ticket, got = next(self.tickets), None
        if option := self.option_for(request):
            got = option, self.take(request, option)
        elif piece.room is not None and sum(w.piece is piece for w in self.waiting) >= piece.room:
            self.end(rows, "lost")
        else:
            request.has_preempted = False
            got = yield from self.wait(request)
        if got is None:
            yield from (
                self.leave(task) if piece.otherwise is None else self.steps(piece.otherwise, task)
            )
            return
        self.begin([row for row in rows if math.isnan(row["started"])])
        if isinstance(piece, p.Use):
            if got[1] and piece.setup is not None:
                yield from self.work(task, piece.setup, rows, request)
            time = piece.time[next(iter(got[0]))] if isinstance(piece.time, dict) else piece.time
            yield from self.work(task, time, rows, request, piece.speed)
        elif request.has_preempted:
            self.serve()
        if isinstance(piece, p.Hold):
            yield from self.steps(piece.steps, task)
        if not isinstance(piece, p.Seize):
            self.give_back(lambda holding: holding.request is request, "completed")
            self.serve()

    def wait(self, request):
        def quit(outcome):
            self.leave_line(request)
            self.end(request.rows, outcome)

        def give_up():
            quit("abandoned")
            request.task.resume(None)

        self.waiting.append(request)
        if request.piece.patience is not None:
            patience = self.value(request.piece.patience, request.task.who)
            request.be_patient = self.after(patience, give_up)
        request.task.undo = lambda: quit("cancelled")
        return (yield)

    def within(self, piece, task):
        def end(outcome):
            disarm()
            self.end(rows, outcome)

        def miss():
            end("abandoned")
            self.cancel(body)
            task.resume(False)

        def done():
            end("completed")
            task.resume(True)

        rows = self.begin(self.log(task.who, piece.name))
        disarm = self.after(self.value(piece.time, task.who), miss)
        body = Task(task.who, task, lambda own: self.steps(piece.steps, own), done, task.thread)
        task.undo = lambda: end("cancelled")
        if not (yield body.resume):
            yield from self.steps(piece.otherwise, task)

    def parallel(self, piece, task):
        def done():
            if sum(not branch.alive for branch in branches) == (piece.wait_for or len(branches)):
                self.cancel(*(branch for branch in branches if branch.alive))
                task.resume()

        branches = [
            Task(task.who, task, lambda own, steps=steps: self.steps(steps, own), done)
            for steps in piece.branches
        ]
        for branch in branches[1:]:
            self.soon(READY, branch.resume)
        yield branches[0].resume

    def batch(self, piece, task):
        def close(batch):
            del self.gathering[piece]
            batch.attributes.batch_size = len(batch.members)
            for member in batch.members:
                self.begin(member.batch_rows)

        def dismiss(early=False):
            for member in batch.members:
                self.end(member.batch_rows, "cancelled" if early else "completed")
                member.undo = None
                self.soon(READY, lambda member=member: member.resume(early))
            batch.members = []

        def withdraw():
            serials = {who.serial for who in self.people(task.who)}
            self.end(task.batch_rows, "cancelled")
            self.end([row for row in rows_of(batch) if row["customer"] in serials], "cancelled")
            batch.members.remove(task)
            if not batch.members:
                if self.gathering.get(piece) is batch:
                    del self.gathering[piece]
                self.soon(READY, lambda: (batch.disarm(), self.cancel(batch.root)))

        def rows_of(who):
            inner = (other for other in who.batches if any(t.who is who for t in other.members))
            return who.rows + [row for other in inner for row in rows_of(other)]

        if piece not in self.gathering:
            attributes = Bag(**vars(task.who.attributes) | {"batch_size": 1})
            batch = self.gathering[piece] = Bag(members=[], attributes=attributes, disarm=lambda: 0)
            root = self.as_root(batch, piece.steps, dismiss)
            if piece.timeout is not None:
                start = lambda: (close(batch), root.resume())  # noqa: E731
                batch.disarm = self.after(self.value(piece.timeout, batch), start)
        batch = self.gathering[piece]
        task.batch_rows, task.undo = self.log(task.who, piece.name), withdraw
        task.who.batches.append(batch)
        batch.members.append(task)
        if len(batch.members) == piece.size:
            close(batch)
            self.soon(READY, lambda: (batch.disarm(), batch.root.resume()))
        if (yield):
            yield from self.leave(task)
