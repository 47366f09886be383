"""`minimize` on SimOpt's SSCONT-1 and SAN-1: `python benchmarks/simopt_problems.py`.

It needs simoptlib 1.2.4, whose own models judge each answer. Both start where SimOpt's solvers do.
"""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.models.san import SANLongestPath
from simopt.models.sscont import SSContMinCost

import jaxregen as rg
from jaxregen.laws import Exponential, Poisson

SEEDS, WARM_UP, DAYS, LONGEST_LEAD = 10, 20, 120, 24
#: In an order in which no arc leaves a node before all have come to it.
ARCS = [(1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5)]
ARCS += [(4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9)]


class Activities(rg.Model):
    means: jax.Array

    def start(self, draw: rg.Draw) -> Any:
        return 0

    def step(self, state: Any, draw: rg.Draw) -> rg.Step:
        reached: dict[int, Any] = {1: 0.0}
        for (tail, head), length in zip(ARCS, draw(Exponential(1 / self.means)), strict=True):
            end = reached[tail] + length
            reached[head] = rg.maximum(reached[head], end) if head in reached else end
        return rg.Step(0, True, {"longest": reached[9]})


class Stock(rg.Model):
    """An order brings the position from below `reorder` up to `reorder + spread`."""

    reorder: float
    spread: float

    def start(self, draw: rg.Draw) -> Any:
        return self.reorder, jnp.zeros(LONGEST_LEAD), 0

    def step(self, state: Any, draw: rg.Draw) -> rg.Step:
        stock, coming, day = state
        demand = draw(Exponential(1 / 100))
        left = stock - demand
        position = left + coming.sum()
        orders = position < self.reorder
        amount = jnp.where(orders, self.reorder + self.spread - position, 0.0)
        lead = jnp.minimum(draw(Poisson(6.0)), LONGEST_LEAD - 1)
        coming += amount * (jnp.arange(LONGEST_LEAD) == lead)
        short = rg.maximum(demand - rg.maximum(stock, 0.0), 0.0)
        cost = 4 * short + 36 * orders + 2 * amount + rg.maximum(left, 0.0)
        counts, after = day >= WARM_UP, (left + coming[0], jnp.append(coming[1:], 0.0), day + 1)
        return rg.Step(after, False, {"cost": rg.Ratio(cost * counts, counts)})


def activities(key: jax.Array, budget: int) -> tuple[Any, float]:
    best = rg.minimize(
        lambda model, means: means["longest"] + jnp.sum(1 / model.means),
        Activities(np.full(len(ARCS), 8.0)),
        key=key,
        bounds=(0.01, None),
        horizon={"steps": 1},
        steps=budget,
        max_steps=budget,
    )
    return best.model.means, best.steps


def stock(key: jax.Array, budget: int) -> tuple[Any, float]:
    best = rg.minimize(
        lambda model, means: means["cost"],
        Stock(600.0, 600.0),
        key=key,
        bounds=(0, None),
        horizon={"steps": DAYS},
        steps=budget * DAYS,
        max_steps=budget * DAYS,
    )
    return (best.model.reorder, best.model.spread), best.steps / DAYS


def judged(problem: Any, point: Any, seed: int, replications: int) -> float:
    solution = Solution(tuple(map(float, point)), problem)
    streams = [MRG32k3a(s_ss_sss_index=[seed, i, 0]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    problem.simulate(solution, replications)
    return float(solution.objectives_mean[0])


def main() -> None:
    warnings.simplefilter("ignore")
    print("| problem | cost, 95% interval | worst seed | most replications | budget | CPU s |")
    print("|---|---|---|---|---|---|")
    for problem, solve, fresh in (
        (SANLongestPath(), activities, 2000),
        (SSContMinCost(), stock, 500),
    ):
        budget, began = problem.factors["budget"], time.process_time()
        found = [solve(jax.random.key(seed), budget) for seed in range(SEEDS)]
        seconds = (time.process_time() - began) / SEEDS
        costs = [judged(problem, point, seed, fresh) for seed, (point, _) in enumerate(found)]
        half = 2.26 * np.std(costs, ddof=1) / SEEDS**0.5
        print(
            f"| {problem.name} | {np.mean(costs):.2f} ± {half:.2f} | {max(costs):.2f} "
            f"| {max(used for _, used in found):,.0f} | {budget:,} | {seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
