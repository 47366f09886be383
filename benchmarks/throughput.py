"""Times each case beside its peers. Runs alternate, so that a busy machine slows both sides.

On one core the clock is the process's CPU time, which other processes disturb less.
"""

import os
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from cases import Case, Peer, cases

_PARTS = 16


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def seconds(clock: Callable[[], float], function: Callable[..., Any], *arguments: Any) -> float:
    began = clock()
    function(*arguments)
    return clock() - began


def peak_memory() -> float:
    """Of this process so far, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def spread(ratios: np.ndarray) -> str:
    middle, low, high = (float(f"{x:.3g}") for x in np.quantile(ratios, [0.5, 0, 1]))
    return f"{middle:g} ({low:g} to {high:g})"


def check(case: Case, estimate: Any, peer: Peer, cores: int) -> None:
    theirs = peer.run(cores, _PARTS, peer.steps)
    mine, errors = (
        np.hstack(list(map(np.ravel, jax.tree.leaves(pair))))[: theirs.shape[1]]
        for pair in ((estimate.value, estimate.grad), (estimate.stderr, estimate.grad_stderr))
    )
    noise = np.hypot(errors, theirs.std(axis=0, ddof=1) / _PARTS**0.5)
    if not np.all(np.abs(mine - theirs.mean(axis=0)) <= 6 * noise):
        sys.exit(f"{case.name}: we have {mine}, but {peer.name} has {theirs.mean(axis=0)}.")


def compare(case: Case) -> None:
    cores = len(os.sched_getaffinity(0))
    began = time.process_time()
    estimate = case.run(case.steps)
    first = time.process_time() - began
    first -= seconds(time.process_time, case.run, case.steps)
    memory = peak_memory()
    for peer in case.peers:
        check(case, estimate, peer, cores)
        clock = time.process_time if cores == 1 and peer.inside else time.perf_counter
        times = np.array(
            [
                (
                    seconds(clock, case.run, case.steps),
                    seconds(clock, peer.run, cores, cores, peer.steps),
                )
                for _ in range(5 if case.steps < 5e7 else 3)
            ]
        )
        rates = np.array([case.steps, peer.steps]) / times / 1e6
        print(
            f"| {case.name} | {cores} | {np.median(rates[:, 0]):.3g} | {peer.name} "
            f"| {np.median(rates[:, 1]):.3g} | {spread(rates[:, 0] / rates[:, 1])} "
            f"| {max(first, 0):.1f} | {memory:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    compare(cases()[int(sys.argv[1])])
