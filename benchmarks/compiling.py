"""What a large model costs before it runs, in CPU seconds: `python benchmarks/compiling.py`.

Each call is as short as it can be, with batches of a given length and so no pilot. The first traces
and compiles. The second has only the work of every call: checks, the fewest steps, and results.
"""

import functools
import warnings

import numpy as np
from cases import KEY, line
from networks import timed

import jaxregen as rg
from jaxregen.laws import Exponential


def tandem(rates: np.ndarray) -> rg.Model:
    *services, gap = map(Exponential, rates)
    return rg.models.Tandem(gap, services)


def shortest_call(model: rg.Model) -> None:
    options = {"measures": "total_number", "wrt": "services", "estimator": "batch-means"}
    with warnings.catch_warnings(action="ignore"):
        rg.steady_state(model, key=KEY, steps=1, batch_steps=1, progress=False, **options)


if __name__ == "__main__":
    shortest_call(line(np.array([2.0, 1.0])))  # It loads the libraries.
    print("| model | stations | building | tracing and compiling | the rest of a call |")
    print("|---" * 5 + "|")
    for build, sizes in ((tandem, (20, 40, 80)), (line, (20, 200, 1000))):
        for size in sizes:
            rates = np.r_[1 / np.linspace(0.1, 0.2, size), 1]
            building, model = timed(functools.partial(build, rates))
            first, second = (timed(functools.partial(shortest_call, model))[0] for _ in range(2))
            name = type(model).__name__
            print(f"| `{name}` | {size:,} | {building:.2f} | {first - second:.1f} | {second:.2f} |")
