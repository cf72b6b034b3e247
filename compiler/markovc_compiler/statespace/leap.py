"""Crossing a long, narrow state space in blocks, where a search by levels would crawl.

The latest levels are shifted ahead many times by the way that the front has just moved. Of these
guesses only those are kept that transitions really lead to, so a bad guess costs time and no more.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from markovc_compiler.statespace.packing import Keys, StateTable
from markovc_compiler.statespace.successors import Stepper

_PERIOD = 12
"""A front that repeats its shape every 1, 2, 3, 4 or 6 levels does so every 12."""
_PATIENCE = 200
_BLOCK = 1 << 16
_LONGEST = 1 << 21


def reached_among(stepper: Stepper, known: Keys, guesses: Keys) -> Keys:
    """The guesses that the known states lead to without leaving the guesses."""
    from scipy import sparse
    from scipy.sparse import csgraph

    table = StateTable(stepper.packing)
    roots = table.add(known)
    table.add(guesses)
    size = len(table)
    sources, targets = [np.full(len(roots), size, dtype=np.int32)], [roots]
    for first in range(0, size, _BLOCK):
        steps = stepper.successors(
            table.keys[first : min(first + _BLOCK, size)], strict=False
        ).steps
        reached = table.add(steps.targets)
        sources.append(steps.rows[reached < size] + first)
        targets.append(reached[reached < size])
    pairs = np.concatenate(sources), np.concatenate(targets)
    edges = sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(size + 1, size + 1))
    return table.keys[csgraph.breadth_first_order(edges, size, return_predecessors=False)[1:]]


class Leaper:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._levels = deque[Keys](maxlen=_PERIOD + 1)
        self._wait, self._backoff, self._length = _PATIENCE, _PERIOD + 1, 4096

    def leap(self, front: Keys, most: int) -> Keys:
        """Reachable states beyond a narrow front, about `most` at most; often none."""
        self._levels.append(front)
        self._wait -= 1
        if self._wait > 0:
            return front[:0]
        packing, known = self._stepper.packing, np.concatenate(self._levels)
        states = packing.unpack(known).astype(np.int64)
        way = states[-1] - states[len(self._levels[0]) - 1]
        times = np.arange(1, 2 + min(self._length, most) // len(known))
        guesses = (times[:, None, None] * way + states).reshape(-1, len(way))
        found = reached_among(self._stepper, known, packing.pack(guesses[packing.inside(guesses)]))
        if len(found) > len(known) + len(guesses) // 4:
            self._length, self._backoff = min(8 * self._length, _LONGEST), _PERIOD + 1
        else:
            self._length, self._backoff = 4096, 2 * self._backoff
        self._wait = self._backoff
        return found
