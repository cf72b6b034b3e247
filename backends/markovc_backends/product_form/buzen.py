"""Closed and mixed queueing networks, by Buzen's convolution over the population vectors.

The jobs at station i have the distribution q_i(x)·G_i(N − x)/G(N), where G_i is the normalising
constant of the network without i. All G_i come from M·log₂ M uses of a station, by halving.
It costs about what mean value analysis does, and unlike that it subtracts nothing at a station
with several servers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from markovc_backends.contract import Declined, Estimate, Pmf
from markovc_backends.product_form.form import NEGLIGIBLE, Form, Names, connected
from markovc_backends.product_form.scaled import EPS, TINY, Floats, best_tilt, log2_sum
from markovc_backends.product_form.stations import NOT_BCMP, Lattice, Station
from markovc_backends.product_form.statistics import through_sum
from markovc_backends.product_form.tables import (
    MOST_ENTRIES,
    TOO_WIDE,
    States,
    average,
    law,
    multiply,
)
from markovc_backends.product_form.terms import Factors
from markovc_compiler.expressions.tree import Expr, variables
from markovc_compiler.progress import report

_MOST_WORK = 1e11
_NOT_LOCAL = "a measure depends on more than one station"


class Buzen:
    reason: ClassVar[str] = (
        "the network has product form, so Buzen's convolution over the populations applies"
    )

    def __init__(self, form: Form) -> None:
        chains = [bound for bound in form.bounds if bound.equal]
        axes = {name: axis for axis, chain in enumerate(chains) for name in chain.names}
        if not chains or len(axes) < sum(len(chain.names) for chain in chains):
            raise Declined("this is no closed network")
        self._form, self._lattice = form, Lattice(tuple(int(chain.size) for chain in chains))
        ties = [*form.joint_steps, *(sharing.calls for sharing in form.sharing)]
        groups = connected(form.loads, [*ties, *(b.names for b in form.bounds if not b.equal)])
        if any(names.isdisjoint(axes) for names in groups):
            raise Declined(NOT_BCMP)
        if (
            self._lattice.size * len(groups) > 10 * MOST_ENTRIES
            or self._lattice.size > MOST_ENTRIES
        ):
            raise Declined("there are too many population vectors")
        self._stations = [Station(form, names, axes, self._lattice) for names in groups]
        self._home = {
            x: at for at, names in zip(self._stations, groups, strict=True) for x in names
        }
        passes = sum(station.work for station in self._stations) * (1 + math.log2(len(groups)))
        if passes * self._lattice.size > _MOST_WORK:
            raise Declined("there are too many population vectors")
        self._rounding = 4 * EPS * (sum(self._lattice.shape) + 8 * len(groups))
        self._rounding += sum(s.open.rounding for s in self._stations if s.open)
        self._states: tuple[Station, States] | None = None

    @cached_property
    def _marginals(self) -> dict[Station, tuple[Floats, float]]:
        """For each station the distribution of its closed jobs, and a bound on what underflowed."""
        lattice, stations = self._lattice, self._stations

        def bound(tilt: Floats) -> float:
            total = sum(log2_sum(station.log_masses(tilt)) for station in stations)
            return total - float(tilt @ lattice.populations)

        tilt = best_tilt(bound, len(lattice.shape))
        for station in stations:
            station.scale(tilt)
        found = {}
        for station, others in _without_each(lattice.unit(), stations):
            report("stations", len(found), len(stations))
            joint = station.apply(lattice.unit()) * np.flip(others)
            if not (total := joint.sum()) > 1e-200:
                raise Declined(TOO_WIDE)
            own = tuple(slice(None) if a in station.axes else 0 for a in range(joint.ndim))
            found[station] = joint[own].ravel() / total, TINY * lattice.size * len(stations) / total
        return found

    def _at(self, factors: Factors) -> tuple[Station, States]:
        homes = {self._home[name] for factor in factors for name in variables(factor)}
        if len(homes) > 1:
            raise Declined(_NOT_LOCAL)
        station = homes.pop()
        if self._states is None or self._states[0] is not station:
            jobs = np.indices([self._lattice.shape[axis] for axis in station.axes])
            columns = {x: column.ravel() for x, column in zip(station.closed, jobs, strict=True)}
            self._states = station, States(columns, self._form.values)
        return self._states

    def mean(self, factors: Factors, tolerance: float) -> Estimate:
        station, states = self._at(factors)
        probabilities, lost = self._marginals[station]
        opened = station.open
        mixed = tuple(f for f in factors if opened and opened.name in variables(f))
        table = multiply([np.ones(1), *(states.table(f) for f in factors if f not in mixed)])
        table = np.broadcast_to(table, probabilities.shape)
        if opened is None or not mixed:
            found = average(probabilities, table, self._rounding, lost)
            if lost > NEGLIGIBLE and found.error > tolerance * abs(found.value):
                raise Declined(TOO_WIDE)
            return found
        if not all(through_sum(factor, frozenset(station.closed)) for factor in mixed):
            raise Declined("a measure ties the open jobs to one class of closed jobs")
        closed = np.sum(list(states.columns.values()), axis=0)
        means, sizes, largest = opened.means(mixed, station.closed)
        value = average(probabilities, multiply([table, means[closed]]), 0.0).value
        size = average(probabilities, multiply([np.abs(table), sizes[closed]]), 0.0).value
        cut_off = (lost + opened.lost) * max(largest, 1.0) * np.abs(np.nan_to_num(table)).max()
        if cut_off > tolerance * size:
            raise Declined("a measure depends on the far tail of a queue")
        return Estimate(value, self._rounding * size + cut_off)

    def distribution(self, function: Expr, tolerance: float) -> Pmf:
        station, states = self._at((function,))
        if station.open and station.open.name in variables(function):
            raise Declined("the open jobs have been summed out")
        probabilities = self._marginals[station][0]
        return law(probabilities[probabilities > 0], states.table(function)[probabilities > 0])

    def cuts(self, mass: float) -> dict[Names, int]:
        opened = (station.open for station in self._stations if station.open)
        return {frozenset([jobs.name]): jobs.queue.reach(mass) for jobs in opened}


def _without_each(table: Floats, stations: list[Station]) -> Iterator[tuple[Station, Floats]]:
    """Each station, with the table convolved with all the others."""
    if len(stations) == 1:
        yield stations[0], table
        return
    halves = stations[: len(stations) // 2], stations[len(stations) // 2 :]
    for kept, added in (halves, halves[::-1]):
        joined = table
        for station in added:
            joined = station.apply(joined)
        yield from _without_each(joined, kept)
