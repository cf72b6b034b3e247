"""GTH elimination on a dense matrix: the front of a dissection, or the coarsest of several levels."""

import numpy as np

from markovc_backends.sparse.law import Floats
from markovc_compiler.jit import kernel

TINY = 1e-300
_PANEL = 32
"""So many pivot rows stay in the cache while each later row passes by."""


@kernel(fastmath={"contract", "reassoc"})
def eliminate(front: Floats, pivots: Floats) -> None:
    """Remove the first len(pivots) states from a matrix of rates, whose diagonal is ignored.

    Below the diagonal, column k is left with the rates into k at the time of its removal. The block
    past the pivots is left with the rates of the chain watched on the remaining states alone.
    """
    rows, columns = front.shape
    width, one = np.uint64(columns), np.uint64(1)
    for first in range(0, len(pivots), _PANEL):
        last = min(first + _PANEL, len(pivots))
        for i in range(first, rows):
            k, stop = first, min(last, i)
            while k + 8 <= stop:
                total = 0.0
                for a in range(k, k + 8):
                    total += front[i, a]
                    for b in range(a + 1, k + 8):
                        front[i, b] += front[i, a] * front[a, b]
                if total > 0:
                    c0, c1, c2, c3 = front[i, k], front[i, k + 1], front[i, k + 2], front[i, k + 3]
                    c4, c5 = front[i, k + 4], front[i, k + 5]
                    c6, c7 = front[i, k + 6], front[i, k + 7]
                    for j in range(np.uint64(k + 8), width):
                        front[i, j] += (
                            c0 * front[k, j]
                            + c1 * front[k + 1, j]
                            + c2 * front[k + 2, j]
                            + c3 * front[k + 3, j]
                            + c4 * front[k + 4, j]
                            + c5 * front[k + 5, j]
                            + c6 * front[k + 6, j]
                            + c7 * front[k + 7, j]
                        )
                k += 8
            for a in range(k, stop):
                c0 = front[i, a]
                if c0 > 0:
                    for j in range(np.uint64(a) + one, width):
                        front[i, j] += c0 * front[a, j]
            if i < last:
                total = 0.0
                for j in range(np.uint64(i) + one, width):
                    total += front[i, j]
                pivots[i] = total = max(total, TINY)
                for j in range(np.uint64(i) + one, width):
                    front[i, j] /= total
