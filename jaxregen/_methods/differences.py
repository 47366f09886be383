"""Central differences on common random numbers, for derivatives that no other method can give."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxregen._base.types import Array
from jaxregen._derive.lane import Tally
from jaxregen._derive.plan import Plan
from jaxregen._ir.layout import Values
from jaxregen._ir.program import STEPS, Program
from jaxregen._methods.base import Method, Simulator, in_words
from jaxregen._methods.nearby import is_allowed, moved, size_of
from jaxregen._statistics.ratios import ExtraRun, Gradients, leave_one_out, ratio

# A step goes at most this share of the way to an invalid or unstable model.
_MARGIN = 1 / 16


class Differences(Method):
    name, title = "fd", "differences"
    follows_path = True
    # They would put the runs of a difference out of step.
    allows_controls = False

    def invalid_for(self, program: Program, measure: str) -> int:
        return 0

    def is_biased(self, plan: Plan) -> bool:
        return True

    def caveats(self, plan: Plan, named: Collection[int]) -> Iterator[str]:
        if unasked := [pair for pair in self.pairs(plan) if pair[1] not in named]:
            yield (
                f"Finite differences were used for {in_words(plan.program, unasked)}: the measure "
                "can jump, and no unbiased method applies. They cost two more runs for each "
                "parameter and have a small bias. Narrow `measures=` or `wrt=`, or say "
                'method="fd" to accept them.'
            )

    def run_count(self, plan: Plan) -> int:
        return 2 * len(self._stencils(plan))

    def extra_runs(
        self, plan: Plan, values: Values, tally: Tally, simulate: Simulator
    ) -> list[ExtraRun]:
        counts, plain = (tally.channels[STEPS].sum(), tally.cycles.sum()), plan.values_only()
        return [
            ExtraRun(simulate(plain, nearby), weight)
            for parameter, jumps, element in self._stencils(plan)
            for nearby, weight in _stencil(plan.program, parameter, jumps, values, element, *counts)
        ]

    @np.errstate(divide="ignore", invalid="ignore")
    def gradients(
        self, xp: ModuleType, plan: Plan, tally: Tally, runs: Sequence[ExtraRun]
    ) -> Mapping[str, Gradients]:
        centre, totals = leave_one_out(xp, tally), [leave_one_out(xp, run.tally) for run in runs]
        stencils, found = self._stencils(plan), {}
        for measure, parameter in self.pairs(plan):
            value, wanted = (
                ratio(plan, measure, centre),
                (parameter, plan.jumps(measure, parameter)),
            )
            terms = [
                run.weight * (ratio(plan, measure, totals[place]) - value)
                for place, run in enumerate(runs)
                if stencils[place // 2][:2] == wanted
            ]
            found[measure, parameter] = xp.stack(terms[::2], -1) + xp.stack(terms[1::2], -1)
        return {"right": found}

    def _stencils(self, plan: Plan) -> list[tuple[int, bool, int]]:
        """For each pair of runs: the parameter, whether it is across a jump, and the element."""
        kinds = sorted({(p, plan.jumps(measure, p)) for measure, p in self.pairs(plan)})
        slots = plan.program.layout.parameters
        return [(p, jumps, element) for p, jumps in kinds for element in range(slots[p].size)]


@jax.jit(static_argnums=(0, 1, 2))
def _stencil(
    program: Program,
    parameter: int,
    jumps: bool,
    values: Values,
    element: int,
    steps: Array,
    cycles: Array,
) -> list[tuple[Values, jax.Array]]:
    """Two nearby models, and weights that make their difference exact for a parabola."""
    # Across a jump the noise grows as the step shrinks; otherwise a small step costs nothing.
    relative = 0.04 if jumps else 0.005
    model = program.layout.runnable(values)
    if not program.layout.cycles.begin_at_start and model.traffic_intensity() is None:
        # With no load stated, long cycles are the only sign that instability is near.
        relative = jnp.clip(0.05 * cycles / steps, 1e-3, relative)
    widths = relative * size_of(values, parameter, element) * 0.5 ** jnp.arange(12)
    allowed = jax.vmap(
        lambda w: is_allowed(program, moved(values, parameter, element, w / _MARGIN))
    )
    up, down = allowed(widths), allowed(-widths)
    # On the edge of what is allowed, both steps go the same way. With no way to go, they are NaN.
    central = jnp.any(up & down)
    side = jnp.where(central | jnp.any(up), 1, jnp.where(jnp.any(down), -1, jnp.nan))
    first = side * widths[jnp.argmax(jnp.where(central, up & down, up | down))]
    # The bias goes as the square of the step: keep it in line with the noise of a longer run.
    first *= jnp.minimum((steps / 1e8) ** -0.2, 1)
    second = jnp.where(central, -first, 2 * first)
    return [
        (moved(values, parameter, element, jnp.nan_to_num(one)), other / (one * (other - one)))
        for one, other in ((first, second), (second, first))
    ]
