"""The time to a 95% interval within 1% of the derivative of an M/M/1 wait in the service rate.

Ours is the time of a whole call with rtol=0.01, once compiled. A peer's follows from its speed
and its variance, as if it knew beforehand how long to run.
"""

import cases
import jax
import numpy as np
import peers
import python_peers
from throughput import spread, timed

import jaxregen as rg

_NUDGE = 0.005


def time_needed(seconds: float, slopes: np.ndarray, truth: float) -> float:
    return seconds * (1.96 * slopes.std(ddof=1) / len(slopes) ** 0.5 / (0.01 * truth)) ** 2


def simpy_slope(seed: int, load: float) -> float:
    waits = [python_peers.queue_by_simpy(seed, 20_000, load, 1 + h) for h in (_NUDGE, -_NUDGE)]
    return (waits[0] - waits[1]) / (2 * _NUDGE)


def compare(load: float) -> None:
    truth, model = -load * (2 - load) / (1 - load) ** 2, cases.Lindley(load, 1.0)
    numba, rows = cases.numba(peers.lindley_ipa, 1e8, load, 1.0), []
    for seed in range(8):
        seconds, result = timed(rg.steady_state, model, key=jax.random.key(seed), rtol=0.01)
        if abs(result["wait"].grad.service_rate / truth - 1) > 0.025:
            raise SystemExit(f"At load {load} the derivative is {truth}, but we have\n{result}")
        theirs, parts = timed(numba.run, 1, 200, numba.steps)
        rows.append([seconds, time_needed(theirs, parts[:, 2], truth)])
    times = np.array(rows[1:])  # The first round compiles.
    simpy = time_needed(*timed(lambda: np.array([simpy_slope(s, load) for s in range(24)])), truth)
    ours, theirs = np.median(times, axis=0)
    ratios = spread(times[:, 1] / times[:, 0])
    print(f"| {load} | {ours:.3f} | {theirs:.3f} | {ratios} | {simpy:.0f} |", flush=True)


if __name__ == "__main__":
    print("| load | ours, s | numba IPA, s | ratio (range) | SimPy differences, s |")
    print("|---|---|---|---|---|")
    for load in (0.5, 0.8, 0.95):
        compare(load)
