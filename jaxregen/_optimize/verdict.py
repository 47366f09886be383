"""Judges where a search ended, and builds its `Optimum`."""

import numpy as np

from jaxregen._optimize.correction import Found
from jaxregen._optimize.observation import Simulated
from jaxregen._optimize.optimum import Optimum, Trace
from jaxregen._optimize.walk import Walk
from jaxregen._results.results import build_result
from jaxregen._statistics.findings import Doubt
from jaxregen._statistics.ratios import stderr
from jaxregen._trace.validity import Status

# A parameter whose size has changed by this factor, in a search that never settled, has run off.
_RUNAWAY = 1e4


def optimum_of(
    walk: Walk, found: Found, final: Simulated, warnings: list[str], findings: list[Doubt]
) -> Optimum:
    """`final` is a run at the point that was found, and `findings` are the doubts about it."""
    objective, layout, parameters = walk.objective, walk.objective.layout, final.run.plan.parameters
    doubts = list(map(str, findings))
    outcome, reasons = _outcome(walk, found, final)
    covariance = found.covariance if outcome == "converged" else None
    errors = np.full(len(found.point), np.inf) if covariance is None else np.diag(covariance) ** 0.5
    value_errors = stderr(final.values)
    return Optimum(
        model=layout.build(objective.values(found.point)),
        stderr=layout.shaped(layout.split(parameters, errors)),
        cost=float(final.value[0]),
        cost_stderr=float(value_errors[0]),
        means=build_result(final.sample, Status.OK, doubts),
        trace=Trace(tuple(objective.names), *map(np.array, zip(*walk.history, strict=True))),
        converged=outcome == "converged",
        steps=objective.steps,
        warnings=(*warnings, *doubts, *found.notes, *reasons),
        outcome=outcome,
        constraints=final.value[1:],
        constraints_stderr=value_errors[1:],
        covariance=covariance,
        _parameters=parameters,
    )


def _outcome(walk: Walk, found: Found, final: Simulated) -> tuple[str, list[str]]:
    stop = f"minimize did not converge; it stopped at {walk.objective.describe(found.point)}."
    sizes = walk.sizes(found.point)
    allowed = 5 * stderr(final.values)[1:] + 1e-3 * np.linalg.norm(final.slope[1:] * sizes, axis=1)
    if len(broken := np.flatnonzero(final.value[1:] > allowed)):
        return "infeasible", [
            f"Constraint {broken[0]} could not be met: it is {final.value[1 + broken[0]]:.4g}, and "
            f"must be at most 0. {stop} Loosen it, the bounds or the budget, or tune other "
            "parameters too."
        ]
    if found.converged:
        return "converged", []
    if found.kinked:
        return "kink", [
            f"The optimum is at or near a kink, where the slope in {', '.join(found.kinked[:6])} "
            "jumps, so it has no interval. The search stopped close to it, at "
            f"{walk.objective.describe(found.point)}. For an interval, keep to one side of the "
            "kink with bounds= or constraints=, and give the cost as it is on that side."
        ]
    change = sizes / walk.sizes(walk.history[0][0])
    costs = [cost for _, cost, _ in walk.history]
    if costs[-1] < costs[0] and np.max(far := np.abs(np.log(change))) > np.log(_RUNAWAY):
        name, grows = walk.objective.names[np.argmax(far)], change[np.argmax(far)] > 1
        return "no-minimum", [
            f"The cost has no minimum: it goes on falling as {name} "
            f"{'grows' if grows else 'nears 0'}. {stop} Put a price on it, or give bounds=."
        ]
    return "unfinished", [
        f"{stop} The cost may have no minimum, or be flat in a parameter: give bounds= or narrow "
        "wrt=. Otherwise raise steps=, or the optimiser's step size."
    ]
