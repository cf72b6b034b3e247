"""Comparing formulas with the explicit generator at small instances, before they are printed."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from markovc_backends.contract import Declined
from markovc_backends.sparse.solver import SparseSolver
from markovc_backends.symbolic.elimination import TooLarge
from markovc_backends.symbolic.evaluation import Evaluation, as_scalar
from markovc_backends.symbolic.nodes import Term
from markovc_backends.symbolic.symbols import counting
from markovc_compiler import progress
from markovc_compiler.diagnostics import MarkovcError, SolveError, error
from markovc_compiler.expressions.scalar import Undefined, evaluate, to_float
from markovc_compiler.expressions.text import show_number
from markovc_compiler.expressions.tree import Expr, Scalar, Value, quantities
from markovc_compiler.model import Measure, Model
from markovc_compiler.statespace.bounds import unbounded
from markovc_compiler.statespace.explore import explore_part
from markovc_compiler.statespace.order import with_queue_orders

Instantiate = Callable[[Mapping[str, Value]], Model]
"""The same spec with other values, or a SpecError if it does not allow them."""

TOLERANCE = 1e-7
_FLOOR = 1e-10
"""A measure such as 1 − carried/offered has no better absolute error on the generator."""
_WANTED, _TRIES, _SECONDS = 2, 40, 12
_SMALL, _LARGEST = 600, 60_000


@dataclass(frozen=True)
class Instance:
    """Values at which the formulas for `measures` agreed with the generator."""

    values: Mapping[str, Value]
    states: int | None
    """None for an infinite chain."""
    measures: tuple[str, ...]


def show_values(values: Mapping[str, Value]) -> str:
    def shown(x: Value) -> str:
        return f"[{', '.join(map(show_number, x))}]" if isinstance(x, tuple) else show_number(x)

    return ", ".join(f"{name} = {shown(x)}" for name, x in values.items())


def _draws(model: Model, free: Sequence[str]) -> Iterator[dict[str, Value]]:
    """Small sizes, and rates of the order of 1. Signs stay, and so do probabilities below 1.

    The first keeps the order of the sizes, and the others try the corners where it is lost.
    Every fourth draw keeps the spec's own rates, in case it ties them to one another.
    """
    (counts, widths), chance = counting(model), random.Random(0)
    ladder = sorted(
        {x for n, x in model.values.items() if n in counts - widths and not isinstance(x, tuple)}
    )

    def draw(name: str, attempt: int) -> Value:
        own = model.values.get(name)
        if model.parameters[name].is_list:
            return (
                own if own is not None else (*(Fraction(9 - i, 10) for i in range(8)), Fraction(0))
            )
        assert not isinstance(own, tuple)
        if name in counts and (own is None or own >= 0):
            if not attempt and own is not None and name not in widths:
                return min(
                    own,
                    Fraction(
                        3 + 2 * ladder.index(own) if len(ladder) < 3 else 2 + ladder.index(own)
                    ),
                )
            low, high = (2, 6) if attempt < 8 else (1, 4) if attempt < 20 else (0, 2)
            return Fraction(chance.randint(1, 2) if name in widths else chance.randint(low, high))
        if own is not None and (attempt % 4 == 3 or own < 0 or name in counts):
            return own
        below_one = attempt % 2 if own is None else own < 1 or (own == 1 and attempt % 2)
        return Fraction(chance.randint(2, 8) if below_one else chance.randint(11, 29), 10)

    for attempt in range(_TRIES if free else 1):
        yield {name: draw(name, attempt) for name in free}


def _lightened(
    values: dict[str, Value], rates: Collection[str], loads: Sequence[Term], target: float
) -> dict[str, Value]:
    """The values, with rates scaled until the open queues are short enough to be cut off."""

    def strain(at: Mapping[str, Value]) -> float:
        try:
            sizes = [to_float(as_scalar(Evaluation(at, math.inf)(load))) for load in loads]
        except ArithmeticError:
            return math.inf
        return sum(max(0, math.log(x / target)) if x > 0 else math.inf if x else 0 for x in sizes)

    for _ in range(30):
        options = [
            values | {name: x * factor}
            for name in rates
            if isinstance(x := values[name], Fraction)
            for factor in (Fraction(1, 5), Fraction(5))
            if factor < 1 or x > 1
        ]
        best = min([values, *options], key=strain)
        if best is values:
            break
        values = best
    return values


def check(
    model: Model,
    instantiate: Instantiate,
    measures: Sequence[Measure],
    formulas: Mapping[str, Term],
    pinned: Collection[str],
    loads: Sequence[Term],
) -> list[Instance]:
    """The instances that were compared: none if none was small enough. A mismatch is an error."""
    free = [n for n, d in model.parameters.items() if d.definition is None and n not in pinned]
    counts, deadline = counting(model)[0], time.monotonic() + _SECONDS
    fixed = {name: model.values[name] for name in pinned}
    rates = [name for name in free if name not in counts]
    done: list[Instance] = []
    for most in (_SMALL, _LARGEST):
        for attempt, values in enumerate(_draws(model, free)):
            progress.report("checking the formulas", len(done), _WANTED)
            if loads:
                target = min(0.5, 0.5 ** (len(loads) ** 2 / 4))
                values = _lightened(values | fixed, rates, loads, target)
            values = {name: values[name] for name in free}
            if any(values == each.values for each in done):
                continue
            try:
                instance = instantiate(values)
                found = _compare(instance, values, measures, formulas, most, deadline)
            except (MarkovcError, Declined, TooLarge):
                found = None
            done += [found] if found else []
            covered = {name for each in done for name in each.measures}
            enough = len(done) >= (_WANTED if most == _SMALL else 1)
            if (
                enough and (len(covered) == len(measures) or attempt > 8)
            ) or time.monotonic() > deadline:
                return done
        if done:
            break
    return done


def _compare(
    model: Model,
    values: Mapping[str, Value],
    measures: Sequence[Measure],
    formulas: Mapping[str, Term],
    most: int,
    deadline: float,
) -> Instance | None:
    if not unbounded(model) and not explore_part(with_queue_orders(model), most).complete:
        return None
    own = {measure.name: measure.value for measure in model.measures}
    exprs = {measure.name: own.get(measure.name, measure.value) for measure in measures}
    asked = quantities(exprs.values())
    solver = SparseSolver(model, max_states=_LARGEST)
    with progress.watching(None):
        estimates = solver.estimate(asked, TOLERANCE / 100)
    known: dict[Expr, Scalar] = {q: e.value for q, e in zip(asked, estimates, strict=True)}
    evaluation, compared = Evaluation(model.values, deadline), []
    for name, expr in exprs.items():
        try:
            expected = to_float(evaluate(expr, model.values, known))
        except Undefined:
            continue
        try:
            found = to_float(as_scalar(evaluation(formulas[name])))
        except ArithmeticError:
            continue
        if not math.isclose(found, expected, rel_tol=TOLERANCE, abs_tol=_FLOOR):
            at = f" at {show_values(values)}" if values else ""
            message = (
                f"the formula for `{name}` gives {found:.10g}{at}, where the generator gives "
                f"{expected:.10g}, so it is not printed"
            )
            fix = "pin the parameters that change the structure with --set, or use `markovc solve`"
            span = next(measure.span for measure in measures if measure.name == name)
            raise SolveError(error("formula-mismatch", message, span, fix))
        compared.append(name)
    return Instance(values, solver.states, tuple(compared)) if compared else None
