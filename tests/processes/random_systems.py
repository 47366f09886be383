"""Random nested systems with fixed times, from a seed."""

import itertools
import random

from jaxregen import processes as p


class Generator:
    """One part of a system: resources, and flows that use only those.

    Who holds a resource asks only for later ones, so there is no deadlock. The attribute `u` is a
    customer's own number between 0 and 1, which keeps apart the times of those who come together.
    """

    def __init__(self, seed, prefix):
        self.random, self.prefix, self.count = random.Random(seed), prefix, itertools.count()
        self.resources = {f"{prefix}{name}": self.resource() for name in "abcd"}
        self.names, self.flows = list(self.resources), {}
        for name in (f"{prefix}flow {k}" for k in range(self.random.randint(1, 2))):
            self.flows[name] = self.flow(name)
        # A request may pre-empt only where some work can be interrupted.
        weak = [p.Use(name, self.length(), name=self.name(), priority=9) for name in self.names]
        self.flows[f"{prefix}filler"] = p.Arrivals(self.random.uniform(3, 5), weak)

    def chance(self, share):
        return self.random.random() < share

    def name(self):
        return f"{self.prefix}step {next(self.count)}"

    def length(self, scale=1.0):
        return scale * self.random.uniform(0.2, 1.0)

    def time(self, scale=1.0):
        base, shift = self.length(scale), self.random.random()
        if not self.is_crowd and self.chance(0.7):
            return base
        return lambda customer, state: base * (0.5 + (customer.u + shift) % 1)

    def resource(self):
        capacity, failures = self.random.choice([1, 1, 2, 3]), None
        if self.chance(0.25):
            failures = p.Failures(self.length(6), self.length(), while_busy=self.chance(0.5))
        if self.chance(0.2):
            ends = [
                self.random.choice([1.75, 2.5, 3.25]) + len(self.prefix) / 1000,
                6.0 + next(self.count),
            ]
            capacity = p.Schedule([capacity, self.random.randint(0, capacity)], ends)
        return p.Resource(capacity, failures)

    def most(self, name):
        capacity = self.resources[name].capacity
        return max(getattr(capacity, "values", [capacity]))

    def flow(self, name):
        kind = self.random.choice(["single", "single", "single", "groups", "closed"])
        self.is_crowd, self.is_closed = kind != "single", kind == "closed"
        # In a closed flow, a number that followed the time would magnify rounding errors.
        by_time = 0 if self.is_closed else 7.31
        own = p.Set(u=lambda c, s: (c.u + by_time * c.arrived + 0.3771 * s.number[name] + 0.1) % 1)
        steps = [own, self.steps(3, 0, 3)]
        if kind == "closed":
            return p.Population(self.random.randint(2, 4), [own, self.delay(), steps])
        until = 30.123 if self.chance(0.2) else None
        batch = 2 if kind == "groups" else 1
        return p.Arrivals(batch * self.random.uniform(0.7, 1.6), steps, batch=batch, until=until)

    def delay(self):
        return p.Delay(self.time(), name=self.name())

    def steps(self, depth, first, most=2):
        return [self.piece(depth, first) for _ in range(self.random.randint(1, most))]

    def piece(self, depth, first):
        kinds = [self.use, self.use]
        if depth:
            kinds += [self.hold, self.overlap, self.branch, self.loop]
            kinds += [self.parallel, self.within, self.batch]
        if first >= len(self.names) or self.chance(0.1):
            return self.delay()
        return self.random.choice(kinds)(depth - 1, first)

    def need(self, first):
        """A need, and the first resource that may be asked for while it is held."""
        names = self.names[first : first + 2]
        one, kind = self.random.choice(names), self.random.random()
        if len(names) == 2 and kind < 0.35:
            either = p.AnyOf(*self.random.sample(names, 2))
            return either if kind < 0.2 else names, first + 2
        amount = self.random.randint(1, self.most(one))
        return {one: amount} if kind < 0.55 else one, self.names.index(one) + 1

    def options(self, depth, first, may_skip=True):
        options = {"name": self.name(), "preempts": self.chance(0.15)}
        if self.chance(0.4):
            by_customer = lambda customer, state: (3 * customer.u) // 1  # noqa: E731
            options["priority"] = self.random.choice([-1, 1, 2, by_customer])
        if self.chance(0.25):
            options["patience"] = self.time(2)
        if self.chance(0.2):
            options["room"] = self.random.randint(0, 2)
        if may_skip and options.keys() & {"patience", "room"} and self.chance(0.5):
            options["otherwise"] = self.steps(max(depth, 0), first, 1) * self.chance(0.7)
        return options

    def use(self, depth, first):
        need, _ = self.need(first)
        options, time = self.options(depth, first), self.time()
        if isinstance(need, p.AnyOf) and self.chance(0.5):
            time = {name: self.time() for name in need.options}
        if self.chance(0.2):
            options["setup"] = self.time(0.3)
        if self.chance(0.12):
            name = self.random.choice(self.names)
            options["speed"] = lambda state: (
                1.7 / (1 + state.busy[name] + 0.1 * state.waiting[name])
            )
        return p.Use(need, time, **options)

    def hold(self, depth, first):
        need, later = self.need(first)
        return p.Hold(need, self.steps(depth, later), **self.options(depth, first))

    def overlap(self, depth, first):
        """The second need is met before the first is released, perhaps under a deadline."""

        def seize(first):
            need, later = self.need(first)
            release = p.Release(list(need) if isinstance(need, dict) else need)
            return p.Seize(need, **self.options(depth, first, may_skip=False)), release, later

        one, free_one, later = seize(first)
        if self.chance(0.3):
            again = p.Seize(one.need, name=self.name())
            one = p.Within(self.time(2), [one, self.delay()], [again], name=self.name())
        if later >= len(self.names):
            return [one, self.delay(), free_one]
        other, free_other, last = seize(later)
        return [one, self.delay(), other, free_one, self.steps(depth, last, 1), free_other]

    def branch(self, depth, first):
        yes, no = self.steps(depth, first), self.steps(depth, first, 1) * self.chance(0.5)
        name, kind = self.random.choice(self.names), self.random.random()
        if kind < 0.15:
            return (
                p.Chance(1.0, yes, no) if self.chance(0.5) else p.Choice([0, 1, 0], [no, yes, []])
            )
        if kind < 0.6:
            return p.If(lambda customer, state: customer.u < 0.6, yes, no)
        return p.If(lambda _, state: state.busy[name] + state.waiting[name] < 2, yes, no)

    def loop(self, depth, first):
        name = f"turns{self.random.randrange(2)}_{depth}"
        turn = p.Set(**{name: lambda customer, state: getattr(customer, name) + 1})
        test = lambda customer, state: getattr(customer, name) < 3 * customer.u  # noqa: E731
        return [p.Set(**{name: 0}), p.While(test, [turn, self.steps(depth, first, 1)])]

    def parallel(self, depth, first):
        count = self.random.randint(2, 3)
        wait_for = self.random.choice([None, None, 1, count - 1])
        return p.Parallel(*(self.steps(depth, first, 1) for _ in range(count)), wait_for=wait_for)

    def within(self, depth, first):
        late = self.steps(depth, first, 1) * self.chance(0.5)
        return p.Within(self.time(3), self.steps(depth, first), late, name=self.name())

    def batch(self, depth, first):
        timeout = self.time(3) if first or self.is_closed or self.chance(0.7) else None
        work = p.Delay(
            lambda batch, state: 0.1 * batch.batch_size + 0.1 * batch.u, name=self.name()
        )
        steps = [work] * self.chance(0.5) + self.steps(depth, first)
        batch = p.Batch(self.random.randint(1, 3), steps, timeout, name=self.name())
        # Its members go on together, and would then reach the ends of fixed times together.
        return [batch, p.Delay(lambda customer, state: 0.01 + 0.1 * customer.u, name=self.name())]


def system_of(resources, flows):
    class Random(p.System):
        def resources(self):
            return resources

        def flows(self):
            return flows

    return Random()
