"""Puts a staffing plan into plain words and a table."""

from typing import Any, TypeAlias

from jaxregen._logs.formatting import paragraph, plural, text_table, time_text, unit_for
from jaxregen._planning.figures import Figure
from jaxregen._planning.options import DEFINITIONS

#: The JSON of a staffing, or a part of it.
Content: TypeAlias = dict[str, Any]
#: The periods in a line of a summary, and the most lines of periods and of shifts.
_ACROSS, _MOST_LINES, _MOST_SHIFTS = 12, 4, 12


def describe(staffing: Content) -> str:
    """With a line for each period."""
    parts = [paragraph(goal_text(staffing)), paragraph(callers_text(staffing))]
    for plan in staffing["plans"]:
        parts += [paragraph(title(plan)), paragraph(answer(staffing, plan)), _table(staffing, plan)]
        parts += [_shifts(plan, len(plan["shifts"])), _changes(staffing, plan)]
        parts += [paragraph(day_text(staffing, plan))]
    notes = [f"Warning: {note}" for note in staffing["notes"]]
    return "\n\n".join(filter(None, [*parts, *map(paragraph, [_legend(staffing), *notes])]))


def summary(staffing: Content) -> str:
    """At most 24 lines for each kind of day."""
    parts = [paragraph(f"{goal_text(staffing)} {callers_text(staffing)}")]
    for plan in staffing["plans"]:
        head = paragraph(f"{title(plan)} {answer(staffing, plan)}")
        if plan["model"]["steady_state"]:
            parts += [head, _table(staffing, plan), paragraph(day_text(staffing, plan))]
            continue
        lines = _changes(staffing, plan) if "changes" in plan else _shifts(plan, _MOST_SHIFTS)
        lines = head, _grid(plan), lines, paragraph(day_text(staffing, plan))
        parts.append("\n".join(filter(None, lines)))
    parts += [paragraph(f"Warning: {note}") for note in staffing["notes"]]
    more = "--details gives each period's figures, and --report plan.html a page to print."
    return "\n\n".join([*parts, more])


