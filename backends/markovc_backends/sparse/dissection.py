"""Multifrontal GTH elimination in a nested-dissection order: the direct method for flat lattices.

On a lattice of two dimensions it takes O(n^1.5) operations and O(n log n) memory, whatever the
rates are. One likely state, the anchor, is kept to the end, so that no pivot underflows even where
the probabilities span more than floats can hold.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovc_backends.sparse.fronts import TINY, eliminate
from markovc_backends.sparse.law import NEGLIGIBLE, Floats, Law, Stalled, elimination_error
from markovc_backends.sparse.pattern import Edges, Unsigned, cores, incoming, outgoing
from markovc_backends.sparse.separators import Border, Tree, border, dissect
from markovc_backends.sparse.stationary import Graph, Memory
from markovc_compiler import progress
from markovc_compiler.jit import kernel
from markovc_compiler.statespace.explore import memory_limit

_SAFE_PIVOT = 1e-100
_BATCH = 2e8
"""The flops of one call of a kernel, between which Ctrl-C is heard."""


class Plan(NamedTuple):
    """A front has a row for each of its `sources` and a column for each of its `targets`.

    `stored` and `flops` are running totals over the fronts.
    """

    tree: Tree
    sources: Border
    targets: Border
    stored: NDArray[np.int64]
    flops: Floats


class Factors(NamedTuple):
    """For each place its pivot, and for each front the rates into its pivots, row after row."""

    pivots: Floats
    inflows: Floats


def dissection(graph: Graph, budget: float, memory: Memory) -> Law:
    """The stationary law of an irreducible chain, if it takes at most `budget` flops."""
    out, into = outgoing(graph.rates), incoming(graph.rates)
    plan: Plan | None = memory.plans.get("dissection")
    anchor = int(plan.tree.order[-1]) if plan else _wander(out, min(2 * len(graph), 10**6))
    scale = 1 / out.rate.max()
    for _ in range(3):
        if plan is None or plan.tree.order[-1] != anchor:
            plan = memory.plans["dissection"] = _plan(out, into, graph, anchor)
        _afford(plan, budget)
        factors = _factorise(plan, out, into, scale)
        weakest = int(factors.pivots[:-1].argmin())
        pivot = float(factors.pivots[weakest])
        weights = _substitute(plan, factors)[plan.tree.place]
        del factors
        total = float(weights.sum())
        if pivot > _SAFE_PIVOT and np.isfinite(total):
            break
        # The chain hardly ever gets from there to the anchor, so that state is the likelier one.
        anchor = int(plan.tree.order[weakest])
    if pivot < NEGLIGIBLE or not np.isfinite(total):
        raise Stalled("the chain moves between its likely regions too seldom for floats to hold")
    relative = elimination_error(len(graph), float(np.ptp(graph.points, axis=0).sum()))
    reason = (
        "the lattice has small separators, and elimination without subtraction keeps every digit"
    )
    return Law(weights / total, relative, TINY / pivot, "dissection", reason)


def _plan(out: Edges, into: Edges, graph: Graph, anchor: int) -> Plan:
    progress.report("ordering the states", 0)
    tree = dissect(out, into, graph.points, anchor)
    sources, targets = border(tree, into), border(tree, out)
    p = np.diff(tree.bounds).astype(np.int64)
    rows, columns = np.diff(sources.start), np.diff(targets.start)
    stored = np.append(0, np.cumsum(p * (p - 1) // 2 + p * rows))
    flops = np.append(0, np.cumsum(p * (2 / 3 * p**2 + p * (rows + columns) + 2 * rows * columns)))
    return Plan(tree, sources, targets, stored, flops)


def _afford(plan: Plan, budget: float) -> None:
    if plan.flops[-1] > budget:
        raise Stalled(f"elimination would take {plan.flops[-1]:.0e} operations")
    widest = float((np.diff(plan.tree.bounds) + np.diff(plan.sources.start)).max())
    if (needed := 8 * (plan.stored[-1] + 4 * widest**2)) > memory_limit():
        raise Stalled(f"elimination would need {needed / 1e9:.1f} GB of memory")


def _factorise(plan: Plan, out: Edges, into: Edges, scale: float) -> Factors:
    """Eliminate the fronts, children first. Sibling subtrees are independent, and share the cores."""
    factors = Factors(np.empty(len(plan.tree.order)), np.empty(plan.stored[-1]))
    nothing = np.empty((0, 0))
    stop = Event()
    done: list[float] = []

    def fold(first: int, root: int, threads: int) -> Floats:
        left = int(plan.tree.left[root])
        one = other = nothing
        if left >= 0 and plan.flops[root + 1] - plan.flops[first] > _BATCH:
            if threads > 1 and left + 2 < root:
                aside = pool.submit(fold, first, left, threads // 2)
                other = fold(left + 1, root - 1, threads - threads // 2)
                one = aside.result()
            else:
                one, other = fold(first, left, threads), fold(left + 1, root - 1, threads)
            first = root
        if stop.is_set():
            return nothing
        update = _eliminate_fronts(plan, out, into, scale, factors, first, root, one, other)
        done.append(plan.flops[root + 1] - plan.flops[first])
        progress.report("eliminating states", sum(done), plan.flops[-1])
        return update

    pool = ThreadPoolExecutor(cores())
    try:
        fold(0, len(plan.tree.left) - 1, cores())
    finally:
        stop.set()
        pool.shutdown(wait=False)
    return factors


@kernel()
def _wander(out: Edges, steps: int) -> int:
    """Where a fixed pseudo-random walk from the first state ends: a state that is not too rare."""
    j, seed = 0, 1
    for _ in range(steps):
        seed = seed * 48271 % 2147483647
        total = 0.0
        for e in range(out.start[j], out.start[j + 1]):
            total += out.rate[e]
        total *= seed / 2147483647
        for e in range(out.start[j], out.start[j + 1]):
            total -= out.rate[e]
            if total <= 0:
                j = int(out.other[e])
                break
    return j


@kernel()
def _extend_add(
    front: Floats, update: Floats, plan: Plan, child: Any, row_of: Unsigned, column_of: Unsigned
) -> None:
    mapped = np.empty(update.shape[1], np.uint32)
    for b in range(len(mapped)):
        mapped[b] = column_of[plan.targets.places[plan.targets.start[child] + b]]
    for a in range(len(update)):
        i = row_of[plan.sources.places[plan.sources.start[child] + a]]
        for b in range(len(mapped)):
            front[i, mapped[b]] += update[a, b]


@kernel()
def _eliminate_fronts(
    plan: Plan,
    out: Edges,
    into: Edges,
    scale: float,
    factors: Factors,
    first: int,
    root: int,
    one: Floats,
    other: Floats,
) -> Floats:
    """Eliminate a subtree, or one front given its children. The rates left between its borders."""
    tree, sources, targets = plan.tree, plan.sources, plan.targets
    row_of, column_of = np.empty(len(tree.order), np.uint32), np.empty(len(tree.order), np.uint32)
    updates = [one, other]
    for t in range(first, root + 1):
        low, high = tree.bounds[t], tree.bounds[t + 1]
        p = high - low
        rows = sources.start[t + 1] - sources.start[t]
        columns = targets.start[t + 1] - targets.start[t]
        for k in range(p):
            row_of[low + k] = column_of[low + k] = k
        for k in range(rows):
            row_of[sources.places[sources.start[t] + k]] = p + k
        for k in range(columns):
            column_of[targets.places[targets.start[t] + k]] = p + k

        front = np.zeros((p + rows, p + columns))
        for k in range(p):
            j = tree.order[low + k]
            for e in range(out.start[j], out.start[j + 1]):
                place = tree.place[out.other[e]]
                if place >= low:
                    front[k, column_of[place]] = out.rate[e] * scale
            for e in range(into.start[j], into.start[j + 1]):
                place = tree.place[into.other[e]]
                if place >= high:
                    front[row_of[place], k] = into.rate[e] * scale
        if tree.left[t] >= 0:
            _extend_add(front, updates.pop(), plan, t - 1, row_of, column_of)
            _extend_add(front, updates.pop(), plan, np.int64(tree.left[t]), row_of, column_of)

        eliminate(front, factors.pivots[low:high])
        at = plan.stored[t]
        for i in range(p + rows):
            for k in range(min(i, p)):
                factors.inflows[np.uint64(at + k)] = front[i, k]
            at += min(i, p)
        update = np.empty((rows, columns))
        for a in range(rows):
            for b in range(columns):
                update[a, b] = front[np.uint64(p + a), np.uint64(p + b)]
        updates.append(update)
    return updates.pop()


@kernel(fastmath={"contract"})
def _substitute(plan: Plan, factors: Factors) -> Floats:
    """The weight of each place, from the anchor's 1 backwards: its inflow over its pivot."""
    tree, sources = plan.tree, plan.sources
    weights = np.zeros(len(tree.order))
    for t in range(len(tree.left) - 1, -1, -1):
        low = tree.bounds[t]
        p = tree.bounds[t + 1] - low
        at = plan.stored[t + 1]
        for i in range(p + sources.start[t + 1] - sources.start[t] - 1, -1, -1):
            if i >= p:
                weight = weights[sources.places[sources.start[t] + i - p]]
            else:
                anchor = low + i == len(weights) - 1
                weight = 1.0 if anchor else weights[low + i] / factors.pivots[low + i]
                weights[low + i] = weight
            at -= min(i, p)
            if weight > 0:
                for k in range(min(i, p)):
                    weights[np.uint64(low + k)] += weight * factors.inflows[np.uint64(at + k)]
    return weights
