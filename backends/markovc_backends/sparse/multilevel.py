"""The iterative method: multilevel cycles, accelerated in the logarithms of the probabilities.

A cycle is a map G whose fixed point is π. Anderson's method (GMRES, were G linear) combines the
latest cycles. Working on log π keeps every probability positive and measures each by its own size.

The error is judged by the step F = G(x) − x, not by the residual xQ. The cycle treats slow modes
on its coarse levels, so F is of the size of the error, and the factor that is left between the two
is measured on the run as the greatest ‖Δx‖/‖ΔF‖.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from markovc_backends.sparse import aggregation
from markovc_backends.sparse.aggregation import FLOOR, TRACKED
from markovc_backends.sparse.law import Floats, Goal, Law, Stalled, from_exponents
from markovc_backends.sparse.levels import Level
from markovc_backends.sparse.pattern import incoming, outgoing
from markovc_backends.sparse.stationary import Memory
from markovc_compiler import progress
from markovc_compiler.jit import kernel

Singles = NDArray[np.float32]

_DEPTH = 8
_CYCLES = 600
_PATIENCE = 60
"""So many cycles without halving the step are a stall."""
_SAFETY = 3.0
_NOISE = 2e-14
_CALM = 0.1
"""A region that still moves by more than this in a cycle may yet turn out to be a likely one."""
_WFLOOR = 1e-8
_TRACE = None


def multilevel(rates: sparse.csr_array, goal: Goal, memory: Memory) -> Law:
    """The stationary law of an irreducible chain, to within the goal."""
    top = Level(incoming(rates), 1 / (rates @ np.ones(rates.shape[0])))
    x = _first_guess(rates, top) if memory.guess is None else np.maximum(memory.guess, FLOOR)
    history = Anderson(len(x))
    moved, best, best_at = math.inf, math.inf, 0
    for cycle in range(_CYCLES):
        before = x.copy()
        review = moved > 0.5
        renewed = top.cycle(x, review=review, twice=cycle > 0)
        step = np.log(np.divide(x, before, out=before), out=before)
        largest, mean = _measure(x, step)
        if not math.isfinite(mean):
            raise Stalled("its rates span more than floats can hold")
        if renewed or largest > 1:
            history.restart(_weights(x, goal))
        moved = largest + (0 if review else moved)

        gain = _SAFETY * history.gain
        size = largest if goal.functions is None else mean
        if _TRACE:
            _TRACE(cycle, largest, mean, history.gain, renewed, x, top)
        if largest < _CALM and history.count >= 2 and gain * size < 2 * goal.tolerance:
            relative = gain * (np.abs(step) + mean) * (x > TRACKED) + _NOISE * history.gain
            reason = (
                "the lattice has too many dimensions for elimination; "
                f"aggregation on several levels converged in {cycle + 1} cycles"
            )
            lost = float(x[x <= TRACKED].sum()) and len(x) * TRACKED
            law = Law(x, relative, lost, "multilevel", reason)
            if goal.is_met(law):
                return law
        if (score := history.norm(step) + largest * (largest > _CALM)) < best / 2:
            best, best_at = score, cycle
        elif cycle > best_at + _PATIENCE:
            break
        progress.report("iterating", -math.log10(min(1, size + 1e-99)), -math.log10(goal.tolerance))
        history.accelerate(x, step)
    raise Stalled(f"after {cycle + 1} cycles its steps were still {size:.0e}")


def _first_guess(rates: sparse.csr_array, top: Level) -> Floats:
    """The weights that a reversible chain would have, or equal ones if those balance better."""

    def imbalance(x: Floats) -> float:
        return float(np.abs(np.log((x @ rates) * top.hold / x)).mean())

    weights = from_exponents(*aggregation.balance_downwards(outgoing(rates), top.into))
    return min(np.maximum(weights, FLOOR), np.full(len(weights), 1 / len(weights)), key=imbalance)


def _weights(x: Floats, goal: Goal) -> Singles:
    """The square root of each state's share in the answers."""
    if goal.functions is None:
        return (x > TRACKED).astype(np.float32)
    shares = x.copy()
    for f in goal.functions:
        terms = np.abs(x * f)
        shares += terms / (terms.sum() or 1)
    return (np.sqrt(shares + _WFLOOR / len(x)) * (x > TRACKED)).astype(np.float32)


