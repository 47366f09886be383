"""The CPU time to a 95% interval within 1% of a derivative, where IPA is biased.

`python benchmarks/jumps.py` compares the default call with hand-written numba on three networks,
by their median derivative; and with our own differences on thresholds and timers. Each time is
scaled from a run of some seconds, once compiled.
"""

import argparse
import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jump_peers
import numpy as np
from large_models import CELLS, THRESHOLDS
from networks import timed

import jaxregen as rg
from jaxregen.laws import Exponential, LogNormal
from jaxregen.models import Network

_LOADS, _ROOM, _SIGMA, _NUDGE = np.tile([0.6, 0.7, 0.8, 0.65, 0.75], 4), 6, 0.8, 0.03
_RATES, _MUS = 1 / _LOADS, np.log(_LOADS) - _SIGMA**2 / 2
# Three passes through three stations.
_STAGES = 1 / np.array([0.3, 0.2, 0.25, 0.2, 0.3, 0.2, 0.25, 0.25, 0.3])
_PARTS, _BIAS_PARTS, _WIDER = 40, 400, 3


def line(services: list[Any]) -> Network:
    return Network(services, [Exponential(1.0)] + [None] * 19, np.eye(20, k=1).tolist(), room=_ROOM)


def reentrant() -> Network:
    """A customer takes the next class as it leaves station 0."""
    laws = [None, None, *map(Exponential, _STAGES), None]
    services = {kind: [laws[3 * k + 2], *laws[3 * k : 3 * k + 2]] for k, kind in enumerate("abcd")}
    again, onwards = np.roll(np.eye(3), 1, axis=1).tolist(), np.eye(3, k=1).tolist()
    return Network(
        services,
        {"a": [Exponential(1.0), None, None]},
        {"a": onwards, "b": again, "c": again, "d": onwards},
        priorities={"a": 3, "b": 2, "c": 1, "d": 0},
        preemptive=True,
        class_changes=[{"a": {"b": 1.0}, "b": {"c": 1.0}, "c": {"d": 1.0}}, None, None],
    )


def _by_stage(network: Network) -> list[Any]:
    laws = (network.services[kind][station] for kind in "abcd" for station in (1, 2, 0))
    return [law.rate for law in laws if law is not None]


#: A title, the model, its parameters, the peer, and the peer's arguments after its seed.
NETWORKS: dict[str, tuple[str, Callable[[], Network], Any, Any, tuple[Any, ...]]] = {
    "room": (
        "20 stations with room for 6 | phantoms",
        lambda: line(list(map(Exponential, _RATES))),
        lambda network: [law.rate for law in network.services],
        jump_peers.line_phantoms,
        (600, jump_peers.tickets(np.r_[1, _RATES]), _RATES, _ROOM),
    ),
    "lognormal": (
        "the same with lognormal services | differences",
        lambda: line([LogNormal(mu, _SIGMA) for mu in _MUS]),
        lambda network: [law.mu for law in network.services],
        jump_peers.line_differences,
        (40_000, _MUS, _SIGMA, _ROOM, _NUDGE),
    ),
    "reentrant": (
        "a re-entrant line of 9 stages, with priorities | differences",
        reentrant,
        _by_stage,
        jump_peers.reentrant_differences,
        (2_000_000, jump_peers.tickets(np.r_[1, _STAGES * (1 + _NUDGE)]), _STAGES, 3, _NUDGE),
    ),
}


def needed(seconds: float, errors: Any, slopes: Any) -> float:
    return seconds * float(np.median((1.96 * errors / (0.01 * slopes)) ** 2))


