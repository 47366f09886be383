"""Puts the advice of `jaxregen tune` into plain words."""

import textwrap
from collections.abc import Iterator
from typing import Any

from jaxregen._advice.figures import neighbours
from jaxregen._advice.periods import FASTEST, SLOWEST
from jaxregen._results.tables import rounded, table

_CAUSES = {
    "pattern": "the arrivals or the services have a pattern that one steady rate does not show.",
    "short": "the queue starts empty, and is not open for long enough to settle.",
}


def describe(advice: dict[str, Any]) -> str:
    paragraphs = [_log(advice), _replay(advice), _today(advice), _others(advice), _best(advice)]
    parts = [*map(_wrapped, paragraphs), *_periods(advice), *map(_wrapped, _cautions(advice))]
    return "\n\n".join(filter(None, parts))


def _wrapped(text: str) -> str:
    lines = text.split("\n")
    return "\n".join(
        textwrap.fill(x, 92, subsequent_indent="    " * x.startswith(" ")) for x in lines
    )


def _figure(figure: dict[str, float], unit: str, sign: int = 1) -> str:
    value, *ends = (sign * figure[name] + 0.0 for name in ("value", "low", "high"))
    value, low, high = rounded((max(ends) - min(ends)) / 4, value, *sorted(ends))
    return f"{value}{unit} ({low} to {high})"


def _real(figure: dict[str, Any], subject: str, unit: str) -> str:
    squares = {name: error**2 for name, error in figure["stderr"].items()}
    shares = {name: square / (sum(squares.values()) or 1) for name, square in squares.items()}
    return (
        f"  With a log this short, {subject} may be {figure['low']:.3g} to {figure['high']:.3g}"
        f"{unit}. Of that variance, {shares['service_times']:.0%} comes from the service times, "
        f"{shares['arrivals']:.0%} from the arrivals and {shares['simulation']:.0%} from the "
        "simulation."
    )


def _servers(count: int) -> str:
    return "1 server" if count == 1 else f"{count} servers"


def _log(advice: dict[str, Any]) -> str:
    servers, closures = _servers(advice["servers"]), advice["closures"]
    pauses = "1 long pause was" if closures == 1 else f"{closures:,} long pauses were"
    return (
        f"The log has {advice['arrivals']:,} arrivals, {advice['arrivals_per_hour']:,.1f} an hour, "
        f"and {advice['service_times']:,} service times with a mean of "
        f"{advice['mean_service']:.4g} s. With {servers} the load is {advice['load']:.0%}."
    ) + f" {pauses} left out, as closed time." * bool(closures)


def _replay(advice: dict[str, Any]) -> str:
    replay = advice["replay"]
    text = f"Replayed as they came, these arrivals wait {_seconds(replay['wait'])} s on average."
    if replay["observed_wait"] is not None:
        text += f" The waits in the log average {_seconds(replay['observed_wait'])} s."
    if replay["observed_differs"]:
        text += (
            f" These do not agree, so the real queue is not {_servers(advice['servers'])} always "
            "at work, first come first served. Check --servers before you trust any figure below."
        )
    if cause := replay["steady_state_misleads"]:
        steady = _seconds(advice["today"]["wait"]["value"])
        text += f"\nThe long-run wait below, {steady} s, would mislead, and so would all that "
        text += f"follows from it: {_CAUSES[cause]}"
        text += " Go by the table." if advice["by_period"] else " Use --period 1h."
    return text


