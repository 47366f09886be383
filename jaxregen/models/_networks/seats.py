"""The clocks of a network's services, or of its patience, and who holds each.

Each node has a block of seats. Customers whose time is exponential and who need not be told apart
share one, whose clock runs as fast as there are customers.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxregen._base.indexing import add, get, padded, pick, put, spared
from jaxregen._model.draw import Draw
from jaxregen.laws import Law, is_discrete


class Seated(NamedTuple):
    #: The customers in each seat; and if they can be interrupted, those who are not.
    taken: Any
    running: Any
    #: Each block's seats, the free ones last; and by node, the number that are not.
    free: Any
    used: Any
    #: The customer in each seat, if they are told apart.
    holder: Any


class Seats:
    def __init__(
        self, blocks: Mapping[int, tuple[Law, int, int]], nodes: int, tracked: bool, pauses: bool
    ) -> None:
        """By node, `blocks` has the law, the most customers, and the most seats to give them."""
        self.laws, self._tracked, self._pauses = list[Law](), tracked, pauses
        owners, firsts, sizes, own = list[int](), {}, {}, {}
        self.shared = self._may_run_out = False
        for node, (law, most, bound) in blocks.items():
            shares = law.is_memoryless() and not tracked
            firsts[node], sizes[node] = len(owners), 1 if shares else min(most, bound)
            own[node] = sizes[node] > 1
            self.shared |= shares and most > 1
            self._may_run_out |= not shares and most > bound
            owners, self.laws = owners + [node] * sizes[node], self.laws + [law] * sizes[node]
        self.may_tie = any(is_discrete(law) for law, _, _ in blocks.values())
        #: Also the seat that stands for none.
        self.count = len(owners)
        self.node = padded(owners, nodes)
        self.first, self.size, self._own = (
            padded([table.get(node, spare) for node in range(nodes)], spare)
            for table, spare in ((firsts, self.count), (sizes, 0), (own, 0))
        )

    def empty(self) -> Seated:
        zeros, allots = spared(self.count), self._own.any()
        return Seated(
            zeros,
            zeros if self._pauses else None,
            padded(np.arange(self.count), self.count) if allots else None,
            np.zeros_like(self.first) if allots else None,
            zeros if self._tracked else None,
        )

    def take(
        self, seated: Seated, node: Any, customer: Any, where: Any, draw: Draw
    ) -> tuple[Seated, Any]:
        """Also returns the seat, which is `count` unless `where` and the node has a block."""
        seat = get(self.first, node)
        where = where & (seat < self.count)
        if seated.free is not None:
            used = get(seated.used, node)
            if self._may_run_out:
                draw.require_room(~where | (used < get(self.size, node)))
            seat = get(seated.free, seat + used)
            seated = seated._replace(used=add(seated.used, node, get(self._own, node) * where))
        seat = pick(where, seat, self.count)
        if seated.holder is not None:
            seated = seated._replace(holder=put(seated.holder, seat, customer))
        return self._counted(seated, seat, pick(where, 1, 0)), seat

    def leave(self, seated: Seated, seat: Any) -> Seated:
        where = seat < self.count
        if seated.free is not None:
            node = get(self.node, seat)
            used = get(seated.used, node) - get(self._own, node)
            free = put(seated.free, get(self.first, node) + used, seat)
            seated = seated._replace(free=free, used=put(seated.used, node, used))
        return self._counted(seated, seat, pick(where, -1, 0))

    def _counted(self, seated: Seated, seat: Any, change: Any) -> Seated:
        running = None if seated.running is None else add(seated.running, seat, change)
        return seated._replace(taken=add(seated.taken, seat, change), running=running)
