"""One line that says what a long call is doing, on a terminal or in a notebook.

A call opens it, and the calls inside that one share it. A thread redraws it, so its clock runs even
while a compiler has the caller's thread.
"""

import contextlib
import dataclasses
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar

from tqdm import tqdm

#: By default nothing is shown before this many seconds.
DELAY = 2.0
_TICK = 0.25
_WITHOUT_COUNT = "{desc} [{elapsed}]"
_NOTEBOOKS = ("ipykernel", "marimo")


@dataclasses.dataclass
class _Line:
    bar: tqdm
    #: Whether some call counts its work on it.
    counts: bool = False


_LINE: ContextVar[_Line | None] = ContextVar("line", default=None)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    if type(sys.stderr).__module__.startswith(_NOTEBOOKS):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Opens the line, unless an outer call has. `progress` is as in `steady_state`."""
    if _LINE.get() is not None:
        yield
        return
    hidden = not (is_watched() if progress is None else progress)
    style = {"desc": "Starting", "bar_format": _WITHOUT_COUNT, "unit_scale": True, "leave": False}
    bar = tqdm(disable=hidden, delay=DELAY * (progress is None), miniters=0, **style)
    with bar, redrawn(bar):
        yield


@contextlib.contextmanager
def redrawn(bar: tqdm, counts: bool = False) -> Iterator[None]:
    """Makes `bar` the line, and keeps its clock running."""
    token, ended = _LINE.set(_Line(bar, counts)), threading.Event()

    def tick() -> None:
        while not ended.wait(_TICK):
            bar.update(0)

    thread = threading.Thread(target=tick, daemon=True)
    try:
        if not bar.disable:
            thread.start()
        yield
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()
        _LINE.reset(token)


@contextlib.contextmanager
def progress_bar(progress: bool | None, unit: str) -> Iterator[tqdm]:
    """The line, as a count of `unit`. If an outer call counts on it, a bar that is not shown."""
    with showing(progress):
        line = _LINE.get()
        if line is None or line.counts or line.bar.disable:
            yield tqdm(disable=True)
            return
        bar = line.bar
        line.counts, bar.unit, bar.bar_format = True, f" {unit}", None
        try:
            with phase("Simulating"):
                bar.update(0)
                yield bar
        finally:
            line.counts, bar.bar_format, bar.total = False, _WITHOUT_COUNT, None
            bar.n = bar.last_print_n = 0


@contextlib.contextmanager
def phase(name: str) -> Iterator[None]:
    """Names on the line what the call is doing. It also serves as a decorator."""
    if (line := _LINE.get()) is None or line.bar.disable:
        yield
        return
    before, line.bar.desc = line.bar.desc, name
    try:
        yield
    finally:
        line.bar.desc = before


def rename_phase(name: str) -> None:
    if (line := _LINE.get()) is not None:
        line.bar.desc = name
