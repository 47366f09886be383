"""What a search is asked to do, and how many steps it has spent."""

import dataclasses
import functools

import jax
import numpy as np
from tqdm import tqdm

from jaxregen._base.errors import ArgumentError
from jaxregen._base.time_limit import time_limit
from jaxregen._driver.precision import Precision
from jaxregen._driver.request import Request, checked, steady_effort
from jaxregen._driver.wrappers.horizon import Horizon
from jaxregen._ir.layout import Layout, take_apart
from jaxregen._ir.program import Program, program_of
from jaxregen._ir.selection import Selector, select_parameters
from jaxregen._methods.planning import MethodChoice
from jaxregen._model.model import Model
from jaxregen._optimize.approximation.optimizers import Optimizer
from jaxregen._optimize.checkpoint import SearchCheckpoint
from jaxregen._optimize.cost import Goals
from jaxregen._optimize.lattice import Lattice
from jaxregen._optimize.region import Bounds, Budget, Region, read_region
from jaxregen._run.run import PATIENCE

# A search that restarts with little or nothing left sizes its runs by this share of `max_steps`.
_LEAST_LEFT = 0.1
# The most steps that are simulated after Ctrl-C, to estimate the cost of the best point so far.
_AFTER_INTERRUPT = 10**6
# The share of `max_seconds` after which a search takes no further step.
_SEARCH_TIME = 0.92


@dataclasses.dataclass
class Problem:
    """The arguments of `minimize`. The whole numbers of `wrt` and its limits are in `lattice`."""

    goals: Goals
    #: Whether there is a constraint or a budget.
    is_constrained: bool
    model: Model
    key: jax.Array
    wrt: Selector
    bounds: Bounds
    budget: Budget
    lattice: Lattice | None
    optimizer: Optimizer | None
    steps: int
    #: Infinite where it is no hard limit: with a `precision`, or with whole numbers.
    max_steps: float
    precision: Precision | None
    confidence: float
    tolerance: float | None
    method: MethodChoice
    estimator: str
    horizon: Horizon | None
    backend: str
    bar: tqdm
    checkpoint: SearchCheckpoint
    parent: "Problem | None" = None
    #: The steps simulated so far, over all restarts and subproblems.
    spent: int = dataclasses.field(default=0, init=False)

    @functools.cached_property
    def layout(self) -> Layout:
        return take_apart(self.model)[0]

    @functools.cached_property
    def parameters(self) -> list[int]:
        return select_parameters(self.layout, self.wrt)

    @functools.cached_property
    def region(self) -> Region:
        if not self.parameters:
            raise ArgumentError("There is no parameter to tune. A parameter is a float field.")
        return read_region(self.layout, self.parameters, self.bounds, self.budget)

    def subproblem(self, model: Model, index: int, steps: int) -> "Problem":
        """One with the whole numbers fixed and a key of its own, whose steps count here too."""
        key = jax.random.fold_in(self.key, index)
        return dataclasses.replace(
            self, model=model, key=key, steps=steps, lattice=None, parent=self
        )

    def shortened(self) -> "Problem":
        return dataclasses.replace(self, steps=min(self.steps, _AFTER_INTERRUPT))

    def spend(self, steps: int) -> None:
        self.spent += steps
        if self.parent is not None:
            self.parent.spend(steps)

    def steps_left(self) -> float:
        """The steps that a search which starts, or restarts, now may plan for."""
        limit = self.precision.max_steps if self.precision and self.spent else self.max_steps
        return max(limit - self.spent, _LEAST_LEFT * limit)

    def is_out_of_time(self) -> bool:
        """Whether what `max_seconds` leaves is needed for the last run."""
        return time_limit().has_used(_SEARCH_TIME)

    def why_exhausted(self) -> str:
        limit = time_limit() if self.is_out_of_time() else "max_steps"
        return f"The search used up {limit}. Raise it."

    def expect(self, steps: float) -> None:
        self.bar.total = getattr(self.bar, "n", 0) + steps

    def show(self, cost: float) -> None:
        self.bar.set_postfix_str(f"cost {cost:.5g}", refresh=False)

    def request(self) -> Request:
        """For a run of the model without gradients."""
        patience = PATIENCE if self.horizon is None else self.horizon.patience()
        return Request(
            self.key,
            steady_effort(self.steps, patience),
            wrt=(),
            horizon=self.horizon,
            estimator=self.estimator,
            backend=self.backend,
            sides=(),
            legacy=self.checkpoint.legacy,
        )

    def trace(self, request: Request) -> Program:
        return program_of(request.wrapped(*checked(self.model))[0])

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Of each element of the tuned parameters."""
        return tuple(self.layout.elements(self.parameters))

    def describe(self, point: np.ndarray) -> str:
        parts = [f"{name} = {x:.5g}" for name, x in zip(self.names[:6], point, strict=False)]
        return ", ".join(parts + ["..."] * (len(point) > 6))
