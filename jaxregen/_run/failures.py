"""Turns the status of a failed run into an error that names the cause and the remedy."""

import numpy as np

from jaxregen._backends.group import Group, met_endless_loop
from jaxregen._base.errors import JaxregenError, NumericalError, StalledError
from jaxregen._base.types import Sums
from jaxregen._derive.plan import Plan
from jaxregen._ir import validity
from jaxregen._ir.host import HostInterpreter
from jaxregen._ir.layout import Values
from jaxregen._ir.loops import endless_loop
from jaxregen._ir.validity import Status


def explain_failure(plan: Plan, values: Values, group: Group, patience: float) -> JaxregenError:
    program, status = plan.program, Status(int(group.status))
    model = program.layout.runnable(values)
    if status is Status.STALLED:
        return StalledError(model.explain_stall(int(np.max(group.idle)), int(patience)))
    if status is Status.NOT_FINITE:
        return _not_finite(plan, group)
    validity.check_requirements(program.layout.build(values))
    if np.any(met_endless_loop(group.tally)):
        return endless_loop()
    standing = HostInterpreter(program.step, values, [node for node, _ in program.standing_checks])
    held = [*standing([], []), *group.lane_state.holds]
    for holds, check in zip(held, program.standing_checks + program.running_checks, strict=True):
        if not np.all(holds):
            return validity.broken_check(program, values, check)
    return validity.overload(model)


def _not_finite(plan: Plan, group: Group) -> NumericalError:
    def spoiled(sums: Sums) -> str:
        bad = {channel for channel, total in sums.items() if not np.all(np.isfinite(total))}
        return ", ".join(repr(m) for m in plan.measures if bad & set(plan.program.measures[m]))

    advice = (
        "Look in the step for a division by 0, the log or root of a negative number, or inf - inf"
    )
    if names := spoiled(group.tally.channels):
        return NumericalError(f"The measure {names} became NaN or infinite. {advice}.")
    if any(np.any(np.isnan(leaf)) for leaf in group.lane_state.state):
        return NumericalError(f"The state of the model became NaN. {advice}.")
    names = next(filter(None, map(spoiled, group.tally.slopes)), "a measure")
    return NumericalError(
        f"The derivative of {names} became NaN or infinite, though its value did not. {advice}, "
        'or use method="fd".'
    )
