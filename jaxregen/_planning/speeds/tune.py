"""The speed that a queue needs, from its log."""

from typing import Any

import jax
import numpy as np

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.log import Log
from jaxregen._logs.tables.table import Source
from jaxregen._planning import example, inputs, options
from jaxregen._planning.results import Advice
from jaxregen._planning.simulation.replay import Replay
from jaxregen._planning.simulation.simulator import Simulator, progress_bar
from jaxregen._planning.speeds import long_run
from jaxregen._planning.speeds.periods import MOST_PERIODS, by_period
from jaxregen._planning.speeds.queues import ImpatientQueue, PatientQueue
from jaxregen._planning.speeds.solver import SpeedGoal
from jaxregen._planning.speeds.validation import validated
from jaxregen._planning.workload import demand
from jaxregen._planning.workload.counts import day_types
from jaxregen._planning.workload.trace import Trace, trace_of

#: The version of the JSON.
FORMAT = 1


def tune(
    log: Log | Source | None = None,
    *,
    servers: int | None = None,
    target_wait: str | float | None = None,
    speed_cost: float | None = None,
    period: str | float | None = None,
    patience: str | float | None = None,
    start: str | None = None,
    end: str | None = None,
    seed: int = 0,
    key: jax.Array | None = None,
    progress: bool | None = None,
    **reading: Any,
) -> Advice:
    """The long-run wait of the queue in a log, what it depends on, and the speed to aim for.

    The result prints its report. It has `today`, `best` and the other keys of its JSON as
    attributes, and `to_pandas`, `to_json` and `to_csv`; `plot` draws it. Each argument is a flag of
    `jaxregen tune`. A speed is relative to today's, so that 2 halves each service.

    Args:
        log: What `read_log` returns, or what it takes. Without it, a made-up day is tuned.
        servers: The number of servers; 1 by default.
        target_wait: The mean wait to reach, in seconds or as text such as "3m".
        speed_cost: Minimise the mean wait in seconds plus this times the speed.
        period: Also advise for each period of this length, such as "1h".
        patience: As in `staff`.
        start: As in `staff`.
        end: As in `staff`.
        seed: As in `staff`.
        key: As in `staff`.
        progress: As in `staff`.
        reading: The arguments of `read_log`.
    """
    if target_wait is not None and speed_cost is not None:
        raise ArgumentError("Give --target-wait or --speed-cost, not both.")
    target = None if target_wait is None else options.seconds("--target-wait", target_wait)
    price = None if speed_cost is None else options.positive("--speed-cost", speed_cost)
    length = None if period is None else options.period(period)
    servers = None if servers is None else options.whole("--servers", servers, 1, 10_000)
    key, made_up = inputs.key_of(key, seed), log is None
    if (log := inputs.log_of(log, reading)) is None:
        log, servers = example.counter(), servers or example.SERVERS
        target = example.TARGET_WAIT if target is None and price is None else target
    trace, notes = trace_of(log, options.hours(start, end)), []
    if log.intervals:
        notes.append(
            "The log is a report by interval, so arrivals were placed at random within each"
            + ", and service times taken as exponential" * (not len(log.services))
            + ". For the servers that each interval needs, run `jaxregen staff`."
        )
    table, summary = inputs.patience_of(trace, options.patience(patience), notes)
    replay = Replay(trace, servers or 1, int(jax.random.key_data(key)[-1]), table)
    goal = SpeedGoal(target, price or 0.0) if target or price else None
    content = _advise(replay, goal, length, jax.random.split(key)[0], progress, notes)
    notes = list(dict.fromkeys([*log.account.notes, *notes]))
    content |= {"patience": summary, "log": log._summary(), "notes": notes}
    return Advice(content, log, made_up, trace.services)


def _advise(
    replay: Replay,
    goal: SpeedGoal | None,
    period: float | None,
    key: jax.Array,
    progress: bool | None,
    notes: list[str],
) -> dict[str, Any]:
    trace, servers, patience = replay.trace, replay.servers, replay.patience
    demands = [] if period is None else demand.from_arrivals(trace, period, MOST_PERIODS)
    (rates, is_steady), plans, warnings = trace.steadiness(), [], list[str]()
    with progress_bar(progress) as bar:
        for number, each in enumerate(demands, 1):
            bar.set_description_str(f"Kind of day {number} of {len(demands)}", refresh=False)
            simulator = Simulator(each, patience, key, bar, room=trace.arrivals)
            own = replay._replace(trace=trace.only(np.isin(trace.days, each.days)))
            plans.append(by_period(simulator, own, goal, warnings))
        bar.set_description_str("The long run", refresh=False)
        bar.update(0)
        if patience is None:
            queue = PatientQueue(trace, servers, warnings, key)
        else:
            queue = ImpatientQueue(trace, servers, warnings, key, patience, bar)
        figures = long_run.today(queue)
        best = goal and long_run.at_best_speed(queue, goal)
    compared = replay.compared(figures["today"] and figures["today"]["wait"]["value"])
    if goal is not None:
        best = validated(best, replay, goal, compared["steady_state_misleads"] == "pattern")
        warnings += [queue.out_of_reach] * (best is None)
    notes += [*warnings, *_unlike_days(trace) * (not plans)]
    return {
        "format": FORMAT,
        "arrivals": trace.arrivals,
        "service_times": len(trace.services),
        "arrivals_per_hour": float(3600 / trace.gaps.mean()),
        "arrivals_per_hour_by_part": (3600 * rates).tolist(),
        "steady_arrivals": is_steady,
        "closures": int(np.isinf(trace.interarrivals).sum()) - 1,
        "mean_service": float(trace.services.mean()),
        "servers": servers,
        "load": queue.load,
        "target_wait": goal and goal.target,
        "speed_cost": (goal and goal.price) or None,
        **figures,
        "best": best,
        "replay": compared,
        "by_period": plans[0] | {"plans": plans} if plans else None,
    }


def _unlike_days(trace: Trace) -> list[str]:
    kinds = day_types(demand.counts_of(trace), bool(trace.calendar))
    return [
        f"The log has {len(kinds)} kinds of day, which the long-run figures average. Choose one "
        "with --days, or give --period 1h to take them apart."
    ] * (len(kinds) > 1)
