"""The mean of a product of cycle sums over all rearrangements of a path (Calvin and Nakayama 1998).

The functions take sums with any leading axes. A reward is a vector, and the result is the matrix
of the sums over cycles of the products of its elements.
"""

from typing import NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """Pieces of a path that are of one kind: their number, total reward and total own products."""

    number: np.ndarray
    total: np.ndarray
    products: np.ndarray


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., :, None] * second[..., None, :]


def like_pieces(number: np.ndarray, reward: np.ndarray) -> Pieces:
    total = number[..., None] * reward
    return Pieces(number, total, _outer(total, reward))


def merged(first: Pieces, second: Pieces) -> Pieces:
    return Pieces(*map(np.add, first, second))


def excursions(out: Pieces, loops: Pieces, back: Pieces) -> Pieces:
    """Each excursion is a way out to another state, some loops there, and a way back (Theorem 1).

    With h excursions, a given way out and way back fall in the same one with probability 1 / h, as
    do a given way and a given loop. Two given loops do with probability 2 / (h + 1).
    """
    count = out.number[..., None, None]
    ways = out.total + back.total
    mixed = (_outer(out.total, back.total) + _outer(ways, loops.total)) / np.maximum(count, 1)
    pairs = (_outer(loops.total, loops.total) - loops.products) * 2 / (count + 1)
    products = (
        out.products + back.products + loops.products + mixed + mixed.swapaxes(-1, -2) + pairs
    )
    return Pieces(out.number, ways + loops.total, products)


def two_sequences(kinds: list[Pieces]) -> Pieces:
    """`kinds` are the pieces from home to home, to the second state, from it to home, and to it."""
    stay, out, back, loops = kinds
    return merged(stay, excursions(out, loops, back))


def all_sequences(counts: np.ndarray, rewards: np.ndarray, home: int) -> Pieces:
    """For a birth-death chain, in time linear in the states (section 4).

    `counts[..., i, k]` is how often the chain moved from i by k - 1, earning `rewards[i, k]`.
    """

    def moves(state: int, step: int) -> Pieces:
        return like_pieces(counts[..., state, step + 1], rewards[state, step + 1])

    cycles = moves(home, 0)
    for step, end in ((1, len(rewards) - 1), (-1, 0)):
        beyond = None
        for state in range(end, home, -step):
            loops = moves(state, 0) if beyond is None else merged(moves(state, 0), beyond)
            beyond = excursions(moves(state - step, step), loops, moves(state, -step))
        cycles = cycles if beyond is None else merged(cycles, beyond)
    return cycles
