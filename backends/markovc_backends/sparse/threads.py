"""Running a kernel on several cores. Kernels release the interpreter's lock, so threads will do."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

_Result = TypeVar("_Result")

_MOST = 8
"""The kernels wait on memory, so more threads than this gain nothing."""
_GRAIN = 150_000
"""With less work than this for each thread, waking them costs more than it saves."""


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own. They start only when needed."""
    return ThreadPoolExecutor(_MOST**3)


def ranges(size: int, work: int) -> list[tuple[int, int]]:
    """Consecutive ranges that cover 0 to `size`, one for each thread that the work is worth."""
    count = min(cores(), work // _GRAIN) if work >= 2 * _GRAIN else 1
    return list(pairwise(size * k // count for k in range(count + 1)))


def together(function: Callable[..., _Result], calls: Iterable[tuple[Any, ...]]) -> list[_Result]:
    """The function on each tuple of arguments, at once."""
    own, *others = calls
    futures = [_pool(os.getpid()).submit(function, *arguments) for arguments in others]
    return [function(*own), *(future.result() for future in futures)]


def in_ranges(
    function: Callable[..., _Result], size: int, work: int, *arguments: Any
) -> list[_Result]:
    """`function(first, stop, *arguments)` on each of the ranges, at once."""
    return together(function, ((*span, *arguments) for span in ranges(size, work)))
