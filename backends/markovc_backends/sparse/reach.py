"""A quick proof that a chain is irreducible: state 0 reaches every state, and each reaches it.

In the order of discovery a few passes over the rows show both, reading memory from end to end,
where a depth-first search for the strong components jumps about in it.
"""

import numpy as np
from scipy import sparse

from markovc_backends.sparse.pattern import Edges, outgoing
from markovc_compiler.jit import array_kernel

_PASSES = 8
"""The search gives up once it has looked at each state so many times on average."""


def is_plainly_irreducible(rates: sparse.csr_array) -> bool:
    """True is a proof. False says nothing."""
    out = outgoing(rates)
    return _all_return(out) and _all_are_reached(out)


@array_kernel()
def _all_are_reached(out: Edges) -> bool:
    """Whether each state but 0 has a transition from an earlier one."""
    start, other, _ = out
    reached = np.zeros(len(start) - 1, np.bool_)
    reached[0] = True
    for j in range(len(reached)):
        if not reached[j]:
            return False
        for e in range(start[j], start[j + 1]):
            reached[other[e]] = True
    return True


@array_kernel()
def _all_return(out: Edges) -> bool:
    """Mark the states that lead to a marked one, going through the rest there and back."""
    start, other, _ = out
    left = len(start) - 2
    returns, waiting = np.zeros(left + 1, np.bool_), np.empty(left, np.uint32)
    returns[0] = True
    for k in range(left):
        waiting[k] = k + 1
    budget = _PASSES * left
    while left and budget > 0:
        budget -= left
        kept = 0
        for k in range(left):
            j = waiting[k]
            for e in range(start[j], start[j + 1]):
                if returns[other[e]]:
                    returns[j] = True
                    break
            waiting[kept] = j
            kept += not returns[j]
        if kept == left:
            break
        left = kept
        for k in range(left // 2):
            waiting[k], waiting[left - 1 - k] = waiting[left - 1 - k], waiting[k]
    return left == 0
