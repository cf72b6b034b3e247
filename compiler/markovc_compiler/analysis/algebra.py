"""A normal form for rates, so that two spellings of one rate come out the same.

Equal normal forms prove two expressions equal wherever both are defined. Unequal ones prove
nothing. A parameter that is not pinned stands for any number of its present sign (with no value:
any positive number), and, in a strict comparison, for any whole number if it is one now.

It does not use SymPy, which takes longer to load than most models take to solve.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction

from markovc_compiler.analysis.terms import (
    NOUGHT,
    UNIT,
    UNITY,
    Polynomial,
    Term,
    TooHard,
    add_into,
    common_factor,
    content,
    irreducible_factors,
    is_exponential,
    monomial_term,
    multiply,
    ordered,
    polynomial_expr,
    product,
    without,
)
from markovc_compiler.expressions import build
from markovc_compiler.expressions.scalar import Undefined, evaluate, is_whole, value_if_known
from markovc_compiler.expressions.text import show
from markovc_compiler.expressions.tree import (
    INFINITY,
    ONE,
    ZERO,
    Call,
    Expr,
    Number,
    Parameter,
    Value,
    is_call,
    is_constant,
    leaves,
    substitute,
)

POSITIVE, NOT_NEGATIVE, UNKNOWN = 2, 1, 0
_UNROLLED = 200


class Algebra:
    """`counts` names the variables and dummies that are never negative."""

    def __init__(
        self, values: Mapping[str, Value], pinned: Collection[str], counts: Collection[str] = ()
    ) -> None:
        self.values, self.counts = values, frozenset(counts)
        self.pinned = {name: values[name] for name in pinned if name in values}
        self.assumed_whole: set[str] = set()
        self._normal: dict[Expr, Term] = {}
        self._sums: dict[Expr, Polynomial] = {}
        self._tests: dict[Expr, Polynomial] = {}
        self._doubtful: set[Expr] = set()  # Powers whose base may be 0 or negative.

    def normal(self, expr: Expr) -> Term:
        if (term := self._normal.get(expr)) is None:
            term = self._normal[expr] = self._compute(expr)
        return term

    def tidy(self, expr: Expr) -> Expr:
        if isinstance(expr, Parameter) and expr.name in self.pinned:
            return build.number(self.pinned[expr.name])
        if isinstance(expr, Call) and expr.op == "list":
            return Call("list", tuple(map(self.tidy, expr.args)))
        return self.normal(expr).expr()

    def replaced(self, term: Term, replacements: Mapping[Expr, Expr]) -> Term:
        moved, fixed = term.split(lambda atom: any(leaf in replacements for leaf in leaves(atom)))
        return fixed * self.normal(substitute(moved.expr(), replacements))

    def equal(self, x: Term, y: Term) -> bool:
        return x == y or not self.add([x, -y])

    def slack(self, atom: Expr) -> Polynomial | None:
        """P, if the atom is the condition P ≥ 0."""
        return self._tests.get(atom) if is_call(atom, "le") else None

    # Sums.

    def add(self, terms: Iterable[Term]) -> Term:
        parts = [term for term in terms if term]
        if len(parts) < 2:
            return parts[0] if parts else NOUGHT
        if not any(part.powers for part in parts):
            return Term(sum((part.coefficient for part in parts), Fraction(0)))
        common, total = common_factor(parts), Polynomial()
        for part in parts:
            add_into(total, self.expand(without(part, common)))
        return common * self.factored(total)

    def expand(self, term: Term) -> Polynomial:
        sums, rest = term.split(lambda atom: atom in self._sums and term.powers[atom] > 0)
        total: Polynomial = {frozenset(rest.powers.items()): rest.coefficient} if term else {}
        for atom, power in sums.powers.items():
            if power > _UNROLLED:
                raise TooHard
            for _ in range(int(power)):
                plain = total.keys() == {UNIT}
                total = (
                    add_into({}, self._sums[atom], total[UNIT])
                    if plain
                    else multiply(total, self._sums[atom])
                )
        return total

    def factored(self, polynomial: Polynomial) -> Term:
        terms = [monomial_term(*pair) for pair in polynomial.items()]
        if len(terms) < 2:
            return terms[0] if terms else NOUGHT
        common = common_factor(terms)
        rest = {frozenset(without(t, common).powers.items()): t.coefficient for t in terms}
        unit, factors = irreducible_factors(rest)
        return common * Term(unit) * product(self._sum(p) ** times for p, times in factors)

    def _sum(self, polynomial: Polynomial) -> Term:
        if len(polynomial) == 2 and UNIT in polynomial and not sum(polynomial.values()):
            (other,) = (dict(monomial) for monomial in polynomial if monomial)
            if len(other) == 1 and build.is_condition(test := next(iter(other))):
                return Term(polynomial[UNIT]) * self._negation(test)
        # The sign is chosen to make the sum positive in the empty state, as a factor of a rate is.
        fixed = {m: c for m, c in polynomial.items() if all(is_constant(atom) for atom, _ in m)}
        lead = value_if_known(polynomial_expr(fixed), self.values) or ordered(polynomial)[0][1]
        scale = content(polynomial) * (1 if lead > 0 else -1)
        primitive = add_into({}, polynomial, 1 / scale)
        atom = polynomial_expr(primitive)
        self._sums[atom] = primitive
        return Term(scale, {atom: 1})

    # Signs.

    def sign(self, term: Term) -> int:
        """POSITIVE, NOT_NEGATIVE or UNKNOWN, from the form alone."""
        if term.coefficient <= 0:
            return UNKNOWN if term else NOT_NEGATIVE
        return min(map(self.atom_sign, term.powers), default=POSITIVE)

    def polynomial_sign(self, polynomial: Polynomial) -> int:
        signs = [self.sign(monomial_term(m, c)) for m, c in polynomial.items() if m]
        offset = polynomial.get(UNIT, 0)
        if UNKNOWN in signs or offset < 0:
            return UNKNOWN
        return POSITIVE if offset or POSITIVE in signs else NOT_NEGATIVE

    def atom_sign(self, atom: Expr) -> int:
        if isinstance(atom, Number):
            return POSITIVE if atom.value > 0 else UNKNOWN
        if isinstance(atom, Parameter):
            value = self.values.get(atom.name, 1)
            return POSITIVE if min(value if isinstance(value, tuple) else [value]) > 0 else UNKNOWN
        if not isinstance(atom, Call):
            return NOT_NEGATIVE if atom.name in self.counts else UNKNOWN
        if atom in self._sums:
            return self.polynomial_sign(self._sums[atom])
        if atom in self._doubtful:
            return min(NOT_NEGATIVE, self.sign(self.normal(atom.args[0])))
        if is_exponential(atom) or atom.op in ("balance", "factorial"):
            return POSITIVE
        if build.is_condition(atom) or atom.op == "abs":
            return NOT_NEGATIVE
        if atom.op in ("entry", "admit"):
            listed = atom.op == "entry" and isinstance(atom.args[0], Parameter)
            return self.atom_sign(atom.args[0]) if listed else UNKNOWN
        signs = [self.sign(self.normal(arg)) for arg in atom.args if atom.op in _SIGNED]
        if atom.op == "floor":
            return min(signs[0], NOT_NEGATIVE)
        return (max if atom.op == "max" else min)(signs[atom.op == "if" :], default=UNKNOWN)

    def _whole(self, expr: Expr, needed: set[str]) -> bool:
        if isinstance(expr, Parameter):
            needed.add(expr.name)
            value = self.values.get(expr.name, Fraction(1))
            return isinstance(value, Fraction) and is_whole(value)
        if not isinstance(expr, Call):
            return not isinstance(expr, Number) or is_whole(expr.value)
        if expr.op in ("add", "mul", "neg", "min", "max", "abs"):
            return all(self._whole(arg, needed) for arg in expr.args)
        return expr.op in ("floor", "ceil") or build.is_condition(expr)

    # Conditions.

    def _compare(self, gap: Term, strict: bool) -> Term:
        """The condition gap > 0, or gap ≥ 0."""
        if INFINITY in gap.powers:
            raise TooHard
        if not all(map(is_constant, gap.powers)):
            gap = gap.split(lambda atom: self.atom_sign(atom) == POSITIVE)[1]
        if not gap.powers:
            return Term(Fraction(gap.coefficient > 0 or not (gap or strict)))
        slack = self.expand(gap)
        moving = {m: c for m, c in slack.items() if m}
        slack = add_into({}, slack, 1 / content(moving))
        needed: set[str] = set()
        whole = all(p == int(p) and p > 0 and self._whole(a, needed) for m in moving for a, p in m)
        if whole and (strict or not needed):
            self.assumed_whole |= needed
            offset = slack.pop(UNIT, Fraction(0))
            offset = Fraction(math.ceil(offset) - 1 if strict else math.floor(offset))
            slack, strict = add_into(slack, {UNIT: offset} if offset else {}), False
        # A test of parameters alone is left open: it is a switch, and both settings count.
        if not all(map(is_constant, gap.powers)):
            if self.polynomial_sign(slack) >= (POSITIVE if strict else NOT_NEGATIVE):
                return UNITY
            if self.polynomial_sign(add_into({}, slack, Fraction(-1))) >= (
                NOT_NEGATIVE if strict else POSITIVE
            ):
                return NOUGHT
        less = {m: -c for m, c in slack.items() if c < 0}
        more = {m: c for m, c in slack.items() if c > 0}
        atom = build.call("lt" if strict else "le", polynomial_expr(less), polynomial_expr(more))
        self._tests[atom] = slack
        return Term.of(atom)

    def _equality(self, gap: Term, op: str) -> Term:
        if not gap.powers:
            return Term(Fraction(bool(gap) == (op == "ne")))
        if not all(map(is_constant, gap.powers)):
            for side in (gap, -gap):
                if self.sign(side):
                    return self._compare(side, True) if op == "ne" else self._compare(-side, False)
        return Term.of(build.call(op, Term(Fraction(1), gap.powers).expr(), ZERO))

    def _negation(self, test: Expr) -> Term:
        if not isinstance(test, Call) or not build.is_condition(test):
            return self.normal(build.call("eq", test, ZERO))
        op, args = test.op, test.args
        if op == "not":
            return self.normal(build.truth(args[0]))
        if op in ("and", "or"):
            opposites = (build.call("not", arg) for arg in args)
            return self.normal(build.call("or" if op == "and" else "and", *opposites))
        return self.normal(build.call(_OPPOSITE[op], args[1], args[0]))

    def _any(self, tests: list[Term]) -> Term:
        if UNITY in tests:
            return UNITY
        distinct = sorted({test.expr() for test in tests if test}, key=show)
        if len(distinct) > 1:
            return Term.of(Call("or", tuple(distinct)))
        return next(filter(None, tests), NOUGHT)

    # Everything else.

    def _compute(self, expr: Expr) -> Term:
        if isinstance(expr, Parameter) and expr.name in self.pinned:
            return self.normal(build.number(self.pinned[expr.name]))
        if isinstance(expr, Number):
            if isinstance(expr.value, Fraction):
                return Term(expr.value)
            sign = Fraction((expr.value > 0) - (expr.value < 0))
            return Term(sign) * Term.of(Number(abs(expr.value)))
        if not isinstance(expr, Call):
            return Term.of(expr)
        op, args = expr.op, expr.args
        if expr.op != "list" and all(leaf.name in self.pinned for leaf in leaves(expr)):
            if is_constant(expr) and isinstance(
                value := value_if_known(expr, self.pinned), Fraction
            ):
                return Term(value)
        match op:
            case "add":
                return self.add(map(self.normal, args))
            case "mul":
                return product(map(self.normal, args))
            case "neg":
                return -self.normal(args[0])
            case "div":
                return self.normal(args[0]) / self.normal(args[1])
            case "pow" | "sqrt" | "exp":
                base = None if op == "exp" else self.normal(args[0])
                return self._power(
                    base, Term(Fraction(1, 2)) if op == "sqrt" else self.normal(args[-1])
                )
            case "lt" | "le" | "eq" | "ne":
                return self._relation(op, *map(self.normal, args))
            case "not":
                return self._negation(args[0])
            case "and":
                return product(self.normal(build.truth(arg)) for arg in args)
            case "or":
                return self._any([self.normal(build.truth(arg)) for arg in args])
            case "if":
                return self._choice(build.truth(args[0]), args[1], args[2])
            case "min" | "max":
                return self._extreme(op, list(map(self.normal, args)))
            case "sum" | "prod":
                return self._reduction(expr)
            case "slowdown":
                return self._slowdown(*args)
        return self._opaque(Call(op, tuple(map(self.tidy, args))))

    def _opaque(self, atom: Call) -> Term:
        try:
            value = evaluate(atom, {}) if not leaves(atom) else None
        except Undefined:
            value = None
        return Term(value) if isinstance(value, Fraction) else Term.of(atom)

    def _relation(self, op: str, x: Term, y: Term) -> Term:
        if (x == Term.of(INFINITY)) != (y == Term.of(INFINITY)):
            return Term(Fraction(op == "ne" or (op != "eq" and y == Term.of(INFINITY))))
        gap = self.add([y, -x])
        return self._compare(gap, op == "lt") if op in ("lt", "le") else self._equality(gap, op)

    def _choice(self, test: Expr, first: Expr, second: Expr) -> Term:
        holds = self.normal(test)
        if not holds.powers:
            return self.normal(first if holds else second)
        x, y = self.normal(first), self.normal(second)
        if not (x and y):
            return holds * x if x else self._negation(test) * y
        if x == y:
            return x
        # Only constants leave the branches: what depends on the state may be undefined outside.
        common = common_factor([x, y]).split(is_constant)[0] * Term(abs(x.coefficient))
        branches = (without(branch, common).expr() for branch in (x, y))
        return common * Term.of(build.call("if", holds.expr(), *branches))

    def _extreme(self, op: str, terms: list[Term]) -> Term:
        def beats(x: Term, y: Term) -> bool:
            low, high = (x, y) if op == "min" else (y, x)
            if Term.of(INFINITY) in (low, high):
                return high == Term.of(INFINITY)
            return self.polynomial_sign(self.expand(self.add([high, -low]))) >= NOT_NEGATIVE

        kept: list[Term] = []
        for term in terms:
            if not any(beats(other, term) for other in kept):
                kept = [*(other for other in kept if not beats(term, other)), term]
        if len(kept) == 1:
            return kept[0]
        sized = [term for term in kept if term]
        common = common_factor(sized).split(
            lambda a: is_constant(a) and self.atom_sign(a) == POSITIVE
        )[0]
        common *= Term(content({frozenset({(ONE, i)}): t.coefficient for i, t in enumerate(sized)}))
        parts = sorted(((term / common).expr() for term in kept), key=show)
        return common * Term.of(Call(op, tuple(parts)))

    def _power(self, base: Term | None, exponent: Term) -> Term:
        """base^exponent, or with no base e^exponent, as one atom for each term of the exponent."""
        if base is not None and not exponent.powers and is_whole(exponent.coefficient):
            return base ** int(exponent.coefficient)
        if base == UNITY:
            return UNITY
        if base is not None and self.sign(base) != POSITIVE:
            if not (value_if_known(base.expr(), self.values) or 0) > 0:
                atom = build.call("pow", base.expr(), exponent.expr())
                self._doubtful.add(atom)
                return Term.of(atom)
        result = UNITY
        for monomial, times in self.expand(exponent).items():
            if base is not None and not monomial and is_whole(times):
                result *= base ** int(times)
            else:
                part = monomial_term(monomial).expr()
                atom = (
                    build.call("exp", part)
                    if base is None
                    else build.call("pow", base.expr(), part)
                )
                result *= Term(Fraction(1), {atom: times})
        return result

    def _reduction(self, expr: Call) -> Term:
        index, first, last, body = expr.args
        low, high = self.normal(first), self.normal(last)
        if not low.powers and not high.powers and high.coefficient - low.coefficient < _UNROLLED:
            steps = range(int(low.coefficient), int(high.coefficient) + 1)
            terms = [self.normal(substitute(body, {index: build.number(i)})) for i in steps]
            return self.add(terms) if expr.op == "sum" else product(terms)
        return Term.of(build.call(expr.op, index, low.expr(), high.expr(), self.tidy(body)))

    def _slowdown(self, servers: Expr, calls: Expr, channels: Expr, j: Expr) -> Term:
        """Q(x − e_j)/Q(x). It is only ever used where x_j > 0."""
        assert isinstance(calls, Call) and isinstance(j, Number)
        fewer = [build.sub(x, ONE) if i == j.value else x for i, x in enumerate(calls.args)]
        below, here = (
            build.call("balance", servers, x, channels) for x in (build.call("list", *fewer), calls)
        )
        return self.normal(below) / self.normal(here)


_OPPOSITE = {"lt": "le", "le": "lt", "eq": "ne", "ne": "eq"}
_SIGNED = ("min", "max", "if", "floor", "ceil")
