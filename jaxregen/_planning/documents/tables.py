"""The tables that the page and the workbook share."""

from typing import NamedTuple, TypeAlias

from jaxregen._logs.log import Log
from jaxregen._planning.staffing import report
from jaxregen._planning.staffing.report import Content

Cell: TypeAlias = str | float | None
_MODEL = (
    "There is one first-come first-served line, and any server can take any arrival.",
    "When a shift ends or a break begins, the first servers to finish leave, and no service is cut "
    "off. Those in line at closing are served.",
    "Figures are means over days, and a single day will stray from them. The plan takes the "
    "volumes and service times above as true.",
    "Erlang C takes each period by itself, with arrivals at random, exponential service times and "
    "nobody hanging up. Its servers are put through the same simulation as the plan's.",
)


class Column(NamedTuple):
    heading: str
    cells: list[Cell]
    #: The decimals of its numbers, and whether they are shares. None shows a number as it is.
    decimals: int | None = None
    percent: bool = False


def periods(staffing: Content, plan: Content) -> list[Column]:
    rows, scheduled = plan["periods"], staffing["task"] != "servers"

    def plain(heading: str, name: str, decimals: int | None = None) -> Column:
        return Column(heading, [row.get(name) for row in rows], decimals)

    def figures(heading: str, name: str, among: list[Content] = rows) -> Column:
        return Column(heading, [x[name] and x[name]["value"] for x in among], 1, name != "wait")

    classic = [row["erlang_c"] for row in rows]
    verdicts: list[Cell] = [
        "missed" if report.missed([row]) else "met" if row["arrivals"] else "" for row in rows
    ]
    return [
        plain("From", "from"),
        plain("To", "to"),
        plain("Arrivals", "arrivals", 1),
        plain("Servers", "servers"),
        *[plain("Needed", "needed")] * scheduled,
        *[plain("Paid", "positions")] * bool(staffing["shrinkage"]),
        figures("Service level", "service_level"),
        figures("Mean wait (s)", "wait"),
        *[figures("Hang up", "abandonment")] * (staffing["patience"] is not None),
        figures("Busy", "occupancy"),
        Column("Erlang C's servers", [row["servers"] for row in classic]),
        figures("Their service level", "simulated_service_level", classic),
        *[Column("Goal", verdicts)] * (staffing["task"] == "roster"),
    ]


def shifts(staffing: Content, plan: Content) -> list[Column]:
    rows = plan["shifts"]
    names = {"From": "from", "To": "to", "People": "people"}
    names |= {"On duty": "on_duty"} if staffing["shrinkage"] else {}
    columns = [Column(heading, [row[name] for row in rows]) for heading, name in names.items()]
    breaks = Column("Breaks", [report.breaks_text(row) for row in rows])
    return columns + [breaks] * any(
        x["breaks"] for each in staffing["plans"] for x in each["shifts"]
    )


def what_was_read(log: Log | None) -> list[Column]:
    rows = [["volumes", "as given, with no log"]]
    if log is not None:
        rows = [["file", log._title()], *log._sheet().rows]
    return [Column("What", [x[0] for x in rows]), Column("How it was read", [x[1] for x in rows])]


def assumptions(staffing: Content) -> list[str]:
    return [report.goal_text(staffing), report.callers_text(staffing), *_MODEL]


def warnings(staffing: Content, log: Log | None) -> list[str]:
    return list(dict.fromkeys([*(log.account.notes if log else ()), *staffing["notes"]]))
