"""Puts the advice of `jaxregen tune` into plain words."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from jaxregen._logs.formatting import (
    paragraph,
    plural,
    rounded_for,
    text_table,
    time_text,
    unit_for,
)
from jaxregen._planning.figures import Figure, neighbours
from jaxregen._planning.speeds.solver import FASTEST, SLOWEST

_CAUSES = {
    "pattern": "the arrivals or the services have a pattern that one steady rate does not show.",
    "short": "the queue starts empty, and is not open for long enough to settle.",
}


def describe(advice: dict[str, Any]) -> str:
    paragraphs = [_log(advice), _replay(advice), _today(advice), _others(advice), _best(advice)]
    parts = [*map(paragraph, paragraphs), *_periods(advice), *map(paragraph, _cautions(advice))]
    return "\n\n".join(filter(None, parts))


def _times(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time(seconds: float) -> str:
    """To two digits, and from two minutes on to a round number of its smaller unit."""
    if seconds < 119.5 or not math.isfinite(seconds):
        return time_text(float(f"{seconds:.2g}"))
    step = next((x for x in (10, 60, 600, 3600) if seconds < 60 * x), 86400)
    return time_text(round(seconds / step) * step)


def _figure(figure: Figure, say: Callable[[float], str] = _time, sign: int = 1) -> str:
    """With the noise of the simulation, where that is over 5%."""
    value, *ends = (sign * figure[name] + 0.0 for name in ("value", "low", "high"))
    noisy = max(ends) - min(ends) > 0.1 * abs(value)
    return say(value) + f" ({say(min(ends))} to {say(max(ends))})" * noisy


def _real(figure: Figure, subject: str, say: Callable[[float], str], unit: str = "") -> str:
    squares = {name: error**2 for name, error in figure.get("stderr", {}).items()}
    shares = {name: square / (sum(squares.values()) or 1) for name, square in squares.items()}
    low, high = (
        say(rounded_for(figure["high"] - figure["low"], figure[x])) for x in ("low", "high")
    )
    high = high if figure["high"] <= 1000 * figure["value"] else "far more"
    return (
        f"  With a log this short, {subject} may be {low} to {high}{unit}. Of that variance, "
        f"{shares['service_times']:.0%} comes from the service times, {shares['arrivals']:.0%} "
        f"from the arrivals and {shares['simulation']:.0%} from the simulation."
    )


def _log(advice: dict[str, Any]) -> str:
    closures, rate = advice["closures"], advice["arrivals_per_hour"]
    pauses = "1 long pause was" if closures == 1 else f"{closures:,} long pauses were"
    text = (
        f"The log has {advice['arrivals']:,} arrivals, {_times(rate)} an hour, and "
        f"{advice['service_times']:,} service times with a mean of "
        f"{time_text(advice['mean_service'])}. With {plural(advice['servers'], 'server')} the "
        f"load is {advice['load']:,.0%}."
    ) + f" {pauses} left out, as closed time." * bool(closures)
    if patience := advice["patience"]:
        text += f" Half of all callers would hang up within {_time(patience['median'])}; a wait is "
        text += "the time in line, whether or not it ends in service."
    return text


def _replay(advice: dict[str, Any]) -> str:
    replay = advice["replay"]
    text = f"Replayed as they came, these arrivals wait {_time(replay['wait'])} on average."
    if replay["observed_wait"] is not None:
        text += f" The waits in the log average {_time(replay['observed_wait'])}."
    if replay["observed_differs"]:
        text += (
            f" These do not agree, so the real queue is not {plural(advice['servers'], 'server')} "
            "always at work, first come first served. Check --servers before you trust any figure "
            "below."
        )
    if cause := replay["steady_state_misleads"]:
        steady = _time(advice["today"]["wait"]["value"])
        text += f"\nThe long-run wait below, {steady}, would mislead, and so would all that "
        text += f"follows from it: {_CAUSES[cause]}"
        text += " Go by the table." if advice["by_period"] else " Use --period 1h."
    return text


def _others(advice: dict[str, Any]) -> str:
    lines = []
    for name, count in neighbours(advice["servers"]).items():
        servers = plural(count, "server")
        if (wait := advice[f"wait_with_{name}"]) is None:
            lines.append(f"With {servers} it is overloaded, or all but." * bool(count))
        else:
            shown = _figure(wait) if wait["value"] else "too rare to measure"
            lines.append(f"With {servers} the long-run wait is {shown}.")
    return "\n".join(filter(None, lines))


def _periods(advice: dict[str, Any]) -> list[str]:
    if advice["by_period"] is None:
        return []
    plans = advice["by_period"]["plans"]
    size, unit = unit_for(plans[0]["day"]["wait"]["value"])
    about = (
        f"By period, the mean wait in {unit} of those who arrive then. The model has each period's "
        "rate, and arrivals as bunched as the log's. It carries the backlog over. It is a mean "
        "over many such days, so the replay of a few will stray from it."
    )
    rows = [row for plan in plans for row in plan["periods"] if row["arrivals_per_hour"] >= 1]
    figures = [x for row in rows for x in row.values() if isinstance(x, dict)]
    noises = [(x["high"] - x["low"]) / 2 / max(x["value"], 10 * size) for x in figures]
    noise = max([0.01, *noises])
    about += f" The noise of the simulation is within {noise:.0%} of a wait, "
    about += f"or {_time(10 * size * noise)}."
    if plans[0]["day"]["speed"] is not None:
        about += f" Speeds are relative to today's, and kept within {SLOWEST:g} to {FASTEST:g}."
    titles = [f"{', '.join(plan['days'])}:\n" * (len(plans) > 1) for plan in plans]
    tables = (_table(plan, advice["servers"], size) for plan in plans)
    return [paragraph(about), *(title + table for title, table in zip(titles, tables, strict=True))]


def _table(plan: dict[str, Any], servers: int, size: float) -> str:
    headings = {
        "arrivals_per_hour": "arrivals/h",
        "observed_wait": "observed",
        "replay_wait": "replay",
        "wait": plural(servers, "server"),
        "wait_with_one_fewer": f"with {servers - 1}",
        "wait_with_one_more": f"with {servers + 1}",
        "speed": "speed",
        "wait_at_speed": "wait then",
        "replay_wait_at_speed": "replay then",
    }

    def cell(name: str, entry: Figure | float | None) -> str:
        if entry is None or name == "speed":
            return "" if entry is None else f"{entry:.2f}"
        number = entry["value"] if isinstance(entry, dict) else entry
        number /= 1 if name == "arrivals_per_hour" else size
        return f"{number:,.0f}" if number >= 20 else f"{number:.1f}"

    rows = [*plan["periods"], plan["day"]]
    columns = {"period": [*(f"{row['from']}-{row['to']}" for row in rows[:-1]), "all day"]}
    for name in (name for name in headings if plan["day"][name] is not None):
        columns[headings[name]] = [cell(name, row[name]) for row in rows]
    return text_table(columns)


def _today(advice: dict[str, Any]) -> str:
    today, load = advice["today"], advice["load"]
    if today is None:
        return (
            f"The queue is overloaded: work arrives at {load:,.2f} times the rate at which it can "
            "be done, so the line grows for as long as that lasts and there is no long-run wait. "
            f"It needs at least {int(load * advice['servers']) + 1:,} servers (--servers), or "
            f"service more than {load:,.2f} times as fast."
        ) + " If the service times were read in the wrong unit, give --service-unit." * (load > 20)
    if not today["wait"]["value"]:
        return "Today nobody waits in the long run, or too few to measure."
    return (
        f"Today the mean wait is {_figure(today['wait'])}{_lost(today)}, in the long run.\n"
        f"{_real(today['real_wait'], 'the real one', _time)}\n"
        f"  1% more arrivals adds {_figure(today['wait_change_per_percent_arrivals'])}.\n"
        f"  1% faster service saves {_figure(today['wait_change_per_percent_speed'], sign=-1)}."
    )


def _lost(figures: dict[str, Figure]) -> str:
    share = figures.get("abandonment")
    return f" and {share['value']:.1%} hang up" if share else ""


def _best(advice: dict[str, Any]) -> str:
    best, target, price = advice["best"], advice["target_wait"], advice["speed_cost"]
    if target is None and price is None:
        return "To find the speed to aim for, add --target-wait or --speed-cost."
    if best is None:
        return ""
    if target is not None:
        goal = f"For a mean wait of {time_text(target)}"
    else:
        goal = f"For the least sum of the mean wait and {time_text(price)} times the speed"
    speed = best["speed"]["value"]
    if best["basis"] == "model":
        basis = f"Replayed at that speed, the log's own arrivals wait {_time(best['replay_wait'])}."
    else:
        basis = "That is the speed for the log's own arrivals, replayed as they came."
        if best["model_speed"] is not None:
            basis += (
                f" A steady stream of such gaps would need {_times(best['model_speed'])} times."
            )
    return (
        f"{goal}, serve at {_figure(best['speed'], _times)} times today's speed.\n"
        f"  The mean service time is then {time_text(advice['mean_service'] / speed)}, the load "
        f"{best['load']:.0%} and the mean wait {_figure(best['wait'])}{_lost(best)}.\n"
        f"  {basis}\n{_real(best['real_speed'], 'the speed needed', _times, ' times')}"
    )


def _cautions(advice: dict[str, Any]) -> Iterator[str]:
    rates = advice["arrivals_per_hour_by_part"]
    peak = advice["load"] * max(rates) / advice["arrivals_per_hour"]
    if not advice["steady_arrivals"]:
        overloaded = f" At the peak the queue is overloaded, at {peak:,.0%}." if peak >= 1 else ""
        remedy = (
            " Use --period 1h, or pick steadier hours with --from and --to. `jaxregen staff` finds "
            "the servers that each period needs."
        )
        yield (
            f"Warning: the arrival rate is far from constant: it runs from {min(rates):,.0f} to "
            f"{max(rates):,.0f} an hour.{overloaded} The long-run figures assume one steady "
            "rate, so real waits in the rush are longer."
        ) + remedy * (not advice["by_period"])
    yield from (f"Warning: {note}" for note in advice["notes"])
    if advice["today"] or advice["best"]:
        yield (
            "All ranges are 95% intervals. The noise of the simulation is within 5% of a figure, "
            "unless brackets show it."
        )
