"""Pictures of a staffing plan, and of a log."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxregen._logs.cells.durations import DAY
from jaxregen._logs.formatting import unit_for
from jaxregen._logs.log import Log
from jaxregen._planning.results import Staffing
from jaxregen._planning.staffing.report import days_text
from jaxregen._plot.canvas import panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plans(figure: "Figure", staffing: Staffing) -> None:
    """A row for each kind of day: its servers, and what they achieve."""
    count = len(staffing.plans)
    figure.set_size_inches(10.5, 0.4 + 3.1 * count)
    for plan, (left, right) in zip(
        staffing.plans, figure.subplots(count, 2, squeeze=False), strict=True
    ):
        rows = plan["periods"]
        _servers(left, rows, bool(staffing.shrinkage))
        _achieved(right, rows, staffing.goal)
        days, day = "" if plan["days"] == ["all"] else f"{days_text(plan)}: ", plan["day"]
        hours = day["server_hours"], day["erlang_c"]["server_hours"]
        left.set_title(
            "{}{:g} server-hours; Erlang C, {:g}".format(days, *np.round(hours, 1)), size=10
        )
        clocks, every = [*(row["from"] for row in rows), rows[-1]["to"]], -(-len(rows) // 6)
        for axes in (left, right):
            axes.set_xticks(range(0, len(clocks), every), clocks[::every])


def _servers(axes: "Axes", rows: list[dict[str, Any]], paid: bool) -> None:
    edges = np.arange(len(rows) + 1)
    axes.stairs([row["servers"] for row in rows], edges, fill=True, alpha=0.45, label="plan")
    classic = [row["erlang_c"]["servers"] for row in rows]
    axes.stairs(classic, edges, baseline=None, color="C1", linewidth=1.6, label="Erlang C")
    if paid:
        positions = [row["positions"] for row in rows]
        axes.stairs(positions, edges, baseline=None, color="C0", linestyle=":", label="paid")
    axes.set_ylabel("servers")
    axes.locator_params(axis="y", integer=True)
    axes.margins(y=0.2)
    axes.legend(frameon=False, loc="upper right", ncols=3)


def _achieved(axes: "Axes", rows: list[dict[str, Any]], goal: dict[str, Any]) -> None:
    name = "wait" if goal["service_level"] is None else "service_level"
    size, unit = unit_for(goal["wait"]) if name == "wait" else (0.01, "%")
    series = {"plan": [row[name] for row in rows]}
    if name != "wait":
        series["Erlang C's plan"] = [row["erlang_c"]["simulated_service_level"] for row in rows]
    for (label, figures), style in zip(series.items(), ("C0o", "C1x"), strict=False):
        keys = ("value", "low", "high")
        value, low, high = np.array([[x[k] if x else np.nan for x in figures] for k in keys]) / size
        errors = np.abs([value - low, high - value])
        axes.errorbar(
            np.arange(len(rows)) + 0.5, value, errors, fmt=style, markersize=4, label=label
        )
    axes.axhline(goal[name] / size, color="C3", linestyle="--", linewidth=1, label="goal")
    about = "mean wait" if name == "wait" else f"answered within {goal['within']:g} s"
    axes.set_ylabel(f"{about}, {unit}")
    axes.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=3)


def arrivals(figure: "Figure", log: Log) -> None:
    """The arrivals by time of day, and the service times."""
    times, report = log.arrivals, log.intervals
    services = report.handle_times if report and not len(log.services) else log.services
    services = services[np.isfinite(services)]
    first, *rest = panels(figure, 1 + bool(len(services)))
    days = 1 if times.local is None else len(np.unique(times.local // DAY))
    hours = (
        times.seconds - times.seconds.min() if times.local is None else times.local % DAY
    ) / 3600
    edges = np.histogram_bin_edges(hours, min(int(len(hours) ** 0.5) + 1, 48))
    if report:
        edges = np.r_[np.unique(hours), hours.max() + report.length / 3600]
    counts = np.histogram(hours, edges, weights=report.volumes if report else None)[0]
    first.stairs(counts / np.diff(edges) / days, edges, fill=True)
    first.set(
        xlabel="hours" if times.local is None else "hour of the day", ylabel="arrivals an hour"
    )
    for axes in rest:
        size, unit = unit_for(float(services.mean()))
        axes.hist(services / size, min(int(len(services) ** 0.5) + 1, 60))
        axes.set(xlabel=f"service time, {unit}", ylabel="intervals" if report else "customers")
