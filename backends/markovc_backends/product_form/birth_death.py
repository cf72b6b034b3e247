"""One coordinate: w(k + 1) = w(k)·ratio(k), in scaled arithmetic.

An infinite range is summed up to some n. Where the ratio is a constant r from there on and the
function is a polynomial, the rest is Σ_j f(n + j)·r^j = Σ_i Δ^i f(n)·r^i/(1 − r)^(i + 1), in
fractions. Otherwise n grows until a bound on the rest is negligible.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import ClassVar

import numpy as np

from markovc_backends.contract import Declined, Estimate, Pmf
from markovc_backends.product_form.form import Form, Names, Unstable
from markovc_backends.product_form.rational import Rational, constant, differences, eventually
from markovc_backends.product_form.scaled import EPS, TINY, Floats
from markovc_backends.product_form.tables import MOST_ENTRIES, UNDEFINED, along, law
from markovc_backends.product_form.terms import Factors, guarded
from markovc_compiler.analysis.weight import K
from markovc_compiler.expressions.intervals import enclose
from markovc_compiler.expressions.scalar import to_float
from markovc_compiler.expressions.tree import ONE, Expr, Variable, substitute
from markovc_compiler.progress import report

_LONGEST_LIST = 2**20
"""Of a distribution whose rest is known exactly."""


class BirthDeath:
    reason: ClassVar[str] = "the chain is a birth–death process, or independent ones"

    def __init__(self, form: Form) -> None:
        if len(form.loads) > 1 or form.bounds or form.sharing:
            raise Declined("the state is not one number that goes up and down")
        self._form, (self._name,) = form, form.loads
        self._high, self._load = form.highs[self._name], form.loads[self._name]
        self._ratio = form.ratio(frozenset(form.loads))
        self._far = None if self._high < MOST_ENTRIES else eventually(self._ratio, form.values)
        self._geometric: Fraction | None = None
        self._exact = isinstance(self._load, Fraction) and bool(self._far and self._far.exact)
        if self._high < MOST_ENTRIES:
            self._sum_to(self._high)
            return
        if self._far and self._high == math.inf:
            self._read_tail(self._far.function.times(constant(self._load)))
        self._sum_to(max(self._far.start if self._far else 0, 64))
        while self._geometric is None and self._rest(ONE) > EPS**2:
            self._grow()

    def _read_tail(self, ratio: Rational) -> None:
        if ratio.above and ratio.above[-1] * ratio.below[-1] < 0:
            raise Declined(UNDEFINED)
        load = ratio.limit()
        if not self._exact and abs(load - 1) < 8 * EPS:
            load = Fraction(1)
        # By Gauss's test, ratios 1 − a/k + … give a finite sum only if a > 1.
        slack = constant(1).minus(ratio).times(Rational((Fraction(0), Fraction(1))))
        if load > 1 or (load == 1 and (slack.limit() <= 1 or ratio.limit() != 1)):
            raise Unstable([self._name], load)
        if load == 1:
            raise Declined("the probabilities fall more slowly than any geometric series")
        if len(ratio.polynomial() or ()) == 1:
            self._geometric = Fraction(load)

    def _sum_to(self, end: float) -> None:
        """Work out the probabilities of 0, …, end."""
        self._end = int(min(end, self._high))
        self._weights = self._form.weights(self._name, self._end)
        plain = self._weights.relative()
        r = self._geometric
        total = plain.sum() + (plain[-1] * to_float(r / (1 - r)) if r else 0.0)
        self.probabilities: Floats = plain / total
        # The roundings of the ratios add up with the distance from the likely states.
        distance = np.abs(np.arange(len(plain)) - plain.argmax())
        self._rounding = 2 * EPS * (distance + (self.probabilities @ distance + 4))

    def _grow(self) -> None:
        report("birth–death", self._end)
        if self._far is None and self._high == math.inf:
            far = enclose(self._ratio, self._form.values, {K.name: (float(self._end), math.inf)})
            if far and far[0] * self._load >= 1 and self._weights.mantissa[-1]:
                raise Unstable([self._name], far[0] * self._load)
        if self._end >= MOST_ENTRIES // 2:
            raise Declined(f"the sum over `{self._name}` does not settle")
        self._sum_to(2 * self._end)

    def _size(self, function: Expr, low: float, high: float) -> float:
        """A bound on the size of a function over a range."""
        box = enclose(function, self._form.values, {K.name: (float(low), float(high))})
        return math.inf if box is None else to_float(max(-box[0], box[1]))

    def _rest(self, function: Expr) -> float:
        """A bound on Σ probability·|function| past the end, by ranges that grow by a quarter.

        The ranges stop once that share of the sum is 2^−100000 and still falling fast.
        """
        if self._end >= self._high or not self._weights.mantissa[-1]:
            return 0.0
        logs = self._weights.log2()
        level, low, total = float(logs[-1] - logs.max()), self._end, 0.0
        while low < self._high:
            high = int(min(low + low // 4 + 1, self._high))
            r = to_float(self._geometric or self._load * self._size(self._ratio, low, high - 1))
            if r >= 1 and low == self._end:
                return math.inf
            if r == 0 or (level < -1e5 and r < 1):
                break
            size = self._size(function, low + 1, high)
            if size == math.inf and r < 1 and level < -4000:
                break
            fall = (high - low) * math.log2(r)
            if size:
                share = level + max(fall, 0) + math.log2(size * (high - low))
                total += 2.0**share if share < 1000 else math.inf
            if total == math.inf or low > 2**60:
                return math.inf
            level, low = level + fall, high
        return total

    def _tail(self, function: Expr) -> Estimate | None:
        """Σ probability·function past the end, where there is a closed form."""
        if not (r := self._geometric) or not (far := eventually(function, self._form.values)):
            return None
        if (f := far.function.polynomial()) is None:
            return None
        if far.start > self._end:
            self._sum_to(far.start)
        steps = enumerate(differences(f, self._end + 1))
        series = sum((d * (r / (1 - r)) ** (i + 1) for i, d in steps), Fraction(0))
        value = float(self.probabilities[-1]) * to_float(series)
        drift = 0.0 if self._exact else 4 * EPS * (len(f) + 1) / to_float(1 - r)
        return Estimate(value, abs(value) * (float(self._rounding[-1]) + drift))

    def _table(self, function: Expr) -> Floats:
        reached = int(np.count_nonzero(self._weights.mantissa))
        table = np.zeros(self._end + 1)
        table[:reached] = along(function, self._form.values, 0, reached)
        return table

    def mean(self, factors: Factors, tolerance: float) -> Estimate:
        function = substitute(guarded(factors), {Variable(self._name): K})
        tail = self._tail(function)
        while True:
            table = self._table(function)
            parts = self.probabilities * table
            value, sizes = float(parts.sum()), np.abs(parts)
            if not math.isfinite(value):
                raise Declined(UNDEFINED)
            rest = tail or Estimate(0.0, self._rest(function))
            if tail or rest.error <= max(EPS * sizes.sum(), TINY):
                break
            self._grow()
        error = float(sizes @ self._rounding) + rest.error
        if self._geometric and not self._exact:
            error += 4 * EPS * float(sizes.sum()) / to_float(1 - self._geometric)
        if (underflown := self.probabilities < TINY).any():
            error += float((TINY * np.abs(table[underflown])).sum())
        return Estimate(value + rest.value, error)

    def reach(self, mass: float) -> int:
        """A value above which lies at most this much probability."""
        while (rest := self._rest(ONE)) > mass / 2:
            self._grow()
        above = np.cumsum(self.probabilities[::-1])[::-1] + rest
        return int(np.count_nonzero(above > mass)) - 1

    def cuts(self, mass: float) -> dict[Names, int]:
        return {frozenset([self._name]): self.reach(mass)}

    def distribution(self, function: Expr, tolerance: float) -> Pmf:
        function = substitute(function, {Variable(self._name): K})
        if self._high < MOST_ENTRIES:
            return law(self.probabilities, self._table(function))
        far = eventually(function, self._form.values)
        f = far.function.polynomial() if far else None
        if far and f is not None and len(f) <= 1:
            self._sum_to(max(self._end, 2 * far.start))
            probabilities = self.probabilities.copy()
            probabilities[-1] += self._beyond()
            return law(probabilities, self._table(function))
        rising = far is not None and f is not None and len(f) == 2 and f[1] > 0
        if rising and self._geometric and far:
            wanted = math.log(tolerance / 1000) / math.log(self._geometric)
            self._sum_to(max(self._end, far.start) + min(wanted, _LONGEST_LIST))
            last, beyond = self._end, self._beyond()
        else:
            last = self.reach(tolerance / 1000)
            beyond = float(self.probabilities[last + 1 :].sum()) + self._beyond()
        return law(self.probabilities[: last + 1], self._table(function)[: last + 1], beyond)

    def _beyond(self) -> float:
        return tail.value if (tail := self._tail(ONE)) else 0.0
