"""The flags of each command. Their names are those of the functions' arguments."""

import argparse
import functools
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from jaxregen._base.errors import ArgumentError
from jaxregen._logs.cells.dates import ORDERS
from jaxregen._logs.headings import KINDS
from jaxregen._planning import options

#: The flags that go to `read_log`.
READING = (
    *("service", "where", "days", "date_order", "time_zone", "new_days"),
    *("sheet", "daily_totals"),
    *(f"{kind}_column" for kind in KINDS),
    *(f"{kind}_unit" for kind in ("arrival", "service", "wait")),
)
_COMMANDS = {
    "staff": "find the fewest servers that each period of the day needs",
    "tune": "find the long-run wait, what it depends on, and the service speed to aim for",
    "read": "show how a log is understood",
}


def parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jaxregen", description="Staff or tune a queue from its log."
    )
    parser.add_argument("--version", action="version", version=metadata.version("jaxregen"))
    group, commands = parser.add_subparsers(dest="command", required=True), {}
    for name, summary in _COMMANDS.items():
        command = commands[name] = group.add_parser(
            name, help=summary, description=f"{summary.capitalize()}."
        )
        about = "a CSV, xlsx or JSON Lines file with a row for each arrival, or for each interval"
        about += "; without it, a built-in example runs" * (name != "read")
        command.add_argument(
            "log", metavar="LOG", nargs=None if name == "read" else "?", type=Path, help=about
        )
        if name != "read":
            (_staff if name == "staff" else _tune)(command)
            _shared(command)
        command.add_argument("--json", action="store_true", help="print JSON instead of text")
        _reading(command)
    found = parser.parse_args(arguments)
    given, error = vars(found), commands[found.command].error
    if (given.get("start") is None) != (given.get("end") is None) and not given.get("volume"):
        error("give both --from and --to")
    for name in READING:
        if found.log is None and given[name]:
            error(f"--{name.replace('_', '-')} needs a LOG of arrivals")
    return found


def _checked(read: Callable[..., Any], *before: Any, **after: Any) -> Callable[[str], str]:
    """A type for argparse that vets the text, and leaves it for the function to read."""

    def check(text: str) -> str:
        try:
            read(*before, text, **after)
        except ArgumentError as error:
            raise argparse.ArgumentTypeError(str(error).partition(" ")[2].rstrip(".")) from None
        return text

    return check


_TIME, _SHARE = _checked(options.seconds, "-"), functools.partial(_checked, options.share, "-")


