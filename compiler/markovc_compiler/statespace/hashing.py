"""A hash table of packed states, with open addressing. It knows no model, so it compiles once."""

import numpy as np

from markovc_compiler.jit import kernel
from markovc_compiler.statespace.packing import Indices, Keys


@kernel()
def insert(slots: Indices, stored: Keys, size: int, keys: Keys) -> tuple[Indices, int]:
    """Look up each key, appending new ones to `stored`. A slot holds an index plus 1, or 0."""
    indices = np.empty(len(keys), dtype=np.int32)
    mask, words = len(slots) - 1, keys.shape[1]
    for row in range(len(keys)):
        mixed = np.uint64(0)
        for word in range(words):
            mixed = (mixed ^ np.uint64(keys[row, word])) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        slot = np.int64(mixed >> np.uint64(1)) & mask
        while True:
            index = slots[slot] - 1
            if index < 0:
                index = size
                size += 1
                slots[slot] = size
                for word in range(words):
                    stored[index, word] = keys[row, word]
            same = True
            for word in range(words):
                same &= stored[index, word] == keys[row, word]
            if same:
                break
            slot = (slot + 1) & mask
        indices[row] = index
    return indices, size
