"""Calls the function that a command names, and prints what it returns."""

import argparse
import contextlib
import sys
from pathlib import Path

from jaxregen._base.errors import ArgumentError, JaxregenError
from jaxregen._cli.arguments import READING
from jaxregen._logs.tables.table import BrokenRowsError

_OUTPUT = ("command", "log", "json", "csv", "plot", "no_cache", "details", "report", "xlsx")


def run(options: argparse.Namespace) -> int:
    given = {name: value for name, value in vars(options).items() if value is not None}
    _check_files(options)
    # Each import waits until it is needed, so that --help and a bad log do not wait for JAX.
    from jaxregen._logs.reading import read_log

    log = options.log and read_log(options.log, **{k: given[k] for k in READING if k in given})
    if options.command == "read":
        print(log.to_json() if options.json else log)
        return 0
    in_words = not options.json and options.csv != Path("-")
    if log and in_words:
        print(log, end="\n\n", flush=True)

    import jaxregen as rg
    from jaxregen._planning.figures import for_planners

    if not options.no_cache:
        with contextlib.suppress(ArgumentError):  # With nowhere to write, it only starts slower.
            rg.enable_cache()
    arguments = {name: x for name, x in given.items() if name not in (*READING, *_OUTPUT)}
    try:
        result = getattr(rg, options.command)(log, progress=True, **arguments)
    except JaxregenError as error:
        # A plain ArgumentError is about a flag or the log. The others come from the engine.
        if type(error) in (ArgumentError, BrokenRowsError):
            raise
        raise JaxregenError(for_planners(str(error))) from None
    if options.csv == Path("-"):
        print(result.to_csv(), end="")
    else:
        if options.json:
            print(result.to_json())
        else:
            text = result.details() if given.get("details") else repr(result)
            print(text.removeprefix(f"{log!r}\n\n"))  # What was read has been printed already.
        if options.csv is not None:
            result.to_csv(options.csv)
    if "report" in given:
        result.to_html(options.report)
    if "xlsx" in given:
        result.to_xlsx(options.xlsx)
    if options.plot is not None:
        rg.plot(result, file=options.plot)
    if options.command == "tune" and result.today is None and result.by_period is None:
        print("jaxregen: the queue is unstable at today's speed.", file=sys.stderr)
        return 1
    return 0


def _check_files(options: argparse.Namespace) -> None:
    """Before the work, which a bad name would waste."""
    if options.command == "read":
        return
    if options.json and options.csv == Path("-"):
        raise ArgumentError("--json and --csv - would both print. Give --csv a file.")
    if options.plot is not None:
        from jaxregen._plot.canvas import checked_file

        checked_file(options.plot)
    given = vars(options)
    if given.get("details") and (options.json or options.csv == Path("-")):
        raise ArgumentError("--details is for the text, which --json and --csv - replace.")
    if given.get("xlsx"):
        from jaxregen._results.tables import optional

        optional("openpyxl", "xlsx")
    taken = [(f"the {x}", given.get(x)) for x in ("log", "roster")] + [("the log", options.service)]
    for name in ("plot", "csv", "report", "xlsx"):
        if (path := given.get(name)) is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ArgumentError(
                f"Cannot write {path}: --{name} needs a file in a folder that exists."
            )
        for what, other in taken:
            if other and _is_same_file(path, other):
                raise ArgumentError(f"--{name} would write over {what} {path}. Name another.")
        taken.append((f"the output of --{name},", path))


def _is_same_file(one: Path, other: Path) -> bool:
    both = one.exists() and other.exists()
    return one.samefile(other) if both else one.resolve() == other.resolve()
