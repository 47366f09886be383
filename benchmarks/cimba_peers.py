"""Two of the examples in Cimba, which compiles Python processes for an engine in C.

A fixed crew of processes takes the customers in turn, which is quicker than spawning one for each.
"""

import math

import cimba as cb


class Department(cb.Model):
    door: cb.Container
    nurse: cb.Resource = cb.Resource(capacity=1)
    bed: cb.Resource = cb.Resource(capacity=8)
    doctor: cb.Resource = cb.Resource(capacity=3)
    ct: cb.Resource = cb.Resource(capacity=1)
    total: float = 0.0
    customers: cb.Output[float]
    measure: cb.Output[float]
    count: int = 0

    @cb.process
    def arrivals(self) -> None:
        while True:
            cb.hold(cb.random.exponential(10.0))
            self.door.put(1)

    @cb.process(copies=100)
    def patient(self) -> None:
        while True:
            self.door.get(1)
            arrived = cb.now()
            self.nurse.acquire()
            cb.hold(cb.random.lognormal(math.log(5.0) - 0.125, 0.5))
            self.nurse.release()
            self.bed.acquire(1, 0 if cb.random.bernoulli(0.8) else 1)
            self.doctor.acquire()
            cb.hold(cb.random.lognormal(math.log(20.0) - 0.125, 0.5))
            self.doctor.release()
            if cb.random.bernoulli(0.25):
                self.ct.acquire()
                cb.hold(cb.random.lognormal(math.log(25.0) - 0.125, 0.5))
                self.ct.release()
                self.doctor.acquire()
                cb.hold(cb.random.lognormal(math.log(8.0) - 0.125, 0.5))
                self.doctor.release()
            self.bed.release()
            self.total += cb.now() - arrived
            self.count += 1

    @cb.on_end
    def report(self) -> None:
        self.customers = self.count
        self.measure = self.total / self.count


class Centre(cb.Model):
    door: cb.Store[int]
    sellers: cb.Resource = cb.Resource(capacity=14)
    experts: cb.Resource = cb.Resource(capacity=16)
    count: int = 0
    prompt: int = 0
    late: int = 0
    customers: cb.Output[float]
    measure: cb.Output[float]

    @cb.process
    def arrivals(self) -> None:
        while True:
            cb.hold(cb.random.exponential(1 / 15.6))
            kind = cb.random.uniform(0.0, 15.6)
            self.door.put(0 if kind < 4.2 else 1 if kind < 9.3 else 2)

    @cb.process(copies=100)
    def caller(self) -> None:
        while True:
            kind, me = self.door.get(), cb.this_process()
            arrived = cb.now()
            me.timer_set(cb.random.exponential(1 / 0.3), -5)
            if kind == 0:
                team = 0 if self.sellers.acquire() == 0 else -1
            elif kind == 2:
                team = 1 if self.experts.acquire() == 0 else -1
            else:
                team = cb.acquire_any((self.sellers, self.experts))
            me.timers_clear()
            self.count += 1
            if cb.now() - arrived > 1 / 3:
                self.late += 1
            elif team >= 0:
                self.prompt += 1
            if team >= 0:
                cb.hold(cb.random.exponential(2.0))
                if team == 0:
                    self.sellers.release()
                else:
                    self.experts.release()

    @cb.on_end
    def report(self) -> None:
        self.customers = self.count
        self.measure = self.prompt / (self.prompt + self.late)


def run(kind: type[cb.Model], time: float) -> tuple[int, float]:
    model, window = kind(), cb.Window(warmup=0, duration=time)
    found = cb.Experiment(model, replications=1, window=window, seed=1).run(workers=1)[model]
    return int(found.customers.values.sum()), float(found.measure.values.mean())