def network_row(name: str, steps: float, asked: str | None) -> str:
    title, build, wrt, peer, arguments = NETWORKS[name]
    seeds = np.random.default_rng(0).integers(2**63, size=(_PARTS + 1, 4), dtype=np.uint64)
    peer(seeds[-1], *arguments)
    their_time, parts = timed(lambda: np.array([peer(seed, *arguments) for seed in seeds[:-1]]))
    theirs, their_errors = parts.mean(axis=0), parts.std(axis=0, ddof=1) / _PARTS**0.5
    call = functools.partial(rg.steady_state, build(), wrt=wrt, measures="total_number")
    # A call of the full length has a pilot that picks its methods. These short ones share that.
    with mock.patch("jaxregen._driver.comparing._LONG", 0):
        picked = call(key=jax.random.key(1), steps=1e5)["total_number"].method
    method = statistics.mode(wrt(picked))
    call = functools.partial(call, method=asked or method)
    call(key=jax.random.key(1), steps=1e5)
    steps *= {"phantom": 1, "fd": 0.5}.get(asked or method, 5)
    our_time, result = timed(lambda: call(key=jax.random.key(0), steps=steps))
    found = result["total_number"]
    ours, our_errors = (np.array(wrt(tree)) for tree in (found.grad, found.grad_stderr))
    apart = np.max(np.abs(ours - theirs) / np.hypot(our_errors, their_errors))
    if apart > 4.5:
        raise SystemExit(f"The two disagree on {name}:\n{ours}\n{theirs}")
    sizes = ours if np.sum(our_errors**2) < np.sum(their_errors**2) else theirs
    times = needed(our_time, our_errors, sizes), needed(their_time, their_errors, sizes)
    method = "/".join(sorted(set(wrt(found.method))))
    return f"| {title} | {method} | {times[0]:,.0f} | {times[1]:,.0f} | {times[1] / times[0]:.2g} |"


def bias_row(name: str) -> str:
    """That of differences goes as the square of the step, so a wide one shows it."""
    title, _, _, peer, arguments = NETWORKS[name]
    wide = [*arguments[:-1], _WIDER * _NUDGE]
    if peer is jump_peers.reentrant_differences:
        wide[1] = jump_peers.tickets(np.r_[1, _STAGES * (1 + wide[-1])])
    seeds = np.random.default_rng(0).integers(2**63, size=(_BIAS_PARTS, 4), dtype=np.uint64)
    near, far = (np.array([peer(seed, *given) for seed in seeds]) for given in (arguments, wide))
    shares = 100 * (far - near) / (_WIDER**2 - 1) / near.mean(axis=0)
    biases, errors = np.abs(shares.mean(axis=0)), shares.std(axis=0, ddof=1) / _BIAS_PARTS**0.5
    return f"| {title} | {np.median(biases):.2f} ± {np.median(errors):.2f} | {biases.max():.2f} |"


def threshold_row(name: str) -> str:
    cell, columns = CELLS[name], []
    for method in ("auto", "fd"):
        call = functools.partial(cell.estimate, key=jax.random.key(0), method=method)
        call(steps=1e4)
        seconds, found = timed(functools.partial(call, steps=4e6))
        error, slope = (jax.tree.leaves(tree)[0] for tree in (found.grad_stderr, found.grad))
        columns.append((jax.tree.leaves(found.method)[0], needed(seconds, error, slope)))
    (method, ours), (_, theirs) = columns
    return f"| {cell.title} | {method} | {ours:.2g} | {theirs:.2g} | {theirs / ours:.2g} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*NETWORKS, *THRESHOLDS]
    parser.add_argument("--rows", nargs="+", choices=names, default=names)
    parser.add_argument("--steps", type=float, default=2e7, help="of phantoms on a network")
    parser.add_argument("--method", help="for a network, in place of the default")
    parser.add_argument("--bias", action="store_true", help="only that of the peers' differences")
    options = parser.parse_args()
    if options.bias:
        print("| model | peer | median bias, % | largest, % |\n" + "|---" * 4 + "|")
        return print(*map(bias_row, ("lognormal", "reentrant")), sep="\n")
    warnings.simplefilter("ignore", rg.JaxregenWarning)
    print("| model | peer | our method | ours, s | peer, s | times as soon |\n" + "|---" * 6 + "|")
    for name in (name for name in NETWORKS if name in options.rows):
        print(network_row(name, options.steps, options.method), flush=True)
    print('\n| model | method | s | s by method="fd" | times as soon |\n' + "|---" * 5 + "|")
    for name in (name for name in THRESHOLDS if name in options.rows):
        print(threshold_row(name), flush=True)


if __name__ == "__main__":
    main()
