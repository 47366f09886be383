"""Tells the calls that were answered from those that were not."""

import re

import numpy as np

from jaxregen._logs.tables.table import Column, words

_NOT_REAL = re.compile(r"\b(phantom|ghost|test|spam|duplicate)\b")
_LEFT = re.compile(
    r"\b(aband|abn\b|aban\b|hang\b|hung\b|miss|lost|reneg|balk|unans|unserv|lwbs|gave up"
    r"|walk(ed)? ?(out|away)|left without|no ?answer|not (answered|served|seen|handled))"
)
_ANSWERED = re.compile(r"\b(answer|agent|served|handled|complete|connected|seen)")
_YES, _NO = {"y", "yes", "true", "t", "1", "1 0"}, {"n", "no", "false", "f", "0", "0 0"}


def phantom_calls(column: Column) -> list[str]:
    return [cell for cell in set(column.cells) if _NOT_REAL.search(" ".join(words(cell)))]


def without_service(services: np.ndarray) -> np.ndarray:
    """Blank or 0; but where 0 is no commoner than the next few values, it is a short service."""
    zero, positive = services == 0, services[services > 0]
    if len(positive):
        step = np.diff(np.unique(np.r_[0, positive])).min()
        nearest = np.count_nonzero(positive < 3.5 * step)
        if len(np.unique(positive[positive < 3.5 * step])) >= 2 and zero.sum() <= nearest / 2 + 1:
            zero[:] = False
    return zero | np.isnan(services)


def unanswered(column: Column, unserved: np.ndarray | None) -> tuple[np.ndarray, str] | None:
    """For each row, and how the values were read; None if the column does not tell.

    A value that no word explains goes by whether most of its rows lack a service time.
    """
    cells, name = np.array(column.cells), " ".join(words(column.name))
    values = [str(value) for value in dict.fromkeys(column.cells)]
    if len(values) > 40:
        return None
    asks_left, asks_answered = bool(_LEFT.search(name)), bool(_ANSWERED.search(name))
    left, explained = [], False
    for value in values:
        text = " ".join(words(value))
        lacks = None if unserved is None else unserved[cells == value].mean() > 0.5
        if (asks_left or asks_answered) and text in _YES | _NO:
            verdict, explained = (text in _YES) == asks_left, True
        elif _ANSWERED.search(text) and not _LEFT.search(text):
            verdict, explained = False, True
        elif _LEFT.search(text):
            # A caller also hangs up at the end of a call that was answered.
            verdict, explained = lacks is not False or not re.search(r"h[au]ng", text), True
        else:
            verdict = bool(lacks)
        left += [value] * int(verdict)
    if not (explained or left):
        return None
    parts = {"answered": [value for value in values if value not in left], "unanswered": left}
    how = (f"{k}: {', '.join(repr(x[:20]) for x in xs[:8])}" for k, xs in parts.items() if xs)
    return np.isin(cells, left), "; ".join(how)
