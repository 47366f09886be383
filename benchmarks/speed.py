"""Times each case beside its peers, on one core and on all: `python benchmarks/speed.py [WORD]`.

Runs alternate, so that a busy machine slows both sides. Restricting the cores needs Linux.
"""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

REPEATS = 7


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def compare(cores: int, word: str) -> None:
    # XLA counts the cores when it starts, so these imports wait until they are set.
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax
    import numpy as np
    from cases import cases

    for case in (case for case in cases() if word.lower() in case.name.lower()):
        first, estimate = timed(case.run, case.steps)
        for peer in case.peers:
            theirs = peer.run(cores, peer.steps)
            mine, errors = (
                np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(pair)])[: len(theirs)]
                for pair in (
                    (estimate.value, estimate.grad),
                    (estimate.stderr, estimate.grad_stderr),
                )
            )
            if np.any(np.abs(mine - theirs) > 5 * errors * np.sqrt(1 + case.steps / peer.steps)):
                sys.exit(f"{case.name}: we have {mine}, but {peer.name} has {theirs}.")
            times = np.array(
                [
                    (timed(case.run, case.steps)[0], timed(peer.run, cores, peer.steps)[0])
                    for _ in range(REPEATS)
                ]
            )
            rates = np.array([case.steps, peer.steps]) / times / 1e6
            ratios = rates[:, 0] / rates[:, 1]
            print(
                f"| {case.name} | {cores} | {np.median(rates[:, 0]):.3g} | {peer.name} "
                f"| {np.median(rates[:, 1]):.3g} | {np.median(ratios):.3g} "
                f"({ratios.min():.3g} to {ratios.max():.3g}) "
                f"| {max(first - np.median(times[:, 0]), 0):.1f} |",
                flush=True,
            )


def memory(steps: float) -> None:
    from cases import cases

    cases()[0].run(steps)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Peak memory of the process after {steps:.0e} steps: {peak:.0f} MiB")


def main() -> None:
    match sys.argv[1:]:
        case ["--cores", cores, word]:
            compare(int(cores), word)
        case ["--memory", steps]:
            memory(float(steps))
        case words:
            print(
                "| case | cores | M steps/s | peer | its M steps/s | ratio (range) | compile, s |"
            )
            print("|---|---|---|---|---|---|---|", flush=True)
            counts = sorted({1, len(os.sched_getaffinity(0))})
            jobs = [["--cores", str(cores), " ".join(words)] for cores in counts]
            for job in jobs if words else [*jobs, ["--memory", "1e7"], ["--memory", "1e9"]]:
                subprocess.run([sys.executable, __file__, *job], check=True)


if __name__ == "__main__":
    main()
