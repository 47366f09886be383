"""How long a staffing plan takes from start-up: `python benchmarks/staffing_speed.py [LOG]`.

LOG is the bank's two weeks, or any log with dates. Without it, the built-in example is timed. The
log is also repeated, week after week, to ten times its length.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jaxregen as rg
from jaxregen._planning import example


def timed(name: str, *arguments: object) -> float:
    command = [sys.executable, "-m", "jaxregen", *map(str, arguments), "--no-cache", "--json"]
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, capture_output=True)
    seconds, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"| {name} | {seconds:.1f} | {cpu:.1f} |", flush=True)
    return cpu


def main(path: str | None) -> None:
    frame = (example.calls() if path is None else rg.read_log(path)).to_pandas()
    times = pd.to_datetime(frame.arrival)
    weeks = pd.Timedelta(weeks=np.ceil((times.max() - times.min()) / pd.Timedelta(weeks=1)))
    longer = pd.concat([frame.assign(arrival=times + weeks * turn) for turn in range(10)])
    print("| job | seconds | CPU seconds |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(short := Path(folder, "short.csv"), index=False)
        longer.to_csv(long := Path(folder, "long.csv"), index=False)
        first = timed(f"`staff`, {len(frame):,} calls", "staff", path or short)
        shifts = "--shifts", "4h,8h", "--break", "30m", "--break-window", "3h-5h"
        roster = timed("the same with shifts and breaks", "staff", path or short, *shifts)
        second = timed(f"`staff`, {len(longer):,} calls", "staff", long)
        flags = "--servers", 8, "--period", "30m", "--target-wait", 20
        timed("`tune --period 30m --target-wait 20`, the first log", "tune", path or short, *flags)
    print(f"\nA roster takes {roster / first:.1f} times the CPU time of a plan by period.")
    print(f"Ten times the log takes {second / first:.1f} times the CPU time.")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
