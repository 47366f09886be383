"""A staffing plan as one HTML page, which loads nothing else and prints well."""

import html
from collections.abc import Iterable, Iterator

from jaxregen._logs.log import Log
from jaxregen._planning.documents import tables
from jaxregen._planning.documents.charts import Series, steps
from jaxregen._planning.documents.tables import Cell, Column
from jaxregen._planning.staffing import report
from jaxregen._planning.staffing.report import Content

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Staffing plan</title>
<style>
body { font: 14px/1.45 system-ui, sans-serif; color: #1b1f24; max-width: 760px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #bbb; margin-top: 1.6em }
h3 { font-size: 1em; margin: 1.2em 0 .3em }
h2, h3 { break-after: avoid }
.answer { font-size: 1.15em }
.warnings { border-left: 4px solid #c77700; padding-left: 1.6em }
table { border-collapse: collapse; font-size: .9em; font-variant-numeric: tabular-nums }
th, td { padding: 2px 8px; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
th { vertical-align: bottom; border-color: #888 }
.number { text-align: right }
.missed { background: #fde7e4; font-weight: bold }
tr, figure { break-inside: avoid }
figure { margin: 0 }
svg { width: 100%; font-size: 11px }
path { fill: none; stroke-width: 2 }
.grid { stroke: #ddd; stroke-width: 1 }
.area { fill: #8fb4d9; fill-opacity: .6 }
.plan { stroke: #14508c }
.rival { stroke: #c2570c; stroke-dasharray: 5 3; stroke-width: 1.5 }
.goal { stroke: #333; stroke-dasharray: 1 3; stroke-width: 1.5 }
@page { margin: 15mm }
@media print { body { margin: 0; font-size: 10pt } section { break-before: page } }
</style></head><body>"""


def render(staffing: Content, log: Log | None) -> str:
    parts = [_HEAD, _tag("h1", "Staffing plan")]
    for plan in staffing["plans"]:
        days = _tag("b", f"For {report.days_text(plan)}:")
        parts.append(f'<p class="answer">{days} {_text(report.answer(staffing, plan))}</p>')
    if warnings := tables.warnings(staffing, log):
        parts += [_tag("h2", "Warnings"), _list(warnings, "warnings")]
    parts += [_tag("h2", "What was read"), _table(tables.what_was_read(log))]
    parts += [_tag("h2", "Assumptions"), _list(tables.assumptions(staffing))]
    for plan in staffing["plans"]:
        parts += ["<section>", *_section(staffing, plan), "</section>"]
    return "\n".join([*parts, "</body></html>\n"])


def _section(staffing: Content, plan: Content) -> Iterator[str]:
    heading, _, model = report.title(plan).rstrip(":").partition(". ")
    yield _tag("h2", heading)
    yield _tag("p", f"{report.answer(staffing, plan)} {model} {report.day_text(staffing, plan)}")
    if changes := plan.get("changes"):
        yield _tag("h3", "The changes that help most, each by itself")
        yield _list(report.change_text(staffing, change) for change in changes)
    if not plan["model"]["steady_state"]:
        yield from _charts(staffing, plan["periods"])
    if plan["shifts"]:
        yield _tag("h3", "Shifts") + _table(tables.shifts(staffing, plan))
    marks = [bool(report.missed([row])) for row in plan["periods"]]
    yield _tag("h3", "Each period") + _table(tables.periods(staffing, plan), marks)


def _charts(staffing: Content, rows: list[Content]) -> Iterator[str]:
    clocks, goal = [*(row["from"] for row in rows), rows[-1]["to"]], staffing["goal"]
    classic = [row["erlang_c"] for row in rows]
    yield steps("Demand", clocks, [Series("Arrivals", [x["arrivals"] for x in rows], "area")])
    staff = [Series("On duty", [row["servers"] for row in rows], "area")]
    if staffing["task"] != "servers":
        staff.append(Series("Needed", [row["needed"] for row in rows], "plan"))
    yield steps(
        "Staff", clocks, [*staff, Series("Erlang C", [x["servers"] for x in classic], "rival")]
    )

    def values(among: list[Content], name: str, scale: float) -> list[float | None]:
        return [row[name] and row[name]["value"] * scale for row in among]

    if goal["service_level"] is None:
        waits = Series("This plan", values(rows, "wait", 1), "plan")
        yield steps(
            "Mean wait", clocks, [waits, Series("Goal", [goal["wait"]] * len(rows), "goal")], " s"
        )
        return
    levels = [
        Series("This plan", values(rows, "service_level", 100), "plan"),
        Series("With Erlang C's servers", values(classic, "simulated_service_level", 100), "rival"),
        Series("Goal", [100 * goal["service_level"]] * len(rows), "goal"),
    ]
    yield steps(f"Answered within {goal['within']:g} s", clocks, levels, "%")


def _text(text: str) -> str:
    return html.escape("".join(x if x.isprintable() else " " for x in text))


def _tag(name: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' * bool(style)
    return f"<{name}{attribute}>{_text(text)}</{name}>"


def _list(items: Iterable[str], style: str = "notes") -> str:
    return f'<ul class="{style}">{"".join(_tag("li", item) for item in items)}</ul>'


def _cell(cell: Cell, column: Column) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    if column.decimals is None:
        return f"{cell:g}"
    return f"{cell:,.{column.decimals}{'%' if column.percent else 'f'}}"


def _table(columns: list[Column], marks: list[bool] | None = None) -> str:
    styled = [(x, "" if isinstance(x.cells[0], str) else "number") for x in columns]
    head = "".join(_tag("th", column.heading, style) for column, style in styled)
    rows = []
    for row, marked in enumerate(marks or [False] * len(columns[0].cells)):
        cells = "".join(_tag("td", _cell(x.cells[row], x), style) for x, style in styled)
        rows.append(('<tr class="missed">' if marked else "<tr>") + f"{cells}</tr>\n")
    return f"<table><thead><tr>{head}</tr></thead><tbody>\n{''.join(rows)}</tbody></table>"
