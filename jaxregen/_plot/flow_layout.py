"""Lays the flows of a system out from left to right, with a column for each step."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxregen.processes import _pieces as pieces
from jaxregen.processes._code import Code
from jaxregen.processes._compiler import arguments
from jaxregen.processes._compiler.requests import in_words

#: The room for the label of a frame, and beside its contents.
_HEAD, _MARGIN = 0.3, 0.12
_Point = tuple[float, float]


class Box(NamedTuple):
    label: str
    left: float = 0.0
    top: float = 0.0
    width: float = 1.0
    height: float = 1.0
    resources: tuple[str, ...] = ()
    #: If not, it is a word on a line.
    is_step: bool = True


@dataclasses.dataclass
class Chart:
    """Customers enter at the left and leave at the right, both at the depth `level`."""

    width: float = 0.0
    height: float = 1.0
    level: float = 0.5
    boxes: list[Box] = dataclasses.field(default_factory=list)
    frames: list[Box] = dataclasses.field(default_factory=list)
    lines: list[list[_Point]] = dataclasses.field(default_factory=list)

    def place(self, part: "Chart", left: float, top: float) -> None:
        for own, others in ((self.boxes, part.boxes), (self.frames, part.frames)):
            own += [box._replace(left=box.left + left, top=box.top + top) for box in others]
        self.lines += [[(x + left, y + top) for x, y in line] for line in part.lines]
        self.width = max(self.width, left + part.width)
        self.height = max(self.height, top + part.height)


def chart_of(code: Code) -> Chart:
    chart, top = Chart(), 0.0
    for flow in code.flows:
        name = flow.name if flow.size is None else f"{flow.name}\n({flow.size}, repeating)"
        start = _single(Box(name, is_step=False))
        chart.place(row := _in_series([start, _steps(code, flow.steps)]), 0, top)
        top += row.height
    return chart


def _single(box: Box) -> Chart:
    return Chart(box.width, boxes=[box], lines=[[(0, 0.5), (box.width, 0.5)]])


def _in_series(parts: Sequence[Chart]) -> Chart:
    chart = Chart(level=max((part.level for part in parts), default=0.5))
    for part in parts:
        chart.place(part, chart.width, chart.level - part.level)
    return chart


def _side_by_side(branches: Sequence[tuple[str, Chart]]) -> Chart:
    rows = [
        _in_series([_single(Box(word, width=0.6, is_step=False)), own]) for word, own in branches
    ]
    chart, top, right = Chart(level=rows[0].level), 0.0, max(row.width for row in rows)
    for row in rows:
        chart.place(row, 0, top)
        depth, top = top + row.level, top + row.height
        chart.lines.append([(0, chart.level), (0, depth)])
        chart.lines += [[(row.width, depth), (right, depth), (right, chart.level)]]
    return _in_series([chart, Chart(_MARGIN, lines=[[(0, 0.5), (_MARGIN, 0.5)]])])


def _framed(label: str, inside: Chart, resources: tuple[str, ...] = ()) -> Chart:
    width, level = max(inside.width, 1.0) + 2 * _MARGIN, inside.level + _HEAD
    chart = Chart(width, inside.height + _HEAD + _MARGIN, level)
    chart.frames.append(Box(label, 0, 0, width, chart.height, resources))
    chart.lines += [
        [(0, level), (_MARGIN, level)],
        [(_MARGIN + inside.width, level), (width, level)],
    ]
    chart.place(inside, _MARGIN, _HEAD)
    return chart


def _steps(code: Code, steps: pieces.Steps) -> Chart:
    return _in_series([_piece(code, piece) for piece in pieces.in_order(steps)])


def _share(chance: object) -> str:
    return "maybe" if callable(chance) else f"{chance:.0%}"


def _piece(code: Code, piece: object) -> Chart:
    match piece:
        case pieces.Asking():
            return _or_else(code, _request(code, piece), "not served", piece.otherwise)
        case pieces.Release():
            needs = arguments.options("", piece.resource, {p.name: p for p in code.pools})
            return _single(Box(f"release {in_words(needs)}"))
        case pieces.Delay():
            return _single(Box(piece.name or "delay"))
        case pieces.Chance() | pieces.If():
            word = _share(piece.p) if isinstance(piece, pieces.Chance) else "if"
            both = (word, piece.steps), ("else", piece.otherwise)
            return _side_by_side([(word, _steps(code, steps)) for word, steps in both])
        case pieces.Choice():
            given = piece.probs
            probs = given if isinstance(given, Iterable) else [given] * len(piece.branches)
            each = zip(probs, piece.branches, strict=True)
            return _side_by_side([(_share(p), _steps(code, steps)) for p, steps in each])
        case pieces.While():
            return _framed("repeat", _steps(code, piece.steps))
        case pieces.Parallel():
            inside = _side_by_side([("", _steps(code, steps)) for steps in piece.branches])
            return _framed(f"first {piece.wait_for} of" if piece.wait_for else "all of", inside)
        case pieces.Batch():
            return _framed(f"{piece.name or 'batch'} of {piece.size}", _steps(code, piece.steps))
        case pieces.Within():
            inside = _framed(piece.name or "deadline", _steps(code, piece.steps))
            return _or_else(code, inside, "too late", piece.otherwise)
    return Chart()


def _request(code: Code, piece: pieces.Asking) -> Chart:
    needs = arguments.options("", piece.need, {pool.name: pool for pool in code.pools})
    words, names = in_words(needs), tuple(pool.name for need in needs for pool in need)
    if isinstance(piece, pieces.Hold):
        return _framed(f"hold {words}", _steps(code, piece.steps), names)
    words = f"seize {words}" if isinstance(piece, pieces.Seize) else words
    return _single(Box(f"{piece.name}\n({words})" if piece.name else words, resources=names))


def _or_else(code: Code, usual: Chart, word: str, otherwise: "pieces.Steps | None") -> Chart:
    other = _steps(code, otherwise or ())
    return _side_by_side([("", usual), (word, other)]) if other.width else usual
