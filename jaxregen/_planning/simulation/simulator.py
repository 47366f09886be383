"""Runs a kind of day with any servers and speeds, on one compiled kernel and one key."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import TypeAlias

import jax
import numpy as np
from tqdm import tqdm

from jaxregen._base.errors import ArgumentError, JaxregenWarning
from jaxregen._base.progress import is_watched, redrawn
from jaxregen._estimators.finite_horizon import finite_horizon
from jaxregen._estimators.sweep import compare
from jaxregen._planning.options import DEFINITIONS, Goal
from jaxregen._planning.simulation.day import NEVER, QueueDay, Samples, Slots
from jaxregen._planning.workload.demand import Demand
from jaxregen._planning.workload.samples import exponential_strata, gamma_strata
from jaxregen._results.results import Result

MEASURES = ("service_level", "wait", "abandonment", "occupancy")
MOST_SERVERS, _MOST_ARRIVALS, _MOST_SERVICES = 20_000, 2_000_000, 2**14
#: The callers behind a figure.
CALLERS = 3e6
#: One number for the whole day, or one for each period.
ByPeriod: TypeAlias = float | np.ndarray
_POISSON = exponential_strata()


@contextlib.contextmanager
def progress_bar(progress: bool | None) -> Iterator[tqdm]:
    """A count of simulated days, on a terminal or if asked for. Warnings become notes instead."""
    live = is_watched()
    delay, interval = (1, 0.2) if live else (20, 10)
    hidden = not (live if progress is None else progress)
    style = "{desc}: {n:,} days simulated [{elapsed}]"
    bar = tqdm(
        desc="Starting",
        bar_format=style,
        disable=hidden,
        leave=False,
        miniters=0,
        delay=delay,
        mininterval=interval,
    )
    with bar, redrawn(bar, counts=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxregenWarning)
        yield bar


class Simulator:
    """Arrays of servers and speeds have an entry for each period, and results one more: the day.

    Servers may also be given for each slot. A closed period has the servers of the one before until
    its line is empty. `room` is the size of the largest sample among the kinds of day, which then
    share their code.
    """

    def __init__(
        self,
        demand: Demand,
        patience: np.ndarray | None,
        key: jax.Array,
        bar: tqdm,
        goal: Goal | None = None,
        room: int = 0,
    ) -> None:
        self.demand, self._key, self._bar, self._goal = demand, key, bar, goal or Goal()
        self.is_open, self._patience = demand.volumes > 0, patience
        if demand.volumes.sum() > _MOST_ARRIVALS or demand.loads.max() > 0.8 * MOST_SERVERS:
            raise ArgumentError(
                f"A day has {demand.volumes.sum():,.0f} arrivals, and work for up to "
                f"{demand.loads.max():,.0f} servers. The limits are {_MOST_ARRIVALS:,} and "
                f"{0.8 * MOST_SERVERS:,.0f}. Check the units, or narrow it with --from and --to."
            )
        # The relative step of a central difference. A large queue reacts on a smaller scale.
        self._step = min(0.04, 0.16 / np.sqrt(demand.loads.max()))
        self._samples = _samples(demand, patience, room)
        self.set_warm_up(np.inf)

    def set_warm_up(self, servers: float) -> None:
        """Lays out the slots. A steady state gets a warm-up that is long enough for `servers`."""
        demand = self.demand
        lengths, count, mean = np.diff(demand.cuts), len(demand.rates), demand.services.mean()
        lead = np.arange(0)
        if demand.steady:
            slack = max(np.sqrt(servers) - np.sqrt(demand.loads[0]), 0.02)
            gaps = 1.0 if demand.gaps is None else demand.gaps.var()
            # The relaxation time of M/M/c, stretched for variability, and cut by impatience.
            memory = mean / slack**2 * max((gaps + demand.services.var() / mean**2) / 2, 1)
            memory = min(memory, np.inf if self._patience is None else self._patience.mean() * 2)
            warm = np.clip(4 * memory, 10 * mean, max(10 * mean, 1e5 / demand.rates[0]))
            lead, lengths = np.zeros(1, int), np.array([warm, max(2 * warm, 400 / demand.rates[0])])
        elif demand.wraps:
            first = np.searchsorted(demand.cuts, demand.cuts[-1] - max(7200, 10 * mean), "right")
            lead = np.arange(max(first - 1, 0), count)
            lengths = np.r_[lengths[lead], lengths]
        self._sources, self._lead, self._lengths = np.r_[lead, :count], len(lead), lengths

    def days_for(self, callers: float) -> int:
        """As many days as have about so many callers, in whole groups of lanes."""
        each = self._lengths @ self.demand.rates[self._sources] + 100
        return int(np.clip(callers / each // 128, 1, 128)) * 128

    def run(self, servers: ByPeriod, days: int, speeds: ByPeriod = 1.0) -> Result:
        model = self._model(servers, speeds)
        options = {"replications": days, "measures": MEASURES, "wrt": (), "progress": False}
        result = finite_horizon(model, key=self._key, until="closed", **options)
        self._bar.update(days)
        return result

    def change(
        self, what: str, servers: ByPeriod, days: int, speeds: ByPeriod = 1.0
    ) -> tuple[Result, float]:
        """A central difference in "volume" or "handle_time", and its factor for a change of 1%."""
        ends = (self._model(servers, speeds, **{what: 1 + x * self._step}) for x in (-1, 1))
        result = compare(
            *ends, key=self._key, horizon={"until": "closed"}, replications=days, measures=MEASURES
        )
        self._bar.update(2 * days)
        return result, 0.01 / (2 * self._step)

    def _model(
        self, servers: ByPeriod, speeds: ByPeriod, volume: float = 1, handle_time: float = 1
    ) -> QueueDay:
        demand, count = self.demand, len(self.is_open)
        servers, speeds = demand.by_slot(servers), demand.by_slot(speeds)
        periods, size = demand.periods[self._sources], _size(len(self._sources) + 1, 1024, 4)
        staffed = demand.staffed_slots[self._sources]
        staffed = _padded(staffed, size, staffed[self._lead if demand.wraps else -1])
        entries = np.where(np.arange(len(periods)) < self._lead, count, periods)
        entries = np.where(self.is_open[periods], entries, count)
        ends = _padded(np.cumsum(self._lengths), size, NEVER)
        work = _padded(np.cumsum(self._lengths * speeds[staffed[: len(periods)]]), size, NEVER)
        whole = 0, len(_POISSON if demand.gaps is None else demand.gaps)
        firsts, counts = (np.broadcast_to(x, count) for x in demand.parts or whole)
        slots = Slots(
            starts=np.r_[0, ends[:-1]],
            ends=ends,
            rates=_padded(demand.rates[self._sources] * (1 + self._step), size, 0.0),
            scales=_padded(demand.scales[periods] * handle_time, size, 1.0),
            # After closing, at least one server stays until the line is empty.
            servers=np.maximum(servers[staffed], ends == NEVER).astype(np.int32),
            speeds=speeds[staffed].astype(float),
            work_starts=np.r_[0, work[:-1]],
            work_ends=work,
            entries=_padded(entries, size, count).astype(np.int32),
            renews=_padded(np.diff(periods, prepend=-1) != 0, size, False),
            first_gaps=_padded(firsts[periods], size, 0).astype(np.int32),
            gap_counts=_padded(counts[periods], size, 1).astype(np.int32),
            block_lengths=_padded(np.clip(counts[periods] / 4, 1, demand.block_length), size, 1.0),
        )
        seconds = self._lengths * slots.servers[: len(periods)]
        capacity = np.bincount(entries, seconds, _size(count + 1, 64, 2))
        # A period with arrivals is reported even if nobody is on duty.
        capacity[:count] = np.maximum(capacity[:count], 1e-9 * self.is_open)
        capacity[count] = 0
        abandoners = np.array(DEFINITIONS[self._goal.definition][0])
        # A small calendar is quicker. Each size compiles, so leave room for what a search may try.
        needed = max(servers.max(), 1.3 * demand.loads.max() + 6)
        most = 31 if needed < 32 else _size(needed + 1, 256, 4) - 1
        share = volume / (1 + self._step)
        return QueueDay(share, slots, self._samples, self._goal.within, abandoners, capacity, most)


def _size(needed: int, least: int, factor: int) -> int:
    return least if needed <= least else _size(needed, least * factor, factor)


def _padded(values: np.ndarray, size: int, filling: float) -> np.ndarray:
    return np.r_[values, np.full(size - len(values), filling, values.dtype)]


def _samples(demand: Demand, patience: np.ndarray | None, room: int) -> Samples:
    gaps, services = _POISSON if demand.gaps is None else demand.gaps, demand.services
    if len(services) > _MOST_SERVICES and not demand.paired:
        services = np.array([x.mean() for x in np.array_split(np.sort(services), _MOST_SERVICES)])
        services *= demand.services.mean() / services.mean()
    size = _size(max(min(room, _MOST_SERVICES), len(gaps), len(services)), 4096, 4)
    return Samples(
        _padded(gaps, size, 0.0),
        _padded(services, size, 0.0),
        float(len(services)),
        np.array(demand.paired),
        np.full(1024, 10 * NEVER) if patience is None else patience,
        gamma_strata(demand.by_day),
        gamma_strata(demand.by_period),
    )