def _seconds(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _others(advice: dict[str, Any]) -> str:
    lines = []
    for name, count in neighbours(advice["servers"]).items():
        if (wait := advice[f"wait_with_{name}"]) is None:
            lines.append(f"With {_servers(count)} it is overloaded, or all but." * bool(count))
        else:
            shown = _figure(wait, " s") if wait["value"] else "too rare to measure"
            lines.append(f"With {_servers(count)} the long-run wait is {shown}.")
    return "\n".join(filter(None, lines))


def _periods(advice: dict[str, Any]) -> list[str]:
    if (days := advice["by_period"]) is None:
        return []
    rows, servers = [*days["periods"], days["day"]], advice["servers"]
    headings = {
        "arrivals_per_hour": "arrivals/h",
        "observed_wait": "observed",
        "replay_wait": "replay",
        "wait": _servers(servers),
        "wait_with_one_fewer": f"with {servers - 1}",
        "wait_with_one_more": f"with {servers + 1}",
        "speed": "speed",
        "wait_at_speed": "wait then",
    }
    names = [name for name in headings if days["day"][name] is not None]

    def cell(name: str, entry: Any) -> str:
        if entry is None or name == "speed":
            return "" if entry is None else f"{entry:.2f}"
        number = entry["value"] if isinstance(entry, dict) else entry
        return f"{number:,.0f}" if number >= 100 else f"{number:.1f}"

    lines = [[f"{row['from']}-{row['to']}", *(cell(n, row[n]) for n in names)] for row in rows]
    lines[-1][0] = "all day"
    about = (
        "By period, the mean wait in seconds of those who arrive then. The model has each period's "
        "rate, and arrivals as bunched as the log's. It starts empty and carries the backlog over. "
        "It is a mean over many such days, so the replay of a few will stray from it."
    )
    figures = [x for row in rows for x in row.values() if isinstance(x, dict)]
    noise = max((x["high"] - x["low"]) / 2 / max(x["value"], 10) for x in figures)
    about += f" The noise of the simulation is within {noise:.1%} of a wait, or {10 * noise:.2g} s."
    if "speed" in names:
        about += f" Speeds are relative to today's, and kept within {SLOWEST:g} to {FASTEST:g}."
    return [_wrapped(about), table(["period", *map(headings.__getitem__, names)], lines)]


def _today(advice: dict[str, Any]) -> str:
    today, load = advice["today"], advice["load"]
    if today is None:
        return (
            f"The queue is overloaded: work arrives at {load:.2f} times the rate at which it can "
            "be done, so the line grows for as long as that lasts and there is no long-run wait. "
            f"It needs at least {int(load * advice['servers']) + 1} servers (--servers), or "
            f"service more than {load:.2f} times as fast."
        )
    return (
        f"Today the mean wait is {_figure(today['wait'], ' s')}, in the long run.\n"
        f"{_real(today['real_wait'], 'the real one', ' s')}\n"
        f"  1% more arrivals adds {_figure(today['wait_change_per_percent_arrivals'], ' s')}.\n"
        f"  1% faster service saves {_figure(today['wait_change_per_percent_speed'], ' s', -1)}."
    )


def _best(advice: dict[str, Any]) -> str:
    best, target, price = advice["best"], advice["target_wait"], advice["speed_cost"]
    if target is None and price is None:
        return "To find the speed to aim for, add --target-wait or --speed-cost."
    if best is None:
        return ""
    if target is not None:
        goal = f"For a mean wait of {target:g} s"
    else:
        goal = f"For the least sum of the mean wait and {price:g} s times the speed"
    if advice["replay"]["steady_state_misleads"]:
        goal += " in a steady state, which this log does not show"
    return (
        f"{goal}, serve at {_figure(best['speed'], ' times')} today's speed.\n"
        f"  The mean service time is then {advice['mean_service'] / best['speed']['value']:.4g} s, "
        f"the load {best['load']:.0%} and the mean wait {_figure(best['wait'], ' s')}.\n"
        f"{_real(best['real_speed'], 'the speed needed', ' times')}"
    )


def _cautions(advice: dict[str, Any]) -> Iterator[str]:
    rates = advice["arrivals_per_hour_by_part"]
    peak = advice["load"] * max(rates) / advice["arrivals_per_hour"]
    if not advice["steady_arrivals"]:
        overloaded = f" At the peak the queue is overloaded, at {peak:.0%}." if peak >= 1 else ""
        yield (
            f"Warning: the arrival rate is far from constant: it runs from {min(rates):,.0f} to "
            f"{max(rates):,.0f} an hour.{overloaded} The long-run figures assume one steady "
            "rate, so real waits in the rush are longer."
        ) + " Use --period 1h, or pick steadier hours with --from and --to." * (
            not advice["by_period"]
        )
    yield from (f"Warning: {note}" for note in advice["notes"])
    if advice["today"] or advice["best"]:
        yield (
            "All ranges are 95% intervals. Those in brackets take the log as exact, and show only "
            "the noise of the simulation."
        )
