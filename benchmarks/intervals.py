"""How often 95% intervals cover the truth: `python benchmarks/intervals.py`.

The model is M/M/1, and the truth is its mean wait and that wait's derivative in the service rate.
The rtol of a cell is the precision that three million steps reach there, so that the rule decides.
"""

import argparse
import functools
import itertools
import warnings
from typing import Any

import jax
import numpy as np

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


def cell(load: float, seeds: int, effort: str, **options: Any) -> str:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=ESTIMATORS)
    parser.add_argument("--efforts", nargs="+", choices=EFFORTS, default=EFFORTS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.JaxregenWarning)
    print("| estimator | effort | load 0.5 | load 0.8 | load 0.95 |")
    print("|---|---|---|---|---|")
    for name, effort in itertools.product(options.estimators, options.efforts):
        cells = [cell(load, options.seeds, effort, **ESTIMATORS[name]) for load in LOADS]
        print(f"| {name} | {effort} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
