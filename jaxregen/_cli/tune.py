"""`jaxregen tune`: reads the log that the options name, and prints the advice."""

import argparse
import contextlib
import json
import sys

from jaxregen._advice import example
from jaxregen._advice.tune import advise
from jaxregen._base.errors import ArgumentError
from jaxregen._cli.report import describe
from jaxregen._data.log import KINDS, read_log
from jaxregen._data.window import window_of
from jaxregen._plot.advice import draw
from jaxregen._plot.canvas import checked_file
from jaxregen._run.cache import enable_cache


def run(options: argparse.Namespace) -> int:
    servers, target = options.servers or 1, options.target_wait
    if options.plot is not None:
        checked_file(options.plot)
        inputs = (path for path in (options.log, options.service) if path and path.exists())
        if options.plot.exists() and any(map(options.plot.samefile, inputs)):
            raise ArgumentError(f"--plot would write over the log {options.plot}. Name another.")
    if options.log is None:
        log, servers = example.log(), options.servers or example.SERVERS
        if target is None and options.speed_cost is None:
            target = example.TARGET_WAIT
    else:
        names = {kind: name for kind in KINDS if (name := getattr(options, f"{kind}_column"))}
        log = read_log(options.log, options.service, names, options.date_order)
    window = window_of(log, None if options.start is None else (options.start, options.end))
    if not options.no_cache:
        with contextlib.suppress(ArgumentError):  # With nowhere to write, it only starts slower.
            enable_cache()
    advice = advise(window, servers, target, options.speed_cost, options.seed, options.period)
    advice["notes"] = [*filter(None, [log.arrivals.note]), *advice["notes"]]
    if options.json:
        print(json.dumps(advice, indent=2, allow_nan=False))
    else:
        print((example.INTRODUCTION if options.log is None else "") + describe(advice))
    if options.plot is not None:
        draw(options.plot, advice, window)
    if unanswered := advice["today"] is None and advice["by_period"] is None:
        print("jaxregen: the queue is unstable at today's speed.", file=sys.stderr)
    return int(unanswered)
