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

# The entries between two sweeps: enough to outweigh the work on rows, and at most about 70 MB.
_FEWEST, _MOST = 2**11, 2**20


class Tape:
    """References run from 0 over the parameters and the dense rows to the entries.

    `dense` has the rows, as in `Layout.shapes`. Each sweep brings them up to date where they lie.
    """

    def __init__(self, b: Builder, layout: Layout, dense: list[Array]) -> None:
        self._b, self._code, self._layout, self._size = b, b.code, layout, layout.size
        self._dense, counts = list(map(Table.over, dense)), list(map(math.prod, layout.shapes))
        self._starts = [0, *itertools.accumulate(counts)]
        self._rows = self._starts.pop()
        #: The references of the first dense row, and of the first entry.
        self._given = 1 + self._size
        self._first = self._given + self._rows
        #: The rows of single numbers, each with the column of the adjoints that it takes.
        singles = (start for start, count in zip(self._starts, counts, strict=True) if count == 1)
        self._singles = dict(zip(singles, itertools.count(layout.columns)))
        self._columns = layout.columns + len(self._singles)
        self._goes_forwards = self._rows > len(self._singles) or layout.has_ties
        wanted = 16 * self._first + min(self._rows, self._size) * self._size // 2
        self._capacity = self._first + min(max(wanted, _FEWEST), _MOST) + 4 * layout.entries

        def new(dtype: type, size: int = self._capacity, width: int = 1) -> Table:
            return Table.new(b, max(size, 1), dtype, width)

        self._parents, self._coefficients = (new(np.int32), new(np.int32)), (new(float), new(float))
        self._adjoints = new(float, width=2 if self._columns <= 2 else -(-self._columns // 4) * 4)
        self._sums, self._last = new(float, self._columns * self._size), new(np.int32, self._rows)
        self._used, self._written = Counter(b.code), 0
        for column in range(layout.columns):
            self._sum(column).clear()
        if self._goes_forwards:
            #: For each reference: how many still need its row, and where in the pool that lies.
            self._users, self._places, self._needed = new(np.int32), new(np.int32), new(np.int32)
            self._is_tie = new(np.int8) if layout.has_ties else None
            # What is needed at one time was in the state as a step began, or is the first parent
            # of such an entry, or has been recorded in that step.
            most = 2 * self._rows + 4 * layout.entries + 2
            self._pool, self._free = new(float, most * self._size), new(np.int32, most)
            self._free_count = Counter(b.code)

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
        assert self._written <= 4 * self._layout.entries
        return self._used.get() < self._capacity - self._written

    def record(self, kind: str, xs: list[Array]) -> Array:
        """The rule for `RECORD`. `xs` has the references and the coefficients of each term."""
        b, shape = self._b, xs[0].shape
        xs, self._written = [b.readable(x, xs[0].size) for x in xs], self._written + xs[0].size

        def operands(index: tuple) -> list[Value]:
            return [Value.of(b.code, x.at(index), float if x.dtype == float else int) for x in xs]

        def result(reference: Value) -> Array:
            return single(Value.of(b.code, reference, np.int32).scalar)

        if kind == "total":
            total, one = Counter(b.code), Value.of(b.code, 1.0, float)
            for index in b.each(shape):
                total.set(self._entry("sum", total.get(), one, *operands(index)))
            return result(total.get())
        made = b.empty(shape, np.dtype(np.int32), False)
        if made.size <= b.small:
            return b.view(
                shape, made.dtype, False, lambda i: result(self._entry(kind, *operands(i))).at()
            )
        assert made.stored is not None
        for index in b.each(shape):
            made.stored.write(core(shape, index), result(self._entry(kind, *operands(index))).at())
        return made

    def _entry(self, kind: str, one: Value, weight: Value, other: Value, factor: Value) -> Value:
        """The reference of `weight * one + factor * other`, or of the larger of the two."""
        adds = other.differs(0) & factor.differs(0.0)
        is_new = adds | weight.differs(1.0)
        if kind == "telescope":
            # (x + y) - y is x, so a running sum does not descend from all its earlier values. The
            # result is a new entry even so, which bounds how far back a later one can reach.
            x, y = (table[one] for table in self._parents)
            of_x, of_y = (table[one] for table in self._coefficients)
            known = (one >= self._first) & adds
            cancels = known & y.equals(other) & (weight * of_y + factor).equals(0.0)
            one, weight = cancels.choose(x, one), cancels.choose(weight * of_x, weight)
            other = cancels.choose(other * 0, other)
        entry = self._used.add(Value.of(self._code, is_new))
        self._parents[0][entry], self._coefficients[0][entry] = one, weight
        self._parents[1][entry], self._coefficients[1][entry] = other, factor
        self._clear(entry)
        if self._goes_forwards and self._is_tie is not None:
            # An adjoint stops at a tie, whose coefficients are 0, and waits there for its row.
            self._is_tie[entry] = self._users[entry] = int(kind == "maximum")
        return is_new.choose(entry, one)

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
            self._users[self._last[row]] += self._has_changed(row)
        needed = self._go_back()
        for parameter in upwards(code, self._size):
            adjoint = self._adjoints[parameter + 1]
            for column in range(self._columns):
                self._sum(column).add_at(parameter, adjoint.item(column))
        for row in upwards(code, self._rows):
            self._add_to_sums(row + self._given, self._dense_row(row))
        if self._goes_forwards:
            self._go_forwards(needed)
        for row, column in self._singles.items():
            self._dense_row(Value.of(code, row)).copy_from(self._sum(column))

    def _go_back(self) -> Value:
        """Hand each adjoint to the parents. It lists the entries whose rows are needed."""
        count = Counter(self._code)
        for entry in downwards(self._code, self._first, self._used.get()):
            adjoint, parents = self._adjoints[entry], [table[entry] for table in self._parents]
            for parent, table in zip(parents, self._coefficients, strict=True):
                # An entry that nothing uses may have any coefficients.
                self._adjoints[parent] += adjoint.differs(0.0).choose(adjoint * table[entry], 0.0)
            if self._goes_forwards:
                with when(self._users[entry].differs(0)):
                    self._needed[count.add(1)] = entry
                    for parent in parents:
                        self._users[parent] += 1
        return count.get()

    def _add_to_sums(self, reference: Value, row: Row) -> None:
        weights = self._adjoints.numbers(reference)
        for column in upwards(self._code, self._columns):
            with when(weights[column].differs(0.0)):
                self._sum(column).combine("add", row, weights[column])

    def _go_forwards(self, needed: Value) -> None:
        code = self._code
        self._free_count.set(self._free.size)
        for place in upwards(code, self._free.size):
            self._free[place] = place
        for row in upwards(code, self._rows):
            with when(self._users[reference := row + self._given].differs(0)):
                self._places[reference] = self._take()
                self._row_of(reference).copy_from(self._dense_row(row))
        for turn in downwards(code, 0, needed):
            self._compute(self._needed[turn])
        for row in upwards(code, self._rows):
            with when(self._has_changed(row)):
                self._load(self._dense_row(row), self._last[row])

    def _compute(self, entry: Value) -> None:
        """The row of an entry. It takes over that of its first parent, if no other needs that."""
        one, other = (table[entry] for table in self._parents)
        weight, factor = (table[entry] for table in self._coefficients)
        is_last = (one >= self._given) & self._users[one].equals(1)
        self._users[one] -= 1
        self._places[entry] = self._places[one]
        with when(is_last.equals(False)):
            self._places[entry] = self._take()
            self._load(self._row_of(entry), one)
        row, is_sum = self._row_of(entry), Value.of(self._code, True, bool)
        if self._is_tie is not None:
            is_sum = self._is_tie[entry].equals(0)
            with when(is_sum.equals(False)):
                self._load(spare := self._pool.row(place := self._take(), self._size), other)
                row.combine("max", spare)
                self._free[self._free_count.add(1)] = place
                self._add_to_sums(entry, row)
                self._release(entry)
        with when(is_sum):
            with when(weight.differs(1.0)):
                row.scale(weight)
            with when((other < self._given) & other.differs(0)):
                row.add_at(other - 1, factor)
            with when(other >= self._given):
                row.combine("add", self._row_of(other), factor)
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
        with when((reference >= self._given) & self._users[reference].equals(0)):
            self._free[self._free_count.add(1)] = self._places[reference]

    def _has_changed(self, row: Value) -> Value:
        return self._last[row].differs(row + self._given)

    def _row_of(self, reference: Value) -> Row:
        return self._pool.row(self._places[reference], self._size)

    def _sum(self, column: Operand) -> Row:
        return self._sums.row(column, self._size)

    def _dense_row(self, row: Value) -> Row:
        pairs = zip(self._starts, self._dense, strict=True)
        (_, found), *later = ((start, table.row(row - start, self._size)) for start, table in pairs)
        for start, own in later:
            found = found.unless(row >= start, own)
        return found
