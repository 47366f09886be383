"""Puts a staffing plan into plain words and a table."""

from typing import Any

from jaxregen._logs.formatting import paragraph, plural, text_table, time_text, unit_for
from jaxregen._planning.figures import Figure
from jaxregen._planning.options import DEFINITIONS


def describe(staffing: dict[str, Any]) -> str:
    parts = [paragraph(_goal(staffing)), paragraph(_callers(staffing))]
    for plan in staffing["plans"]:
        parts += [paragraph(_title(plan)), _table(staffing, plan), paragraph(_day(staffing, plan))]
    notes = [f"Warning: {note}" for note in staffing["notes"]]
    return "\n\n".join([*parts, *map(paragraph, [_legend(staffing), *notes])])


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _goal(staffing: dict[str, Any]) -> str:
    goal, wanted = staffing["goal"], []
    within = time_text(goal["within"])
    if goal["service_level"] is not None:
        wanted.append(f"{_percent(goal['service_level'])} are answered within {within}")
    if goal["wait"] is not None:
        wanted.append(f"the mean wait is at most {time_text(goal['wait'])}")
    if goal["abandonment"] is not None:
        wanted.append(f"at most {_percent(goal['abandonment'])} hang up")
    if goal["occupancy"] is not None:
        wanted.append(f"servers are busy at most {_percent(goal['occupancy'])} of the time")
    return (
        f"Goal: the fewest servers such that, in every period of {time_text(staffing['period'])}, "
        f"{' and '.join(wanted)}. The service level is those answered within {within} over "
        f"{DEFINITIONS[goal['definition']][1]}. The mean wait is of all offered."
    )


def _callers(staffing: dict[str, Any]) -> str:
    own = staffing["service_times"] == "resampled"
    text = "Service times are the log's own" if own else "Service times are taken as exponential"
    if staffing["handle_time"] is not None:
        text += f", {'scaled to' if own else 'with'} a mean of {time_text(staffing['handle_time'])}"
    if (patience := staffing["patience"]) is None:
        text += ". Nobody hangs up."
    elif patience["source"] == "given":
        text += f". Patience is exponential, with a mean of {time_text(patience['mean'])}."
    else:
        text += f". Half of all callers would hang up within {time_text(patience['median'])}, by "
        text += "Kaplan and Meier's estimate from the log's waits."
    if growth := staffing["growth"]:
        side = "above" if growth > 0 else "below"
        text += f" The volume is {_percent(abs(growth))} {side} that given."
    if staffing["shrinkage"]:
        text += f" Paid positions allow for {_percent(staffing['shrinkage'])} shrinkage."
    return text


def _title(plan: dict[str, Any]) -> str:
    model = plan["model"]
    if model["steady_state"]:
        return "Plan for a steady state, with arrivals at random:"
    days = "each day" if plan["days"] == ["all"] else ", ".join(plan["days"])
    text = f"Plan for {days}"
    text += f", from {plural(model['days_in_log'], 'day')}" * bool(model["days_in_log"])
    bunched = "as bunched as the log's" if model["arrivals"] == "resampled" else "at random"
    text += f". Arrivals come {bunched}"
    if model["day_to_day"]:
        text += f"; a day's rate varies by {model['day_to_day']:.0%}"
    if model["period_to_period"]:
        text += f"; a period's rate varies by {model['period_to_period']:.0%} within the day"
    return text + "."


def _margin(figure: Figure | None, scale: float) -> str:
    if figure is None:
        return ""
    half = (figure["high"] - figure["low"]) / 2 * scale
    digits = 0 if half >= 3 else 1 if half >= 0.05 or half == 0 or scale == 100 else 2
    return f"{figure['value'] * scale:.{digits}f} +-{half:.{digits}f}"


