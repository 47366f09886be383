"""Charts through the day as inline SVG, so that a page needs no plotting library."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 720, 190, 46, 20, 28, 22


class Series(NamedTuple):
    """A value for each period; None leaves a gap."""

    label: str
    values: Sequence[float | None]
    #: Its class in the page's style sheet.
    style: str


def steps(title: str, clocks: Sequence[str], series: Sequence[Series], unit: str = "") -> str:
    """`clocks` are the edges of the periods."""
    highest = max((x for each in series for x in each.values if x is not None), default=1) or 1
    size = 10 ** math.floor(math.log10(highest / 5))
    tick = next(size * x for x in (1, 2, 5, 10) if 5 * size * x >= highest * (1 - 1e-9))
    ticks = math.ceil(highest / tick - 1e-9)

    def x(place: float) -> float:
        return round(_LEFT + place * (_WIDTH - _LEFT - _RIGHT) / (len(clocks) - 1), 1)

    def y(value: float) -> float:
        return round(_HEIGHT - _BOTTOM - value / (tick * ticks) * (_HEIGHT - _TOP - _BOTTOM), 1)

    parts = []
    for level in (tick * count for count in range(ticks + 1)):
        parts.append(f'<path class="grid" d="M{x(0)} {y(level)}H{_WIDTH - _RIGHT}"/>')
        parts.append(_text(_LEFT - 6, y(level) + 4, f"{level:g}{unit}", "end"))
    for place in range(0, len(clocks), -(-len(clocks) // 10)):
        parts.append(_text(x(place), _HEIGHT - 6, clocks[place], "middle"))
    for number, each in enumerate(series):
        path, filled, left = "", each.style == "area", _LEFT + 190 * number
        for place, value in enumerate(each.values):
            if value is not None and filled:
                path += f"M{x(place)} {y(0)}V{y(value)}H{x(place + 1)}V{y(0)}Z"
            elif value is not None:
                joins = place and each.values[place - 1] is not None
                path += f"{'L' if joins else 'M'}{x(place)} {y(value)}H{x(place + 1)}"
        key = f"M{left} 5h22v10h-22Z" if filled else f"M{left} 10h22"
        parts.append(f'<path class="{each.style}" d="{path}{key}"/>')
        parts.append(_text(left + 28, 14, each.label, "start"))
    label = html.escape(title)
    picture = f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">'
    return f"<figure><h3>{label}</h3>{picture}{''.join(parts)}</svg></figure>"


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{html.escape(text)}</text>'
