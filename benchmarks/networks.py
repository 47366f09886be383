"""Large networks beside numba, by CPU time: `python benchmarks/networks.py [WORDS]`.

Ours is a whole default call for one measure, with its pilot and warm-ups, once compiled. The
shortest call is the median over three keys. The time to a 1% interval on the median derivative is
scaled from the call that is timed.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import network_peers as peers
import numpy as np
from cases import Peer, line, numba, repairable

import jaxregen as rg
from jaxregen.laws import Exponential, LogNormal


class Case(NamedTuple):
    name: str
    model: Callable[[], rg.Model]
    options: dict[str, Any]
    peer: Peer
    #: The peer's independent runs. Each has a warm-up, so a slow model has few.
    parts: int = 32


def centre(service: rg.laws.Law) -> rg.Model:
    return rg.models.Network(
        [service], [Exponential(510)], servers=500, patience=[Exponential(0.5)]
    )


def cases() -> Iterator[Case]:
    number = {"measures": "total_number", "wrt": "services"}
    heavy, light = (0.55, 0.78), (0.1, 0.2)
    for size, loads, steps, parts, window in (
        (3, (0.4, 0.6), 2e7, 32, 600),
        (16, heavy, 3e7, 32, None),
        (20, heavy, 1e8, 32, 30_000),
        (40, heavy, 2e7, 32, None),
        (60, heavy, 2e7, 16, None),
        (200, heavy, 1e8, 8, None),
        (200, light, 1e8, 32, 30_000),
        (1000, light, 2e8, 8, None),
    ):
        rates, own = np.r_[1 / np.linspace(*loads, size), 1], number | {"steps": steps}
        model, name = functools.partial(line, rates), f"{'light ' * (loads == light)}line of {size}"
        yield Case(f"{name}, IPA", model, own, numba(peers.line_ipa, 3e7, rates, 0.0), parts)
        if window:
            by_score = numba(peers.line_score, 3e7, rates, window)
            yield Case(f"{name}, score", model, own | {"method": "lr", "steps": 3e7}, by_score)
    rates = np.r_[1.25 / np.linspace(0.6, 0.8, 20), 1]
    model, peer = functools.partial(line, rates, 0.2), numba(peers.line_ipa, 3e7, rates, 0.2)
    yield Case("20 with feedback, IPA", model, number | {"steps": 3e7}, peer)
    for size in (10, 200):
        rates = np.r_[np.linspace(0.2, 0.6, size) / size, np.linspace(0.8, 1.2, size)]
        own = {"measures": "unavailability", "wrt": "repairs", "steps": 5e6}
        peer = numba(peers.repairs, 2e7, rates, size - 2)
        yield Case(f"Reliability of {size}", functools.partial(repairable, rates), own, peer)
    own = {"measures": "abandonment", "wrt": "services", "steps": 2e7}
    peer = numba(peers.centre, 1e8, 500, np.array([510, 1, 0.5]), 10_000)
    yield Case("Erlang A, 500", functools.partial(centre, Exponential(1)), own, peer)
    peer = numba(peers.lognormal_centre, 3e7, 500, np.array([510, -0.125, 0.5, 0.5]), 10_000)
    yield Case("the same, lognormal", functools.partial(centre, LogNormal(-0.125, 0.5)), own, peer)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


class Side(NamedTuple):
    steps: float
    seconds: float
    #: The mean and then its derivatives, and their standard errors.
    means: np.ndarray
    errors: np.ndarray

    def growth(self, slopes: np.ndarray) -> float:
        """How many times as long a 1% interval takes."""
        return float(np.median(196 * self.errors[1:] / np.abs(slopes)) ** 2)


def ours(case: Case, model: rg.Model, steps: float, seed: int = 0) -> Side:
    options = case.options | {"steps": steps, "key": jax.random.key(seed)}
    seconds, result = timed(lambda: rg.steady_state(model, progress=False, **options))
    found = result[case.options["measures"]]
    means, errors = (
        np.hstack(list(map(np.ravel, jax.tree.leaves(pair))))
        for pair in ((found.value, found.grad), (found.stderr, found.grad_stderr))
    )
    return Side(result.steps, seconds, means, errors)


def theirs(case: Case) -> Side:
    steps, parts = case.peer.steps, case.parts
    seconds, rows = timed(lambda: case.peer.run(1, parts, steps))
    return Side(steps, seconds, rows.mean(axis=0), rows.std(axis=0, ddof=1) / parts**0.5)


def agreed_slopes(case: Case, mine: Side, peer: Side) -> np.ndarray:
    # An error from a few parts may be far too small by chance.
    errors = np.maximum(peer.errors, mine.errors * (mine.steps / peer.steps) ** 0.5)
    if not np.all(np.abs(mine.means - peer.means) <= 6 * np.hypot(mine.errors, errors)):
        sys.exit(f"{case.name}: we have {mine.means}, but numba has {peer.means}.")
    return np.where(mine.errors < peer.errors, mine.means, peer.means)[1:]


def compare(case: Case) -> None:
    built, model = timed(case.model)
    # The shortest call compiles all that the long one needs.
    with warnings.catch_warnings(action="ignore"):
        first, *shortest = (ours(case, model, 1, seed).seconds for seed in range(4))
    case.peer.run(1, 1, 1e5)
    mine, peer = ours(case, model, case.options["steps"]), theirs(case)
    rates, slopes = [s.steps / s.seconds for s in (mine, peer)], agreed_slopes(case, mine, peer)
    times, least = (
        [side.seconds * side.growth(slopes) for side in (mine, peer)],
        np.median(shortest),
    )
    print(
        f"| {case.name} | {mine.steps / 1e6:.0f} | {rates[0] / 1e6:.3g} | {rates[1] / 1e6:.3g} "
        f"| {rates[0] / rates[1]:.2f} | {built + first:.1f} "
        f"| {least:.2f} ({least * rates[1] / 1e6:.2g}) | {times[0]:.3g} / {times[1]:.3g} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| case | M events | M events/s | numba's | ratio | first result, s "
        "| shortest call, s (M of numba's events) | to 1%, s: ours / numba |"
    )
    print("|---" * 8 + "|")
    for each in cases():
        if any(word in each.name for word in sys.argv[1:] or [""]):
            compare(each)
