"""How often 95% intervals cover the truth: `python benchmarks/intervals.py`.

By default the cells are the large models, with every option but the length left as it is.

`--cells mm1` crosses estimators, efforts and loads on M/M/1. The truth is its mean wait and that
wait's derivative in the service rate. The rtol of a cell is the precision that three million steps
reach there, so that the rule decides.
"""

import argparse
import functools
import itertools
import time
import warnings
from typing import Any

import jax
import numpy as np
from formulas import with_slope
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
    parser.add_argument("--cells", nargs="+", choices=[*CELLS, "mm1"], default=list(CELLS))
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
    if "mm1" in options.cells:
        print("\n| estimator | effort | load 0.5 | load 0.8 | load 0.95 |")
        print("|---|---|---|---|---|")
        for name, effort in itertools.product(options.estimators, options.efforts):
            cells = [mm1_cell(load, options.seeds, effort, **ESTIMATORS[name]) for load in LOADS]
            print(f"| {name} | {effort} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
