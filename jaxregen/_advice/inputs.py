"""What `staff` and `tune` both make of their arguments."""

from typing import Any

import jax
import numpy as np

from jaxregen._advice import options
from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError
from jaxregen._data.log import Log
from jaxregen._data.reading import read_log
from jaxregen._data.samples import exponentials, patience_from
from jaxregen._data.window import Window
from jaxregen._data.wording import counted, spoken

# With fewer abandonments than this, their law is a rough guess.
_FEW = 30


def log_of(source: Any, reading: dict[str, Any]) -> Log | None:
    if source is not None and not isinstance(source, Log):
        return read_log(source, **reading)
    if reading:
        raise ArgumentError(
            f"{', '.join(reading)} can be given only with a log that is still to be read."
        )
    return source


def key_of(key: Any, seed: Any) -> jax.Array:
    return (
        jax.random.key(options.whole("--seed", seed, 0, 2**32 - 1)) if key is None else as_key(key)
    )


def patience_of(window: Window | None, mean: float | None, notes: list[str]) -> tuple[Any, Any]:
    """Equally likely times that a caller would wait, and a summary; None if nobody hangs up."""
    table, source = None, "given"
    left = 0 if window is None or window.abandoned is None else int(window.abandoned.sum())
    if mean is not None and mean < np.inf:
        table = exponentials(1024) * mean
    elif mean is None and window is not None and window.abandoned is not None and left:
        source = "kaplan-meier"
        table = None if window.waits is None else patience_from(window.waits, window.abandoned)
        if table is None:
            notes.append(
                f"The log has {counted(left, 'unanswered arrival')}, but not how long they waited. "
                "They count as offered, and the model lets nobody hang up, which errs towards "
                "longer waits. Give --wait-column, or a mean with --patience."
            )
        elif left < _FEW:
            notes.append(
                f"Patience, with a median of {spoken(np.median(table))}, rests on "
                f"{counted(left, 'abandonment')}. If you know its mean, give --patience."
            )
    if table is None:
        return None, None
    return table, {"source": source, "median": float(np.median(table)), "mean": float(table.mean())}
