"""Writes LLVM's textual IR. Text is several times quicker to build than llvmlite's objects."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxregen._backends.native.processor import has_wide_vectors
from jaxregen._ir.analyses.ranges import Range, range_of_type

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
SMALL = 24
# LLVM's instruction scheduler compares each load and store of a block with every other, back to the
# last barrier. A barrier is no instruction, and does not hinder the optimiser.
_ACCESSES_BETWEEN_BARRIERS = 48
_BARRIER = (
    'call void asm sideeffect "", ""() nounwind willreturn memory(inaccessiblemem: readwrite)'
)


class Unsupported(Exception):
    """The native back end has no rule for what the message names."""


class Scalar(NamedTuple):
    """One number of a lane. If it is `wide` it differs between lanes, and is a SIMD vector."""

    text: str
    dtype: np.dtype
    wide: bool = False


def element_type(dtype: DTypeLike) -> str:
    if dtype == BOOL:
        return "i1"
    if dtype in (np.float32, np.float64):
        return "float" if dtype == np.float32 else "double"
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        return f"i{8 * dtype.itemsize}"
    raise Unsupported(f"the type {dtype}")


def constant(value: ArrayLike, dtype: DTypeLike) -> Scalar:
    number = np.asarray(value).astype(dtype)
    if number.dtype.kind == "f":
        return Scalar(f"0x{int(number.astype(np.float64).view(np.uint64)):016X}", number.dtype)
    return Scalar(str(number.item()).lower(), number.dtype)


class Code:
    """One module. A wide number holds `width` lanes; with a width of 1 nothing is wide."""

    def __init__(self, width: int) -> None:
        self.width = width
        #: The most elements that are kept in registers, and the most turns of a loop that is
        #: unrolled. With one lane, LLVM vectorises the loops.
        self.small = SMALL if width > 1 else 4
        #: What ends a load or a store in a loop whose turns are independent.
        self.access = ""
        self._metadata = ["!0 = !{}"]
        # The number of the first name in the innermost loop, if LLVM may make vectors of it.
        self._vectors_from: int | None = None
        #: Declarations and tables, by name.
        self.globals: dict[str, str] = {}
        #: The addresses of the functions that it calls, and the names of its own.
        self.imports: dict[str, int] = {}
        self.exports: list[str] = []
        self._functions: list[str] = []
        self._names = itertools.count()
        self._lines: list[str] = []
        self._entry: list[str] = []
        # For each open loop or branch, the pure instructions whose results can be used again.
        self._known: list[dict[str, str]] = []
        self._accesses = 0
        self._ranges: dict[Scalar, Range] = {}

    @property
    def blends(self) -> bool:
        """Whether a float is chosen by a mask of our own making. AVX-512 has a masked move."""
        return self.width == 1 and not has_wide_vectors()

    def text(self) -> str:
        return "\n".join([*self.globals.values(), *self._functions, *self._metadata])

    @contextlib.contextmanager
    def function(self, name: str) -> Iterator[None]:
        """It takes a table of pointers, `%table`, and room to work in, `%scratch`."""
        self._lines, self._entry, self._known = [], [], [{}]
        yield
        head = f"define void @{name}(ptr noalias %table, ptr noalias %scratch) nounwind {{"
        self.exports.append(name)
        self._functions += [head, *self._entry, *self._lines, "ret void", "}"]

    def type(self, dtype: DTypeLike, wide: bool) -> str:
        return self.widened(element_type(dtype), wide)

    def widened(self, element: str, wide: bool) -> str:
        return f"<{self.width} x {element}>" if wide else element

    def typed(self, x: Scalar) -> str:
        return f"{self.type(x.dtype, x.wide)} {x.text}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def fresh(self, instruction: str) -> str:
        """The result of an instruction that reads memory."""
        name = f"%v{next(self._names)}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def count_access(self) -> None:
        """Note a load or a store. A barrier would keep LLVM from making vectors of a loop."""
        self._accesses += 1
        may_vectorise = self.width == 1 and self._vectors_from is not None
        if self._accesses >= _ACCESSES_BETWEEN_BARRIERS and not may_vectorise:
            self._accesses = 0
            self.do(_BARRIER)

    def pure(self, instruction: str) -> str:
        for known in self._known:
            if instruction in known:
                return known[instruction]
        name = self._known[-1][instruction] = self.fresh(instruction)
        return name

    def gives(self, instruction: str, x: Scalar) -> bool:
        """Whether `x` is the result of this pure instruction."""
        return any(known.get(instruction) == x.text for known in self._known)

    def at_entry(self, instruction: str) -> str:
        """A result that all of the function can use."""
        name = f"%v{next(self._names)}"
        self._entry.append(f"{name} = {instruction}")
        return name

    def table(self, array: np.ndarray) -> str:
        name, data = f"@table{next(self._names)}", array.tobytes()
        escaped = "\\" + data.hex("\\")
        self.globals[name] = f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 16'
        return name

    def range_of(self, x: Scalar) -> Range | None:
        """What is known of an integer, in every lane and wherever it is used."""
        if x.dtype.kind in "iu" and x.text.lstrip("-").isdigit():
            return Range(int(x.text), int(x.text))
        return self._ranges.get(x) or range_of_type(x.dtype)

    def note_range(self, x: Scalar, proven: Range) -> None:
        if (known := self.range_of(x)) is not None:
            self._ranges[x] = known.narrowed(proven)

    def is_uniform(self, x: Scalar) -> bool:
        """Whether `x` is computed, and will not become a vector when its loop does."""
        if not x.text.startswith("%v"):
            return False
        return self._vectors_from is None or int(x.text[2:]) < self._vectors_from

    @contextlib.contextmanager
    def in_vectors(self) -> Iterator[None]:
        outer, self._vectors_from = self._vectors_from, next(self._names)
        yield
        self._vectors_from = outer

    def variable(self, dtype: DTypeLike, wide: bool) -> "Variable":
        return Variable(self, np.dtype(dtype), wide)

    def spread(self, x: Scalar, wide: bool = True) -> Scalar:
        """`x` in every lane."""
        if x.wide or not wide:
            return x
        if not x.text.startswith("%"):
            return Scalar(f"splat ({self.typed(x)})", x.dtype, True)
        kind, places = self.type(x.dtype, True), self.widened("i32", True)
        one = self.pure(f"insertelement {kind} poison, {self.typed(x)}, i32 0")
        every = self.pure(f"shufflevector {kind} {one}, {kind} poison, {places} zeroinitializer")
        return Scalar(every, x.dtype, True)

    def lane(self, x: Scalar, lane: int) -> Scalar:
        if not x.wide:
            return x
        return Scalar(self.pure(f"extractelement {self.typed(x)}, i32 {lane}"), x.dtype)

    def joined(self, each: Callable[[int], Scalar]) -> Scalar:
        """A wide number from that of each lane."""
        lanes = [each(lane) for lane in range(self.width)]
        whole = Scalar("poison", lanes[0].dtype, True)
        for lane, x in enumerate(lanes):
            text = self.pure(f"insertelement {self.typed(whole)}, {self.typed(x)}, i32 {lane}")
            whole = whole._replace(text=text)
        return whole

    def _labels(self, count: int) -> list[str]:
        self._accesses = 0
        return [f"b{next(self._names)}" for _ in range(count)]

    @contextlib.contextmanager
    def forever(self) -> Iterator[Callable[[Scalar], None]]:
        """A loop. It gives a function that leaves the loop unless its argument is true."""
        head, after = self._labels(2)

        def only_while(condition: Scalar) -> None:
            (rest,) = self._labels(1)
            self.do(f"br i1 {condition.text}, label %{rest}, label %{after}\n{rest}:")

        self.do(f"br label %{head}\n{head}:")
        self._known.append({})
        yield only_while
        self._known.pop()
        self.do(f"br label %{head}\n{after}:")

    @contextlib.contextmanager
    def loop(
        self, count: int, independent: bool = False, unrolled: bool = False
    ) -> Iterator[Scalar]:
        """`count` is at least 1. No turn of an `independent` loop touches what another writes."""
        outer, mark = self.access, ""
        if unrolled:
            own = f"!{len(self._metadata)}"
            self._metadata.append(f'{own} = distinct !{{{own}, !{{!"llvm.loop.unroll.full"}}}}')
            mark = f", !llvm.loop {own}"
        if independent and self.width == 1:
            group, own = f"!{len(self._metadata)}", f"!{len(self._metadata) + 1}"
            # In a short loop with turns left over, LLVM would mask stores, which is slow on AMD.
            width = 1 if count < 16 and count % 4 else 4
            hints = (
                f'"llvm.loop.parallel_accesses", {group}',
                f'"llvm.loop.vectorize.width", i32 {width}',
            )
            listed = ", ".join(f"!{{!{hint}}}" for hint in hints[: 1 + (count < 16)])
            self._metadata += [
                f"{group} = distinct !{{}}",
                f"{own} = distinct !{{{own}, {listed}}}",
            ]
            self.access, mark = f", !llvm.access.group {group}", f", !llvm.loop {own}"
        before, head, foot, after = self._labels(4)
        index, following = f"%i{head}", f"%i{foot}"
        self.do(f"br label %{before}\n{before}:\nbr label %{head}\n{head}:")
        self.do(f"{index} = phi i64 [0, %{before}], [{following}, %{foot}]")
        self._known.append({})
        yield Scalar(index, INDEX)
        self._known.pop()
        self.do(f"br label %{foot}\n{foot}:\n{following} = add nuw nsw i64 {index}, 1")
        done = self.fresh(f"icmp eq i64 {following}, {count}")
        self.do(f"br i1 {done}, label %{after}, label %{head}{mark}\n{after}:")
        self.access = outer

    @contextlib.contextmanager
    def when(self, condition: Scalar) -> Iterator[None]:
        inside, after = self._labels(2)
        self.do(f"br i1 {condition.text}, label %{inside}, label %{after}\n{inside}:")
        self._known.append({})
        yield
        self._known.pop()
        self.do(f"br label %{after}\n{after}:")


class Variable:
    """A number that changes, which LLVM keeps in a register.

    Wide booleans are kept as masks that fill one. As bits they would be packed at each turn.
    """

    def __init__(self, code: Code, dtype: np.dtype, wide: bool) -> None:
        self._code, self._dtype, self._wide = code, dtype, wide
        self._masked = wide and dtype == BOOL
        mask = code.widened(f"i{min(256 // code.width, 64)}", True)
        self._type = mask if self._masked else code.type(dtype, wide)
        self._pointer = code.at_entry(f"alloca {self._type}")

    def get(self) -> Scalar:
        text = self._code.fresh(f"load {self._type}, ptr {self._pointer}")
        if self._masked:
            text = self._code.pure(f"icmp slt {self._type} {text}, zeroinitializer")
        return Scalar(text, self._dtype, self._wide)

    def set(self, x: Scalar) -> None:
        x = self._code.spread(x, self._wide)
        mask = self._masked and self._code.pure(f"sext {self._code.typed(x)} to {self._type}")
        self._code.do(f"store {self._type} {mask or x.text}, ptr {self._pointer}")
