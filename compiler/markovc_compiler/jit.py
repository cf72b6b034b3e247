"""Numba kernels that compile once. Importing this module loads Numba, which is slow."""

from collections.abc import Callable
from contextlib import suppress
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


def array_kernel(**options: Any) -> Callable[[_Function], _Function]:
    """A `kernel` that uses numbers, arrays and lists alone, and so loads in a third of the time.

    Before it reads its cache, Numba imports all that it knows how to compile. Such a kernel needs
    none of that but the memory manager. If Numba's insides have changed, it loads in the usual way.
    """

    def compiled(function: _Function) -> _Function:
        dispatcher: Any = kernel(**options)(function)

        def load(signature: Any, context: Any) -> Any:
            cache = dispatcher._cache
            try:
                numba.core.runtime.rtsys.initialize(context)
                return cache._load_overload(signature, context)
            except (AttributeError, TypeError, OSError):
                return type(cache).load_overload(cache, signature, context)

        with suppress(AttributeError):
            dispatcher._cache.load_overload = load
        return cast(_Function, dispatcher)

    return compiled
