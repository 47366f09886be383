"""Calls the function that a command names, and prints what it returns."""

import argparse
import contextlib
import sys
from pathlib import Path

from jaxregen._base.errors import ArgumentError, JaxregenError
from jaxregen._cli.arguments import READING

_OUTPUT = ("command", "log", "json", "csv", "plot", "no_cache")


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
        if type(error) is ArgumentError:
            raise
        raise JaxregenError(for_planners(str(error))) from None
    if options.csv == Path("-"):
        print(result.to_csv(), end="")
    else:
        print(result.to_json() if options.json else result._body() if log else result)
        if options.csv is not None:
            result.to_csv(options.csv)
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
    if options.csv is not None and (options.csv.is_dir() or not options.csv.parent.is_dir()):
        raise ArgumentError(
            f"Cannot write {options.csv}: --csv needs a file in a folder that exists."
        )
    inputs = [path for path in (options.log, options.service) if path and path.exists()]
    for flag, path in (("--plot", options.plot), ("--csv", options.csv)):
        if path is not None and path.exists() and any(map(path.samefile, inputs)):
            raise ArgumentError(f"{flag} would write over the log {path}. Name another.")
