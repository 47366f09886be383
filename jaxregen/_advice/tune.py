"""The speed that a queue needs, from its log."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxregen._advice import demand, example, inputs, options, steady
from jaxregen._advice.counts import kinds_of_day
from jaxregen._advice.figures import in_plain_words
from jaxregen._advice.holding import held
from jaxregen._advice.impatient import Impatient
from jaxregen._advice.periods import MOST_PERIODS, by_period
from jaxregen._advice.replay import Replay
from jaxregen._advice.results import Advice
from jaxregen._advice.simulation import Simulation, working
from jaxregen._base.errors import ArgumentError
from jaxregen._data.window import Window, window_of

#: The version of the JSON.
FORMAT = 1


def tune(
    log: Any = None,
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
    window, notes = window_of(log, options.hours(start, end)), []
    if log.intervals:
        notes.append(
            "The log is a report by interval, so arrivals were placed at random within each"
            + ", and service times taken as exponential" * (not len(log.services))
            + ". For the servers that each interval needs, run `jaxregen staff`."
        )
    table, summary = inputs.patience_of(window, options.patience(patience), notes)
    replay = Replay(window, servers or 1, int(jax.random.key_data(key)[-1]), table)
    content = _advise(replay, target, price, length, key, progress, notes)
    notes = list(dict.fromkeys([*log.account.notes, *notes]))
    content |= {"patience": summary, "log": log._summary(), "notes": notes}
    advice = Advice(content, log, made_up)
    advice._services = window.services
    return advice


def _advise(
    replay: Replay, target: Any, price: Any, period: Any, key: Any, progress: Any, notes: list[str]
) -> dict[str, Any]:
    window, servers, patience = replay.window, replay.servers, replay.patience
    load = float(window.services.mean() / (servers * window.gaps.mean()))
    (rates, is_steady), (today_key, search_key) = window.steadiness(), jax.random.split(key)
    demands = [] if period is None else demand.from_arrivals(window, period, MOST_PERIODS)
    has_goal, plans, best = target is not None or price is not None, [], None
    doubts: tuple[list[str], list[str]] = [], []
    # Today's runs compile beside the search, which saves seconds from a cold start.
    with working(progress) as bar, ThreadPoolExecutor(1) as pool:
        if patience is None:
            running = pool.submit(steady.today, window, servers, load, today_key, doubts[0])
        for number, each in enumerate(demands, 1):
            bar.set_description_str(f"Kind of day {number} of {len(demands)}", refresh=False)
            simulation = Simulation(each, patience, today_key, bar, room=window.arrivals)
            own = replay._replace(window=window.only(np.isin(window.days, each.days)))
            plans.append(by_period(simulation, own, target, price, doubts[1]))
        bar.set_description_str("The long run", refresh=False)
        bar.update(0)
        if patience is None:
            if has_goal:
                best = steady.best(window, servers, load, target, price, search_key, doubts[1])
            today, others = running.result()  # pyright: ignore[reportPossiblyUnboundVariable]
        else:
            queue = Impatient(window, patience, today_key, bar, doubts[0])
            today, others = queue.today(servers), queue.others(servers)
            best = queue.best(servers, load, target, price) if has_goal else None
    compared = replay.compared(today["wait"]["value"] if today else None)
    if has_goal:
        best = held(best, replay, load, compared["steady_state_misleads"], target, price)
    if best is not None and best["basis"] == "replay":
        searching = ("No speed was found", "In the search")
        doubts[1][:] = [note for note in doubts[1] if not note.startswith(searching)]
    notes += [*map(in_plain_words, doubts[0] + doubts[1]), *_unlike_days(window) * (not plans)]
    return {
        "format": FORMAT,
        "arrivals": window.arrivals,
        "service_times": len(window.services),
        "arrivals_per_hour": float(3600 / window.gaps.mean()),
        "arrivals_per_hour_by_part": (3600 * rates).tolist(),
        "steady_arrivals": is_steady,
        "closures": int(np.isinf(window.pauses).sum()) - 1,
        "mean_service": float(window.services.mean()),
        "servers": servers,
        "load": load,
        "target_wait": target,
        "speed_cost": price,
        "today": today,
        "best": best,
        **others,
        "replay": compared,
        "by_period": plans[0] | {"plans": plans} if plans else None,
    }


def _unlike_days(window: Window) -> list[str]:
    kinds = kinds_of_day(demand.counts_of(window), bool(window.calendar))
    return [
        f"The log has {len(kinds)} kinds of day, which the long-run figures average. Choose one "
        "with --days, or give --period 1h to take them apart."
    ] * (len(kinds) > 1)
