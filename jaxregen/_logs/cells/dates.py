"""Reads the dates of a log, as people write them."""

import contextlib
import datetime
import re
from collections.abc import Iterable

_NUMERIC = re.compile(r"(\d{1,4})[./-] ?(\d{1,2})[./-] ?(\d{1,4})\.?")
_COMPACT = re.compile(r"(\d{5,8})(?:\.0)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.I)
_NAMED = [f.replace("b", m) for m in "bB" for f in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d")]
#: For each order, the places of the year, the month and the day.
ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
EPOCH = datetime.date(1970, 1, 1)


def order_of(texts: Iterable[str]) -> str | None:
    """The order of the numbers in some dates; None if it matters, and they do not show it."""
    texts = [text for text in set(texts) if _numbers(text, "ymd")]
    if all(_numbers(text, "ymd")[0] > 99 and not _COMPACT.fullmatch(text) for text in texts):
        return "ymd"
    compact = bool(_COMPACT.fullmatch(texts[0]))
    orders = ("ymd", "dmy", "mdy") if compact else ORDERS
    read = {
        order: list(filter(None, (parse_date(text, order) for text in texts))) for order in orders
    }
    most = max(map(len, read.values()))
    read = {order: days for order, days in read.items() if len(days) == most}
    if most <= 1 or most < len(texts):
        return next(iter(read))  # One date has no other to be before; a bad one is named later.
    # Reading days as years would put the dates a year apart, so orders that spread them so far
    # are dropped. Dates a month apart are plausible, and leave the order ambiguous.
    longest = 25 if compact else 250
    close = [o for o, days in read.items() if (max(days) - min(days)).days < longest * (most - 1)]
    close = close or list(read)
    return close[0] if len({tuple(read[order]) for order in close}) == 1 else None


def parse_date(text: str, order: str) -> datetime.date | None:
    """None if `text` is not a date."""
    if numbers := _numbers(text, order):
        year, month, day = (numbers[i] for i in ORDERS["ymd" if numbers[0] > 99 else order])
        year += 0 if year > 99 else 1900 if year >= 70 else 2000
        with contextlib.suppress(ValueError):
            return datetime.date(year, month, day) if 1900 <= year < 2200 else None
    words = " ".join(re.findall(r"\d+|(?<!\d)[^\W\d]{3,}", _WEEKDAY.sub("", text)))
    for form in () if numbers else _NAMED:
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"(?i)sept\b", "sep", words), form).date()
    return None


def is_date(text: str) -> bool:
    return any(parse_date(text, order) for order in ORDERS)


def weekday_named(text: str) -> int | None:
    """Monday is 0."""
    text = text.strip(" .").lower()
    named = (i for i, name in enumerate(WEEKDAYS) if f"{name.lower()}s".startswith(text))
    return next(named, None) if len(text) >= 2 else None


def date_of(day: float) -> datetime.date:
    """From the days since 1970."""
    return EPOCH + datetime.timedelta(days=int(day))


def _numbers(text: str, order: str) -> tuple[int, ...]:
    if compact := _COMPACT.fullmatch(text):
        digits = compact[1].zfill(len(compact[1]) + len(compact[1]) % 2)  # A lost leading 0.
        cut = len(digits) - 4 if order == "ymd" else 2
        return int(digits[:cut]), int(digits[cut : cut + 2]), int(digits[cut + 2 :])
    match = _NUMERIC.fullmatch(_WEEKDAY.sub("", text))
    return tuple(map(int, match.groups())) if match else ()
