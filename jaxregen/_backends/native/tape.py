"""The tape of one direction in reverse mode, and the sweep that empties it, as machine code.

A sweep goes back over the tape with an adjoint for each sum, which gives the derivatives of that
sum in all the parameters. A single number of the state gets its tangent in the same way. The arrays
of the state are too long for that, so their rows of tangents come from a pass forwards over the few
entries that they descend from. There a row is copied only where the descent forks.
"""

import itertools
import math

import numpy as np

from jaxregen._backends.native.arrays import Array, Builder, core, single
from jaxregen._backends.native.code import Scalar
from jaxregen._backends.native.memory import Index
from jaxregen._backends.native.statements import (
    Counter,
    Operand,
    Row,
    Table,
    Value,
    downwards,
    upwards,
    when,
)
from jaxregen._derive.tape import Layout, Seed

# The entries between two sweeps: enough to outweigh the work on rows, but within so many bytes.
_FEWEST, _MOST_BYTES = 2**11, 2**26
# A tape of more entries does not stay in the processor's cache.
_IN_CACHE = 2**15


class Tape:
    """References run from 0 over the parameters and the dense rows to the entries.

    `dense` has the rows, as in `Layout.shapes`. Each sweep brings them up to date where they lie.
    """

    def __init__(self, b: Builder, layout: Layout, dense: list[Array]) -> None:
        self._b, self._code, self._layout, self._size = b, b.code, layout, layout.size
        self._stores, counts = list(map(Table.over, dense)), list(map(math.prod, layout.shapes))
        self._starts = [0, *itertools.accumulate(counts)]
        self._rows = self._starts.pop()
        #: The references of the first dense row, and of the first entry.
        self._given = 1 + self._size
        self._first = self._given + self._rows
        #: The rows of single numbers, each with the column of the adjoints that it takes.
        singles = (self._starts[place] for place in layout.singles)
        self._singles = dict(zip(singles, itertools.count(layout.columns)))
        self._columns = layout.columns + len(self._singles)
        self._goes_forwards = self._rows > len(self._singles) or layout.has_ties
        wanted = 16 * self._first + min(self._rows, self._size) * self._size // 2
        width = 2 if self._columns <= 2 else -(-self._columns // 4) * 4
        room = min(max(wanted, _FEWEST), _MOST_BYTES // (8 * width + 32))
        # The code of a branch may be written out more than once.
        self._most_in_step = 4 * layout.entries
        self._capacity = self._first + room + self._most_in_step

        def new(dtype: type, size: int = self._capacity, width: int = 1) -> Table:
            return Table.new(b, max(size, 1), dtype, width)

        #: An entry is its base, plus its factor times another.
        self._bases, self._others, self._factors = new(np.int32), new(np.int32), new(float)
        self._is_tie = new(np.int8) if layout.has_ties else None
        self._adjoints = new(float, width=width)
        self._sums, self._last = new(float, self._columns * self._size), new(np.int32, self._rows)
        self._used, self._written = Counter(b.code), 0
        for column in range(layout.columns):
            self._sum(column).clear()
        if self._goes_forwards:
            #: For each reference: how many still need its row, and where that lies or should lie.
            #: A place is a dense row, or one of the pool, which are numbered after them.
            self._users, self._places = Table.pair(b, self._capacity, np.int32)
            self._needed = new(np.int32)
            # What is needed at one time was in the state as a step began, or is the base of
            # such an entry, or has been recorded in that step.
            most = 2 * self._rows + self._most_in_step + 2
            self._stores.append(new(float, most * self._size))
            self._free, self._free_count = new(np.int32, most), Counter(b.code)

    def sums(self, column: int, shape: tuple[int, ...]) -> Array:
        """The derivatives of an array of sums whose first entry has that column."""
        return self._b.copy(self._sums.array(column * self._size, (self._size, *shape)))

    # Recording.

    def begin(self) -> None:
        self._used.set(self._first)
        for reference in upwards(self._code, self._first):
            self._clear(reference)

    def _clear(self, reference: Value) -> None:
        self._adjoints[reference] = 0.0
        if self._goes_forwards:
            self._users[reference] = 0

    def has_room(self) -> Value:
        """For another step. It is asked once the code of a step has been written."""
        assert self._written <= self._most_in_step
        return self._used.get() < self._capacity - self._written

    def record(self, kind: str, xs: list[Array]) -> Array:
        """The rule for `RECORD`. `xs` has the bases, the other references and their factors."""
        b, shape, size = self._b, xs[1].shape, xs[1].size
        bases, others, factors = (b.readable(x, size) for x in xs)
        self._written += size

        def entry(index: Index, base: Value | None = None) -> Scalar:
            first = Value.of(b.code, bases.at(index)) if base is None else base
            term = Value.of(b.code, others.at(index)), Value.of(b.code, factors.at(index), float)
            return Value.of(b.code, self._entry(kind, first, *term), np.int32).scalar

        if kind == "total":
            total = Counter(b.code, Value.of(b.code, bases.at()))
            for index in b.each(shape):
                total.set(Value(b.code, entry(index, total.get())))
            return single(Value.of(b.code, total.get(), np.int32).scalar)
        if size <= b.small:
            return b.view(shape, bases.dtype, False, entry)
        made = b.empty(shape, bases.dtype, False)
        assert made.stored is not None
        for index in b.each(shape):
            made.stored.write(core(shape, index), entry(index))
        return made

    def _entry(self, kind: str, base: Value, other: Value, factor: Value) -> Value:
        """The reference of `base + factor * other`, or of the larger of the two."""
        is_new = other.differs(base if kind == "maximum" else 0)
        if kind in ("change", "total"):
            is_new &= factor.differs(0.0)
        if kind == "telescope":
            # (x + y) - y is x, so a running sum does not descend from all its earlier values. The
            # result is a new entry even so, which bounds how far back a later one can reach.
            cancels = is_new & (base >= self._first) & self._others[base].equals(other)
            cancels &= (self._factors[base] + factor).equals(0.0) & factor.differs(0.0)
            base, other = cancels.choose(self._bases[base], base), cancels.choose(other * 0, other)
        entry = self._used.add(Value.of(self._code, is_new))
        self._bases[entry], self._others[entry], self._factors[entry] = base, other, factor
        self._clear(entry)
        if self._is_tie is not None:
            self._is_tie[entry] = int(kind == "maximum")
        return is_new.choose(entry, base)

    def seed(self, seed: Seed[Array]) -> None:
        weights = {column: Value(self._code, x.at()) for column, x in seed.weights.items()}
        self._adjoints[Value.of(self._code, seed.reference.at())] += self._adjoints.vector(weights)

    # Sweeping.

    def sweep(self, references: list[Array]) -> None:
        """Add to the sums what the tape has of them, and give each dense row its new value."""
        code, one = self._code, Value.of(self._code, 1.0, float)
        for start, x in zip(self._starts, references, strict=True):
            self._b.assign(self._last.array(start, x.shape), x)
        for row, column in self._singles.items():
            self._adjoints[self._last[row]] += self._adjoints.vector({column: one})
            self._last[row] = self._given + row
            self._sum(column).clear()
        for row in upwards(code, self._rows if self._goes_forwards else 0):
            with when(self._has_changed(row)):
                self._use(self._last[row], row)
        needed = self._go_back()
        for parameter in upwards(code, self._size):
            adjoint = self._adjoints[parameter + 1]
            for column in range(self._columns):
                self._sum(column).add_at(parameter, adjoint.item(column))
        for row in upwards(code, self._rows):
            self._add_to_sums(row + self._given, self._row_at(row))
        if self._goes_forwards:
            self._go_forwards(needed)
        for row, column in self._singles.items():
            self._row_at(Value.of(code, row)).copy_from(self._sum(column))

    def _go_back(self) -> Value:
        """Hand each adjoint back. It lists the entries whose rows are needed, and counts them."""
        count = Counter(self._code)
        for entry in downwards(self._code, self._first, self._used.get()):
            base, other, factor = self._bases[entry], self._others[entry], self._factors[entry]
            adjoint = self._adjoints[entry]
            if self._goes_forwards and self._capacity > _IN_CACHE:
                # The bases lie scattered some way ahead, where the processor does not expect them.
                for table in (self._adjoints, self._users):
                    table.prefetch(entry - 8 * min(self._rows, self._size))
            if self._is_tie is not None:  # The adjoint of a tie waits there for its row.
                adjoint = self._is_tie[entry].equals(0).choose(adjoint, 0.0)
                with when(self._is_tie[entry].differs(0)):
                    self._use(entry, self._rows)
            self._adjoints[base] += adjoint
            # An entry that nothing uses may have any factor.
            self._adjoints[other] += adjoint.differs(0.0).choose(adjoint * factor, 0.0)
            if self._goes_forwards:
                with when(self._users[entry].differs(0)):
                    self._needed[count.add(1)] = entry
                    self._use(other, self._rows)
                    self._use(base, self._places[entry])
        return count.get()

    def _use(self, reference: Value, place: Operand) -> None:
        """Its last user, who is met first, takes over its row, and so says where that should be."""
        users = self._users[reference]
        self._places[reference] = users.differs(0).choose(self._places[reference], place)
        self._users[reference] = users + 1

    def _add_to_sums(self, reference: Value, row: Row) -> None:
        weights = self._adjoints.numbers(reference)
        for column in upwards(self._code, self._columns):
            with when(weights[column].differs(0.0)):
                self._sum(column).combine("add", row, weights[column])

    def _go_forwards(self, needed: Value) -> None:
        code = self._code
        self._free_count.set(self._free.size)
        for place in upwards(code, self._free.size):
            self._free[place] = place + self._rows
        for row in upwards(code, self._rows):
            with when(self._users[reference := row + self._given].differs(0)):
                self._places[reference] = self._take()
                self._row_of(reference).copy_from(self._row_at(row))
        for turn in downwards(code, 0, needed):
            self._compute(self._needed[turn])
        for row in upwards(code, self._rows):
            is_there = (self._last[row] >= self._given) & self._places[self._last[row]].equals(row)
            with when(self._has_changed(row) & is_there.equals(False)):
                self._load(self._row_at(row), self._last[row])

    def _compute(self, entry: Value) -> None:
        """The row of an entry. It takes over that of its base, if nothing else needs that."""
        base, other, factor = self._bases[entry], self._others[entry], self._factors[entry]
        is_shared = (base < self._given) | self._users[base].differs(1)
        self._users[base] -= 1
        self._places[entry] = is_shared.choose(self._places[entry], self._places[base])
        with when(is_shared):
            with when(self._places[entry] >= self._rows):
                self._places[entry] = self._take()
            self._load(self._row_of(entry), base)
        row = self._row_of(entry)
        with when((other < self._given) & other.differs(0)):
            row.add_at(other - 1, factor)
        with when((other >= self._given) & factor.differs(0.0)):
            row.combine("add", self._row_of(other), factor)
        if self._is_tie is not None:
            with when(self._is_tie[entry].differs(0)):
                self._load(spare := self._row_at(place := self._take()), other)
                row.combine("max", spare)
                self._free[self._free_count.add(1)] = place
                self._add_to_sums(entry, row)
                self._release(entry)
        self._release(other)

    def _load(self, target: Row, reference: Value) -> None:
        with when(reference < self._given):
            target.clear()
            target.add_at(reference - 1, Value.of(self._code, reference.differs(0), float))
        with when(reference >= self._given):
            target.copy_from(self._row_of(reference))

    def _take(self) -> Value:
        return self._free[self._free_count.add(-1) - 1]

    def _release(self, reference: Value) -> None:
        self._users[reference] -= 1
        in_pool = (reference >= self._given) & (self._places[reference] >= self._rows)
        with when(in_pool & self._users[reference].equals(0)):
            self._free[self._free_count.add(1)] = self._places[reference]

    def _has_changed(self, row: Value) -> Value:
        return self._last[row].differs(row + self._given)

    def _row_of(self, reference: Value) -> Row:
        return self._row_at(self._places[reference])

    def _sum(self, column: Operand) -> Row:
        return self._sums.row(column, self._size)

    def _row_at(self, place: Value) -> Row:
        pairs = zip([*self._starts, self._rows], self._stores, strict=False)
        (_, found), *later = ((i, table.row(place - i, self._size)) for i, table in pairs)
        for start, own in later:
            found = found.unless(place >= start, own)
        return found
