"""The few changes to a roster that help most."""

import itertools
from typing import TypedDict

import numpy as np

from jaxregen._planning.staffing.trials import Trials

#: So many servers more or fewer between two times; the periods that then meet the goal and did not;
#: and the day's service level, or its mean wait, before and after.
Change = TypedDict(
    "Change",
    {
        "from": str,
        "to": str,
        "servers": int,
        "periods_mended": int,
        "before": float,
        "after": float,
    },
)
_TRIED, _NAMED = 6, 3


def best_changes(trials: Trials, days: int, on_duty: np.ndarray, needs: np.ndarray) -> list[Change]:
    """Additions where the roster is short of `needs`, best first; then a cut that does no harm.

    Each is simulated by itself, on the random numbers of the roster.
    """
    demand, met = trials.demand, trials.holds(days, 0, on_duty)
    before, lack = trials.of_the_day(on_duty, days), needs[demand.periods] - on_duty

    def tried(stretch: slice, servers: int) -> tuple[Change, bool]:
        trial = on_duty.copy()
        trial[stretch] += servers
        holds = trials.holds(days, 0, trial)
        start, end = demand.clocks(demand.cuts[[stretch.start, stretch.stop]])
        change: Change = {
            "from": start,
            "to": end,
            "servers": servers,
            "periods_mended": int(np.sum(holds & ~met)),
            "before": before,
            "after": trials.of_the_day(trial, days),
        }
        return change, bool(holds[met].all())

    lengths, found = np.diff(demand.cuts), []
    if not met.all():
        urgency = demand.rates * lengths * lack / np.maximum(needs[demand.periods], 1)
        short = sorted(_stretches(lack > 0), key=lambda x: -urgency[x].sum())[:_TRIED]
        means = (np.average(lack[x], weights=urgency[x] + 1e-12) for x in short)
        found = [tried(x, round(mean))[0] for x, mean in zip(short, means, strict=True)]
        found.sort(key=lambda change: -abs(change["after"] - before))
    spare = [(x, n) for n in range(1, 1 - lack.min()) for x in _stretches(lack <= -n)]
    if spare:
        stretch, count = max(spare, key=lambda pair: lengths[pair[0]].sum() * pair[1])
        cut, harmless = tried(stretch, -count)
        return found[:_NAMED] + [cut] * harmless
    return found[:_NAMED]


def _stretches(where: np.ndarray) -> list[slice]:
    turns = np.flatnonzero(np.diff(np.r_[False, where, False])).tolist()
    return [slice(*pair) for pair in itertools.pairwise(turns)][::2]
