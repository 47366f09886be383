"""JAX's default generator in NumPy, for seeds. XLA takes most of a second to compile it."""

import numpy as np

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011). The two words lead, then the lanes."""
    keys = [key[0], key[1], key[0] ^ key[1] ^ _PARITY]
    x, y = counter + key
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            x = x + y
            y = (y << bits | y >> 32 - bits) ^ x
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + turn
    return np.stack([x, y])


def folded_bits(key: np.ndarray, lanes: np.ndarray) -> np.ndarray:
    """`jax.random.bits(jax.random.fold_in(key, lane), (), "uint64")` for each lane."""
    counters = np.stack([np.zeros_like(lanes), lanes]).astype(np.uint32)
    high, low = threefry(threefry(key[:, None], counters), 0 * counters).astype(np.uint64)
    return high << 32 | low
