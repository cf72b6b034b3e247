"""A hierarchy of ever smaller chains, and one cycle of aggregation and disaggregation through it.

Horton and Leutenegger, "A multi-level solution algorithm for steady-state Markov chains". Each level
is smoothed, lumped under its current iterate, and rescaled by the solution of the lumped chain.
Nothing is subtracted: iterates stay positive, and a flow of 1e-15 between two groups of states is
as exact on the level where it decides their shares as it is in the spec.
"""

from __future__ import annotations

import numpy as np

from markovc_backends.sparse import aggregation
from markovc_backends.sparse.aggregation import TRACKED
from markovc_backends.sparse.law import Floats, Stalled
from markovc_backends.sparse.pattern import Edges, Unsigned

_COARSEST = 120
_STRENGTH = 0.3
_SHRINK = 3.0
"""A level has at most one in so many of the edges of the level above."""
_PASSES = 12
_TILT = 30.0
_BOOST = 3.0
_NU = 1


class Level:
    """A chain by its incoming edges and mean holding times, and the way down to the next one."""

    part: Unsigned
    slot: Unsigned

    def __init__(self, into: Edges, hold: Floats) -> None:
        self.into, self.hold = into, hold
        self.coarser: Level | None = None
        self._basis = np.empty(0)

    def cycle(self, x: Floats, *, review: bool, twice: bool) -> bool:
        """Improve the distribution `x` in place. Returns whether any aggregates were chosen anew.

        With `review`, those that no longer follow the strong flows are. With `twice`, each coarser
        chain gets two cycles, and their result is extrapolated (Notay's K-cycle).
        """
        if len(x) <= _COARSEST:
            aggregation.solve_densely(self.into, x)
            return False
        self._smooth(x)
        renewed = self.coarser is None or (review and self._is_stale(x))
        coarser = self._coarsen(x) if renewed or not self.coarser else self.coarser
        mass = aggregation.lump(self.into, x, self.part, self.slot, coarser.into, coarser.hold)
        better = mass.copy()
        renewed |= coarser.cycle(better, review=review, twice=twice)
        if twice and len(mass) > _COARSEST:
            once = better.copy()
            coarser.cycle(better, review=False, twice=True)
            _extrapolate(mass, once, better)
        aggregation.spread(x, self.part, better / mass)
        self._smooth(x)
        x /= x.sum()
        return renewed

    def _smooth(self, x: Floats) -> None:
        for _ in range(_NU):
            aggregation.sweep(self.into, self.hold, x, 0, len(x), 1)
            aggregation.sweep(self.into, self.hold, x, len(x) - 1, -1, -1)

    def _is_stale(self, x: Floats) -> bool:
        return aggregation.has_tilted(self.into, x, x / self._basis, _TILT)

    def _coarsen(self, x: Floats) -> Level:
        """Pair states, then pairs, and so on, until few enough edges are left."""
        self.coarser, self._basis, level = None, x.copy(), self
        for _ in range(_PASSES):
            part, parts = aggregation.match(level.into, x, _STRENGTH)
            if parts == 1:
                part, parts = (np.arange(len(x)) == x.argmax()).astype(np.uint32), 2
            start, other, slot = aggregation.lumped_pattern(level.into, part, parts)
            coarser = Level(Edges(start, other, np.empty(len(other) + 1)), np.empty(parts))
            x = aggregation.lump(level.into, x, part, slot, coarser.into, coarser.hold)
            if level is not self:
                part, slot = part[self.part], np.append(slot, np.uint32(len(other)))[self.slot]
            self.part, self.slot, level = part, slot, coarser
            if parts <= _COARSEST or _SHRINK * len(other) < len(self.slot):
                self.coarser = coarser
                return coarser
        raise Stalled("its states do not fall into aggregates")


def _extrapolate(start: Floats, once: Floats, twice: Floats) -> None:
    """Carry `twice` on along its last step, as far as the secant through both steps suggests."""
    first, second = np.log(once / start), np.log(twice / once)
    change = second - first
    weighted = twice * change
    length = -np.sum(weighted * second) / (np.sum(weighted * change) + 1e-300)
    twice *= np.exp(min(max(length, -0.5), _BOOST) * np.clip(second, -1, 1) * (twice > TRACKED))
    twice /= twice.sum()
