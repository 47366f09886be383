"""How often 95% intervals cover the truth: `python benchmarks/intervals.py`.

By default the cells are the large models, with every option but the length left as it is.

`--cells mm1` crosses estimators, efforts and loads on M/M/1. The truth is its mean wait and that
wait's derivative in the service rate. The rtol of a cell is the precision that three million steps
reach there, so that the rule decides. `--cells sweeps` covers the points of sweeps, and the
differences between them.
"""

import argparse
import functools
import itertools
import time
import warnings
from typing import Any

import jax
import numpy as np
from formulas import erlang_c, with_slope
from large_models import CELLS, Cell

import jaxregen as rg
from jaxregen.laws import Exponential

ESTIMATORS: dict[str, dict[str, Any]] = {
    "ipa": {"method": "ipa"},
    "lr": {"method": "lr"},
    "lr-cycle": {"method": "lr-cycle"},
    "fd": {"method": "fd"},
    "batch means, ipa": {"method": "ipa", "estimator": "batch-means"},
    "batch means, lr": {"method": "lr", "estimator": "batch-means"},
}
EFFORTS, LOADS = ("default", "rtol"), (0.5, 0.8, 0.95)
#: A grid, and the steps of each point.
SWEEPS: dict[str, tuple[dict[str, Any], float]] = {
    "1 server, loads 0.3 to 0.8": ({"gap.rate": np.linspace(0.3, 0.8, 11), "servers": [1]}, 2e4),
    "the same, longer": ({"gap.rate": np.linspace(0.3, 0.8, 11), "servers": [1]}, 6e5),
    "3 to 5 servers, as data": ({"gap.rate": np.linspace(2, 2.5, 4), "servers": [3, 4, 5]}, 2e5),
}


def mm1_cell(load: float, seeds: int, effort: str, **options: Any) -> str:
    queue = rg.models.Queue(Exponential(load), Exponential(1.0))
    value, slope = load / (1 - load), -load * (2 - load) / (1 - load) ** 2
    run = functools.partial(
        rg.steady_state, queue, wrt="service", measures="wait", progress=False, **options
    )
    length = {}
    if effort == "rtol":
        pilot = run(key=jax.random.key(seeds), steps=1e8)
        error = pilot["wait"].grad_stderr.service.rate / -slope * (pilot.steps / 3e6) ** 0.5
        length = {"rtol": min(2 * error, 0.5)}
    rows = []
    for seed in range(seeds):
        result = run(key=jax.random.key(seed), **length)
        (low, high), (lows, highs) = result["wait"].interval(), result["wait"].grad_interval()
        covers = lows.service.rate <= slope <= highs.service.rate
        rows.append([low <= value <= high, covers, bool(result.warnings)])
    values, slopes, warned = 100 * np.mean(rows, axis=0)
    return f"{values:.1f} / {slopes:.1f}" + (f" ({warned:.0f}% warned)" if warned >= 0.5 else "")


def sweep_row(title: str, seeds: int) -> str:
    """Over all the points. A difference is between neighbours on the grid's first axis."""
    grid, steps = SWEEPS[title]
    queue, rows = rg.models.Queue(Exponential(0.5), Exponential(1.0)), []
    points = list(itertools.product(grid["gap.rate"], grid["servers"]))
    exact = [with_slope(lambda x, c=c: erlang_c(x, c) / (c - x), rate) for rate, c in points]
    waits, slopes = np.reshape(np.transpose(exact), (2, len(grid["gap.rate"]), -1))
    for seed in range(seeds):
        found = rg.sweep(queue, grid, key=jax.random.key(seed), steps=steps, measures="wait")
        (low, high), (lows, highs) = found["wait"].interval(), found["wait"].grad_interval()
        pairs = [((i, j), (i + 1, j)) for i, j in np.ndindex(waits[1:].shape)]
        ends = np.transpose([found.difference(*pair)["wait"].interval() for pair in pairs])
        changes = np.diff(waits, axis=0).ravel()
        flags = (
            (low <= waits) & (waits <= high),
            (lows.gap.rate <= slopes) & (slopes <= highs.gap.rate),
            (ends[0] <= changes) & (changes <= ends[1]),
            [bool(result.warnings) for result in found.results.flat],
        )
        rows.append(list(map(np.mean, flags)))
    *covered, warned = 100 * np.mean(rows, axis=0)
    shares = " / ".join(f"{share:.1f}" for share in covered)
    return f"| {title} | {len(points)} | {steps:,.0f} | {shares} | {warned:.1f} |"


def one_run(cell: Cell, truth: np.ndarray, seed: int, scale: float) -> np.ndarray:
    """Three rows, for the value and the gradient: covered, the error in standard errors, warned."""

    def first(*trees: Any) -> np.ndarray:
        return np.array([np.ravel(jax.tree.leaves(tree)[0])[0] for tree in trees])

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rg.JaxregenWarning)
        found = cell.estimate(key=jax.random.key(seed), steps=round(scale * cell.steps))
    low, high = map(first, found.interval(), found.grad_interval())
    errors = (first(found.value, found.grad) - truth) / first(found.stderr, found.grad_stderr)
    warned = any(issubclass(each.category, rg.JaxregenWarning) for each in caught)
    return np.array([(low <= truth) & (truth <= high), errors, [warned] * 2])


def large_row(cell: Cell, seeds: int, scale: float) -> str:
    truth, began = np.array(with_slope(cell.formula, cell.point)), time.perf_counter()
    runs = [one_run(cell, truth, seed, scale) for seed in range(seeds)]
    covered, errors, warned = np.mean(runs, axis=0)
    columns = [
        cell.title,
        f"{truth[0]:.5g} / {truth[1]:.5g}",
        f"{100 * covered[0]:.1f} / {100 * covered[1]:.1f}",
        f"{errors[0]:+.2f} / {errors[1]:+.2f}",
        f"{100 * warned[0]:.1f}",
        f"{time.perf_counter() - began:.0f}",
    ]
    return f"| {' | '.join(columns)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument(
        "--cells", nargs="+", choices=[*CELLS, "mm1", "sweeps"], default=list(CELLS)
    )
    parser.add_argument("--scale", type=float, default=1.0, help="times a large model's steps")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--efforts", nargs="+", choices=EFFORTS, default=EFFORTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.JaxregenWarning)
    if large := [CELLS[name] for name in options.cells if name in CELLS]:
        print("| model | exact value / gradient | % covered | mean z | % warned | seconds |")
        print("|---|---|---|---|---|---|")
        for cell in large:
            print(large_row(cell, options.seeds, options.scale), flush=True)
    if "sweeps" in options.cells:
        print("\n| M/M/c | points | steps | % covered: mean / slope / difference | % warned |")
        print("|---" * 5 + "|")
        for title in SWEEPS:
            print(sweep_row(title, options.seeds), flush=True)
    if "mm1" in options.cells:
        print("\n| estimator | effort | load 0.5 | load 0.8 | load 0.95 |")
        print("|---|---|---|---|---|")
        for name, effort in itertools.product(options.estimators, options.efforts):
            cells = [mm1_cell(load, options.seeds, effort, **ESTIMATORS[name]) for load in LOADS]
            print(f"| {name} | {effort} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