def _table(staffing: dict[str, Any], plan: dict[str, Any]) -> str:
    rows, day = [], plan["day"]
    for row in plan["periods"]:  # Closed periods share a line.
        joins = rows and not row["servers"] and not rows[-1]["servers"]
        rows.append(rows.pop() | {"to": row["to"]} if joins else row)
    size, unit = unit_for(day["wait"]["value"])
    led = "wait" if staffing["goal"]["service_level"] is None else "service_level"

    def slope(row: dict[str, Any], what: str) -> str:
        found = (row[f"per_percent_{what}"] or {}).get(led)
        scale, digits = (1 / size, 2) if led == "wait" else (100, 1)
        return f"{round(found['value'] * scale, digits) + 0.0:+.{digits}f}" if found else ""

    def need(row: dict[str, Any]) -> str:
        low, high = row["real_servers"].values()
        return f"{low}-{high}" if high > low else str(low)

    # For each heading, its cell in the row of a period, and in that of the day.
    shares = {"in time, %": "service_level", "hang up, %": "abandonment", "busy, %": "occupancy"}
    cells = {name: [_margin(x[key], 100) for x in (*rows, day)] for name, key in shares.items()}
    columns = {
        "period": [*(f"{x['from']}-{x['to']}" for x in rows), "all"],
        "arrivals": [f"{x['arrivals']:,.{int(x['arrivals'] < 9.95)}f}" for x in (*rows, day)],
        "servers": [*(str(x["servers"]) for x in rows), ""],
        "may need": [*map(need, rows), ""],
        "paid": [*(str(x["positions"]) for x in rows), ""],
        "in time, %": cells["in time, %"],
        f"wait, {unit}": [_margin(x["wait"], 1 / size) for x in (*rows, day)],
        "hang up, %": cells["hang up, %"],
        "busy, %": cells["busy, %"],
        "volume": [slope(x, "volume") for x in (*rows, day)],
        "handle": [slope(x, "handle_time") for x in (*rows, day)],
        "Erlang C": [*(str(x["erlang_c"]["servers"]) for x in rows), ""],
    }
    unused = {"paid": not staffing["shrinkage"], "hang up, %": staffing["patience"] is None}
    unused["may need"] = not _is_uncertain(plan)
    kept = {name: x[: -1 if len(rows) == 1 else None] for name, x in columns.items()}
    return text_table({name: x for name, x in kept.items() if not unused.get(name)})


def _is_uncertain(plan: dict[str, Any]) -> bool:
    hours = plan["day"]["real_server_hours"]
    return hours["high"] > hours["low"]


def _hours(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}" if value >= 100 else f"{value:.3g}"


def _day(staffing: dict[str, Any], plan: dict[str, Any]) -> str:
    day, rows, target = plan["day"], plan["periods"], staffing["goal"]["service_level"]
    if plan["model"]["steady_state"]:
        classic = rows[0]["erlang_c"]
        return (
            f"Erlang C says {plural(classic['servers'], 'server')}, with a service level of "
            f"{classic['service_level']:.1%}; {classic['delayed']:.1%} would wait."
        )
    text = f"That is {_hours(day['server_hours'])} server-hours a day"
    text += f", and {_hours(day['paid_hours'])} paid" * bool(staffing["shrinkage"]) + "."
    if _is_uncertain(plan):
        low, high = (
            f"{x:,.0f}" if x >= 10 else f"{x:.2g}" for x in day["real_server_hours"].values()
        )
        busiest = max(rows, key=lambda row: row["arrivals"])
        text += f" With a log this short, the true need may be {low} to {high}"
        if real := busiest["real_service_level"]:
            text += f", and the service level at {busiest['from']}, the busiest period, "
            text += f"{real['low']:.0%} to {real['high']:.0%}"
        text += "."
    text += f" Erlang C asks for {_hours(day['erlang_c']['server_hours'])} server-hours"
    if target is None:
        return text + "."
    tried = filter(None, (row["erlang_c"]["simulated_service_level"] for row in rows))
    missed = sum(level["high"] < target for level in tried)
    verdict = f"misses the service level in {plural(missed, 'period')}"
    return f"{text}; simulated, its plan {verdict if missed else 'meets the service level'}."


def _legend(staffing: dict[str, Any]) -> str:
    led = "mean wait" if staffing["goal"]["service_level"] is None else "service level, in points,"
    uncertain = any(map(_is_uncertain, staffing["plans"]))
    return (
        "Figures are means over many simulated days, with the 95% margin of the simulation; a "
        "single day will stray from them. `volume` and `handle` are the change in the "
        f"{led} for 1% more volume or handle time."
    ) + " `may need` is the 95% range that the log's shortness leaves open." * uncertain
