"""A queueing network in plain Python, written from the manual, to check `Network` against.

It takes the arguments of `Network` with an entry for each class and station. Times are fixed or
exponential, and each row of routing has one destination.
"""

import collections
import dataclasses
import math

import numpy as np

from jaxregen.laws import Deterministic
from jaxregen.models import Fork, Schedule


@dataclasses.dataclass(eq=False)
class Customer:
    kind: str
    job: "Customer | None" = None
    missing: int = 0
    station: int = -1
    came: float = 0.0
    work: float = 0.0
    deadline: float = math.inf
    #: "waiting", "serving", "interrupted" or "blocked".
    status: str = "waiting"


def in_force(value, time):
    if not isinstance(value, Schedule):
        return value
    return value.values[np.searchsorted(value.ends, time % value.period, side="right")]


class PlainNetwork:
    def __init__(self, arguments, random):
        self.a, self.random, self.is_random = arguments, random, False
        self.classes, self.size = sorted(arguments["services"]), len(arguments["servers"])
        self.at = [[] for _ in range(self.size)]
        self.held, self.now, self.jobs = [], 0.0, 0
        self.sums = collections.defaultdict(lambda: np.zeros(self.size))

    def run(self, horizon):
        """By name, the sums from which the measures are made."""
        a, outside = self.a, []
        for kind, s in ((kind, s) for kind in self.classes for s in range(self.size)):
            outside += [(time, kind, s) for time in self.stream(a["arrivals"][kind][s], horizon)]
        for s, shifts in enumerate(a["servers"]):
            turns = range(int(horizon / shifts.period) + 1) if isinstance(shifts, Schedule) else ()
            outside += [(k * shifts.period + end, None, s) for k in turns for end in shifts.ends]
        outside = collections.deque([*sorted(outside), (math.inf, None, 0)])
        for kind in sorted(self.classes, key=self.rank):
            for s in np.repeat(range(self.size), a["population"][kind]):
                self.admit(self.new_job(kind), s)
        while True:
            everyone = [c for line in self.at for c in line]
            busy = [c for c in everyone if c.status == "serving"]
            events = [(self.now + c.work / self.speed(c), self.finish, c) for c in busy]
            events += [(c.deadline, self.abandon, c) for c in everyone if c.status == "waiting"]
            events += [(outside[0][0], self.from_outside, outside)]
            time, happen, subject = min(events, key=lambda event: event[0])
            self.pass_time(min(time, horizon) - self.now)
            if time > horizon:
                return self.sums
            happen(subject)
            self.unblock()
            self.choose_again()

    def time(self, law):
        if isinstance(law, Deterministic):
            return law.value
        self.is_random = True
        return self.random.exponential(1 / law.rate)

    def stream(self, law, horizon):
        time = 0.0
        if isinstance(law, Schedule):
            self.is_random, most = True, max(law.values)
            while (time := time + self.random.exponential(1 / most)) < horizon:
                yield from [time] * int(self.random.random() * most < in_force(law, time))
        while law is not None and time < horizon:
            yield (time := time + self.time(law))

    def one_of(self, customers):
        self.is_random |= len(customers) > 1
        return customers[self.random.integers(len(customers))]

    def rank(self, kind):
        return (self.a["priorities"] or {}).get(kind, 0)

    def staff(self, s, later=1e-9):
        count = in_force(self.a["servers"][s], self.now + later)
        return math.inf if count is None else count

    def having(self, s, *statuses):
        return [c for c in self.at[s] if c.status in statuses]

    def speed(self, c):
        shared = self.a["discipline"][c.station] == "ps"
        return min(1, self.staff(c.station) / len(self.at[c.station])) if shared else 1

    def preemption(self, s):
        a = self.a
        if not a["preemptive"][s]:
            return None
        if a["scheduling"] or a["priorities"]:
            return "policy" if a["scheduling"] else "priority"
        return "newcomer" if a["discipline"][s] == "lcfs" else None

    def pass_time(self, time):
        sums, level = self.sums, self.a["overflow"] or math.inf
        for s, line in enumerate(self.at):
            sums["staff"][s] += min(self.staff(s), 1e30) * time
            sums["overflow"][s] += (len(line) >= level) * time
            for c in line:
                served = self.speed(c) * time * (c.status == "serving")
                c.work -= served
                sums["number"][s] += time
                sums[f"number/{c.kind}"][s] += time
                sums["busy"][s] += served
                sums["blocked" if c.status == "blocked" else "waiting"][s] += time - served
        sums["jobs"] += self.jobs * time
        sums["time"] += time
        self.now += time

    def new_job(self, kind):
        self.jobs += 1
        self.sums["entered"] += 1
        return Customer(kind)

    def from_outside(self, outside):
        _, kind, s = outside.popleft()
        for _ in range(0 if kind is None else self.a["batches"][s] or 1):
            self.sums["entered"] -= not self.offer(self.new_job(kind), s)
            self.choose_again()
        self.fill(s)

    def is_full(self, s):
        return len(self.at[s]) >= (self.a["room"][s] or math.inf)

    def turned_away(self, s, may_wait=False):
        """Counts one who comes to a station, and says whether it is lost or balks."""
        rule, lost = self.a["balking"][s], self.is_full(s) and not may_wait
        balks = not lost and rule is not None and bool(rule(len(self.at[s])))
        for name, counts in (("offered", 1), ("lost", lost), ("balked", balks)):
            self.sums[name][s] += counts
        self.jobs -= lost or balks
        return lost or balks

    def offer(self, c, s):
        if enters := not self.turned_away(s):
            self.admit(c, s)
        return enters

    def admit(self, c, s):
        patience, rule = self.a["patience"][s], self.preemption(s)
        c.station, c.came, c.status = s, self.now, "waiting"
        c.work = self.time(self.a["services"][c.kind][s])
        c.deadline = math.inf if patience is None else self.now + self.time(patience)
        self.sums["admitted"][s] += 1
        serving = self.having(s, "serving")
        if serving and len(self.having(s, "serving", "blocked")) >= self.staff(s):
            lowest = max(self.rank(other.kind) for other in serving)
            if rule == "newcomer":
                serving[0].status = "interrupted"
            elif rule == "priority" and lowest > self.rank(c.kind):
                victims = [other for other in serving if self.rank(other.kind) == lowest]
                self.one_of(victims).status = "interrupted"
        self.at[s].append(c)
        self.fill(s)

    def fill(self, s):
        a, order = self.a, self.a["discipline"][s]
        while ready := self.having(s, "waiting", "interrupted"):
            if order != "ps" and len(self.having(s, "serving", "blocked")) >= self.staff(s):
                return
            if a["scheduling"]:
                number = [[sum(c.kind == k for c in at) for k in self.classes] for at in self.at]
                scores = dict(zip(self.classes, a["scheduling"](np.array(number))[s], strict=True))
                best = max(sorted({c.kind for c in ready}), key=scores.get)
                ready = [c for c in ready if c.kind == best]
            best = min(self.rank(c.kind) for c in ready)
            ready = [c for c in ready if self.rank(c.kind) == best]
            begun = [c for c in ready if c.status == "interrupted"]
            if begun and self.preemption(s) != "newcomer":
                c = self.one_of(begun)
            else:
                c = self.one_of(ready) if order == "random" else ready[-(order == "lcfs")]
            if c.status == "waiting":
                self.end_wait(c)
            c.status = "serving"

    def choose_again(self):
        for s in (s for s in range(self.size) if self.preemption(s) == "policy"):
            for c in self.having(s, "serving"):
                c.status = "interrupted"
            self.fill(s)

    def end_wait(self, c):
        limit = self.a["late"][c.station]
        self.sums["waited"][c.station] += 1
        self.sums["late"][c.station] += limit is not None and self.now - c.came > limit

    def abandon(self, c):
        self.at[c.station].remove(c)
        self.end_wait(c)
        self.sums["abandoned"][c.station] += 1
        self.jobs -= 1

    def finish(self, c):
        s, a, place = c.station, self.a, self.at[c.station].index(c)
        self.at[s].remove(c)
        self.sums["served"][s] += 1
        kind, row = next(iter((a["class_changes"][s] or {}).get(c.kind, [c.kind]))), a["routing"][s]
        if isinstance(row, Fork):
            c.kind, c.missing = kind, len(row.stations)
            self.fill(s)
            for target in row.stations:
                self.offer(Customer(kind, job=c), target)
            return
        row = row(np.array(list(map(len, self.at)))) if callable(row) else row
        target, mover = int(np.argmax(row)) if np.any(row) else self.size, c
        if c.job is not None:
            mover, kind = c.job, c.job.kind
            mover.missing -= 1
        waits = target < self.size and a["when_full"][target] == "block"
        if mover.missing or target == self.size:
            self.jobs -= not mover.missing
        elif not self.turned_away(target, waits):
            if self.is_full(target):
                c.status = "blocked"
                self.at[s].insert(place, c)
                self.held.append((c, kind, target))
                return
            self.move(mover, kind, s, target)
        self.fill(s)

    def move(self, c, kind, origin, target):
        """A policy sees the customer at its new station."""
        if not self.a["scheduling"]:
            self.fill(origin)
        c.kind = kind
        self.admit(c, target)
        self.fill(origin)

    def unblock(self):
        while free := [entry for entry in self.held if not self.is_full(entry[2])]:
            c, kind, target = free[0]
            self.held.remove(free[0])
            self.at[c.station].remove(c)
            self.move(c, kind, c.station, target)


#: Each measure is the ratio of two sums.
MEASURES = {
    **{name: (name, "time") for name in ("number", "number/a", "blocked", "overflow")},
    "utilization": ("busy", "staff"),
    "throughput": ("served", "time"),
    "wait": ("waiting", "admitted"),
    "sojourn": ("number", "admitted"),
    "loss": ("lost", "offered"),
    "balking": ("balked", "offered"),
    "abandonment": ("abandoned", "admitted"),
    "late": ("late", "waited"),
    "total_number": ("jobs", "time"),
    "total_sojourn": ("jobs", "entered"),
}


def simulate(arguments, horizon, replications):
    """Each measure with its standard error. A path with nothing random is run once."""
    random, runs = np.random.default_rng(0), []
    for _ in range(replications):
        runs.append((network := PlainNetwork(arguments, random)).run(horizon))
        if not network.is_random:
            break
    found = {}
    for name, sides in MEASURES.items():
        top, bottom = (np.array([run[side] for run in runs]) for side in sides)
        scale = np.maximum(bottom.mean(axis=0), 1e-300)
        ratio = top.mean(axis=0) / scale
        found[name] = ratio, (top - ratio * bottom).std(axis=0) / scale / math.sqrt(len(runs))
    return found
