"""The picture of `jaxregen tune --plot`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxregen._planning.figures import Figure as Interval
from jaxregen._planning.results import Advice
from jaxregen._plot.canvas import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def advice(figure: "Figure", advice: Advice) -> None:
    if advice.by_period is not None:
        plans = advice.by_period["plans"]
        columns = 2 if plans[0]["day"]["speed"] is None else 3
        figure.set_size_inches(2.5 + 3.3 * columns, 3.8 * len(plans))
        for plan, axes in zip(
            plans, figure.subplots(len(plans), columns, squeeze=False), strict=True
        ):
            _periods(axes, plan["periods"], advice.servers)
            axes[0].set_title(", ".join(plan["days"]) * (len(plans) > 1))
        return
    rates, services, waits = panels(figure, 3)
    parts = advice.arrivals_per_hour_by_part
    rates.bar(np.arange(len(parts)) + 1, parts)
    _capacity(rates, advice.arrivals_per_hour / advice.load)
    rates.set(xlabel="part of the day", ylabel="arrivals an hour")
    services.hist(advice._services, min(int(advice.service_times**0.5) + 1, 60))
    services.set(xlabel="service time, s", ylabel="customers")
    _waits(waits, advice)


def _capacity(axes: "Axes", rate: float) -> None:
    axes.axhline(rate, color="C3", linestyle="--", label="what the servers can do")
    axes.margins(y=0.2)
    axes.legend(frameon=False, loc="upper right")


def _waits(axes: "Axes", advice: Advice) -> None:
    today, best = advice["today"] or {}, advice["best"] or {}
    figures = {
        "observed": advice["replay"]["observed_wait"],
        "replay of the log": advice["replay"]["wait"],
        "steady state": today.get("wait"),
        "one server fewer": advice["wait_with_one_fewer"],
        "one server more": advice["wait_with_one_more"],
        "at the advised speed": best.get("wait"),
    }
    values = {name: _value(x) for name, x in figures.items() if x is not None}
    axes.bar_label(axes.barh(list(values), list(values.values())), fmt="%.1f", padding=2)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.set_xlabel("mean wait, s")


def _periods(axes: "Sequence[Axes]", rows: list[dict[str, Any]], servers: int) -> None:
    def column(name: str) -> np.ndarray:
        return np.array([_value(row[name]) for row in rows])

    speeds, places = column("speed"), np.arange(len(rows))
    axes[0].bar(places, column("arrivals_per_hour"))
    axes[0].set_ylabel("arrivals an hour")
    lines = {
        "wait_with_one_fewer": (f"servers: {servers - 1}", "C1.-"),
        "wait": (f"servers: {servers}", "C0o-"),
        "wait_with_one_more": (f"servers: {servers + 1}", "C2.-"),
        "replay_wait": ("replay", "kx"),
        "observed_wait": ("observed", "C3+"),
    }
    for name, (label, style) in lines.items():
        if not np.isnan(column(name)).all():
            axes[1].plot(places, column(name), style, label=label)
    axes[1].set_ylabel("mean wait, s")
    axes[1].legend(frameon=False)
    for panel in axes[2:]:
        panel.bar(places, speeds)
        panel.axhline(1, color="black", linewidth=0.8)
        panel.set_ylabel("advised speed; today's is 1")
    every = -(-len(rows) // 5)
    for panel in axes:
        panel.set_xticks(places[::every], [row["from"] for row in rows[::every]])


def _value(figure: Interval | float | None) -> float:
    return np.nan if figure is None else figure["value"] if isinstance(figure, dict) else figure