def _staff(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the goal, which must hold in every period").add_argument
    add(
        "--target",
        metavar="P/T",
        type=_checked(lambda text: options.goal(text, None, None, None, "offered")),
        help="answer P%% within T seconds (default 80/20, unless --target-wait is given)",
    )
    add("--target-wait", metavar="T", type=_TIME, help="the longest mean wait")
    add(
        "--max-abandon",
        metavar="P",
        type=_SHARE(most=1.0001),
        help="the most who hang up, as in 5%%",
    )
    add(
        "--max-occupancy",
        metavar="P",
        type=_SHARE(most=1.0001),
        help="the most that servers are busy",
    )
    add(
        "--service-level",
        choices=options.DEFINITIONS,
        help="count those answered in time against all offered (default), all but those who hang "
        "up within T, or those answered",
    )
    add = parser.add_argument_group("the plan").add_argument
    add(
        "--period", metavar="T", type=_checked(options.period), help="as in 15m or 1h (default 30m)"
    )
    add("--shrinkage", metavar="P", type=_SHARE(), help="the share of paid time that is lost")
    add(
        "--growth",
        metavar="P",
        type=_SHARE(least=-1, most=100),
        help="plan for so much more volume",
    )
    add(
        "--volume",
        metavar="N",
        type=_checked(options.volumes),
        help="without a LOG, the arrivals in a period; or in each, as in 80,120,90",
    )
    add("--handle-time", metavar="T", type=_TIME, help="the mean service time, as in 180 or 3m")
    add = parser.add_argument_group("shifts").add_argument
    add("--shifts", metavar="T,T", help="find the cheapest shifts of these lengths, as in 4h,8h")
    add("--shift-starts", metavar="TIMES", help="when one may start, as in 07:00,09:00-12:00")
    add("--shift-costs", metavar="C,C", help="the cost of each length (default: its hours)")
    add("--break", dest="break_length", metavar="T", type=_TIME, help="a paid break, as in 30m")
    add("--break-window", metavar="T-T", help="the time into a shift for the break, as in 3h-5h")
    add("--roster", metavar="FILE", type=Path, help="judge your own: rows of from, to and people")
    add = parser.add_argument_group("the output").add_argument
    add("--details", action="store_true", help="print each period's figures, and not a summary")
    add("--report", metavar="FILE", type=Path, help="write one HTML page that prints well")
    add("--xlsx", metavar="FILE", type=Path, help="write the same tables as a workbook")
    # A short form that later flags would make ambiguous.
    add("--sh", dest="shrinkage", type=_SHARE(), help=argparse.SUPPRESS)


def _tune(parser: argparse.ArgumentParser) -> None:
    add, goal = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    count = _checked(options.whole, "-", least=1, most=10_000)
    add("--servers", metavar="N", type=count, help="the number of servers (default 1)")
    goal("--target-wait", metavar="T", type=_TIME, help="the mean wait to reach, in seconds")
    goal(
        "--speed-cost",
        metavar="C",
        type=_checked(options.positive, "-"),
        help="minimise the mean wait in seconds plus C times the speed, where today's speed is 1",
    )
    add(
        "--period",
        metavar="T",
        type=_checked(options.period),
        help="also advise by period: 1h, 30m",
    )
    # Short forms that later flags would make ambiguous.
    add("--servi", "--servic", dest="service", type=Path, help=argparse.SUPPRESS)
    add("--n", dest="no_cache", action="store_true", help=argparse.SUPPRESS)


def _shared(parser: argparse.ArgumentParser) -> None:
    add, clock = parser.add_argument, _checked(options.time_of_day, "-")
    add("--from", dest="start", metavar="HH:MM", type=clock, help="use arrivals from then")
    add("--to", dest="end", metavar="HH:MM", type=clock, help="use arrivals before then")
    add(
        "--patience",
        metavar="T",
        type=_checked(options.patience),
        help="the mean time until a caller hangs up, or inf (default: from the log)",
    )
    seed = _checked(options.whole, "-", least=0, most=2**32 - 1)
    add("--seed", metavar="N", type=seed, help="the random seed (default 0)")
    add("--csv", metavar="FILE", type=Path, help="write the table as CSV; - prints it")
    add("--plot", metavar="FILE", type=Path, help="draw the advice, as .png, .svg or .pdf")
    add("--no-cache", action="store_true", help="keep no compiled code in ~/.cache/jaxregen")


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the log").add_argument
    add("--service", metavar="FILE", type=Path, help="a file of service durations")
    add("--sheet", metavar="NAME", help="read this sheet of a workbook, and not all")
    add(
        "--daily-totals", action="store_true", help="count the rows on each date, for lack of times"
    )
    add("--where", metavar="COLUMN=VALUE", action="append", help="keep these rows; also A,B and !=")
    add("--days", help="keep these days: mon-fri, sat,sun, 2024-05-01..2024-05-07")
    for kind in KINDS:
        add(f"--{kind}-column", metavar="NAME")
    add("--arrival-unit", metavar="UNIT", help="us, ms, s, min, h, days, hhmm or hhmmss")
    add("--service-unit", metavar="UNIT", help="us, ms, s, min, h, mm:ss or hh:mm")
    add("--wait-unit", metavar="UNIT")
    add("--date-order", choices=ORDERS)
    add("--time-zone", metavar="ZONE", help="for epochs and times with an offset: Europe/Paris")
    add("--new-days", action="store_true", help="begin a day wherever the times start again")