def _grid(plan: Content) -> str:
    """The servers in each period, or the most in each of a few; a star marks a miss."""
    rows = plan["periods"]
    size = -(-len(rows) // (_ACROSS * _MOST_LINES))
    groups = [rows[first : first + size] for first in range(0, len(rows), size)]
    lines = []
    for first in range(0, len(groups), _ACROSS):
        own = groups[first : first + _ACROSS]
        cells = (f"{max(x['servers'] for x in g):>5}{'*' if missed(g) else ' '}" for g in own)
        lines.append(f"  {own[0][0]['from']}-{own[-1][-1]['to']}{''.join(cells)}".rstrip())
    head = "Servers by period" if size == 1 else f"The most servers in each {size} periods"
    return "\n".join([head + " (* misses the goal)" * bool(missed(rows)) + ":", *lines])


def missed(rows: list[Content]) -> list[Content]:
    return [row for row in rows if not row.get("meets_goal", True)]


def breaks_text(shift: Content) -> str:
    return ", ".join(f"{pause['from']}-{pause['to']}" for pause in shift["breaks"])


def _shifts(plan: Content, most: int) -> str:
    """Two to a line."""
    cells = [
        f"{x['people']:>5g} at {x['from']}-{x['to']}"
        + f", break {breaks_text(x)}" * bool(x["breaks"])
        for x in plan["shifts"]
    ]
    if len(cells) > most:
        cells[most - 1 :] = [f"  and {len(cells) - most + 1} more rows, in --details"]
    lines = (
        "".join(x.ljust(44) for x in cells[i : i + 2]).rstrip() for i in range(0, len(cells), 2)
    )
    return "\n".join(["People on each shift:", *lines]) * bool(cells)


def change_text(staffing: Content, change: Content) -> str:
    by_wait = staffing["goal"]["service_level"] is None
    before, after = (
        time_text(change[x]) if by_wait else f"{change[x]:.1%}" for x in ("before", "after")
    )
    measure = "mean wait" if by_wait else "service level"
    count, mended = change["servers"], change["periods_mended"]
    effect = f"mends {plural(mended, 'period')}" if count > 0 else "no more periods miss"
    return (
        f"{'Add' if count > 0 else 'Spare'} {abs(count)} from {change['from']} to {change['to']}: "
        f"{effect}; the day's {measure} goes from {before} to {after}."
    )


def _changes(staffing: Content, plan: Content) -> str:
    lines = [paragraph(f"  {change_text(staffing, x)}") for x in plan.get("changes", ())]
    return "\n".join(["The changes that help most, each by itself:", *lines]) * bool(lines)


def answer(staffing: Content, plan: Content) -> str:
    """The plan in a sentence."""
    day, rows = plan["day"], plan["periods"]
    level, wait = day["service_level"], day["wait"]
    within = time_text(staffing["goal"]["within"])
    if staffing["goal"]["service_level"] is not None and level:
        outcome = f"{level['value']:.0%} are answered within {within}"
    else:
        outcome = f"the mean wait is {time_text(wait['value'])}" if wait else "nobody is answered"
    paid = f"{_hours(day['paid_hours'])} paid hours"
    if staffing["task"] == "roster":
        count, opened = len(missed(rows)), sum(row["arrivals"] > 0 for row in rows)
        verdict = f"misses the goal in {count} of {plural(opened, 'period')}"
        verdict = verdict if count else "meets the goal in every period"
        return f"Your roster of {paid} {verdict}, and over the day {outcome}."
    if staffing["task"] == "shifts":
        people = plural(sum(shift["people"] for shift in plan["shifts"]), "shift")
        cost = f" at a cost of {plan['cost']:,.6g}" * (abs(plan["cost"] - day["paid_hours"]) > 1e-6)
        return f"With {people}, or {paid}{cost}, every period meets the goal, and {outcome}."
    most = plural(max(row["servers"] for row in rows), "server")
    if plan["model"]["steady_state"]:
        return f"With {most}, {outcome}."
    return f"With up to {most}, in {paid}, every period meets the goal, and {outcome}."


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def goal_text(staffing: Content) -> str:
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
    when = f"every period of {time_text(staffing['period'])}"
    subject = {
        "servers": "the fewest servers",
        "shifts": "the cheapest shifts",
        "roster": "a roster",
    }
    return (
        f"Goal: {subject[staffing['task']]} such that, in {when}, "
        f"{' and '.join(wanted)}. The service level is those answered within {within} over "
        f"{DEFINITIONS[goal['definition']][1]}. The mean wait is of all offered."
    )


def callers_text(staffing: Content) -> str:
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
        text += f" Paid positions allow for {_percent(staffing['shrinkage'])} shrinkage"
        text += ", which is added once to the day's shifts" * (staffing["task"] == "shifts") + "."
    return text


def days_text(plan: Content) -> str:
    days = "each day" if plan["days"] == ["all"] else ", ".join(plan["days"])
    return f"{days} {plan['dates'][0]}" if plan["model"]["by_date"] else days


def title(plan: Content) -> str:
    model = plan["model"]
    if model["steady_state"]:
        return "Plan for a steady state, with arrivals at random:"
    text = f"Plan for {days_text(plan)}"
    if model["days_in_log"] and not model["by_date"]:
        text += f", from {plural(model['days_in_log'], 'day')}"
    if model["arrivals"] == "appointments":
        return f"{text}. Arrivals come at the same times each day, so the log's own days are used."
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


def _table(staffing: Content, plan: Content) -> str:
    rows, day = [], plan["day"]
    for row in plan["periods"]:  # Closed periods share a line.
        joins = rows and not any(x["servers"] or x["arrivals"] for x in (row, rows[-1]))
        rows.append(rows.pop() | {"to": row["to"]} if joins else row)
    size, unit = unit_for(day["wait"]["value"])
    led = "wait" if staffing["goal"]["service_level"] is None else "service_level"

    def slope(row: Content, what: str) -> str:
        found = (row[f"per_percent_{what}"] or {}).get(led)
        scale, digits = (1 / size, 2) if led == "wait" else (100, 1)
        return f"{round(found['value'] * scale, digits) + 0.0:+.{digits}f}" if found else ""

    def need(row: Content) -> str:
        low, high = row["real_servers"].values()
        return f"{low}-{high}" if high > low else str(low)

    # For each heading, its cell in the row of a period, and in that of the day.
    shares = {"in time, %": "service_level", "hang up, %": "abandonment", "busy, %": "occupancy"}
    cells = {name: [_margin(x[key], 100) for x in (*rows, day)] for name, key in shares.items()}
    columns = {
        "period": [*(f"{x['from']}-{x['to']}" for x in rows), "all"],
        "arrivals": [f"{x['arrivals']:,.{int(x['arrivals'] < 9.95)}f}" for x in (*rows, day)],
        "servers": [*(str(x["servers"]) for x in rows), ""],
        "goal": [*("MISSED" if missed([x]) else "" for x in rows), ""],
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
    unused["goal"] = not missed(rows)
    unused["may need"] = not _is_uncertain(plan)
    kept = {name: x[: -1 if len(rows) == 1 else None] for name, x in columns.items()}
    return text_table({name: x for name, x in kept.items() if not unused.get(name)})


def _is_uncertain(plan: Content) -> bool:
    hours = plan["day"]["real_server_hours"]
    return hours["high"] > hours["low"]


def _hours(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}" if value >= 100 else f"{value:.3g}"


def day_text(staffing: Content, plan: Content) -> str:
    day, rows, target = plan["day"], plan["periods"], staffing["goal"]["service_level"]
    if plan["model"]["steady_state"]:
        classic = rows[0]["erlang_c"]
        return (
            f"Erlang C says {plural(classic['servers'], 'server')}, with a service level of "
            f"{classic['service_level']:.1%}; {classic['delayed']:.1%} would wait."
        )
    text = f"That is {_hours(day['server_hours'])} server-hours a day"
    text += f", and {_hours(day['paid_hours'])} paid" * bool(staffing["shrinkage"]) + "."
    if staffing["task"] != "servers":
        text = f"Servers are on duty for {_hours(day['server_hours'])} hours, and the periods need "
        text += f"{_hours(day['needed_hours'])}."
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
    if (replay := plan["replay"]) and plan["model"]["arrivals"] != "appointments":
        level, wait = replay["service_level"], time_text(replay["wait"])
        found = f"a mean wait of {wait}" if target is None or level is None else f"{level:.0%}"
        text += f" Replayed, the log's own days get {found}."
    text += f" Erlang C asks for {_hours(day['erlang_c']['server_hours'])} server-hours"
    if "paid_hours" in day["erlang_c"]:
        text += f", or {_hours(day['erlang_c']['paid_hours'])} paid hours in shifts"
    if target is None:
        return text + "."
    tried = filter(None, (row["erlang_c"]["simulated_service_level"] for row in rows))
    count = sum(level["high"] < target for level in tried)
    verdict = f"misses the service level in {plural(count, 'period')}"
    subject = "its plan by period" if "paid_hours" in day["erlang_c"] else "its plan"
    return f"{text}; simulated, {subject} {verdict if count else 'meets the service level'}."


def _legend(staffing: Content) -> str:
    led = "mean wait" if staffing["goal"]["service_level"] is None else "service level, in points,"
    uncertain = any(map(_is_uncertain, staffing["plans"]))
    days = "many simulated days, with the 95% margin of the simulation"
    if any(plan["model"]["arrivals"] == "appointments" for plan in staffing["plans"]):
        days = "simulated days, or the log's own where those are used, with a 95% margin"
    return (
        f"Figures are means over {days}; a "
        "single day will stray from them. `volume` and `handle` are the change in the "
        f"{led} for 1% more volume or handle time."
    ) + " `may need` is the 95% range that the log's shortness leaves open." * uncertain
