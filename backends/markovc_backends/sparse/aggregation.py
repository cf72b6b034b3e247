"""The kernels of the multilevel method: sweeps, the choice of aggregates, and the lumped chain."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from markovc_backends.sparse.fronts import eliminate
from markovc_backends.sparse.law import Floats
from markovc_backends.sparse.pattern import Edges, Unsigned
from markovc_compiler.jit import kernel

FLOOR = 1e-250
"""No probability of an iterate falls below this, so that every flow stays a normal float."""
TRACKED = 1e-200
"""Probabilities above this are out of the floor's reach."""

_FAST = {"contract", "reassoc"}


@kernel(fastmath=_FAST)
def sweep(into: Edges, hold: Floats, x: Floats, first: int, stop: int, way: int) -> None:
    """Gauss–Seidel: each state in turn takes its inflow times its mean holding time."""
    for k in range(first, stop, way):
        j = np.uint64(k)
        inflow = 0.0
        for e in range(into.start[j], into.start[j + np.uint64(1)]):
            inflow += into.rate[e] * x[into.other[e]]
        x[j] = max(inflow * hold[j], FLOOR)


@kernel()
def match(into: Edges, x: Floats, strength: float) -> tuple[Unsigned, int]:
    """Pair each state with a free one that gives it a strong inflow, or else add it to such a pair.

    An inflow is strong if it is at least `strength` of the state's greatest. No aggregate is held
    together by a weak flow, so the slow modes of the chain are left to the coarser levels.
    """
    part = np.full(len(x), -1, np.int32)
    core = np.zeros(len(x), np.bool_)
    parts = 0
    for j in range(len(x)):
        if part[j] >= 0:
            continue
        greatest = free = taken = 0.0
        mate = host = j
        for e in range(into.start[j], into.start[j + 1]):
            i = into.other[e]
            flow = into.rate[e] * x[i]
            greatest = max(greatest, flow)
            if part[i] < 0:
                if flow > free:
                    free, mate = flow, i
            elif core[i] and flow > taken:
                taken, host = flow, i
        if free < strength * greatest <= taken:
            part[j] = part[host]
            continue
        if free >= strength * greatest:
            part[mate], core[mate] = parts, True
        part[j], core[j] = parts, True
        parts += 1
    return part.view(np.uint32), parts


@kernel()
def lumped_pattern(into: Edges, part: Unsigned, parts: int) -> tuple[Unsigned, Unsigned, Unsigned]:
    """The edges between aggregates, and the slot of each edge among them; one past them if inner."""
    begin = np.zeros(parts + 2, np.uint32)
    for j in range(len(part)):
        begin[part[j] + 2] += 1
    for a in range(parts):
        begin[a + 2] += begin[a + 1]
    members = np.empty(len(part), np.uint32)
    for j in range(len(part)):
        members[begin[part[j] + 1]] = j
        begin[part[j] + 1] += 1

    start, other = np.zeros(parts + 1, np.uint32), np.empty(len(into.other), np.uint32)
    slot, latest = np.empty(len(into.other), np.uint32), np.full(parts, -1, np.int32)
    count = 0
    for a in range(parts):
        first = count
        latest[a] = 2**31 - 1
        for k in range(begin[a], begin[a + 1]):
            j = members[k]
            for e in range(into.start[j], into.start[j + 1]):
                b = part[into.other[e]]
                if latest[b] < first:
                    latest[b], other[count] = count, b
                    count += 1
                slot[e] = latest[b]
        latest[a] = -1
        start[a + 1] = count
    for e in range(len(slot)):
        slot[e] = min(slot[e], count)
    return start, other[:count], slot


@kernel(fastmath=_FAST)
def lump(
    into: Edges, x: Floats, part: Unsigned, slot: Unsigned, coarse: Edges, hold: Floats
) -> Floats:
    """The mass of each aggregate. Its rates and holding time are those of the flows under `x`."""
    mass = np.zeros(len(hold))
    coarse.rate[:] = 0
    hold[:] = 0
    for j in range(len(x)):
        mass[part[j]] += x[j]
    for e in range(len(slot)):
        coarse.rate[slot[e]] += into.rate[e] * x[into.other[e]]
    for e in range(len(coarse.other)):
        hold[coarse.other[e]] += coarse.rate[e]
        coarse.rate[e] /= mass[coarse.other[e]]
    for a in range(len(hold)):
        hold[a] = mass[a] / hold[a]
    return mass


@kernel()
def spread(x: Floats, part: Unsigned, factor: Floats) -> None:
    for j in range(len(x)):
        x[j] = max(x[j] * factor[part[j]], FLOOR)


@kernel()
def has_tilted(into: Edges, x: Floats, ratio: Floats, most: float) -> bool:
    """Whether `ratio` differs more than `most`-fold between two tracked neighbours."""
    for j in range(len(x)):
        if x[j] > TRACKED:
            for e in range(into.start[j], into.start[j + 1]):
                i = into.other[e]
                if max(ratio[i], ratio[j]) > most * min(ratio[i], ratio[j]) and x[i] > TRACKED:
                    return True
    return False


@kernel()
def solve_densely(into: Edges, x: Floats) -> None:
    """GTH on the coarsest level, from the least likely state under `x` to the likeliest."""
    size = len(x)
    rank = np.zeros(size, np.int64)
    for j in range(size):
        for i in range(j):
            rank[j if x[j] > x[i] else i] += 1
    front, pivots, weights = np.zeros((size, size)), np.empty(size - 1), np.zeros(size)
    for j in range(size):
        for e in range(into.start[j], into.start[j + 1]):
            front[rank[into.other[e]], rank[j]] = into.rate[e]
    eliminate(front, pivots)
    total = weights[-1] = 1.0
    for k in range(size - 2, -1, -1):
        for i in range(k + 1, size):
            weights[k] += weights[i] * front[i, k]
        weights[k] = min(weights[k] / pivots[k], 1e100 * total)
        total += weights[k]
        if total > 1e50:
            for i in range(k, size):
                weights[i] /= total
            total = 1.0
    for j in range(size):
        x[j] = max(weights[rank[j]] / total, FLOOR)


@kernel()
def balance_downwards(out: Edges, into: Edges) -> tuple[Floats, NDArray[np.int64]]:
    """Weights, as mantissas and exponents, that balance each state's flows with the earlier states.

    For a reversible chain in its order of discovery they are the answer, and for a chain near one
    they are a first guess whose tails fall off at about the right pace.
    """
    size = len(out.start) - 1
    x, power = np.ones(size), np.zeros(size, np.int64)
    for j in range(1, size):
        inflow = back = total = 0.0
        for e in range(into.start[j], into.start[j + 1]):
            i = into.other[e]
            if i >= j:
                continue
            flow = into.rate[e] * x[i]
            if inflow == 0 or power[i] > power[j]:
                inflow *= 2.0 ** float(min(0, power[j] - power[i]))
                power[j] = power[i]
            inflow += flow if power[i] == power[j] else flow * 2.0 ** float(power[i] - power[j])
        for e in range(out.start[j], out.start[j + 1]):
            total += out.rate[e]
            back += out.rate[e] * (out.other[e] < j)
        if inflow > 0:
            x[j] = min(max(inflow / (back if back > 0 else total), 1e-250), 1e250)
        if not 2.0**-300 < x[j] < 2.0**300:
            shift = 300 if x[j] > 1 else -300
            x[j] *= 2.0 ** float(-shift)
            power[j] += shift
    return x, power
