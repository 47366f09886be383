"""The clocks of a network's services, or of its patience, and who holds each.

A slot is the place of one clock, and each node has a block of slots. Customers whose time is
exponential and who need not be told apart share one, whose speed is their number.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxregen._model.draw import Draw
from jaxregen.laws import Law, is_discrete
from jaxregen.models.toolkit import Array, Index, add, get, padded, padded_full, pick, put


class SlotUsage(NamedTuple):
    #: The customers in each slot; and if they can be interrupted, those who are not.
    taken: Array
    running: Any
    #: Each block's slots, the free ones last; and by node, the number that are not.
    free: Any
    used: Any
    #: The customer in each slot, if they are told apart.
    holder: Any


class ClockSlots:
    def __init__(
        self, blocks: Mapping[int, tuple[Law, int, int]], nodes: int, tracked: bool, pauses: bool
    ) -> None:
        """By node, `blocks` has the law, the most customers, and the most slots to give them."""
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
        #: Also the slot that stands for none.
        self.count = len(owners)
        self.node = padded(owners, nodes)
        self.first, self.size, self._own = (
            padded([table.get(node, spare) for node in range(nodes)], spare)
            for table, spare in ((firsts, self.count), (sizes, 0), (own, 0))
        )

    def empty(self) -> SlotUsage:
        zeros, allots = padded_full(self.count), self._own.any()
        return SlotUsage(
            zeros,
            zeros if self._pauses else None,
            padded(np.arange(self.count), self.count) if allots else None,
            np.zeros_like(self.first) if allots else None,
            zeros if self._tracked else None,
        )

    def take(
        self, usage: SlotUsage, node: Index, customer: Array, where: Array, draw: Draw
    ) -> tuple[SlotUsage, Array]:
        """Also returns the slot, which is `count` unless `where` and the node has a block."""
        slot = get(self.first, node)
        where = where & (slot < self.count)
        if usage.free is not None:
            used = get(usage.used, node)
            if self._may_run_out:
                draw.require_room(~where | (used < get(self.size, node)))
            slot = get(usage.free, slot + used)
            more = pick(where, get(self._own, node), 0)
            usage = usage._replace(used=add(usage.used, node, more))
        slot = pick(where, slot, self.count)
        if usage.holder is not None:
            usage = usage._replace(holder=put(usage.holder, slot, customer))
        return self._counted(usage, slot, pick(where, 1, 0)), slot

    def leave(self, usage: SlotUsage, slot: Index) -> SlotUsage:
        where = slot < self.count
        if usage.free is not None:
            node = get(self.node, slot)
            used = get(usage.used, node) - get(self._own, node)
            free = put(usage.free, get(self.first, node) + used, slot)
            usage = usage._replace(free=free, used=put(usage.used, node, used))
        return self._counted(usage, slot, pick(where, -1, 0))

    def _counted(self, usage: SlotUsage, slot: Index, change: Array) -> SlotUsage:
        running = None if usage.running is None else add(usage.running, slot, change)
        return usage._replace(taken=add(usage.taken, slot, change), running=running)
