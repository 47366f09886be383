"""What `staff` and `tune` both make of their arguments."""

from typing import Any

import jax
import numpy as np

from jaxregen._backends.stream import as_key
from jaxregen._base.errors import ArgumentError
from jaxregen._logs.formatting import plural, time_text
from jaxregen._logs.log import Log
from jaxregen._logs.reading import read_log
from jaxregen._logs.tables.table import Source
from jaxregen._planning import options
from jaxregen._planning.workload.samples import exponential_strata, kaplan_meier_quantiles
from jaxregen._planning.workload.trace import Trace

# With fewer abandonments than this, their law is a rough guess.
_FEW = 30


def log_of(source: Log | Source | None, reading: dict[str, Any]) -> Log | None:
    if source is not None and not isinstance(source, Log):
        return read_log(source, **reading)
    if reading:
        raise ArgumentError(
            f"{', '.join(reading)} can be given only with a log that is still to be read."
        )
    return source


def key_of(key: jax.Array | None, seed: int) -> jax.Array:
    return (
        jax.random.key(options.whole("--seed", seed, 0, 2**32 - 1)) if key is None else as_key(key)
    )


def patience_of(
    trace: Trace | None, mean: float | None, notes: list[str]
) -> tuple[np.ndarray | None, dict[str, str | float] | None]:
    """Equally likely times that a caller would wait, and a summary; None if nobody hangs up."""
    table, source = None, "given"
    left = 0 if trace is None or trace.abandoned is None else int(trace.abandoned.sum())
    if mean is not None and mean < np.inf:
        table = exponential_strata(1024) * mean
    elif mean is None and trace is not None and trace.abandoned is not None and left:
        source = "kaplan-meier"
        table = (
            None if trace.waits is None else kaplan_meier_quantiles(trace.waits, trace.abandoned)
        )
        if table is None:
            notes.append(
                f"The log has {plural(left, 'unanswered arrival')}, but not how long they waited. "
                "They count as offered, and the model lets nobody hang up, which errs towards "
                "longer waits. Give --wait-column, or a mean with --patience."
            )
        elif left < _FEW:
            notes.append(
                f"Patience, with a median of {time_text(np.median(table))}, rests on "
                f"{plural(left, 'abandonment')}. If you know its mean, give --patience."
            )
    if table is None:
        return None, None
    return table, {"source": source, "median": float(np.median(table)), "mean": float(table.mean())}
