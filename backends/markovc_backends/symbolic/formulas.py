"""The way in: the formulas of a model, checked against its generator and ready to print."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy

from markovc_backends.symbolic.check import Instance, Instantiate, check
from markovc_backends.symbolic.derive import Derivation, Section
from markovc_backends.symbolic.evaluation import Evaluation
from markovc_backends.symbolic.nodes import Term
from markovc_backends.symbolic.plain import Plain
from markovc_backends.symbolic.sheet import Sheet
from markovc_backends.symbolic.translate import constant
from markovc_compiler.diagnostics import SolveError, error, warning
from markovc_compiler.model import Measure, Model


@dataclass(frozen=True)
class Formulas:
    model: Model
    sheet: Sheet
    sections: Sequence[Section]
    checks: Sequence[Instance]
    expressions: dict[str, Term]
    """Of the measures, self-contained. So are the next two."""
    equations: dict[str, Term]
    conditions: list[Term]


def find_formulas(
    model: Model,
    instantiate: Instantiate,
    measures: Sequence[Measure],
    pinned: Collection[str],
    all_needed: bool,
) -> Formulas:
    """Unless `all_needed`, a measure with no formula is left out. A fixed point is never pinned."""
    asked = list(measures)
    asked += [Measure(f"{p.parameter}=", p.value, p.span) for p in model.fixed_points]
    given = {name for name in pinned if not model.parameters[name].definition}
    held = (
        given - {p.parameter for p in model.fixed_points} | model.structural
    ) & model.values.keys()
    found = _checked(Derivation(model, asked, held, all_needed), instantiate)
    if not found.checks and held - model.structural and found.sheet.distributions:
        # At the pinned sizes the chain is too large. The general formula has small instances.
        general = Derivation(model, asked, model.structural, all_needed)
        if general.sheet.distributions and len(general.sections) == 1:
            checks = _checked(general, instantiate).checks
            symbols = general.symbols
            general.sheet.substitute(
                {
                    symbols.symbol(n): constant(model.values[n])
                    for n in held
                    if not model.parameters[n].is_list
                }
            )
            section = Section(
                general.sections[0].measures,
                general.sections[0].method,
                frozenset(n for n in held if not model.parameters[n].is_list),
            )
            found = _assembled(model, general.sheet, [section], checks) if checks else found
    compared = {name for instance in found.checks for name in instance.measures}
    if missed := [m for s in found.sections for m in s.measures if m.name not in compared]:
        names = ", ".join(f"`{m.name.rstrip('=')}`" for m in missed) if compared else "the formulas"
        message = f"{names} could not be compared with the generator: no small instance has a value"
        fix = "write the capacities and rates as parameters, so that a smaller instance exists"
        found.sheet.diagnostics.append(warning("not-checked", message, missed[0].span, fix))
    return found


def _assembled(
    model: Model, sheet: Sheet, sections: Sequence[Section], checks: Sequence[Instance]
) -> Formulas:
    plain = Plain(sheet)
    conditions = [plain(test) for test in sheet.conditions]
    _judge_stability(model, sheet, conditions)
    expressions = {name: plain(known.body) for name, known in sheet.results.items()}
    equations = {name: plain(known.body) for name, known in sheet.equations.items()}
    return Formulas(
        model,
        sheet,
        sections,
        checks,
        expressions,
        equations,
        [t for t in conditions if t != sympy.true],
    )


def _checked(derivation: Derivation, instantiate: Instantiate) -> Formulas:
    model, sheet = derivation.model, derivation.sheet
    found = _assembled(model, sheet, derivation.sections, checks := [])
    formulas = found.expressions | {f"{name}=": term for name, term in found.equations.items()}
    loads = list(map(Plain(sheet), sheet.open_loads))
    for section in derivation.sections:
        checks += check(model, instantiate, section.measures, formulas, section.pinned, loads)
    return found


def _judge_stability(model: Model, sheet: Sheet, conditions: Sequence[Term]) -> None:
    """An error if no values are stable, and a warning if the spec's own are not."""
    span = model.variables[0].span
    if sympy.false in conditions:
        message = "the chain is unstable: jobs arrive at least as fast as they can be served"
        raise SolveError(error("unstable", message, span, "lower the load, or leave it a symbol"))
    for test in conditions:
        if (
            not test.has(sympy.oo)
            and {s.name for s in test.atoms(sympy.Symbol)} <= model.values.keys()
        ):
            try:
                holds = Evaluation(model.values, math.inf)(test)
            except ArithmeticError:
                continue
            message = f"the formulas need {test}, which the spec's own values do not meet"
            sheet.diagnostics += [] if holds else [warning("unstable", message, span)]
