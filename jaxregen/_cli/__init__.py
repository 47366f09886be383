"""The command line."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from jaxregen._base.errors import JaxregenError
from jaxregen._data.dates import ORDERS
from jaxregen._data.log import KINDS
from jaxregen._data.times import DAY, clock


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 for bad data or an overloaded queue, and with 2 for bad usage."""
    parser, tune = _parsers()
    options = parser.parse_args(arguments)
    if (options.start is None) != (options.end is None):
        tune.error("give both --from and --to")
    if options.log is None and options.service is not None:
        tune.error("--service needs a LOG of arrivals")
    try:
        from jaxregen._cli.tune import run  # Only now, so that --help does not wait for JAX.

        return run(options)
    except JaxregenError as error:
        print(f"jaxregen: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parsers() -> tuple[argparse.ArgumentParser, argparse.ArgumentParser]:
    parser = argparse.ArgumentParser(prog="jaxregen", description="Tune a queue from its log.")
    parser.add_argument("--version", action="version", version=metadata.version("jaxregen"))
    summary = "find the long-run wait, what it depends on, and the service speed to aim for"
    tune = parser.add_subparsers(dest="command", required=True).add_parser(
        "tune", help=summary, description=summary.capitalize() + "."
    )
    add = tune.add_argument
    add(
        "log",
        metavar="LOG",
        nargs="?",
        type=Path,
        help="a CSV or xlsx file with an `arrival` column, and a `service` column unless --service "
        "is given; without it, a built-in example runs",
    )
    add("--service", metavar="FILE", type=Path, help="a file of service durations")
    add("--servers", metavar="N", type=_count, help="the number of servers (default 1)")
    add("--from", dest="start", metavar="HH:MM", type=_time_of_day, help="use arrivals from then")
    add("--to", dest="end", metavar="HH:MM", type=_time_of_day, help="use arrivals before then")
    goal = tune.add_mutually_exclusive_group().add_argument
    goal("--target-wait", metavar="T", type=_positive, help="the mean wait to reach, in seconds")
    goal(
        "--speed-cost",
        metavar="C",
        type=_positive,
        help="minimise the mean wait in seconds plus C times the speed, where today's speed is 1",
    )
    add("--seed", metavar="N", type=_seed, default=0, help="the random seed (default 0)")
    add("--json", action="store_true", help="print JSON instead of text")
    add("--period", metavar="T", type=_period, help="also advise by period: 1h, 30m, ...")
    add("--plot", metavar="FILE", type=Path, help="draw the advice, as .png, .svg or .pdf")
    add("--no-cache", action="store_true", help="keep no compiled code in ~/.cache/jaxregen")
    reading = tune.add_argument_group("reading a log whose headings or dates are not understood")
    for kind in KINDS:
        reading.add_argument(f"--{kind}-column", metavar="NAME")
    reading.add_argument("--date-order", choices=ORDERS)
    # Short forms of --service, which --service-column would make ambiguous.
    add("--servi", "--servic", dest="service", type=Path, help=argparse.SUPPRESS)
    return parser, tune


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 10_000):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 10000, not {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^32 - 1, not {text!r}")
    return int(text)


def _positive(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return number


def _period(text: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(h|m|min)", text.lower())
    seconds = float(match[1]) * (3600 if match[2] == "h" else 60) if match else 0
    if not 60 <= seconds < math.inf:
        raise argparse.ArgumentTypeError(f"must be a minute or more, as in 1h or 30m, not {text!r}")
    return seconds


def _time_of_day(text: str) -> float:
    seconds = clock(text)
    if seconds is None or seconds > DAY:
        raise argparse.ArgumentTypeError(f"must be a time of day such as 13:30, not {text!r}")
    return seconds
