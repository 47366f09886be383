"""What a gradient method is. To add one, subclass `Method` in a file, and list it in `registry`."""

import abc
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np

from jaxregen._base.errors import ModelError
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import LaneRule, Pair, Plan
from jaxregen._ir.layout import Values
from jaxregen._ir.program import Program
from jaxregen._run.run import Effort, Run
from jaxregen._run.variants import Variants
from jaxregen._statistics.findings import Doubt, Fallback, Sign
from jaxregen._statistics.ratios import ExtraRun, Gradients, Sample


class Simulator(NamedTuple):
    """Runs a plan at some values, on the random numbers and to the length of the main run."""

    one: Callable[[Plan, Values], Tally]
    #: Runs several models together, if that saves work.
    several: Callable[[Plan, Sequence[Values]], list[Tally]] | None = None
    #: False inside a caller's trace, where the sums cannot be read and a failure raises nothing.
    on_host: bool = True

    def __call__(self, plan: Plan, values: Values) -> Tally:
        return self.one(plan, values)

    def each(self, plan: Plan, copies: Sequence[Values]) -> list[Tally]:
        return self.several(plan, copies) if self.several else [self(plan, x) for x in copies]


class Method(LaneRule, abc.ABC):
    """A method has no state. It serves the derivatives that have its name in a plan's table."""

    #: Its name in a sentence.
    title: ClassVar[str]
    #: Whether `method=` may name it, and whether "auto" may begin with it.
    selectable: ClassVar[bool] = True
    automatic: ClassVar[bool] = True
    #: Whether the path must move as the system's does when a parameter changes a little.
    follows_path: ClassVar[bool] = False
    #: Whether it is biased by a regeneration that is false.
    needs_true_cycles: ClassVar[bool] = False
    #: Whether it gives a derivative from the left as well as one from the right.
    one_sided: ClassVar[bool] = False
    #: Whether its extra runs follow pairs of paths that part at a draw.
    couples_paths: ClassVar[bool] = False
    #: Whether its extra runs may be shorter than the main one. It is worth a trial for jumps alone.
    may_run_shorter: ClassVar[bool] = False
    #: Whether `extra_runs` and `gradients` also take the stacked values and sums of `Variants`.
    takes_variants: ClassVar[bool] = False

    def pairs(self, plan: Plan) -> list[Pair]:
        return [pair for pair, name in plan.table.items() if name == self.name]

    def label(self, plan: Plan) -> str:
        """Its name in a result."""
        return self.name

    # Where it is valid.

    @abc.abstractmethod
    def invalid_for(self, program: Program, measure: str) -> int:
        """The parameters, as bits, in which it cannot give the derivative of `measure`."""

    def is_biased(self, plan: Plan) -> bool:
        """Whether it has a small bias even where it is valid."""
        return False

    def vet(self, program: Program, measure: str, parameter: int) -> None:
        """Raise a `MethodError` if the caller has named it for a derivative that it refuses."""

    def caveats(self, plan: Plan, named: Collection[int]) -> Iterator[str]:
        """Warnings that need no run. The caller has named the method of the parameters `named`."""
        return iter(())

    # The runs that it needs beside the main one.

    def run_count(self, plan: Plan) -> int:
        return 0

    def cost(self, plan: Plan) -> float:
        """The work of those runs, in units of the main one."""
        return self.run_count(plan)

    def extra_runs(
        self, plan: Plan, values: Values, tally: Tally, simulate: Simulator
    ) -> list[ExtraRun]:
        return []

    def gradients(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> Mapping[str, Gradients]:
        """By side, the derivatives that its extra runs give. `xp` is NumPy, or JAX's in a trace."""
        return {}

    # How it is checked, and what to use if it fails.

    def pilot(self, run: Run, effort: Effort) -> Iterator[Doubt]:
        """Those of `check`'s doubts that short runs can find before `run` is taken to `effort`."""
        return iter(())

    def check(self, run: Run, sample: Sample) -> Iterator[Doubt]:
        return iter(())

    def signs(self, variants: Variants, sample: Sample) -> Iterator[Sign]:
        """What `check` reads from the sums, with the variants on the last axis of each array.

        Variants with the same signs are checked by a sample of them. By default no two have.
        """
        yield np.arange(len(variants))

    def after_error(self, plan: Plan, error: ModelError) -> Fallback | None:
        """What to use, if the error that stopped a run is a failure of this method."""
        return None

    def without_pilot(self, plan: Plan) -> Fallback | None:
        """What to use under `jit`, where no pilot can run and no run can be made again."""
        return None


def bits(parameters: Iterable[int]) -> int:
    return sum({1 << parameter for parameter in parameters})


def in_words(program: Program, pairs: Iterable[Pair]) -> str:
    """Measures that have the same parameters are named together."""
    masks: dict[str, int] = {}
    for measure, parameter in pairs:
        masks[measure] = masks.get(measure, 0) | 1 << parameter
    return "; ".join(
        f"{', '.join(name for name in masks if masks[name] == mask)} with respect to "
        f"{', '.join(program.layout.names(mask))}"
        for mask in dict.fromkeys(masks.values())
    )
