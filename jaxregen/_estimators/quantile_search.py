"""Moves a window of thresholds, run by run, until it holds a quantile and nothing abrupt."""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxregen._base.errors import NumericalError
from jaxregen._driver.running import Outcome
from jaxregen._estimators.tail_curve import (
    PLACES,
    RAMPS,
    Curve,
    Ramps,
    Target,
    Window,
    atom,
    masses,
)
from jaxregen._ir.layout import Layout, Values, wrapped
from jaxregen._statistics.ratios import Replicates, Sample, stderr
from jaxregen._statistics.significance import critical

# From one ramp to the next, the log of the tail should change by about this much.
_SPACING = 0.08
_TRIES, _JUMPS = 200, 8


class Located(NamedTuple):
    rows: Replicates
    window: Window
    is_atom: bool = False
    #: Where the law is not smooth within the noise of the level: the range that the run leaves.
    between: tuple[float, float] | None = None


#: Gives each window to try, and is sent the shares in it.
_Search = Generator[Window, Replicates, Located]


class Thresholds:
    """A model with a window for each target. A search starts where the last one ended."""

    def __init__(self, targets: Sequence[Target], steps: float = 1e6) -> None:
        """`steps` is the length of the longest run, and sets how finely atoms are looked for."""
        self.targets, self._first, self._steps = tuple(targets), 0, steps
        self.windows = dict.fromkeys(targets, Window(0.0, 1.0))

    def wrap(self, layout: Layout, values: Values) -> tuple[Layout, Values]:
        """The model that also reports the shares in each window."""
        self._first = len(values.data)
        if not self.targets:
            return layout, values
        return wrapped(layout, values, Ramps(self.targets), *self._grid())

    def saved(self) -> np.ndarray:
        """The windows, a row for each."""
        return np.array(list(self.windows.values()))

    def restore(self, saved: np.ndarray) -> None:
        rows = zip(self.targets, saved, strict=True)
        self.windows = {target: Window(*map(float, row)) for target, row in rows}

    def _grid(self) -> np.ndarray:
        """A probe is as wide as the least noise of the quantile, so samples still land on it."""
        rows = [
            (*w, max(_SPACING * (self._steps * t.tail) ** 0.5, 4)) for t, w in self.windows.items()
        ]
        return np.ravel(rows)

    def _placed(self, values: Values) -> Values:
        data, grid = list(values.data), self._grid()
        data[self._first : self._first + len(grid)] = grid
        return values._replace(data=tuple(data))

    def measure(
        self, values: Values, run: Callable[[Values], Outcome], careful: bool = False
    ) -> tuple[Outcome, dict[Target, Located]]:
        """The last of the runs that locate each quantile. They must share their random numbers.

        A `careful` search also makes sure that no atom lies within the noise of a quantile.
        """
        searches = {t: _search(t, window, careful) for t, window in self.windows.items()}
        self.windows = {target: next(search) for target, search in searches.items()}
        located = {}
        for _ in range(_TRIES):
            outcome = run(self._placed(values))
            for target, search in list(searches.items()):
                try:
                    self.windows[target] = search.send(outcome.sample.estimates[target.name])
                except StopIteration as end:
                    located[target] = end.value
                    del searches[target]
            if not searches:
                return outcome, located
        raise NumericalError(
            f"The quantile of {next(iter(searches)).measure} could not be located: the run sees "
            "too little of its tail, or no value lies near it. Raise steps=, or change the level."
        )


def solved(sample: Sample, located: Mapping[Target, Located]) -> Sample:
    """A sample with each quantile in place of its shares."""
    found = {target.name: each.rows for target, each in located.items()}
    return sample._replace(estimates=sample.estimates | found)


def _search(target: Target, window: Window, careful: bool) -> _Search:
    """Jump along the curve of the tail while it is smooth, and otherwise close in."""
    rows = yield window
    for _ in range(_JUMPS):
        curve = Curve(target, rows)
        if not (curve.smooth and curve.slope > 0 and abs(curve.guess) < 12):
            break
        wide = min(1.5 * curve.noise, 0.2) if careful else 0.0
        wanted, reach = max(_SPACING, 1.3 * wide), 1 if careful else 2.5
        if abs(curve.place) <= reach and max(_SPACING / 3, wide) < curve.slope < 2 * wanted:
            return Located(curve.quantile(window), window)
        centre = window.centre + curve.guess * window.width
        rows = yield (window := Window(centre, window.width * min(wanted / curve.slope, 30)))
    margin = critical(len(rows.value) - 1) if careful else 0.0
    return (yield from _close_in(target, window, rows, margin))


def _close_in(target: Target, window: Window, rows: Replicates, margin: float) -> _Search:
    """Narrow the window to the ramps that lie `margin` standard errors to each side of the level.

    That is Woodruff's (1952) interval, which needs no density. It ends as a smooth stretch, as one
    atom, or as a range that will not shrink.
    """
    growth, bracket, between = 2.0, None, None
    while True:
        tails = rows.value[:, :RAMPS]
        excess = target.sign * (tails[0] - target.tail) + 1e-12 * target.tail
        noise = margin * stderr(tails)
        below, above = np.flatnonzero(excess < -noise), np.flatnonzero(excess >= noise)
        if not (len(below) and len(above)):
            if margin and bracket:
                margin, between = 0.0, bracket
                continue
            # It grows away from the ramp that is known to be on one side, and keeps that ramp.
            side = bool(len(below)) - bool(len(above))
            kept = float(PLACES[below[-1] if side > 0 else above[0]]) if side else 0.0
            shift = kept + side * (growth * RAMPS - 1 - growth) / 2
            window = Window(window.centre + shift * window.width, growth * window.width)
            growth = min(1.5 * growth, 30)
            rows = yield window
            continue
        curve, parts, growth = Curve(target, rows), masses(rows), 2.0
        if curve.smooth and abs(curve.place) <= 2.5 and curve.slope < 3 * _SPACING + curve.noise:
            return Located(curve.quantile(window), window, False, between)
        if window.is_within(1e-9 if parts[0] + parts[-1] < 1e-3 * parts.sum() else 1e-13):
            return Located(atom(rows, window), window, True, between)
        first, last = sorted((below[-1], above[0]))
        low, high = window.centre + window.width * (PLACES[[first, last]] + [-0.5, 0.5])
        bracket = (float(low), float(high))
        if last - first + 1 == RAMPS:
            if curve.smooth and abs(curve.place) <= 2.5:
                return Located(curve.quantile(window), window, False, between)
            if margin:
                margin, between = 0.0, bracket
                continue
        rows = yield (window := Window((low + high) / 2, (high - low) / RAMPS))
