"""Time and memory at ten times the size, wasted work, and the time to a first result.

Each figure comes from a process of its own.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import jax
import numpy as np
from throughput import peak_memory, timed

import jaxregen as rg
from jaxregen._backends.group import WIDTH, block_steps
from jaxregen._driver.request import checked, steady_effort
from jaxregen._ir.program import STEPS, program_of
from jaxregen._methods.planning import choose
from jaxregen._run.run import Run
from jaxregen.laws import Exponential


class Weighted(rg.Model):
    """M/M/1, with a service rate that is the mean of many parameters."""

    rates: jax.Array

    def start(self, draw: rg.Draw) -> float:
        return 0.0

    def step(self, wait: jax.Array, draw: rg.Draw) -> rg.Step:
        return cases.Lindley(0.8, self.rates.mean()).step(wait, draw)


def servers(count: int) -> rg.Model:
    return rg.models.Queue(Exponential(0.9 * count), Exponential(1.0), servers=count)


#: The smaller size, and a function from a size to a model, a measure and a number of steps.
SIZES = {
    "steps": (10**8, lambda n: (cases.Lindley(0.8, 1.0), "wait", n)),
    "parameters": (100, lambda n: (Weighted(np.ones(n)), "wait", 1e7)),
    "servers": (5, lambda n: (servers(n), "wait", 2e7)),
}
#: A model, and the first call of its peer in numba, if it has one.
FIRST = {
    "M/M/5": ("Queue(E(4.0), E(1.0), servers=5)", "five_servers(seed, 9, 4.0, 1.0)"),
    "M/G/1": (
        "Queue(E(1.0), rg.laws.Gamma(2.5, 0.28))",
        "gamma_queue(seed, 9, 1.0, 2.5, 0.28, 0.7)",
    ),
    "Tandem": ("Tandem(E(0.5), [E(1.0), E(0.8)])", None),
    "Network": (
        "Network([E(1.0), E(0.8)], [E(0.5), None], [[0, 1], [0, 0]])",
        "line_ipa(seed, 90, np.array([1.0, 0.8, 0.5]), 0.0)",
    ),
    "Reliability": (
        "Reliability([E(0.1)] * 3, [E(1.0)] * 3, works=2)",
        "repairs(seed, 90, np.repeat([0.1, 1.0], 3), 2)",
    ),
}


def one_size(name: str, size: int) -> None:
    model, measure, steps = SIZES[name][1](size)
    run = cases.ours(model, measure)
    print(min(timed(run, steps)[0] for _ in range(3)), peak_memory())


def waste() -> float:
    """The share of the steps taken that no estimate counts, at load 0.99 in 1e9 steps."""
    with jax.enable_x64(True):
        layout, values = checked(cases.Lindley(0.99, 1.0))
        plan = choose(program_of(layout), "ipa", ["wait"], [0, 1])
        run = Run(plan, values, cases.KEY)
        counted = run.advance(steady_effort(1e9)).channels[STEPS].sum()
        return 1 - counted / (run.groups.block.sum() * block_steps(plan) * WIDTH)


def first_call(setup: str, call: str) -> tuple[float, float]:
    """In a new process, the CPU seconds before `call`, and of it."""
    now = "print(time.process_time())"
    command = [sys.executable, "-c", f"import time; {setup}; {now}; {call}; {now}"]
    before, after = map(float, subprocess.check_output(command).split())
    return before, after - before


def first_results() -> None:
    """Ours is a whole default call. A peer's is its compiling alone."""
    print("| first result, s | cold | with the cache | numba's compile | start and imports |")
    print("|---|---|---|---|---|")
    ours = "import jax, jaxregen as rg; E = rg.laws.Exponential; rg.steady_state; rg.models"
    theirs = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r});"
        "from peers import *; from network_peers import *;"
        "seed = np.random.SeedSequence(0).generate_state(4, np.uint64)"
    )
    for name, (model, peer) in FIRST.items():
        with tempfile.TemporaryDirectory() as cache:
            call = f"rg.enable_cache({cache!r}); "
            call += f"rg.steady_state(rg.models.{model}, key=jax.random.key(0))"
            (_, cold), (start, warm) = (first_call(ours, call) for _ in range(2))
        numba = f"{first_call(theirs, peer)[1]:.1f}" if peer else ""
        print(f"| {name} | {cold:.1f} | {warm:.1f} | {numba} | {start:.1f} |", flush=True)


def main() -> None:
    print("| ten times the | from | seconds | peak MiB |\n|---|---|---|---|")
    for name, (size, _) in SIZES.items():
        commands = ([sys.executable, Path(__file__), name, str(n)] for n in (size, 10 * size))
        (a, b), (c, d) = (map(float, subprocess.check_output(x).split()) for x in commands)
        print(f"| {name} | {size:,} | {a:.2f} to {c:.2f} | {b:.0f} to {d:.0f} |", flush=True)
    print(f"\nAt load 0.99, {waste():.1%} of the work is wasted.\n")
    first_results()


if __name__ == "__main__":
    one_size(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
