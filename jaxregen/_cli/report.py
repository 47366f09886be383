"""Puts the advice of `jaxregen tune` into plain words."""

import textwrap
from collections.abc import Iterator
from typing import Any

from jaxregen._estimators.tables import rounded


def describe(advice: dict[str, Any]) -> str:
    parts = [_log(advice), _today(advice), _best(advice), *_cautions(advice)]
    lines = "\n\n".join(filter(None, parts)).split("\n")
    return "\n".join(
        textwrap.fill(line, 92, subsequent_indent="    " * line.startswith(" ")) for line in lines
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


def _log(advice: dict[str, Any]) -> str:
    servers = "1 server" if advice["servers"] == 1 else f"{advice['servers']} servers"
    return (
        f"The log has {advice['arrivals']:,} arrivals, {advice['arrivals_per_hour']:,.1f} an hour, "
        f"and {advice['service_times']:,} service times with a mean of "
        f"{advice['mean_service']:.4g} s. With {servers} the load is {advice['load']:.0%}."
    )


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
        f"Today the mean wait is {_figure(today['wait'], ' s')}.\n"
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
            f"{max(rates):,.0f} an hour.{overloaded} These figures assume one steady rate, so real "
            "waits in the rush are longer. Pick a steadier period with --from and --to."
        )
    yield from (f"Warning: {note}" for note in advice["notes"])
    if advice["today"] or advice["best"]:
        yield (
            "All ranges are 95% intervals. Those in brackets take the log as exact, and show only "
            "the noise of the simulation."
        )
