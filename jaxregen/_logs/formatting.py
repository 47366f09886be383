"""Says times and numbers as people do."""

import math
import textwrap

from jaxregen._logs.cells.durations import DAY


def paragraph(text: str, indent: int = 0) -> str:
    """Each line wrapped. One that is indented goes on further in."""
    options = {"width": 96, "break_on_hyphens": False, "break_long_words": False}
    return "\n".join(
        textwrap.fill(x, subsequent_indent=" " * (indent or 4 * x.startswith(" ")), **options)
        for x in text.split("\n")
    )


def plural(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def time_text(seconds: float) -> str:
    """`250 ms`, `4.2 s`, `3 min 6 s`, `3 h 3 min`."""
    if not math.isfinite(seconds):
        return "without end"
    if seconds < 0:
        return "-" + time_text(-seconds)
    if 0 < seconds < 0.0995:
        size, unit = (1e-3, "ms") if seconds >= 0.9995e-3 else (1e-6, "\N{MICRO SIGN}s")
        return f"{float(f'{seconds / size:.3g}'):g} {unit}" if seconds >= 1e-8 else "0 s"
    if seconds < 119.5:
        return f"{seconds:.3g} s"
    if seconds >= 100 * DAY:
        return f"{seconds / DAY:,.0f} days"
    steps = ((3599.5, 1, 60, "min", "s"), (2 * DAY, 60, 60, "h", "min"))
    fitting = (step[1:] for step in steps if seconds < step[0])
    size, base, large, small = next(fitting, (3600, 24, "days", "h"))
    many, rest = divmod(round(seconds / size), base)
    return f"{many} {large}" + f" {rest} {small}" * bool(rest)


def time_of_day(seconds: float, exact: bool = False) -> str:
    minutes, rest = divmod(int(seconds % DAY + 1e-6), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}" + (f":{rest:02d}" if exact else "")


def unit_for(seconds: float) -> tuple[float, str]:
    """The unit for a column of times of about this size."""
    if 0 < seconds < 0.3:
        return 1e-3, "ms"
    return (1.0, "s") if seconds < 600 else (60.0, "min") if seconds < 36_000 else (3600.0, "h")


def rounded_for(spread: float, value: float) -> float:
    """With the digits that mean something in a range as wide as `spread`: three at most."""
    if not (value and math.isfinite(value)):
        return value
    first = math.floor(math.log10(abs(value)))
    last = math.floor(math.log10(spread / 4)) if 0 < spread < math.inf else first - 2
    return round(value, -min(max(last, first - 2), first - (abs(value) < 3 * 10**first)))


def text_table(columns: dict[str, list[str]]) -> str:
    """A table whose first column is set to the left, and the others to the right."""
    cells = [[name, *column] for name, column in columns.items()]
    padded = [
        [(x.rjust if place else x.ljust)(max(map(len, column))) for x in column]
        for place, column in enumerate(cells)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))
