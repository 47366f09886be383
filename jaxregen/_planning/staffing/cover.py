"""The cheapest shifts: an integer program for the cover, trimmed and confirmed by simulation."""

import numpy as np
from scipy import optimize

from jaxregen._base.errors import ArgumentError
from jaxregen._planning.staffing import search
from jaxregen._planning.staffing.shifts import Rules, Shift
from jaxregen._planning.staffing.trials import Trials
from jaxregen._planning.workload.demand import Demand

# The solver stops after so many nodes, and not after a time, so that a seed gives one answer.
_NODES = 300
# It also stops within this share of the least cost, which saves minutes in a large centre.
_GAP = 0.002
# The covers that are tried with lowered requirements, and with raised ones.
_TRIMS, _REPAIRS = 4, 50


class Cover:
    """A roster is a count for each of the allowed shifts."""

    def __init__(self, demand: Demand, rules: Rules) -> None:
        self._demand, self._shifts = demand, rules.allowed(demand)
        self._matrix = np.array([shift.at_work(demand) for shift in self._shifts], int).T
        self.costs = np.array([rules.cost(shift) for shift in self._shifts])
        #: The largest share by which a roster may have cost more than the least.
        self.gap = 0.0
        self._rosters: dict[bytes, np.ndarray] = {}
        if (bare := (demand.volumes > 0)[demand.periods] & ~self._matrix.any(axis=1)).any():
            start, end = demand.clocks(demand.cuts[np.argmax(bare) :][:2])
            raise ArgumentError(
                f"No allowed shift is at work from {start} to {end}, when there are arrivals. "
                "Allow more with --shift-starts, --shifts or --break-window, or narrow the hours "
                "with --from and --to."
            )

    def cheapest(self, needs: np.ndarray) -> np.ndarray:
        """With at least `needs` on duty all through each period."""
        if (key := needs.tobytes()) not in self._rosters:
            rows = np.unique(np.c_[self._matrix, needs[self._demand.periods]], axis=0)
            found = optimize.milp(
                self.costs,
                constraints=(rows[:, :-1], rows[:, -1], np.inf),
                integrality=np.ones(len(self.costs)),
                options={"node_limit": _NODES, "mip_rel_gap": _GAP},
            )
            if found.x is None:
                raise ArgumentError(
                    "The solver found no roster. Allow fewer --shifts or --shift-starts."
                )
            self.gap = max(self.gap, found.mip_gap)
            self._rosters[key] = np.round(found.x).astype(int)
        return self._rosters[key]

    def on_duty(self, roster: np.ndarray) -> np.ndarray:
        """In each slot."""
        return self._matrix @ roster

    def shifts(self, roster: np.ndarray) -> list[Shift]:
        pairs = zip(self._shifts, roster.tolist(), strict=True)
        return sorted(shift._replace(people=n, on_duty=n) for shift, n in pairs if n)


def best_roster(
    cover: Cover, trials: Trials, days: int, needs: np.ndarray, erlang_c: np.ndarray
) -> np.ndarray:
    """One that meets the goal on `days` days, and costs no more than a cover of Erlang C that does.

    Shifts leave servers to spare in some periods, which shortens the line that the next ones
    inherit. So a period may do with fewer than it `needs` in a plan without shifts.
    """
    demand = trials.demand

    def misses(roster: np.ndarray) -> np.ndarray:
        return ~trials.holds(days, 0, cover.on_duty(roster))

    for _ in range(_REPAIRS):
        if not (short := misses(best := cover.cheapest(needs))).any():
            break
        needs = np.where(short, demand.least(cover.on_duty(best)) + 1, needs)
    else:
        raise ArgumentError("No roster was found to meet the goal. Allow other --shifts.")
    lowered = needs - _can_spare(trials, cover.on_duty(best), needs)
    for _ in range(_TRIMS):
        if cover.costs @ (roster := cover.cheapest(lowered)) >= cover.costs @ best:
            break
        if not (short := misses(roster)).any():
            best = roster
            break
        # The cause may be the backlog of the period before.
        short = short if (lowered < needs)[short].any() else short | np.roll(short, -1)
        lowered = np.where(short, needs, lowered)
    classic = cover.cheapest(erlang_c)
    cheaper = cover.costs @ classic < cover.costs @ best
    return classic if cheaper and not misses(classic).any() else best


def _can_spare(trials: Trials, on_duty: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """The periods that meet the goal with one fewer than they need, beside the others' servers."""
    periods, spare = trials.demand.periods, np.zeros(len(needs), bool)
    for first in range(trials.stride):
        tried = np.flatnonzero((needs > 1) & (np.arange(len(needs)) % trials.stride == first))
        if len(tried):
            trial = np.where(np.isin(periods, tried), needs[periods] - 1, on_duty)
            failed = ~trials.holds(trials.rough, 1, trial)
            spare[np.setdiff1d(tried, search.responsible_periods(tried, len(needs))[failed])] = True
    return spare
