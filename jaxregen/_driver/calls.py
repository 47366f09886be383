"""The way into the driver: prepare, run, review, and start again for as long as that helps."""

from collections.abc import Callable
from typing import TypeVar

from jaxregen._base.errors import ArgumentError, Interrupted, JaxregenError, warn
from jaxregen._base.progress import showing
from jaxregen._base.time_limit import OutOfTime, limited_to
from jaxregen._base.transformations import is_transformed, precision_context
from jaxregen._driver.attempts import Attempt, Replan
from jaxregen._driver.preparing import Prepared, prepare
from jaxregen._driver.request import Request
from jaxregen._driver.reviewing import Relevance, review
from jaxregen._driver.running import Outcome, given_up, simulate_as_asked, so_far
from jaxregen._driver.transformed import traced_result
from jaxregen._ir.validity import Status
from jaxregen._model.model import Model
from jaxregen._results.results import Result, build_result, origin_of

Answer = TypeVar("Answer")


def drive(
    model: Model,
    request: Request,
    task: Callable[[Prepared], Answer],
    attempt: Attempt | None = None,
) -> Answer:
    """What `task` makes of the prepared run. A failure that has a remedy starts it again."""
    attempt = attempt or first_attempt(model, request)
    with precision_context(), showing(request.progress):
        while True:
            prepared = None
            try:
                return task(prepared := prepare(attempt, request))
            except Replan as replan:
                attempt = replan.attempt
            except JaxregenError as error:
                other = attempt.after_error(request, prepared and prepared.plan, error)
                if other is None:
                    raise
                attempt = other
            except Interrupted:
                raise
            except KeyboardInterrupt:
                raise Interrupted(None) from None


def estimate(
    model: Model,
    request: Request,
    report: Callable[[Prepared, Outcome], Answer],
    relevant: Relevance | None = list,
) -> Answer:
    """What `report` makes of one run, which is reviewed unless no doubt is `relevant`.

    After Ctrl-C, what it makes of the work so far is raised with `Interrupted`.
    """

    def task(prepared: Prepared) -> Answer:
        try:
            outcome = simulate_as_asked(prepared)
            outcome = review(prepared, outcome, relevant) if relevant else outcome
        except OutOfTime:
            outcome = given_up(prepared.run)
        except KeyboardInterrupt:
            partial = so_far(prepared.run)
            raise Interrupted(partial and report(prepared, partial)) from None
        return report(prepared, outcome)

    return drive(model, request, task)


def answer(model: Model, request: Request, max_seconds: float | None = None) -> Result:
    """The `Result` of one run, with its warnings given. It alone works under `jit`."""
    if not is_transformed():
        with limited_to(max_seconds, firm=True):
            result = estimate(model, request, result_of)
    elif request.precision or request.checkpoint or max_seconds is not None:
        name = (
            "rtol" if request.precision else "checkpoint" if request.checkpoint else "max_seconds"
        )
        raise ArgumentError(f"{name} cannot be used under jit, vmap or grad. Give a fixed length.")
    else:
        result = drive(model, request, traced_result)
    for message in result.warnings:
        warn(message)
    return result


def result_of(prepared: Prepared, outcome: Outcome) -> Result:
    run, notes = outcome.run, [*prepared.warnings, *map(str, outcome.doubts)]
    status = Status.OK if outcome.sample.steps else Status.INTERRUPTED
    return build_result(outcome.sample, status, notes, origin_of(run.plan, run.values, run.key))


def first_attempt(model: Model, request: Request) -> Attempt:
    estimator = request.estimator if request.horizon is None else "replications"
    if (checkpoint := request.checkpoint) is not None and isinstance(model, Model):
        return Attempt(checkpoint.grown(model), checkpoint.estimator(estimator))
    return Attempt(model, estimator)