class Anderson:
    """The differences between the latest cycles: of their weighted steps, and of their results.

    Single precision is enough for them, as the result of each cycle is kept in double.
    """

    def __init__(self, size: int) -> None:
        self._steps, self._results = np.zeros((2, _DEPTH + 1, size), dtype=np.float32)
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._gains = [1.0]
        self.restart(np.ones(size, dtype=np.float32))

    def restart(self, weights: Singles) -> None:
        self._weights, self.count = weights, -1

    @property
    def gain(self) -> float:
        return max(self._gains[-2 * _DEPTH :])

    def norm(self, step: Floats) -> float:
        return math.sqrt(np.square(self._weights * step).sum())

    def accelerate(self, x: Floats, step: Floats) -> None:
        """Move `x`, the result of a cycle, to the combination of results whose step is least."""
        row, kept = max(self.count, 0) % _DEPTH, min(self.count + 1, _DEPTH)
        self.count += 1
        sums = np.zeros((2, _DEPTH))
        travel = _record(self._steps, self._results, self._weights, step, row, kept, sums)
        mixture = np.zeros(kept)
        if kept:
            self._gram[row, :kept] = self._gram[:kept, row] = sums[0, :kept]
            scale = np.sqrt(self._gram.diagonal()[:kept]) + 1e-150
            self._gains.append(max(1.0, math.sqrt(travel) / (scale[row] + _NOISE)))
            gram = self._gram[:kept, :kept] / scale / scale[:, None]
            mixture = np.linalg.lstsq(gram, sums[1, :kept] / scale, rcond=1e-10)[0] / scale
        _combine(self._results, mixture.astype(np.float32), x)


@kernel(fastmath={"reassoc"})
def _measure(x: Floats, step: Floats) -> tuple[float, float]:
    """The largest step of a tracked state, and the mean step under x."""
    largest = mean = 0.0
    for j in range(len(x)):
        mean += x[j] * abs(step[j])
        if x[j] > TRACKED and abs(step[j]) > largest:
            largest = abs(step[j])
    return largest, mean


@kernel(fastmath={"contract", "reassoc"})
def _record(
    steps: Singles,
    results: Singles,
    weights: Singles,
    step: Floats,
    row: int,
    kept: int,
    sums: Floats,
) -> float:
    """Enter a cycle's differences in `row`. The last rows hold its step, and the last extrapolation.

    `sums` gets the products of the kept rows with the new row and with the step. Returns ‖Δx‖².
    """
    travel = 0.0
    for j in range(len(step)):
        weighted = np.float32(weights[j] * step[j])
        travel += np.float64(steps[-1, j] + weights[j] * results[-1, j]) ** 2
        steps[row, j] = weighted - steps[-1, j]
        results[row, j] = results[-1, j] + step[j]
        steps[-1, j] = weighted
    for k in range(kept):
        with_row = with_step = 0.0
        for j in range(len(step)):
            with_row += np.float64(steps[k, j]) * steps[row, j]
            with_step += np.float64(steps[k, j]) * steps[-1, j]
        sums[0, k], sums[1, k] = with_row, with_step
    return travel


@kernel(fastmath={"contract", "reassoc"})
def _combine(results: Singles, mixture: Singles, x: Floats) -> None:
    shift = results[-1]
    shift[:] = 0
    for k in range(len(mixture)):
        for j in range(len(x)):
            shift[j] -= mixture[k] * results[k, j]
    total = 0.0
    for j in range(len(x)):
        shift[j] = min(max(shift[j], np.float32(-1)), np.float32(1))
        # Padé's form of exp(shift) is cheaper, and the same to third order.
        x[j] *= (2.0 + shift[j]) / (2.0 - shift[j])
        total += x[j]
    for j in range(len(x)):
        x[j] = max(x[j] * (1 / total), FLOOR)
