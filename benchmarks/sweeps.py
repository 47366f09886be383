"""Sweeps of the M/M/1 queue with gradients, beside ten lines of plain JAX.

`python benchmarks/sweeps.py` gives CPU seconds once compiled, for the default call. The peer makes
each draw once for all points. It has no cycles, intervals, control variates or checks.
`--scaling` gives the time and the peak memory of up to 100,000 points instead, and `--networks`
what the points of a line of 20 stations gain from running together.
"""

import argparse
import functools
import resource
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jumps
import numpy as np
from cases import KEY, Lindley
from networks import timed

import jaxregen as rg

#: The points along each of two axes, and the steps of each point.
SIZES = ((32, 200_000), (70, 20_000), (100, 20_000))
_REPEATS = 5


def grid(side: int) -> dict[str, np.ndarray]:
    """Loads from 0.2 to 0.8."""
    return {"arrival_rate": np.linspace(0.3, 0.8, side), "service_rate": np.linspace(1, 1.5, side)}


@functools.partial(jax.jit, static_argnums=2)
def plain_jax(key: jax.Array, points: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
    draws = jax.random.exponential(key, (steps, 2))

    def mean_wait(arrival: jax.Array, service: jax.Array) -> tuple[jax.Array, jax.Array]:
        gap, work = 1 / arrival, 1 / service

        def step(carry: tuple[jax.Array, jax.Array], x: jax.Array) -> tuple[object, None]:
            wait, total = carry
            return (jnp.maximum(wait + x[0] * work - x[1] * gap, 0.0), total + wait), None

        mean = jax.lax.scan(step, (0.0, 0.0), draws, unroll=4)[0][1] / steps  # pyright: ignore[reportArgumentType]
        return mean, mean

    return jax.vmap(jax.jacfwd(mean_wait, (0, 1), has_aux=True))(*points)


def ours(side: int, steps: int) -> rg.Estimate:
    return rg.sweep(Lindley(0.5, 1.0), grid(side), key=KEY, steps=steps)["wait"]


def theirs(side: int, steps: int) -> np.ndarray:
    points = np.reshape(np.meshgrid(*grid(side).values(), indexing="ij"), (2, -1))
    with jax.enable_x64(True):
        return np.asarray(jax.block_until_ready(plain_jax(KEY, points, steps))[1])


def speed_row(side: int, steps: int) -> str:
    if np.median(np.abs(ours(side, steps).value.ravel() / theirs(side, steps) - 1)) > 0.1:
        raise SystemExit("The two disagree.")
    calls = [functools.partial(call, side, steps) for call in (ours, theirs)]
    times = np.array([[timed(call)[0] for call in calls] for _ in range(_REPEATS)])
    ratios, (own, peer) = times[:, 1] / times[:, 0], np.median(times, axis=0)
    ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return f"| {side**2:,} | {steps:,} | {own:.3f} | {peer:.3f} | {ratio} |"


def scaling_row(side: int) -> str:
    seconds = timed(lambda: ours(side, 20_000))[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return f"| {side**2:,} | {seconds:.2f} | {1e6 * seconds / side**2:.0f} | {peak:.0f} |"


def network_row(name: str, points: int, steps: float) -> str:
    """The mean number in the line against its first rate or `mu`, beside a call for each point."""
    line, wrt = jumps.NETWORKS[name][1](), jumps.NETWORKS[name][2]
    first = wrt(line)[0]
    lines = [eqx.tree_at(lambda m: wrt(m)[0], line, first * (1 + i / 200)) for i in range(points)]
    options = {"key": KEY, "measures": "total_number", "wrt": ()}

    def apart(steps: float) -> list[rg.Result]:
        return [rg.steady_state(each, steps=steps, **options) for each in lines[:2]]

    rg.sweep(lines, steps=1e5, **options), apart(1e5)
    seconds, found = timed(lambda: rg.sweep(lines, steps=steps, **options))
    alone, pair = timed(lambda: apart(steps))
    narrower = np.hypot(*(each["total_number"].stderr for each in pair))
    narrower /= found.difference(0, 1)["total_number"].stderr
    gain, each = alone / 2 * points / seconds, 1e9 * seconds / points / steps
    return f"| {name} | {points} | {each:.3g} | {gain:.2g} | {narrower:.2g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--networks", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.JaxregenWarning)
    if options.networks:
        print(
            "| line | points | ns an event | times as fast | times as narrow |\n" + "|---" * 5 + "|"
        )
        return print(network_row("room", 64, 2e7), network_row("lognormal", 4, 2e7), sep="\n")
    if options.scaling:
        ours(8, 20_000)
        print("| points | seconds | microseconds a point | peak MiB |\n" + "|---" * 4 + "|")
        return print(*map(scaling_row, (32, 100, 317)), sep="\n")
    print("| points | steps | ours, s | plain JAX, s | times as fast |\n" + "|---" * 5 + "|")
    for size in SIZES:
        print(speed_row(*size), flush=True)


if __name__ == "__main__":
    main()
