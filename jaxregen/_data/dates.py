"""Reads the dates of a log, as people write them."""

import contextlib
import datetime
import re
from collections.abc import Iterable

_NUMERIC = re.compile(r"(\d{1,4})[./-] ?(\d{1,2})[./-] ?(\d{1,4})\.?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.I)
_NAMED = [f.replace("b", m) for m in "bB" for f in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d")]
#: For each order, the places of the year, the month and the day.
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}


def order_of(texts: Iterable[str]) -> str | None:
    """The order of the numbers in some dates; None if it matters, and they do not show it."""
    dates = {_numbers(text) for text in texts} - {()}
    if not dates or max(date[0] for date in dates) > 31:
        return "ymd"
    first, second = (max(date[place] for date in dates) for place in (0, 1))
    if first > 12 or (len(dates) == 1 and second <= 12):
        return "dmy"  # With one date only, the order changes nothing.
    return "mdy" if second > 12 else None


def day_of(text: str, order: str) -> datetime.date | None:
    """None if `text` is not a date."""
    if numbers := _numbers(text):
        year, month, day = (numbers[i] for i in ORDERS["ymd" if numbers[0] > 99 else order])
        with contextlib.suppress(ValueError):
            return datetime.date(year + 2000 * (year < 100), month, day)
    words = " ".join(re.findall(r"\d+|(?<!\d)[^\W\d]{3,}", _WEEKDAY.sub("", text)))
    for form in () if numbers else _NAMED:
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"(?i)sept\b", "sep", words), form).date()
    return None


def _numbers(text: str) -> tuple[int, ...]:
    match = _NUMERIC.fullmatch(_WEEKDAY.sub("", text))
    return tuple(map(int, match.groups())) if match else ()
