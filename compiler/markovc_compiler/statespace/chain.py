"""The explicit chain: the time-taking states that the start reaches, and the rates between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Chain:
    variables: tuple[str, ...]
    states: NDArray[np.signedinteger]
    """One row a state, one column a variable, in the order of discovery. Columns are contiguous."""
    rates: sparse.csr_array
    """q(x, y) for x ≠ y: positive entries alone, no diagonal, no duplicates."""
    initial: NDArray[np.float64]
    """The distribution at time 0. It has several states only if the start is vanishing."""
    firings: Mapping[str, NDArray[np.float64]]
    """For each immediate transition, how often it fires per unit of time spent in each state."""
    cut: Mapping[str, NDArray[np.float64]]
    """For each variable that ran into its cap, the rate in each state of the moves left out."""

    def __len__(self) -> int:
        return len(self.states)

    def generator(self) -> sparse.csr_array:
        """Q, with rows that sum to 0."""
        return sparse.csr_array(self.rates - sparse.diags_array(self.rates.sum(axis=1)))
