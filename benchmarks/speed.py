"""Every figure of speed and memory: `python benchmarks/speed.py`. It needs Linux.

With a word, it times only the cases that have it in their name.
"""

import os
import subprocess
import sys
from pathlib import Path

from cases import cases

CORES = sorted(os.sched_getaffinity(0))


def run(script: str, cores: int, *arguments: str) -> None:
    """In a process of its own, as XLA counts the cores when it starts."""
    os.sched_setaffinity(0, CORES[:cores])
    command = [sys.executable, Path(__file__).with_name(script), *arguments]
    subprocess.run(command, check=True)


def main(word: str) -> None:
    print("| case | cores | M/s | peer | its M/s | ratio (range) | compile, s | peak MiB |")
    print("|---|---|---|---|---|---|---|---|", flush=True)
    for cores in sorted({1, len(CORES)}):
        for index, case in enumerate(cases()):
            if word.lower() in case.name.lower():
                run("throughput.py", cores, str(index))
    if not word:
        for script, cores in (("waiting.py", 1), ("scaling.py", len(CORES))):
            print(flush=True)
            run(script, cores)


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
