"""Robbins-Monro on regenerative gradients (Glynn 1987, section 2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.component import whole_number
from jaxregen._base.errors import ArgumentError, warn
from jaxregen._base.transformations import refuse_transformations
from jaxregen._driver.precision import Precision
from jaxregen._driver.running import progress_bar
from jaxregen._driver.wrappers.horizon import read_horizon
from jaxregen._model.model import Model
from jaxregen._optimize.journal import Journal
from jaxregen._optimize.lattice import Lattice, read_lattice
from jaxregen._optimize.objective import Cost, stacked
from jaxregen._optimize.optimizers import Optimizer, check_optimizer
from jaxregen._optimize.optimum import Optimum
from jaxregen._optimize.region import read_region
from jaxregen._optimize.selection import Descent, Guarantee
from jaxregen._optimize.task import Task
from jaxregen._trace.fingerprints import digest
from jaxregen._trace.layout import take_apart
from jaxregen._trace.selection import Selector, select_parameters

_DEFAULT_STEPS, _FIRST_ROUND = 4e7, 4e6


def minimize(
    cost: Cost,
    model: Model,
    *,
    key: jax.Array,
    wrt: Selector = None,
    bounds: Any = None,
    optimizer: Optimizer | None = None,
    steps: float | None = None,
    method: Any = "auto",
    estimator: str = "auto",
    progress: bool | None = None,
    budget: Mapping[Any, Any] | None = None,
    constraints: Cost | Sequence[Cost] = (),
    horizon: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    max_steps: float = 1e10,
    backend: str = "auto",
    checkpoint: Any = None,
    confidence: float = 0.95,
    tolerance: float | None = None,
) -> Optimum:
    """The parameters at which a cost of the model and its long-run means is least.

    A search with shrinking steps finds the neighbourhood of a local minimum. Robbins-Monro steps
    follow, and their iterates are averaged. No step goes to an invalid or unstable model. With over
    100 parameters, Adam takes the steps, and the parameters get no intervals. The weights of a
    policy, such as a network's `scheduling`, take natural-gradient steps with a critic.

    Args:
        cost: `cost(model, means)`, a number that JAX can differentiate. `means` maps the name of
            each measure to its long-run mean, and `means.quantile(name, level)` is a quantile.
        model: Where to start. It must be stable.
        key: A JAX key.
        wrt: The parameters to tune, as in `steady_state`. The default is all. It may also name
            whole numbers, such as "servers", which are 1 or more unless `bounds` says otherwise.
        bounds: `(low, high)`, where each end is None, a number, or numbers in the order of `wrt`;
            or a dict of such pairs by parameter name.
        optimizer: Any optax optimiser, or other object with `init` and `update`, to propose the
            steps. They are shortened where they overshoot. The default needs no tuning, whatever
            the units.
        steps: About how many steps to simulate in all: 40 million by default. The error falls as
            their square root. Every run finishes its cycles, so a tiny budget is overrun. With
            `rtol` it is the first round, of 4 million by default. Each choice of whole numbers
            gets a tenth, and more where it is hard to tell from its neighbours.
        method: The gradient method, as in `steady_state`.
        estimator: As in `steady_state`.
        progress: Whether to show a progress bar. The default shows it on a terminal in long runs.
        budget: The total of some parameters, by their name or a tuple of names: `{"services": 30}`,
            or `{"services": (None, 30)}` for at most that. Probabilities have a total of 1. The
            parts stay positive, unless `bounds` gives them a low end.
        constraints: A function `(model, means)` whose result must be at most 0, or a list of them.
        horizon: For the means of a finite run, its `time`, `steps` or `until`, as
            `finite_horizon` takes them.
        rtol: Go on until each parameter's 95% interval is within this share of its size.
        max_steps: The most that `rtol` may take. Without `rtol` or whole numbers, the most that
            noisy gradients may stretch `steps` to; the search ends there, to within a run.
        backend: As in `steady_state`.
        checkpoint: The path of a file in which the search is kept. The same call goes on from
            there, to the numbers that it would have given anyway.
        confidence: With whole numbers, the probability that the choice is within `tolerance` of
            the best of its neighbours.
        tolerance: A difference in the cost that does not matter; by default 1% of the cost.

    Examples:
        >>> import jax, jaxregen as rg
        >>> from jaxregen.laws import Exponential
        >>> queue = rg.models.Queue(gap=Exponential(rate=1.5), service=Exponential(rate=5.0))
        >>> best = rg.minimize(
        ...     lambda model, means: means["sojourn"] + 0.1 * model.service.rate**2,
        ...     queue, key=jax.random.key(1), wrt=lambda model: model.service.rate,
        ... )
        >>> print(f"{best.model.service.rate:.1f} {best.cost:.2f}")
        2.8 1.55
    """
    refuse_transformations("minimize")
    if not callable(cost) or isinstance(cost, Model):
        raise ArgumentError("The first argument must be a function `cost(model, means)`.")
    check_optimizer(optimizer)
    constraints = [constraints] if callable(constraints) else constraints
    if not (isinstance(constraints, Sequence) and all(map(callable, constraints))):
        raise ArgumentError("constraints must be a function `(model, means)`, or a list of them.")
    precision = None if rtol is None else Precision(rtol, whole_number("max_steps", max_steps))
    usual = _DEFAULT_STEPS if precision is None else min(_FIRST_ROUND, precision.max_steps)
    steps = whole_number("steps", usual if steps is None else steps)
    goals, ending = stacked(cost, constraints), read_horizon(horizon)
    lattice, wrt, bounds, budget = read_lattice(model, wrt, bounds, budget)
    guarantee = Guarantee(confidence, tolerance)
    if lattice is None and tolerance is not None:
        raise ArgumentError("tolerance is for whole numbers, and wrt= names none. Use rtol=.")
    key, plain = as_key(key), optimizer is None and not (constraints or budget or precision)
    most = whole_number("max_steps", max_steps)
    most = most if precision is None and lattice is None and most >= steps else np.inf
    may_train = plain and ending is None and method in ("auto", "lr")
    call: dict[str, Any] = {}
    if checkpoint is not None:
        call = {"steps": steps, "rtol": rtol and float(rtol), "estimator": estimator}
        call["key"] = np.asarray(jax.random.key_data(key)).tolist()
        call |= _described(model, wrt, bounds, budget, lattice, ending)
    journal = Journal(checkpoint, call)
    with jax.enable_x64(True), progress_bar(progress, "steps") as bar:
        task = Task(
            goals, key, wrt, bounds, budget, optimizer, steps, method, ending, precision, bar,
            backend, journal, most, may_train,
        )  # fmt: skip
        how = estimator if ending is None else "replications"
        try:
            if lattice is None:
                optimum = task.optimum(model, how)
            else:
                optimum = Descent(task, lattice, model, how).best(guarantee)
        finally:
            journal.save()
    for message in optimum.warnings:
        warn(message)
    return optimum


def _described(
    model: Model, wrt: Selector, bounds: Any, budget: Any, lattice: Lattice | None, ending: Any
) -> dict[str, Any]:
    """The parts of a call that a checkpoint compares, by the words that a refusal uses."""
    layout, values = take_apart(model)
    parameters = select_parameters(layout, wrt)
    region = read_region(layout, parameters, bounds, budget) if parameters else ()

    def digested(tree: Any) -> str:
        return digest(np.asarray(leaf, "<f8").tobytes() for leaf in jax.tree.leaves(tree))

    whole = [] if lattice is None else list(lattice.names)
    limits = () if lattice is None else (lattice.start, lattice.region)
    return {
        "wrt": [layout.parameters[index].name for index in parameters] + whole,
        "model": digested(values),
        "start, bounds or budget": digested((region, limits)),
        "horizon": digested(ending and (ending.time, ending.steps)),
    }
