"""The examples as a SimPy user writes them. Each runs to `time`, and gives the number of customers
who came and the measure that the example prints."""

import math
import random
from collections.abc import Callable, Generator
from statistics import fmean
from typing import TypeAlias

import simpy

Process: TypeAlias = Generator[simpy.Event, object, None]


def source(env: simpy.Environment, rate: float, customer: Callable[[], Process]) -> Process:
    while True:
        yield env.timeout(random.expovariate(rate))
        env.process(customer())


def emergency_department(time: float) -> tuple[int, float]:
    env, stays = simpy.Environment(), []
    nurse, doctor, ct = (simpy.Resource(env, n) for n in (1, 3, 1))
    bed = simpy.PriorityResource(env, 8)

    def use(resource: simpy.Resource, mean: float) -> Process:
        with resource.request() as request:
            yield request
            yield env.timeout(random.lognormvariate(math.log(mean) - 0.125, 0.5))

    def patient() -> Process:
        arrived = env.now
        yield from use(nurse, 5)
        with bed.request(priority=random.random() < 0.8) as request:
            yield request
            yield from use(doctor, 20)
            if random.random() < 0.25:
                yield from use(ct, 25)
                yield from use(doctor, 8)
        stays.append(env.now - arrived)

    env.process(source(env, 0.1, patient))
    env.run(time)
    return len(stays), fmean(stays)


def production_line(time: float) -> tuple[int, float]:
    env, stays = simpy.Environment(), {"bracket": [], "shaft": []}
    table, mill, buffer = (simpy.Resource(env, n) for n in (1, 1, 4))
    life, last = {name: random.weibullvariate(200, 1.5) for name in ("saw", "mill")}, [None]

    def work(machine: str, length: float) -> Process:
        while length > life[machine]:
            length -= life[machine]
            yield env.timeout(life[machine] + random.expovariate(1 / 15))
            life[machine] = random.weibullvariate(200, 1.5)
        life[machine] -= length
        yield env.timeout(length)

    def part(product: str, sawing: float, milling: float) -> Process:
        arrived = env.now
        with table.request() as request:
            yield request
            yield from work("saw", random.weibullvariate(sawing, 4))
            yield (place := buffer.request())
        with mill.request() as request:
            yield request
            if last[0] not in (None, product):
                yield from work("mill", random.expovariate(1 / 1.5))
            last[0] = product
            yield from work("mill", random.weibullvariate(milling, 4))
        buffer.release(place)
        stays[product].append(env.now - arrived)

    env.process(source(env, 0.1, lambda: part("bracket", 4, 3)))
    env.process(source(env, 0.05, lambda: part("shaft", 5, 6)))
    env.run(time)
    return sum(map(len, stays.values())), fmean(stays["shaft"])


def call_centre(time: float) -> tuple[int, float]:
    env, counts = simpy.Environment(), {"calls": 0, "prompt": 0, "late": 0}
    sellers, experts = simpy.Resource(env, 14), simpy.Resource(env, 16)

    def call(*teams: simpy.Resource) -> Process:
        arrived, requests = env.now, [team.request() for team in teams]
        yield env.any_of([*requests, env.timeout(random.expovariate(0.3))])
        served = next((request for request in requests if request.triggered), None)
        for request in (request for request in requests if request is not served):
            request.cancel()
            request.resource.release(request)
        counts["calls"] += 1
        counts["late"] += (late := env.now - arrived > 1 / 3)
        if served is not None:
            counts["prompt"] += not late
            yield env.timeout(random.expovariate(0.5))
            served.resource.release(served)

    env.process(source(env, 4.2, lambda: call(sellers)))
    env.process(source(env, 5.1, lambda: call(sellers, experts)))
    env.process(source(env, 6.3, lambda: call(experts)))
    env.run(time)
    return counts["calls"], counts["prompt"] / (counts["prompt"] + counts["late"])


def retries(time: float) -> tuple[int, float]:
    env, stays = simpy.Environment(), []
    worker, database = simpy.Resource(env, 8), simpy.Resource(env, 3)

    def call() -> Process:
        try:
            with worker.request() as outer:
                yield outer
                yield env.timeout(random.lognormvariate(2.0, 0.5))
                with database.request() as inner:
                    yield inner
                    yield env.timeout(random.lognormvariate(2.5, 1.2))
        except simpy.Interrupt:
            pass

    def request() -> Process:
        arrived = env.now
        for _ in range(3):
            attempt = env.process(call())
            yield attempt | env.timeout(150)
            if not attempt.is_alive:
                break
            attempt.interrupt()
            yield env.timeout(random.expovariate(1 / 20))
        stays.append(env.now - arrived)

    env.process(source(env, 0.08, request))
    env.run(time)
    return len(stays), fmean(stays)


def llm_server(time: float) -> tuple[int, float]:
    """The batch has one clock, which is set again whenever a request joins or leaves it."""
    env, stays, batch = simpy.Environment(), [], {}
    slot, prefill, joined = simpy.Resource(env, 32), simpy.Resource(env, 1), [env.event()]

    def decoder() -> Process:
        while True:
            running, began, speed = list(batch), env.now, 1 / (0.01 + 0.0005 * len(batch))
            joined[0] = env.event()
            yield joined[0] | env.timeout(min(batch.values(), default=math.inf) / speed)
            for done in running:
                batch[done] -= (env.now - began) * speed
                if batch[done] < 1e-6:
                    del batch[done.succeed()]

    def request() -> Process:
        arrived = env.now
        with slot.request() as outer:
            yield outer
            with prefill.request() as inner:
                yield inner
                yield env.timeout(random.expovariate(1 / 0.08))
            batch[done := env.event()] = 200 * random.lognormvariate(-0.32, 0.8)
            if not joined[0].triggered:
                joined[0].succeed()
            yield done
        stays.append(env.now - arrived)

    env.process(decoder())
    env.process(source(env, 4.0, request))
    env.run(time)
    return len(stays), fmean(stays)
