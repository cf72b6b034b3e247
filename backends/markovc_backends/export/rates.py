"""The rates of a small chain as expressions in the parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction

from markovc_compiler.expressions import build
from markovc_compiler.expressions.scalar import value_if_known
from markovc_compiler.expressions.tree import (
    CONDITIONS,
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Scalar,
    Value,
    Variable,
    leaves,
    operands,
    rewrite,
    substitute,
)
from markovc_compiler.statespace.explore import Graph
from markovc_compiler.statespace.vanishing import eliminate

Rates = dict[tuple[int, int], Expr]

_LONGEST = 60
"""Operators in the rate through immediate transitions. A longer one is given as a number."""


def symbolic_rates(graph: Graph, values: Mapping[str, Value]) -> Rates:
    """q(x, y) for the states of `graph` that take time. `values` decide conditions and minima."""
    model = graph.model
    steps: list[dict[int, list[Expr]]] = [defaultdict(list) for _ in range(len(graph))]
    for source, target, event in zip(graph.sources, graph.targets, graph.events, strict=True):
        pairs = zip(model.variable, graph.states[source].tolist(), strict=True)
        here: dict[Expr, Expr] = {Variable(name): build.number(x) for name, x in pairs}
        rate = substitute(model.events[event].intensity, here)
        steps[source][int(target)].append(rewrite(rate, lambda node: _tidy(node, values)))
    onward: dict[int, dict[int, Expr] | None] = {}

    def leaving(state: int) -> dict[int, Expr] | None:
        """The rates, or probabilities, of the next states that take time. None past a loop."""
        if state in onward:
            return onward[state]
        onward[state] = None
        weights = [weight for parallel in steps[state].values() for weight in parallel]
        found = defaultdict(list)
        for target, parallel in steps[state].items():
            rate = _sum(parallel)
            if graph.vanishing[state]:
                rate = _tidy(build.div(rate, _sum(weights)), values)
            ends = leaving(target) if graph.vanishing[target] else {target: ONE}
            if ends is None:
                return None
            for end, probability in ends.items():
                found[end].append(_product([rate, probability]))
        result = {end: _sum(terms) for end, terms in found.items()}
        if not graph.vanishing.any() or all(_size(x) <= _LONGEST for x in result.values()):
            onward[state] = result
        return onward[state]

    tangible = [state for state in range(len(graph)) if not graph.vanishing[state]]
    numbers, rates = eliminate(graph).rates.tocoo(), {}
    for row, column, number in zip(numbers.row, numbers.col, numbers.data, strict=True):
        source, target = tangible[row], tangible[column]
        try:
            symbolic = leaving(source)
        except RecursionError:
            symbolic = None
        rates[source, target] = symbolic[target] if symbolic else Number(float(f"{number:.4g}"))
    return rates


def _size(expr: Expr) -> int:
    return expr.size if isinstance(expr, Call) else 1


def _split(term: Expr) -> tuple[Scalar, Expr]:
    """A product as its numeric coefficient and the rest."""
    if isinstance(term, Call) and term.op == "neg":
        coefficient, rest = _split(term.args[0])
        return -coefficient, rest
    factors = operands(term, "mul")
    numbers = (factor.value for factor in factors if isinstance(factor, Number))
    others = (factor for factor in factors if not isinstance(factor, Number))
    return math.prod(numbers, start=Fraction(1)), build.mul(*others)


def _product(factors: Sequence[Expr]) -> Expr:
    fractions = [f for f in factors if isinstance(f, Call) and f.op == "div"]
    above = [f.args[0] if isinstance(f, Call) and f.op == "div" else f for f in factors]
    coefficient, rest = _split(build.mul(*above))
    product = build.mul(Number(max(coefficient, -coefficient)), rest)
    product = build.neg(product) if coefficient < 0 else product
    if not fractions or product == ZERO:
        return product
    return build.div(product, _product([fraction.args[1] for fraction in fractions]))


def _sum(terms: Sequence[Expr]) -> Expr:
    totals: dict[Expr, Scalar] = defaultdict(Fraction)
    for coefficient, rest in map(_split, (x for term in terms for x in operands(term, "add"))):
        totals[rest] += coefficient
    gains = [_product([Number(total), rest]) for rest, total in totals.items() if total > 0]
    losses = [_product([Number(-total), rest]) for rest, total in totals.items() if total < 0]
    if not losses or not gains:
        return build.add(*gains, *map(build.neg, losses))
    return build.call("add", *gains, *map(build.neg, losses))


def _tidy(node: Expr, values: Mapping[str, Value]) -> Expr:
    """A node whose arguments are tidy, with the arithmetic done that the state makes possible."""
    if not isinstance(node, Call) or node.op == "list":
        return node
    op, args = node.op, node.args
    value = value_if_known(node, values)
    if value is not None and (
        op in CONDITIONS or op in ("slowdown", "balance") or (op == "admit" and value == 0)
    ):
        return Number(value)
    if isinstance(value, Fraction) and not leaves(node):
        return Number(value)
    known = [value_if_known(arg, values) for arg in args]
    match op:
        case "if" if known[0] is not None:
            return args[1] if known[0] else args[2]
        case "min" | "max" if value is not None:
            return min((arg for arg, x in zip(args, known, strict=True) if x == value), key=_rank)
        case "entry" | "admit" if isinstance(args[0], Call) and value is not None:
            return args[0].args[int(known[1] or 0)]
        case "add":
            return _sum(args)
        case "mul":
            return _product(args)
        case "neg":
            return build.neg(args[0])
        case "div" if args[0] == args[1]:
            return ONE
        case "div" if args[0] == ZERO:
            return ZERO
        case "div" | "pow" if args[1] == ONE:
            return args[0]
        case "exp" | "pow" if args[-1] == ZERO:
            return ONE
    return node


def _rank(expr: Expr) -> int:
    """Of equal candidates for a minimum, a plain number reads best."""
    return 0 if isinstance(expr, Number) else _size(expr)
