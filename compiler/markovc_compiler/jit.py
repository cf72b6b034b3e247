"""Numba kernels that compile once. Importing this module loads Numba, which takes most of a second."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[_Function], _Function]:
    """`numba.njit`, cached on disk.

    Numba tries `NUMBA_CACHE_DIR`, the package's `__pycache__` and the user's cache folder in turn,
    and raises if it can write to none of them. The kernel then compiles in each process.
    """

    def compiled(function: _Function) -> _Function:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(_Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:
            return cast(_Function, numba.njit(**settings)(function))

    return compiled
