"""Picks a back end for a model by its structure, tries the next if one declines, and says why."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from markovc_backends import product_form, sparse
from markovc_backends.contract import TOLERANCE, Declined, Estimate, Pmf, Solver
from markovc_backends.measures import combine, merged
from markovc_backends.referee import refuse_if_hopeless, stationary_of
from markovc_compiler.analysis.verdicts import Verdicts
from markovc_compiler.diagnostics import (
    Diagnostic,
    SolveError,
    SpecError,
    did_you_mean,
    error,
    note,
    warning,
)
from markovc_compiler.expressions.scalar import Undefined
from markovc_compiler.expressions.tree import INFINITY, Call, Expr, parameters, quantities, walk
from markovc_compiler.model import Measure, Model
from markovc_compiler.statespace.values import chain_parameters, require_values

METHODS = tuple(
    dict.fromkeys(("auto", "product-form", "sparse", *product_form.METHODS, *sparse.METHODS))
)
_TIGHTEST = 1e-13


@dataclass
class Outcome:
    """A measure that is infinite or undefined has no estimate, and a diagnostic that says why."""

    method: str
    reason: str
    states: int | None
    explicit: bool
    """Whether the chain had to be built."""
    estimates: dict[str, Estimate | None]
    pmf: Pmf | None
    diagnostics: list[Diagnostic] = field(default_factory=list)


class Planner:
    """Solves one model after another, and keeps of each what may serve the next."""

    def __init__(
        self, method: str = "auto", tolerance: float = TOLERANCE, max_states: int | None = None
    ) -> None:
        if method not in METHODS:
            fix = did_you_mean(method, METHODS, "methods")
            raise SpecError(error("usage", f"unknown method `{method}`", help=fix))
        if not _TIGHTEST <= tolerance < 1:
            raise SpecError(error("usage", f"the tolerance must lie from {_TIGHTEST:g} up to 1"))
        if max_states is not None and max_states < 1:
            raise SpecError(error("usage", "the limit on the states must be 1 or more"))
        self.method, self.tolerance, self.max_states = method, tolerance, max_states
        self._verdicts: Verdicts | None = None
        self._sparse: Solver | None = None

    def verdicts(self, model: Model) -> Verdicts:
        if not self._verdicts or self._verdicts.model is not model:
            self._verdicts = Verdicts(model, self.max_states, stationary_of, self._verdicts)
        return self._verdicts

    def solve(
        self,
        model: Model,
        measures: Sequence[Measure],
        distribution: Expr | None = None,
        at: float | None = None,
    ) -> Outcome:
        """The measures in the steady state, or at the time `at`."""
        asked = [measure.value for measure in measures] + ([distribution] if distribution else [])
        if model.parameters.keys() - model.values.keys():
            require_values(model, chain_parameters(model).union(*map(parameters, asked)))
        declined: list[str] = []
        for solver in self._product_form_solvers(model, asked, at, declined):
            try:
                return self._ask(solver, model, measures, distribution, at)
            except Declined as why:
                declined.append(str(why))
        if self.method not in ("auto", "sparse", *sparse.METHODS):
            raise self._inapplicable(declined[-1] if declined else "the model lacks its structure")
        try:
            outcome = self._ask(self._sparse_solver(model, at), model, measures, distribution, at)
        except Declined as why:
            raise self._inapplicable(str(why)) from None
        except SolveError as refusal:
            if not (declined and refusal.has("too-large") and self.verdicts(model).weight):
                raise
            said = note("not-applicable", f"the chain had to be built, since {declined[-1]}")
            raise SolveError(said, *refusal.diagnostics) from None
        if declined and self.method == "auto":
            outcome.reason = f"{declined[-1]}; {outcome.reason}"
        return outcome

    def _inapplicable(self, why: str) -> SolveError:
        message = f"the method {self.method} does not apply: {why}"
        return SolveError(error("not-applicable", message, help="leave --method out"))

    def _product_form_solvers(
        self, model: Model, asked: list[Expr], at: float | None, declined: list[str]
    ) -> Iterator[Solver]:
        if self.method not in ("auto", "product-form", *product_form.METHODS):
            return
        if at is not None:
            declined.append("a transient needs the chain itself")
            return
        passages = {quantity.op for quantity in quantities(asked)} == {"time_to"}
        if passages and all(quantities([expr]) for expr in asked):
            declined.append("a passage time needs the chain itself")
            return
        weight = self.verdicts(model).weight_for(asked)
        if weight is None:
            declined.append("no product-form weight is known")
            return
        try:
            method = "auto" if self.method == "product-form" else self.method
            yield from product_form.solvers(model, weight, method)
        except Declined as why:
            declined.append(str(why))

    def _sparse_solver(self, model: Model, at: float | None) -> Solver:
        from markovc_backends.sparse.solver import SparseSolver

        previous = self._sparse if isinstance(self._sparse, SparseSolver) else None
        if not previous:
            refuse_if_hopeless(self.verdicts(model), self.max_states)
        method = self.method if self.method in sparse.METHODS else "auto"
        self._sparse = SparseSolver(
            model, method=method, max_states=self.max_states, at=at, previous=previous
        )
        return self._sparse

    def _ask(
        self,
        solver: Solver,
        model: Model,
        measures: Sequence[Measure],
        distribution: Expr | None,
        at: float | None,
    ) -> Outcome:
        wanted = quantities(measure.value for measure in measures)
        explicit = solver is self._sparse
        # A passage time is no property of the stationary distribution.
        passages = [] if explicit else [q for q in wanted if q.op == "time_to"]
        share = self.tolerance / (1 if all(m.value in wanted for m in measures) else 3)
        known = _estimates(solver, [q for q in wanted if q not in passages], share)
        pmf = solver.distribution(distribution, self.tolerance) if distribution else None
        notes: list[Diagnostic] = []
        if passages:
            chain = self._sparse_solver(model, None)
            known |= _estimates(chain, passages, share)
            notes += chain.diagnostics
        outcome = Outcome(solver.method, solver.reason, solver.states, explicit, {}, pmf, notes)
        outcome.diagnostics += solver.diagnostics
        for measure in measures:
            self._enter(outcome, solver, model, measure, known, at)
        return outcome

    def _enter(
        self,
        outcome: Outcome,
        solver: Solver,
        model: Model,
        measure: Measure,
        known: dict[Expr, Estimate],
        at: float | None,
    ) -> None:
        """Add the measure to the outcome, with a warning if it is imprecise or has no value."""
        overflows = outcome.explicit and any(
            _overflows(q, known[q]) for q in quantities([measure.value])
        )
        if overflows and len(known) > len(quantities([measure.value])) and solver.states is None:
            # Another measure may have pushed the cut out to where this one overflows.
            alone = Planner(self.method, self.tolerance, self.max_states).solve(
                model, [measure], at=at
            )
            outcome.estimates |= alone.estimates
            outcome.diagnostics += [d for d in alone.diagnostics if d.span == measure.span]
            return
        try:
            if overflows:
                raise Undefined("in some states it is too large for floats, and may be infinite")
            found = combine(model, measure.value, known)
            if not self._is_precise(found):
                found = self._refined(solver, model, measure, found, at)
        except Undefined as problem:
            found = Estimate(math.nan, 0.0)
            outcome.diagnostics.append(_no_value(measure, f"has no value: {problem}"))
        if math.isinf(found.value):
            never = any(q.op == "time_to" for q in quantities([measure.value]))
            why = ": its condition may never come to hold, or not in a finite mean time" * never
            outcome.diagnostics.append(_no_value(measure, f"is infinite{why}"))
        elif math.isfinite(found.value) and not self._is_precise(found):
            message = f"`{measure.name}` is known only to within {found.error:.1g}"
            fix = "it is a difference of nearly equal numbers, or too small for floats"
            outcome.diagnostics.append(warning("imprecise", message, measure.span, fix))
        outcome.estimates[measure.name] = found if math.isfinite(found.value) else None

    def _is_precise(self, found: Estimate) -> bool:
        return found.error <= self.tolerance * abs(found.value)

    def _refined(
        self, solver: Solver, model: Model, measure: Measure, best: Estimate, at: float | None
    ) -> Estimate:
        """Try the forms of the measure that subtract less, and then a tighter tolerance."""
        forms = [measure.stationary if at is None else None, merged(model, measure.value)]
        tries = [(form, self.tolerance / 3) for form in forms if form and form != measure.value]
        needed = self.tolerance**2 * abs(best.value) / best.error / 10
        for form, tolerance in [*tries, (measure.value, max(needed, _TIGHTEST))]:
            with suppress(Declined, SolveError, Undefined):
                found = combine(model, form, _estimates(solver, quantities([form]), tolerance))
                best = min(best, found, key=lambda estimate: estimate.error)
            if self._is_precise(best):
                break
        return best


def _estimates(solver: Solver, wanted: Sequence[Call], tolerance: float) -> dict[Expr, Estimate]:
    return dict(zip(wanted, solver.estimate(wanted, tolerance), strict=True))


def _overflows(quantity: Call, estimate: Estimate) -> bool:
    """A mean that is not finite though its function is: floats have failed, whatever it is."""
    finite = quantity.op in ("mean", "var") and INFINITY not in walk(quantity)
    return finite and not math.isfinite(estimate.value)


def _no_value(measure: Measure, why: str) -> Diagnostic:
    return warning("no-finite-value", f"`{measure.name}` {why}", measure.span)
