"""The fastest hand-derived gradients that we could write in numba.

Each takes a seed and a length, and returns a mean and then its derivatives.
"""

import math
from typing import Any

import numpy as np
from numba import uint64
from peer_random import bits, exponential, gamma, inline, kept, loop


@loop
def lindley_ipa(seed: np.ndarray, steps: int, arrival: float, service: float) -> Any:
    """The mean wait, and its derivatives in the two rates."""
    state = (seed[0], seed[1], seed[2], seed[3])
    wait = gaps = services = waits = by_arrival = by_service = 0.0
    mean_gap, mean_service = 1 / arrival, 1 / service
    for _ in range(steps):
        s, state = exponential(state)
        a, state = exponential(state)
        waits += wait
        by_arrival += gaps
        by_service += services
        slack = wait + (s * mean_service - a * mean_gap)
        busy = slack > 0
        wait, gaps, services = kept(busy, slack), kept(busy, gaps + a), kept(busy, services + s)
    return waits / steps, by_arrival * mean_gap**2 / steps, -by_service * mean_service**2 / steps


@loop
def lindley_score(seed: np.ndarray, steps: int, arrival: float, service: float) -> Any:
    """The same by Glynn's Algorithm B."""
    state = (seed[0], seed[1], seed[2], seed[3])
    wait = gaps = services = waits = by_arrival = by_service = all_gaps = all_services = 0.0
    mean_gap, mean_service = 1 / arrival, 1 / service
    for _ in range(steps):
        s, state = exponential(state)
        a, state = exponential(state)
        waits += wait
        by_arrival += wait * gaps
        by_service += wait * services
        all_gaps += gaps
        all_services += services
        slack = wait + (s * mean_service - a * mean_gap)
        busy = slack > 0
        wait = kept(busy, slack)
        gaps, services = kept(busy, gaps + (1 - a)), kept(busy, services + (1 - s))
    mean = waits / steps
    return (
        mean,
        (by_arrival - mean * all_gaps) * mean_gap / steps,
        (by_service - mean * all_services) * mean_service / steps,
    )


@inline
def _vector_exponential(output: Any) -> float:
    """jaxregen's own recipe, a polynomial logarithm, which has no branch."""
    one, root = uint64(0x3FF0000000000000), uint64(0x3FE6A09E667F3BCD)
    u = np.uint64(output >> uint64(12) | one).view(np.float64)
    pattern = np.float64(2 - u).view(np.uint64) + (one - root)
    exponent = np.float64(np.int32(pattern >> uint64(52))) - 1023
    mantissa = np.uint64((pattern & uint64(2**52 - 1)) + root).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = 2 / 7 + z * (2 / 9 + z * (2 / 11 + z * (2 / 13)))
    return -(exponent * math.log(2) + s * (2 + z * (2 / 3 + z * (2 / 5 + z * series))))


