"""The chain of a model with no immediate transition, written row by row as the search goes.

No labelled graph is held, which takes a third of the memory and half the time.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from markovc_compiler.model import Model
from markovc_compiler.statespace.chain import Chain
from markovc_compiler.statespace.explore import Search

_BATCH = 1 << 16


def timed_chain(model: Model, caps: Mapping[str, int] | None, max_states: int | None) -> Chain:
    search = Search(model, max_states, caps)
    ends, targets, rates = [np.zeros(1, dtype=np.int64)], np.empty(0, np.int32), np.empty(0)
    size = 0
    for rows in _rows(search):
        ends.append(rows.indptr[1:] + np.int64(size))
        targets, rates = _appended(targets, size, rows.indices), _appended(rates, size, rows.data)
        size += rows.nnz
    search.insist_complete()
    starts: NDArray[Any] = np.concatenate(ends, dtype=np.int32 if size < 2**31 else np.int64)
    # Set directly, as the constructor would copy arrays that use under half of their buffer.
    matrix = sparse.csr_array((search.done, search.done))
    matrix.indptr, matrix.indices = starts, targets[:size].astype(starts.dtype, copy=False)
    matrix.data = rates[:size]
    initial = np.zeros(search.done)
    initial[0] = 1
    return Chain(tuple(model.variable), search.states, matrix, initial, {}, search.cut)


def _rows(search: Search) -> Iterator[sparse.csr_array]:
    """The rows of the matrix, in batches small enough to be sorted within the cache."""
    batch: list[tuple[NDArray[Any], ...]] = []
    top = counted = 0
    for first, found, reached in search:
        batch.append((found.steps.rows + (first - top), reached, found.steps.rates))
        if search.transitions - counted > _BATCH or search.done == len(search.table):
            sources, targets, rates = map(np.concatenate, zip(*batch, strict=True))
            if not (moves := sources + top != targets).all():
                sources, targets, rates = sources[moves], targets[moves], rates[moves]
            shape = search.done - top, len(search.table)
            yield sparse.csr_array((rates, (sources, targets)), shape=shape)
            batch, top, counted = [], search.done, search.transitions


def _appended(buffer: NDArray[Any], used: int, more: NDArray[Any]) -> NDArray[Any]:
    """The buffer grows eightfold: pages that are never written take no memory."""
    if used + len(more) > len(buffer):
        old, buffer = buffer, np.empty((used + len(more)) * (8 if used else 1), dtype=buffer.dtype)
        buffer[:used] = old[:used]
    buffer[used : used + len(more)] = more
    return buffer
