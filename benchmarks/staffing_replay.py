"""Whether staffing plans hold: `python benchmarks/staffing_replay.py [BANK [TRACE]]`.

A plan is made from one part of a log, and tried on another by a simulator that shares no code with
jaxregen. BANK is the call log of "Anonymous Bank" for 3 to 16 January 1999 (Guedj and Mandelbaum),
and TRACE is a trace of requests with their durations. A made-up day with a sharp peak always runs.
"""

import sys
from typing import Any

import numba
import numpy as np

import jaxregen as rg

DAY = 86400


@numba.njit
def answer_times(callers: np.ndarray, edges: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """The wait that each caller faces. A row is an arrival, a service time and a patience.

    The head of the line is answered whenever fewer are busy than are on duty. Those in line at
    closing are served by the last shift, and one who comes while nobody is on duty is not.
    """
    ends, waits, now = np.zeros(servers.max() + 1), np.full(len(callers), np.inf), 0.0
    for index in range(len(callers)):
        time, service, patience = callers[index]
        if (
            not edges[0] <= time < edges[-1]
            or not servers[np.searchsorted(edges, time, "right") - 1]
        ):
            continue
        now = max(now, time)
        while True:
            period = min(np.searchsorted(edges, now, "right") - 1, len(servers) - 1)
            on_duty, busy = servers[: period + 1], ends[ends > now]
            if len(busy) < on_duty[on_duty > 0][-1]:
                break
            now = min(busy.min(), edges[period + 1] if period + 1 < len(servers) else np.inf)
        waits[index] = now - time
        if waits[index] <= patience:
            ends[ends.argmin()] = now + service
    return waits


def seconds(clock: str) -> float:
    return float(np.dot([*map(int, clock.split(":")), 0][:3], [3600, 60, 1]))


def plans_of(plan: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    rows = plan["periods"]
    edges = np.array([*(seconds(row["from"]) for row in rows), seconds(rows[-1]["to"])])
    ours, classic = np.array([(row["servers"], row["erlang_c"]["servers"]) for row in rows]).T
    return edges, {"jaxregen": ours.copy(), "Erlang C": classic.copy()}


def rosters_of(plan: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The people at work in each five minutes, from the rows of the shifts."""
    edges = np.arange(0, 2 * DAY + 1, 300.0)

    def people(row: dict[str, Any]) -> np.ndarray:
        start, end = seconds(row["from"]), seconds(row["to"])
        return row["people"] * ((edges[:-1] >= start) & (edges[:-1] < end + DAY * (end < start)))

    rivals = {"jaxregen": plan["shifts"], "Erlang C": plan["day"]["erlang_c"]["shifts"]}
    return edges, {
        name: np.sum([people(x) - sum(map(people, x["breaks"])) for x in rows], axis=0)
        for name, rows in rivals.items()
    }


def patience_for(waits: np.ndarray, left: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The real wait of one who hung up; for others, a longer one by Nelson and Aalen's hazard."""
    times = np.sort(waits[left])
    hazard = np.cumsum(1 / (len(waits) - np.searchsorted(np.sort(waits), times)))
    beyond = np.interp(waits, times, hazard, left=0) + random.exponential(size=len(waits))
    return np.where(left, waits, np.interp(beyond, hazard, times, right=np.inf))


def bank(path: str) -> None:
    replay_bank(path)
    print()
    replay_bank(path, shifts="4h,8h", break_length="30m", break_window="3h-5h")


def replay_bank(path: str, repeats: int = 20, **shifts: Any) -> None:
    weeks = "1999-01-03..1999-01-09", "1999-01-10..1999-01-16"
    unit = "paid hours" if shifts else "server-hours"
    print(f"| planned on | replayed | plan | {unit} | in 20 s | hang up | half-hours met |")
    print("|---|---|---|---|---|---|---|")
    for planned, replayed in ((0, 1), (1, 0)):
        staffing = rg.staff(path, days=weeks[planned], start="07:00", end="24:00", **shifts)
        log, random = rg.read_log(path, days=weeks[replayed]), np.random.default_rng(0)
        days, times = np.divmod(log.arrivals.local, DAY)
        known, totals = log.services[np.isfinite(log.services)], {}
        for _ in range(repeats):
            services = np.where(
                np.isfinite(log.services), log.services, random.choice(known, len(days))
            )
            callers = np.c_[times, services, patience_for(log.waits, log.abandoned, random)]
            for day in np.unique(days):
                name = ("Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed")[int(day % 7)]
                # A weekday that the planned week lacks gets the plan of the busiest kind.
                plan = next((p for p in staffing.plans if name in p["days"]), staffing.plans[0])
                edges, rivals = (rosters_of if shifts else plans_of)(plan)
                paid = {"jaxregen": plan["day"], "Erlang C": plan["day"]["erlang_c"]}
                own = callers[(days == day) & (times >= 7 * 3600)]
                own = own[np.argsort(own[:, 0], kind="stable")]
                cells = np.unique(own[:, 0] // 1800, return_inverse=True)[1]
                for rival, servers in rivals.items():
                    waits = answer_times(own, edges, servers)
                    in_time = waits <= np.minimum(own[:, 2], 20)
                    met = np.bincount(cells, in_time) / np.bincount(cells) >= 0.8
                    lost = np.sum((waits > own[:, 2]) | np.isinf(waits))
                    sums = [
                        paid[rival]["paid_hours" if shifts else "server_hours"],
                        in_time.sum(),
                        lost,
                        len(own),
                        met.sum(),
                        len(met),
                    ]
                    totals[rival] = totals.get(rival, 0) + np.array(sums) / repeats
        for rival, (hours, in_time, lost, offered, met, cells) in totals.items():
            shares = f"{in_time / offered:.1%} | {lost / offered:.1%} | {met / cells:.0%}"
            print(
                f"| week {planned + 1} | week {replayed + 1} | {rival} | {hours:.0f} | {shares} |"
            )


def trace(path: str) -> None:
    log = rg.read_log(path)
    order = np.argsort(log.arrivals.seconds)
    times, services = log.arrivals.seconds[order] - log.arrivals.seconds.min(), log.services[order]
    callers = np.c_[times, services, np.full(len(times), np.inf)]
    halves = np.split(callers, [np.searchsorted(times, times[-1] / 2)])
    print(
        "| planned on | replayed | plan | replicas | in 1 s | mean wait, s | fewest in hindsight |"
    )
    print("|---|---|---|---|---|---|---|")

    def waits(half: np.ndarray, count: int) -> np.ndarray:
        return answer_times(half, np.array([0, np.inf]), np.array([count]))

    for planned, replayed in ((0, 1), (1, 0)):
        columns = {
            "arrival_s": halves[planned][:, 0] - halves[planned][0, 0],
            "service_s": halves[planned][:, 1],
        }
        (row,) = rg.staff(columns, target="95/1", period="day").plans[0]["periods"]
        enough = next(c for c in range(1, 999) if np.mean(waits(halves[replayed], c) <= 1) >= 0.95)
        for rival, count in (
            ("jaxregen", row["servers"]),
            ("Erlang C", row["erlang_c"]["servers"]),
        ):
            found = waits(halves[replayed], count)
            figures = f"{count} | {np.mean(found <= 1):.1%} | {found.mean():.2g} | {enough}"
            print(f"| half {planned + 1} | half {replayed + 1} | {rival} | {figures} |")


def peak_day(random: np.random.Generator) -> np.ndarray:
    """From 09:00 to 15:00, 60 calls an hour, and for about an hour near 11:15 up to 460."""
    hours = np.sort(random.uniform(9, 15, random.poisson(6 * 460)))
    hours = hours[
        460 * random.random(len(hours)) < 60 + 400 * np.exp(-(((hours - 11.25) / 0.45) ** 2))
    ]
    return np.c_[3600 * hours, random.lognormal(5.6, 0.6, len(hours)), np.full(len(hours), np.inf)]


def peak(days: int = 6000) -> None:
    random = np.random.default_rng(0)
    log = np.concatenate(
        [np.add(peak_day(random), [DAY * (20_000 + day), 0, 0]) for day in range(200)]
    )
    (plan,) = rg.staff({"arrival": log[:, 0], "service_s": log[:, 1]}).plans
    (edges, rivals), fresh = plans_of(plan), [peak_day(random) for _ in range(days)]
    periods = np.searchsorted(edges, np.concatenate(fresh)[:, 0], "right") - 1

    def levels(servers: np.ndarray) -> np.ndarray:
        waits = np.concatenate([answer_times(day, edges, servers) for day in fresh])
        return np.bincount(periods, waits <= 20) / np.bincount(periods)

    ours, classic = rivals.values()
    print("| from | servers | promised | found | worst with one fewer | Erlang C | found |")
    print("|---|---|---|---|---|---|---|")
    rows = zip(plan["periods"], levels(ours), classic, levels(classic), strict=True)
    for index, (row, found, count, theirs) in enumerate(rows):
        fewer = levels(ours - (np.arange(len(ours)) == index)).min()
        own = f"{row['servers']} | {row['service_level']['value']:.1%} | {found:.1%} | {fewer:.1%}"
        print(f"| {row['from']} | {own} | {count} | {theirs:.1%} |")


if __name__ == "__main__":
    for study, file in zip((bank, trace), sys.argv[1:], strict=False):
        study(file)
        print(flush=True)
    peak()
