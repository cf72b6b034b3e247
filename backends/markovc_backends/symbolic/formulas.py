"""The way in: the formulas of a model, checked against its generator and ready to print."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from markovc_backends.symbolic.check import Instance, Instantiate, check
from markovc_backends.symbolic.derive import Derivation, Section
from markovc_backends.symbolic.evaluation import Evaluation
from markovc_backends.symbolic.general import generalised
from markovc_backends.symbolic.nodes import Term
from markovc_backends.symbolic.plain import Plain
from markovc_backends.symbolic.sheet import Sheet
from markovc_backends.symbolic.translate import constant
from markovc_compiler.diagnostics import SolveError, error, warning
from markovc_compiler.expressions.tree import Value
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
    given -= {point.parameter for point in model.fixed_points}
    held = frozenset((given | model.structural) & model.values.keys())
    found = _checked(Derivation(model, asked, held, all_needed), instantiate)
    if not found.checks and found.sheet.distributions and sympy.false not in found.conditions:
        found = _through_general(found, instantiate, asked, held) or found
    _judge_stability(model, found.sheet, found.conditions)
    compared = {name for instance in found.checks for name in instance.measures}
    if missed := [m for s in found.sections for m in s.measures if m.name not in compared]:
        names = ", ".join(f"`{m.name.rstrip('=')}`" for m in missed) if compared else "the formulas"
        message = f"{names} could not be compared with the generator: no small instance has a value"
        fix = "write the capacities and rates as parameters, so that a smaller instance exists"
        found.sheet.diagnostics.append(warning("not-checked", message, missed[0].span, fix))
    return found


def _through_general(
    found: Formulas, instantiate: Instantiate, asked: Sequence[Measure], held: frozenset[str]
) -> Formulas | None:
    """Where the given sizes are too large, the general formula is checked and then pinned."""
    model = found.model
    general, sizes = generalised(model, bool(found.sheet.open_loads))
    scalars = {n: x for n in held - model.structural if not isinstance(x := model.values[n], tuple)}
    own = {measure.name: measure for measure in general.measures}

    def instance(values: Mapping[str, Value]) -> Model:
        return (
            replace(general, values={**general.values, **values}) if sizes else instantiate(values)
        )

    if not sizes and not scalars:
        return None
    try:
        derivation = Derivation(
            general, [own.get(m.name, m) for m in asked], held - scalars.keys(), True
        )
    except SolveError:
        return None
    (section, *others), sheet = derivation.sections, derivation.sheet
    if others or not sheet.distributions or not (checks := _checked(derivation, instance).checks):
        return None
    sheet.substitute(
        {derivation.symbols.symbol(n): constant(x) for n, x in (scalars | sizes).items()}
    )
    return _assembled(model, sheet, [replace(section, pinned=held)], checks)


def _assembled(
    model: Model, sheet: Sheet, sections: Sequence[Section], checks: Sequence[Instance]
) -> Formulas:
    plain = Plain(sheet)
    conditions = [plain(test) for test in sheet.conditions]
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
    for section in derivation.sections if sympy.false not in found.conditions else ():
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
