"""Permuted regenerative estimators for Markov chains (Calvin and Nakayama 1998)."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, Interrupted, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.request import Request, checked, effort_of, only_one, steady_effort
from jaxregen._estimators.jump_chain import simulate, statistics, walk_of
from jaxregen._results.results import HEADINGS, Estimate, interval
from jaxregen._results.tables import Record, Sheet, Tabular, figures, shown
from jaxregen._run.run import PATIENCE
from jaxregen._statistics.checks.intervals import sample_size_doubts
from jaxregen._statistics.ratios import Replicates, leave_one_out, stderr
from jaxregen.models import BirthDeath, MarkovChain

_CANDIDATES, _PILOT = 10, 3e5


class Figure(NamedTuple):
    value: float
    stderr: float
    lanes: int

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        return interval(self.value, self.stderr, self.lanes, level)


@dataclasses.dataclass(frozen=True, repr=False)
class Permuted(Tabular):
    """Estimates for one measure, whose sum over a cycle is Y, in a cycle of length T.

    Attributes:
        mean: E[Y] / E[T], with the permuted score derivative (Glynn's Algorithm A).
        tin: Tin's estimator of that mean, whose bias is of a lower order.
        second_moment: E[Y ** 2].
        variance_constant: E[(Y - mean * T) ** 2] / E[T], the variance of a time average times its
            length.
        home, second: The return states. `second` is a state, "all" or None.
    """

    mean: Estimate
    tin: Figure
    second_moment: Figure
    variance_constant: Figure
    home: int
    second: int | str | None
    cycles: int

    def __repr__(self) -> str:
        return self._text()

    def _records(self, level: float) -> list[Record]:
        records: list[Record] = [row._asdict() for row in self.mean._rows("mean", level)]
        for name in ("tin", "second_moment", "variance_constant"):
            figure = getattr(self, name)
            numbers = figures(figure.value, figure.stderr, *figure.interval(level))
            records.append({"measure": name, "parameter": ""} | numbers | {"method": ""})
        return records

    def _sheet(self) -> Sheet:
        rows = [[r["measure"], r["parameter"], *shown(r), r["method"]] for r in self._records(0.95)]
        return Sheet(HEADINGS, rows)


def _best_second(chain: MarkovChain, measure: str, home: int, key: jax.Array, backend: str) -> int:
    """The state whose pilot run gives the least error, among some spread over the likely ones."""
    law = np.sqrt(np.maximum(chain.exact().value, 0)) * (np.arange(len(chain._matrix())) != home)
    places = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    walk = walk_of(chain, measure, home, home)

    def error(second: int) -> float:
        trial = dataclasses.replace(walk, states=np.array([home, second], np.int32))
        request = Request(jax.random.fold_in(key, 2**31), steady_effort(_PILOT), backend=backend)
        try:
            sums = simulate(trial, request, dict)
        except Interrupted:
            raise Interrupted(None) from None
        found = statistics(trial, leave_one_out(np, sums))
        errors = np.append(stderr(found["gradient"]), stderr(found["variance_constant"]))
        return np.sum(np.log(errors + np.finfo(float).tiny))

    return min(map(int, np.unique(np.searchsorted(np.cumsum(law) / law.sum(), places))), key=error)


def permuted(
    chain: MarkovChain,
    *,
    key: jax.Array,
    measure: str | None = None,
    steps: float | None = None,
    cycles: float | None = None,
    second: int | str | None = "auto",
    backend: str = "auto",
) -> Permuted:
    """Estimates averaged over every rearrangement of the path that has the same probability.

    They have the mean of the standard regenerative estimates, and never more variance. Cycles end
    at the chain's `home`.

    Args:
        chain: A `MarkovChain` or a `BirthDeath`.
        key: A JAX key.
        measure: One of the chain's rewards. The default is the first.
        steps: As in `steady_state`.
        cycles: As in `steady_state`.
        second: A second return state; "all", for a `BirthDeath`; or None, for the standard
            estimator. "auto" is "all" where that applies, and otherwise chooses by pilot runs.
        backend: As in `steady_state`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxregen as rg
        >>> up, down = jnp.array([1.0, 1, 1, 0]), jnp.array([0.0, 1, 1, 1])
        >>> chain = rg.models.BirthDeath(lambda p: (p * up, down), 0.5, continuous=True)
        >>> found = rg.permuted(chain, key=jax.random.key(0))
        >>> print(f"{found.mean.grad.parameters:.1f} {chain.exact('state').grad.parameters:.1f}")
        1.7 1.7
    """
    refuse_transformations("permuted")
    if not isinstance(chain, MarkovChain):
        raise ArgumentError(
            f"permuted needs a MarkovChain or a BirthDeath, not {type(chain).__name__}."
        )
    only_one(steps=steps, cycles=cycles)
    key, effort = as_key(key), steady_effort(steps)
    if cycles is not None:
        effort = effort_of(np.inf, whole_number("cycles", cycles, least=2), PATIENCE)
    with jax.enable_x64(True):
        layout, _ = checked(chain)
        names, size = list(chain._rewards()), len(chain._matrix())
        measure = names[0] if measure is None else measure
        if measure not in names:
            raise ArgumentError(f"The measures are {names}, not {measure!r}.")
        home = int(np.argmax(chain.exact().value)) if chain.home is None else chain.home
        if second == "auto":
            second = (
                "all"
                if isinstance(chain, BirthDeath)
                else _best_second(chain, measure, home, key, backend)
            )
        if second not in (None, *range(size), *["all"] * isinstance(chain, BirthDeath)):
            raise ArgumentError(
                f'second must be a state below {size}, "auto", None or, for a BirthDeath, "all", '
                f"but it is {second!r}."
            )
        second = second if second in (None, "all") else int(second)
        walk = walk_of(chain, measure, home, second)

    def report(sums: dict[str, np.ndarray]) -> Permuted:
        found = statistics(walk, leave_one_out(np, sums))
        for doubt in sample_size_doubts(found["cycles"][0], {measure: found.values()}):
            warn(str(doubt))
        methods = tuple((index, "lr-permuted") for index in range(len(layout.parameters)))
        mean = Estimate._from_rows(layout, methods, Replicates(found["mean"], found["gradient"]))
        tin, square, constant = (
            Figure(found[name][0], float(stderr(found[name])), effort.lanes)
            for name in ("tin", "second_moment", "variance_constant")
        )
        return Permuted(mean, tin, square, constant, home, second, int(found["cycles"][0]))

    return simulate(walk, Request(key, effort, backend=backend), report)
