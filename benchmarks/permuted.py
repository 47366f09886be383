"""Calvin and Nakayama's (1998) variance table, again: `python benchmarks/permuted.py`.

Each cell is the variance of the derivative estimate over 1,000 replications, with its standard
error, and then the published figure. A star marks those that differ by over three standard errors
of the difference, taking the published figure to have the same error as ours.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxregen as rg
from jaxregen._driver.request import Request
from jaxregen._estimators.jump_chain import simulate, statistics, walk_of
from jaxregen._run.run import Effort

REPLICATIONS, SECONDS = 1000, (0, 5, 10, 15, 20, "all")
PUBLISHED = {
    (0, 67): (2.43, 0.36, 0.66, 2.33, 2.43, 0.30),
    (5, 3501): (0.23, 0.23, 0.20, 0.22, 0.23, 0.16),
    (10, 544): (0.51, 0.19, 0.58, 0.58, 0.58, 0.17),
}
STATES = np.arange(21)


def erlang_loss(rate: jax.Array) -> tuple[jax.Array, jax.Array]:
    up = jnp.where(STATES < 20, rate / (STATES + rate), 0.0)
    return up, 1 - up


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    chain = rg.models.BirthDeath(erlang_loss, 5.0, lambda rate: {"cost": rate * STATES})
    print(f"| v (cycles) | {' | '.join(f'w = {second}' for second in SECONDS)} |\n{'|---' * 7}|")
    for (home, cycles), figures in PUBLISHED.items():
        cells = []
        for second, published in zip(SECONDS, figures, strict=True):
            walk = walk_of(chain, "cost", home, second)
            effort = Effort(REPLICATIONS, cycles=REPLICATIONS * cycles)
            sums = simulate(walk, Request(jax.random.key(home), effort), dict)
            slopes = statistics(walk, sums)["gradient"]
            squares = (slopes - slopes.mean()) ** 2
            variance, error = squares.mean(), squares.std() / np.sqrt(REPLICATIONS)
            star = "*" * bool(abs(variance - published) > 3 * np.sqrt(2) * error + 0.005)
            cells.append(f"{variance:.2f} ± {error:.2f} ({published:.2f}){star}")
        print(f"| {home} ({cycles}) | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
