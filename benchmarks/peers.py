"""What we are timed against: Ciw, and the fastest hand-derived gradients we could write in numba.

The generator is xoshiro256++ (Blackman and Vigna 2021), inlined with its state in registers, and
exponentials come from a ziggurat (Marsaglia and Tsang 2000). That is faster than any NumPy
generator called from numba.
"""

import atexit
import functools
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import ciw
import numba
import numpy as np
from numba import uint64

inline = numba.njit(inline="always", fastmath=True, error_model="numpy")
# All of fast maths but the promise that nothing is infinite, as an idle clock is.
_FAST = {"nsz", "arcp", "contract", "afn", "reassoc"}
loop = numba.njit(nogil=True, fastmath=_FAST, error_model="numpy")

_TAIL, _AREA = 7.697117470131487, 3.949659822581572e-3
_EDGES = np.zeros(257)
_EDGES[:2] = _AREA * math.exp(_TAIL), _TAIL
for _layer in range(1, 255):
    _EDGES[_layer + 1] = -math.log(_AREA / _EDGES[_layer] + math.exp(-_EDGES[_layer]))
_HEIGHTS, _WIDTHS = np.exp(-_EDGES), _EDGES * 2.0**-53
_INNER = (_EDGES[1:] / _EDGES[:-1] * 2.0**53).astype(np.int64)


@inline
def bits(state: Any) -> Any:
    a, b, c, d = state
    total = a + d
    output = ((total << uint64(23)) | (total >> uint64(41))) + a
    c, d = c ^ a, d ^ b
    return output, (a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19)))


@inline
def uniform(state: Any) -> Any:
    output, state = bits(state)
    return (np.int64(output >> uint64(11)) + 0.5) * 2.0**-53, state


@loop
def _exponential_edge(output: Any, state: Any) -> Any:
    offset = 0.0
    while True:
        layer, place = output & uint64(255), np.int64(output >> uint64(11))
        x = place * _WIDTHS[layer]
        if place < _INNER[layer]:
            return x + offset, state
        if layer == 0:
            offset += _TAIL
        else:
            u, state = uniform(state)
            low, high = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
            if low + (high - low) * u < math.exp(-x):
                return x + offset, state
        output, state = bits(state)


@inline
def exponential(state: Any) -> Any:
    output, state = bits(state)
    layer, place = output & uint64(255), np.int64(output >> uint64(11))
    if place < _INNER[layer]:
        return place * _WIDTHS[layer], state
    return _exponential_edge(output, state)


@inline
def kept(busy: Any, value: float) -> float:
    """`value` or 0, without the branch that the processor would mispredict."""
    return np.int64(np.float64(value).view(np.int64) & -np.int64(busy)).view(np.float64)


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
def _vector_exponential(state: Any) -> float:
    """jaxregen's own recipe, SplitMix64 and a polynomial logarithm, which has no branch."""
    state = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> uint64(27))) * uint64(0x94D049BB133111EB)
    u = (np.int64((state ^ (state >> uint64(31))) >> uint64(12)) + 0.5) * 2.0**-52
    pattern = np.float64(u).view(np.int64)
    exponent = (pattern - 0x3FE6A09E667F3BCD) >> 52
    mantissa = np.int64(pattern - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    z = s * s
    series = 2 / 11 + z * (2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19))))
    series = 2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * series))))
    return -(exponent * math.log(2) + s * series)


@loop
def lindley_ipa_lanes(seed: np.ndarray, steps: int, arrival: float, service: float) -> Any:
    """`lindley_ipa` vectorised by hand over lanes, as jaxregen does it: the ceiling for us."""
    lanes, golden = 64, uint64(0x9E3779B97F4A7C15)
    rows, times = np.zeros((6, lanes)), np.empty(2 * lanes)
    # The rows are the wait, its two tangents, and the sums of those three.
    mean_gap, mean_service = 1 / arrival, 1 / service
    for step in range(steps // lanes):
        for i in range(2 * lanes):
            times[i] = _vector_exponential(seed[0] + uint64(2 * lanes * step + i) * golden)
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
def tandem_score(seed: np.ndarray, steps: int, rates: np.ndarray) -> np.ndarray:
    """The time-average number in a line of stations, and its derivatives by Algorithm B.

    `rates` are those of the services and then the arrivals. Each has a clock, as general laws need.
    """
    state, size = (seed[0], seed[1], seed[2], seed[3]), len(rates)
    last, means = size - 1, 1 / rates
    due, queue = np.full(size, np.inf), np.zeros(size, np.int64)
    score, weighted, timed = np.zeros(size), np.zeros(size), np.zeros(size)
    now = area = time = 0.0
    number, due[last] = 0, 0.0
    for _ in range(steps):
        event, moment = 0, due[0]
        for i in range(1, size):
            event, moment = (i, due[i]) if due[i] < moment else (event, moment)
        stay, now = moment - now, moment
        area += number * stay
        time += stay
        for i in range(size):
            weighted[i] += score[i] * number * stay
            timed[i] += score[i] * stay
        target = 0 if event == last else event + 1
        if event == last:
            if number == 0:
                score[:] = 0.0
            number += 1
        else:
            queue[event] -= 1
        due[event] = np.inf
        if event == last or queue[event] > 0:
            unit, state = exponential(state)
            due[event] = now + unit * means[event]
            score[event] += 1 - unit
        if target == last:
            number -= 1
        else:
            queue[target] += 1
            if queue[target] == 1:
                unit, state = exponential(state)
                due[target] = now + unit * means[target]
                score[target] += 1 - unit
    mean = area / time
    return np.append(mean, (weighted - mean * timed) * means / time)


def tandem_by_ciw(seed: int, steps: int, rates: np.ndarray) -> float:
    """The same number by Little's law. Ciw gives no gradient."""
    stations = len(rates) - 1
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rates[-1])] + [None] * (stations - 1),
        service_distributions=[ciw.dists.Exponential(rate) for rate in rates[:-1]],
        routing=np.eye(stations, k=1).tolist(),
        number_of_servers=[1] * stations,
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(steps // len(rates))
    stays = sum(record.exit_date - record.arrival_date for record in simulation.get_all_records())
    return stays / simulation.current_time


def on_processes(peer: Callable[..., Any], cores: int, steps: float, *arguments: Any) -> np.ndarray:
    """For peers in pure Python, which threads would not speed up."""
    jobs = [(seed, int(steps / cores), *arguments) for seed in range(cores)]
    return np.mean(_pool(cores).starmap(peer, jobs), axis=0, keepdims=True)


@functools.cache
def _pool(cores: int) -> Any:
    pool = multiprocessing.get_context("spawn").Pool(cores)
    atexit.register(pool.terminate)
    return pool


def on_threads(peer: Callable[..., Any], threads: int, steps: float, *arguments: Any) -> np.ndarray:
    seeds = [
        child.generate_state(4, np.uint64) for child in np.random.SeedSequence(0).spawn(threads)
    ]
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(lambda seed: peer(seed, int(steps / threads), *arguments), seeds)
        return np.mean(list(parts), axis=0)