@loop
def lindley_ipa_lanes(seed: np.ndarray, steps: int, arrival: float, service: float) -> Any:
    """`lindley_ipa` vectorised by hand over lanes, with xoshiro256+, as jaxregen does it."""
    lanes, state = 64, (seed[0], seed[1], seed[2], seed[3])
    rows, times = np.zeros((6, lanes)), np.empty(2 * lanes)
    words, outputs = np.empty(8 * lanes, np.uint64), np.empty(2 * lanes, np.uint64)
    for i in range(8 * lanes):
        words[i], state = bits(state)
    # The rows are the wait, its two tangents, and the sums of those three.
    mean_gap, mean_service = 1 / arrival, 1 / service
    for _ in range(steps // lanes):
        for i in range(2 * lanes):
            w, x, y, z = words[i], words[128 + i], words[256 + i], words[384 + i]
            outputs[i], y, z = w + z, y ^ w, z ^ x
            words[i], words[128 + i], words[256 + i] = w ^ z, x ^ y, y ^ (x << uint64(17))
            words[384 + i] = (z << uint64(45)) | (z >> uint64(19))
        for i in range(2 * lanes):
            times[i] = _vector_exponential(outputs[i])
        for i in range(lanes):
            s, a = times[i], times[lanes + i]
            rows[3, i] += rows[0, i]
            rows[4, i] += rows[1, i]
            rows[5, i] += rows[2, i]
            slack = rows[0, i] + (s * mean_service - a * mean_gap)
            busy = slack > 0
            rows[0, i] = kept(busy, slack)
            rows[1, i], rows[2, i] = kept(busy, rows[1, i] + a), kept(busy, rows[2, i] + s)
    waits, by_arrival, by_service = rows[3:].sum(axis=1) / steps
    return waits, by_arrival * mean_gap**2, -by_service * mean_service**2


@loop
def draws_alone(seed: np.ndarray, steps: int) -> Any:
    state, total = (seed[0], seed[1], seed[2], seed[3]), 0.0
    for _ in range(steps):
        first, state = exponential(state)
        second, state = exponential(state)
        total += first + second
    return (total / steps,)


@loop
def gamma_queue(
    seed: np.ndarray, steps: int, arrival: float, shape: float, scale: float, digamma: float
) -> Any:
    """M/G/1 by IPA. Rejection has no pathwise derivative, so the shape takes the cheaper score."""
    state, centre = (seed[0], seed[1], seed[2], seed[3]), shape - 1 / 3
    slope, mean_gap = 1 / math.sqrt(9 * centre), 1 / arrival
    wait = gaps = score = waits = by_arrival = by_shape = scores = 0.0
    for _ in range(steps):
        s, state = gamma(state, centre, slope)
        a, state = exponential(state)
        waits += wait
        by_arrival += gaps
        by_shape += wait * score
        scores += score
        slack = wait + (s * scale - a * mean_gap)
        busy = slack > 0
        wait, gaps = kept(busy, slack), kept(busy, gaps + a * mean_gap)
        score = kept(busy, score + (math.log(s) - digamma))
    mean, gap = waits / steps, by_arrival / steps
    return mean, gap * mean_gap, (by_shape - mean * scores) / steps, (mean + gap) / scale


@loop
def weibull_queue(seed: np.ndarray, steps: int, arrival: float, shape: float, scale: float) -> Any:
    state, mean_gap, power = (seed[0], seed[1], seed[2], seed[3]), 1 / arrival, 1 / shape
    wait = gaps = logs = waits = by_arrival = by_shape = 0.0
    for _ in range(steps):
        unit, state = exponential(state)
        a, state = exponential(state)
        exponent = math.log(unit) * power
        s = scale * math.exp(exponent)
        waits += wait
        by_arrival += gaps
        by_shape += logs
        slack = wait + (s - a * mean_gap)
        busy = slack > 0
        wait, gaps = kept(busy, slack), kept(busy, gaps + a * mean_gap)
        logs = kept(busy, logs + s * exponent)
    mean, gap = waits / steps, by_arrival / steps
    return mean, gap * mean_gap, -by_shape * power / steps, (mean + gap) / scale


@loop
def five_servers(seed: np.ndarray, steps: int, arrival: float, service: float) -> Any:
    """M/M/5 by IPA. A wait is services less gaps, so one tangent gives both derivatives."""
    state, mean_gap, mean_service = (seed[0], seed[1], seed[2], seed[3]), 1 / arrival, 1 / service
    free, services = np.zeros(5), np.zeros(5)
    now = waits = by_service = 0.0
    for _ in range(steps):
        s, state = exponential(state)
        a, state = exponential(state)
        server, moment = 0, free[0]
        for i in range(1, 5):
            server, moment = (i, free[i]) if free[i] < moment else (server, moment)
        busy = moment > now
        wait, ahead = kept(busy, moment - now), kept(busy, services[server])
        waits += wait
        by_service += ahead
        free[server], services[server] = now + wait + s * mean_service, ahead + s * mean_service
        now += a * mean_gap
    return waits / steps, (by_service - waits) * mean_gap / steps, -by_service / service / steps


@loop
def many_servers(seed: np.ndarray, steps: int, arrival: float, service: float, count: int) -> Any:
    """The same with a tree of losers, which is faster than a heap.

    A key is the bits of a time, with its server in the lowest. The first hundredth is a warm-up.
    """
    state, mean_gap, mean_service = (seed[0], seed[1], seed[2], seed[3]), 1 / arrival, 1 / service
    levels = math.ceil(math.log2(count))
    size, warm_up = 1 << levels, steps // 100
    keys, services, mask = np.zeros(size, np.uint64), np.zeros(size), uint64(size - 1)
    for level in range(levels):
        for i in range(1 << level):
            server = (2 * i + 1) << (levels - level - 1)
            keys[(1 << level) + i] = server + (0 if server < count else 1 << 62 | 1 << 61)
    least, now, waits, by_service = uint64(0), 1.0, 0.0, 0.0
    for step in range(steps + warm_up):
        if step == warm_up:
            waits = by_service = 0.0
        s, state = exponential(state)
        a, state = exponential(state)
        server, moment = least & mask, np.uint64(least).view(np.float64)
        busy = moment > now
        wait, ahead = kept(busy, moment - now), kept(busy, services[server])
        waits += wait
        by_service += ahead
        services[server] = ahead + s * mean_service
        least = np.float64(now + wait + s * mean_service).view(np.uint64) & ~mask | server
        match = server + uint64(size)
        for _ in range(levels):
            match >>= uint64(1)
            rival = keys[match]
            keys[match], least = max(rival, least), min(rival, least)
        now += a * mean_gap
    return waits / steps, (by_service - waits) * mean_gap / steps, -by_service / service / steps
