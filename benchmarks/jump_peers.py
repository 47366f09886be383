"""Hand-written gradients, in numba, for networks in which IPA is biased.

Each takes a seed and a length, and returns the derivatives of the mean number in the network.
Customers arrive at rate 1.
"""

import math
from typing import Any

import numpy as np
from numba import uint64
from peer_random import bits, exponential, inline, loop, normal

# Events are drawn from a table of this many bits.
_BITS = 16


def tickets(rates: np.ndarray) -> np.ndarray:
    """For a uniformised chain, a table of events in proportion to their `rates`."""
    places = (np.arange(2**_BITS) + 0.5) / 2**_BITS
    return np.searchsorted(np.cumsum(rates) / rates.sum(), places).astype(np.uint8)


@inline
def _move(numbers: np.ndarray, event: Any, room: int) -> Any:
    """Event 0 is an arrival and event i the end of a service at i. It gives the change in all."""
    leaves = np.int64(numbers[event] > 0)
    enters = leaves & np.int64(numbers[event + 1] < room)
    numbers[event] -= leaves * (event > 0)
    numbers[event + 1] += enters * (event + 2 < len(numbers))
    return enters * (event + 2 < len(numbers)) - leaves * (event > 0)


@loop
def line_phantoms(seed: np.ndarray, pairs: int, table: np.ndarray, rates: Any, room: int) -> Any:
    """In the service rates of an exponential line with loss.

    A copy has one more service end. That customer is then ahead, or gone, and the copies differ by
    at most two customers until they meet.
    """
    state, stations = (seed[0], seed[1], seed[2], seed[3]), len(rates)
    path, sums = np.zeros(stations + 2, np.int64), np.zeros(stations)
    path[0] = 1
    first, second = path.copy(), path.copy()
    for pair in range(-200, pairs * stations):
        for _ in range(200):
            output, state = bits(state)
            _move(path, np.int64(table[output >> uint64(64 - _BITS)]), room)
        station = pair % stations + 1
        if pair < 0 or path[station] == 0:
            continue
        first[:], second[:] = path, path
        gap, total = _move(second, station, room), 0
        apart = 2 + gap
        while apart:
            total += gap
            output, state = bits(state)
            event = np.int64(table[output >> uint64(64 - _BITS)])
            if first[event] == second[event] and first[event + 1] == second[event + 1]:
                _move(first, event, room)
                second[event], second[event + 1] = first[event], first[event + 1]
                continue
            apart -= abs(first[event] - second[event]) + abs(first[event + 1] - second[event + 1])
            gap += _move(second, event, room) - _move(first, event, room)
            apart += abs(first[event] - second[event]) + abs(first[event + 1] - second[event + 1])
        sums[station - 1] += total
    return sums / pairs / (1 + rates.sum())


@loop
def line_differences(
    seed: np.ndarray, customers: int, mus: np.ndarray, sigma: float, room: int, nudge: float
) -> Any:
    """In the `mus` of a lognormal line with loss, by a recursion over customers.

    A customer has the same service times in every copy. A copy begins where it is nudged.
    """
    state, stations = (seed[0], seed[1], seed[2], seed[3]), len(mus)
    copies, warm = 2 * stations + 1, customers // 20
    # The last departures from each station, the latest first; the copy that is not nudged is 0.
    left = np.zeros((stations, room, copies))
    times, present, stays = np.zeros(copies), np.ones(copies, np.bool_), np.zeros(copies)
    factors, now = np.ones((stations, copies)), 0.0
    for station in range(stations):
        factors[station, 2 * station + 1] = math.exp(nudge)
        factors[station, 2 * station + 2] = math.exp(-nudge)
    for customer in range(-warm, customers):
        gap, state = exponential(state)
        now += gap
        times[0], present[0] = now, True
        for station in range(stations):
            z, state = normal(state)
            service, count = math.exp(mus[station] + sigma * z), 2 * station + 3
            for copy in range(count - 2, count):
                times[copy], present[copy] = times[0], present[0]
            for copy in range(count):
                admitted = present[copy] & (left[station, room - 1, copy] <= times[copy])
                start = max(times[copy], left[station, 0, copy])
                times[copy] = start + service * factors[station, copy] if admitted else times[copy]
                present[copy] = admitted
            for place in range(room - 1, 0, -1):
                for copy in range(count):
                    earlier, own = left[station, place - 1, copy], left[station, place, copy]
                    left[station, place, copy] = earlier if present[copy] else own
            for copy in range(count):
                left[station, 0, copy] = times[copy] if present[copy] else left[station, 0, copy]
        if customer >= 0:
            for copy in range(copies):
                stays[copy] += times[copy] - now
    return (stays[1::2] - stays[2::2]) / (2 * nudge * customers)


@loop
def reentrant_differences(
    seed: np.ndarray, events: int, table: np.ndarray, rates: Any, stations: int, nudge: float
) -> Any:
    """In the rates of the stages of an exponential re-entrant line. A later stage pre-empts.

    `table` is of rates that are raised by `nudge`, and each copy thins them in its own way.
    """
    state, stages = (seed[0], seed[1], seed[2], seed[3]), len(rates)
    copies = 2 * stages
    numbers, free = np.zeros((stages + 1, copies), np.int32), np.zeros(copies, np.int32)
    present, sums = np.zeros(copies, np.int32), np.zeros(copies, np.int64)
    shares = np.full((stages, copies), np.int32(2**30 / (1 + nudge)))
    for stage in range(stages):
        shares[stage, 2 * stage] = 2**30
        shares[stage, 2 * stage + 1] = 2**30 * (1 - nudge) / (1 + nudge)
    for turn in range(-events // 20, events):
        output, state = bits(state)
        stage = np.int64(table[output >> uint64(64 - _BITS)]) - 1
        if stage < 0:
            for copy in range(copies):
                numbers[0, copy] += 1
                present[copy] += 1
        else:
            ticket = np.int32(output & uint64(2**30 - 1))
            for copy in range(copies):
                free[copy] = (ticket < shares[stage, copy]) & (numbers[stage, copy] > 0)
            for later in range(stage + stations, stages, stations):
                for copy in range(copies):
                    free[copy] &= numbers[later, copy] == 0
            for copy in range(copies):
                numbers[stage, copy] -= free[copy]
                numbers[stage + 1, copy] += free[copy] * (stage + 1 < stages)
                present[copy] -= free[copy] * (stage + 1 == stages)
        if turn >= 0 and turn % 8 == 0:
            for copy in range(copies):
                sums[copy] += present[copy]
    return (sums[::2] - sums[1::2]) * 8 / (2 * nudge * rates * events)
