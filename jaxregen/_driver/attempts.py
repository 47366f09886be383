"""What may change when a run shows that it was set up wrongly, and the rule for each change."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxregen._base.errors import BoundError, JaxregenError, ModelError, StalledError, UnstableError
from jaxregen._base.transformations import is_transformed
from jaxregen._derive.plan import Pair, Plan
from jaxregen._driver.request import Request
from jaxregen._methods.planning import named_methods
from jaxregen._methods.registry import METHODS, methods_in
from jaxregen._model.model import Model
from jaxregen._run.run import PATIENCE
from jaxregen._statistics.findings import Fallback

# Batches that prove too short are made this many times as long, up to this many times.
_LONGER, _LENGTHENINGS = 4, 2


class Attempt(NamedTuple):
    """All that may change from one try to the next."""

    model: Model
    estimator: str
    #: The least length of a batch, whatever the pilot says; and how often it has been raised.
    least_batch: float = 0.0
    lengthenings: int = 0
    #: The methods, by name, that stand in for those that have failed; and the warnings for that.
    fallbacks: tuple[tuple[Pair, str], ...] = ()
    notes: tuple[str, ...] = ()

    def may_batch(self) -> bool:
        """Whether batch means may stand in for cycles that are too rare."""
        return self.estimator == "auto" and not is_transformed() and self.model.allows_batch_means()

    def by_batches(self) -> "Attempt":
        return self._replace(estimator="batch-means")

    def with_longer_batches(self, length: float) -> "Attempt | None":
        """After batches of `length` have proved too short. None once they may grow no more."""
        if self.lengthenings >= _LENGTHENINGS:
            return None
        count = self.lengthenings + 1
        return self.by_batches()._replace(least_batch=_LONGER * length, lengthenings=count)

    def with_fallbacks(
        self, request: Request, plan: Plan, offers: Iterable[Fallback | None]
    ) -> "Attempt | None":
        """With those of the `offers` that the request allows. None if that changes nothing."""
        named = named_methods(plan.program.layout, request.method)
        methods, notes = dict(self.fallbacks), list(self.notes)
        for offer in (offer for offer in offers if offer is not None):
            taken = {
                pair: name
                for pair, name in offer.methods
                if offer.overrides_caller or pair[1] not in named
                if METHODS[name].one_sided or not request.sided_scores
            }
            methods |= taken
            notes += [offer.note] if taken and offer.note else []
        if methods == dict(self.fallbacks):
            return None
        return self._replace(fallbacks=tuple(methods.items()), notes=tuple(notes))

    def after_error(
        self, request: Request, plan: Plan | None, error: JaxregenError
    ) -> "Attempt | None":
        """The remedy for an error in a run of `plan`, or in a pilot. None if there is none."""
        if isinstance(error, BoundError):
            if (larger := self.model.with_larger_arrays()) is None:
                raise UnstableError(
                    f"A line of {type(self.model).__name__} keeps outgrowing its array, so the "
                    "model is unstable or nearly so. Lower the load, or give the station a finite "
                    "room."
                ) from error
            return self._replace(model=larger)
        other = None
        if isinstance(error, StalledError):
            # A system may empty often while it is new, and never once its slow parts have filled.
            if self.may_batch() and request.effort.patience == PATIENCE:
                other = self.by_batches()
        elif isinstance(error, ModelError) and plan is not None:
            offers = (method.after_error(plan, error) for method in methods_in(plan))
            other = self.with_fallbacks(request, plan, offers)
        # Without the remedy there is no result at all, so it is taken even if time is short.
        return other if other is not None and request.may_restart(must=True) else None


class Replan(Exception):
    """A pilot or a check has found a better set-up. `calls.drive` starts again with it."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
