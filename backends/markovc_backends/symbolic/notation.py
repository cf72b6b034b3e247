"""Mathematics in the order and the form that a textbook gives it, as text or as LaTeX.

The result carries `BREAK` wherever a line may end. What cannot be broken, such as a built-up
fraction, is used only where it fits on a line.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import ClassVar

import sympy
from flint import fmpz
from sympy.core.function import AppliedUndef

from markovc_backends.symbolic import tex
from markovc_backends.symbolic.nodes import (
    Balance,
    Between,
    Entry,
    Equal,
    Iterated,
    Member,
    Space,
    Term,
    Total,
    guarded,
    only_if,
)
from markovc_backends.symbolic.spelling import Alphabet, Spelling

BREAK = "\0"
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def unbroken(text: str) -> str:
    return text.replace(BREAK, "")


def _natural(text: str) -> list[object]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))]


class Notation:
    """Plain text. `Latex` changes the forms and leaves the order."""

    room: ClassVar[float] = 60
    forms: ClassVar[dict[str, str]] = {
        "plus": " + ",
        "minus": " − ",
        "negative": "−",
        "times": "·",
        "comma": ", ",
        "and": " and ",
        "or": " or ",
        "<=": " ≤ ",
        ">=": " ≥ ",
        "<": " < ",
        ">": " > ",
        "==": " = ",
        "!=": " ≠ ",
        "in": " ∈ ",
        "not in": " ∉ ",
        "infinity": "∞",
        "e": "exp(1)",
        "if": " if ",
        "otherwise": " otherwise",
        "indicator": "1",
        "wide": "   ",
        "about": " ≈ ",
        "where": ",   where ",
        "from 0": " ≥ 0",
    }
    fences: ClassVar[dict[str, tuple[str, str]]] = {
        "round": ("(", ")"),
        "square": ("[", "]"),
        "curly": ("{", "}"),
        "floor": ("⌊", "⌋"),
        "ceiling": ("⌈", "⌉"),
        "Abs": ("|", "|"),
    }

    def __init__(self, alphabet: Alphabet) -> None:
        self.alphabet = alphabet

    def __call__(self, term: Term) -> str:
        return self._write(term)[0]

    def width(self, text: str) -> float:
        return len(unbroken(text))

    def spelt(self, spelling: Spelling) -> str:
        return spelling.text

    def operator(self, name: str) -> str:
        return name

    def fits(self, *texts: str) -> bool:
        return all(len(text) < 2000 and self.width(text) <= self.room for text in texts)

    def sealed(self, text: str) -> str:
        """What fits on a line is not broken."""
        return unbroken(text) if self.fits(text) else text

    def fenced(self, text: str, fence: str = "round") -> str:
        left, right = self.fences[fence]
        return left + self.sealed(text) + right

    def fraction(self, above: tuple[str, int], below: tuple[str, int]) -> str:
        return f"{self._at(above, _PRODUCT)}{BREAK}/{self._at(below, _POWER)}"

    def power(self, base: str, exponent: tuple[str, int]) -> str:
        return f"{base}^{self._at(exponent, _ATOM)}"

    def entry(self, name: str, place: int) -> str:
        return f"{name}[{place}]"

    def special(self, name: str, args: Sequence[Term]) -> tuple[str, int]:
        return self.operator(name) + self.fenced(self.listed(args)), _ATOM

    def sign(self, adding: bool, below: Sequence[str], above: str | None) -> str:
        span = ", ".join(below) + (f"..{above}" if above else "")
        return f"{'Σ' if adding else 'Π'}[{span}] "

    def cases(self, rows: Sequence[tuple[str, str | None]]) -> str:
        forms = self.forms
        said = (v + (BREAK + forms["if"] + c if c else forms["otherwise"]) for v, c in rows)
        return self.fenced(f"; {BREAK}".join(said), "curly")

    def product(self, factors: Sequence[str]) -> str:
        return (BREAK + self.forms["times"]).join(factors)

    def listed(self, terms: Iterable[Term]) -> str:
        return (self.forms["comma"] + BREAK).join(map(self, terms))

    def state(self, terms: Sequence[Term]) -> str:
        short = self.alphabet.vectors.get(tuple(terms))
        return self.spelt(short) if short else self.listed(terms)

    def _at(self, written: tuple[str, int], level: int) -> str:
        return written[0] if written[1] >= level else self.fenced(written[0])

    def _name(self, name: str) -> str:
        return self.spelt(self.alphabet.spellings[name])

    def _counts(self, term: Term) -> frozenset[Term]:
        return frozenset(term.free_symbols & self.alphabet.indices)

    def _write(self, term: Term) -> tuple[str, int]:
        if term.is_Symbol and not isinstance(term, sympy.Indexed):
            return self._name(term.name), _ATOM
        if term.is_Add:
            return self._sum(term)
        if term.is_Integer and term >= 0:
            return BREAK.join(re.findall(r".{1,40}", str(fmpz(term.p)))), _ATOM
        if term.is_Float and term >= 0:
            mantissa, _, scale = f"{float(term):.12g}".partition("e")
            if not scale:
                return mantissa, _ATOM
            power = self.power("10", (str(int(scale)), _ATOM))
            return self.product([mantissa, power] if mantissa != "1" else [power]), _PRODUCT
        if term in (sympy.oo, sympy.E):
            return self.forms["e" if term == sympy.E else "infinity"], _ATOM
        if term in (sympy.nan, sympy.zoo):
            return self.operator("undefined"), _ATOM
        if term.is_Mul or term.is_Number or (term.is_Pow and self._is_below(term)):
            return self._product(term)
        if term.is_Pow:
            if term.exp == sympy.S.Half:
                return self.special("sqrt", [term.base])
            return self.power(
                self._at(self._write(term.base), _ATOM), self._write(term.exp)
            ), _POWER
        if isinstance(term, sympy.logic.boolalg.Boolean):
            return self._condition(term), _SUM
        return self._node(term)

    def _node(self, term: Term) -> tuple[str, int]:
        name, args = type(term).__name__, term.args
        if isinstance(term, Iterated):
            return self._iterated(term), _PRODUCT
        if isinstance(term, sympy.Piecewise):
            return self._piecewise(term)
        if isinstance(term, AppliedUndef):
            fence = "square" if name in ("E[]", "Var[]") else "round"
            return self._name(name) + self.fenced(self.state(args), fence), _ATOM
        if isinstance(term, sympy.Indexed):
            if term.indices[0].is_Integer:
                return self.entry(self._name(term.base.name), int(term.indices[0])), _ATOM
            return self._name(term.base.name) + self.fenced(self.listed(term.indices)), _ATOM
        if isinstance(term, sympy.IndexedBase):
            return self._name(term.name), _ATOM
        if isinstance(term, Entry):
            if named := self.alphabet.names.get(args[0]):
                return self._name(named) + self.fenced(self(args[1])), _ATOM
            return self(args[0]) + self.fenced(self(args[1]), "square"), _ATOM
        if isinstance(term, Balance):
            named = self.alphabet.names.get(sympy.Tuple(*args[:2]))
            return (self._name(named) if named else "Q") + self.fenced(self.state(args[2])), _ATOM
        if isinstance(term, Equal):
            return self.forms["=="].join(map(self, args)), _SUM
        if isinstance(term, Between):
            if args[2] == sympy.oo:
                return self(args[1]) + self.forms[">="] + self(args[0]), _SUM
            return self.forms["<="].join(map(self, args)), _SUM
        if isinstance(term, sympy.Tuple):
            return self.fenced(self.listed(args)), _ATOM
        if isinstance(term, Member):
            sign = self.forms["in" if args[2] else "not in"]
            return self.state(args[0]) + sign + self(args[1]), _SUM
        if isinstance(term, Space):
            inside = self.state(args[0]) + self.forms["from 0"]
            inside += f" : {self.conditions(args[1:])}" if args[1:] else ""
            return self.fenced(inside, "curly"), _ATOM
        if isinstance(term, sympy.factorial):
            return self._at(self._write(args[0]), _ATOM) + "!", _POWER
        if name in self.fences:
            return self.fenced(self(args[0]), name), _ATOM
        if name in ("Min", "Max"):
            args = sorted(args, key=lambda arg: (not arg.is_Number, not self._counts(arg)))
        return self.special(name.lower(), args)

    def _sum(self, term: Term) -> tuple[str, int]:
        content, primitive = term.primitive()
        numbers = [part.as_coeff_Mul()[0] for part in term.args]
        if content.q > 1 and len(numbers) < 4 and all(x.is_Rational and x.q > 1 for x in numbers):
            above = self._sum(primitive * content.p)
            return self.fraction(above, (str(content.q), _ATOM)), _PRODUCT
        whole = any(symbol.is_integer for t in term.args[:4] for symbol in t.free_symbols)
        rows = []
        for part in term.args:
            minus = part.as_coeff_Mul()[0].is_negative is True
            size = -part if minus else part
            text = self.sealed(self._at(self._write(size), _PRODUCT))
            if part.is_Number:
                place = 4 if len(term.args) > 4 or (whole and term.is_polynomial()) else 0
            else:
                place = 1 if part.has(Iterated) else 3 - bool(self._counts(part))
            rows.append(((minus, place, self._rank(size)), text))
        rows.sort(key=lambda row: row[0])
        signs = [BREAK + self.forms["minus" if key[0] else "plus"] for key, _ in rows]
        signs[0] = self.forms["negative"] if rows[0][0][0] else ""
        return "".join(sign + row[1] for sign, row in zip(signs, rows, strict=True)), _SUM

    def _rank(self, term: Term) -> list[tuple[object, ...]]:
        """Terms go by their counters, and monomials by falling powers."""
        if counts := self._counts(term):
            return [(_natural(name), 0) for name in sorted(x.name for x in counts)]
        powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(term))
        return sorted(
            (_natural(base.name if base.is_Symbol else "~"), -int(n) if n.is_Integer else 0)
            for base, n in powers
            if not base.is_Number
        )

    def _is_below(self, power: Term) -> bool:
        counted = [t for t in sympy.Add.make_args(power.exp) if self._counts(t)]
        terms = counted or sympy.Add.make_args(power.exp)
        return all(t.as_coeff_Mul()[0].is_negative for t in terms)

    def _place(self, factor: Term) -> tuple[object, ...]:
        base = factor.as_base_exp()[0]
        if factor.is_Number:
            return (0,)
        if isinstance(factor, sympy.binomial):
            return (1,)
        kind = 2 if base.is_Atom or base.is_Indexed else 4 if base.is_Add else 5
        kind = 5 if isinstance(factor, sympy.exp) else kind
        kind = 3 if isinstance(base, sympy.factorial) else kind
        name = _natural(base.name) if base.is_Symbol else []
        steep = factor.is_Pow and not factor.exp.is_Number
        return (
            kind + 2 * (steep and kind == 2 and not name),
            steep,
            bool(self._counts(base)),
            name,
        )

    def _product(self, term: Term) -> tuple[str, int]:
        number, rest = term.as_coeff_Mul()
        if number.is_negative:
            return self.forms["negative"] + self._at(self._write(-term), _PRODUCT), _SUM
        p, q = number.as_numer_denom()
        above, below = [p] * (p != 1), [q] * (q != 1)
        for factor in sympy.Mul.make_args(rest) if rest != 1 else ():
            if factor.is_Pow and self._is_below(factor):
                below.append(factor.base**-factor.exp)
            else:
                above.append(factor)
        if sums := [factor for factor in below if factor.has(Iterated)]:
            top = term * sympy.Mul(*sums)
            level = _SUM if top.has(Iterated) or len(sums) < len(below) else _PRODUCT
            text, own = self._write(top)
            return self.fraction((text, min(own, level)), self._quotient(sums, [])), _PRODUCT
        front = [f for f in below if getattr(f, "name", "") in self.alphabet.normalisers]
        if front and len(front) < len(below) and not any(map(self._is_named, above)):
            rest = self._at(self._write(term * sympy.Mul(*front)), _PRODUCT)
            return self.product([self._quotient([], front)[0], rest]), _PRODUCT
        alone = len(above) == 1 and isinstance(above[0], AppliedUndef)
        last = [] if alone else [factor for factor in above if self._stands_apart(factor)]
        above = [factor for factor in above if factor not in last]
        # A weight is one fraction for each coordinate.
        owners = {self._counts(factor) for factor in below}
        groups = sorted({self._counts(f) for f in above + below}, key=self._group_rank)
        if len(owners - {frozenset()}) < 2:
            parts = [self._quotient(above, below)] if above or below else []
        else:
            parts = [
                self._quotient(
                    *([f for f in side if self._counts(f) == g] for side in (above, below))
                )
                for g in groups
            ]
        last.sort(key=lambda f: (isinstance(f, Iterated), self._group_rank(self._counts(f))))
        parts += [self._write(factor) for factor in last]
        inner = {i for i, f in enumerate(last[:-1], len(parts) - len(last)) if isinstance(f, Total)}
        written = [
            self._at(part, _POWER if i in inner else _PRODUCT) for i, part in enumerate(parts)
        ]
        return self.product(written), _PRODUCT

    def _group_rank(self, counts: frozenset[Term]) -> tuple[object, ...]:
        return len(counts), sorted(_natural(x.name) for x in counts)

    def _is_named(self, factor: Term) -> bool:
        return isinstance(factor, AppliedUndef) and not self._counts(factor)

    def _stands_apart(self, factor: Term) -> bool:
        if isinstance(factor, AppliedUndef):
            return bool(self._counts(factor))
        return isinstance(factor, Iterated | sympy.Piecewise)

    def _quotient(self, above: list[Term], below: list[Term]) -> tuple[str, int]:
        def side(factors: list[Term]) -> tuple[str, int]:
            if len(factors) < 2:
                return self._write(factors[0]) if factors else ("1", _ATOM)
            factors = sorted(factors, key=lambda f: (isinstance(f, Iterated), self._place(f)))
            levels = [_POWER if isinstance(f, Iterated) else _PRODUCT for f in factors[:-1]]
            pairs = zip(factors, [*levels, _PRODUCT], strict=True)
            return self.product([self._at(self._write(f), level) for f, level in pairs]), _PRODUCT

        if not below:
            return side(above)
        front = [factor for factor in above if isinstance(factor, sympy.binomial)]
        if front and not any(factor.has(sympy.binomial) for factor in below):
            rest = self._quotient([factor for factor in above if factor not in front], below)
            return self.product([side(front)[0], rest[0]]), _PRODUCT
        return self.fraction(side(above), side(below)), _PRODUCT

    def _iterated(self, term: Term) -> str:
        body, ranges, condition, caption = term.args
        adding = isinstance(term, Total)
        below = [self(line) for line in caption]
        tests = [line for line in caption if not isinstance(line, Member)]
        if any(self.width(self(test)) > self.room / 2 for test in tests):
            below, body = below[: -len(tests)], body * only_if(sympy.And(*tests))
        if caption:
            signs = [self.sign(adding, below, None)]
        else:
            body *= only_if(condition)
            equals = self.forms["=="].strip()
            signs = [self.sign(adding, [self(i) + equals + self(a)], self(b)) for i, a, b in ranges]
        return "".join(map(unbroken, signs)) + self._at(self._write(body), _PRODUCT)

    def _piecewise(self, term: Term) -> tuple[str, int]:
        condition, value = guarded(term)
        if condition == sympy.true:
            rows = [(self(v), None if c == sympy.true else self(c)) for v, c in term.args]
            return self.cases(rows), _ATOM
        indicator = self.forms["indicator"] + self.fenced(self(condition), "curly")
        if value == 1:
            return indicator, _ATOM
        return self.product([self._at(self._write(value), _PRODUCT), indicator]), _PRODUCT

    def conditions(self, tests: Iterable[Term]) -> str:
        return (self.forms["comma"] + self.forms.get("gap", "") + BREAK).join(map(self, tests))

    def _condition(self, test: Term) -> str:
        if test.is_Relational:
            # SymPy divides a comparison by its leading coefficient.
            scale = sympy.ilcm(*(side.primitive()[0].q for side in test.args))
            if scale > 1 and self._counts(test):
                test = test.func(test.lhs * scale, test.rhs * scale, evaluate=False)
            if len(self._counts(test.rhs)) > len(self._counts(test.lhs)) or (
                test.lhs.is_Number and not test.rhs.is_Number
            ):
                test = test.reversed
            return self.sealed(self(test.lhs) + BREAK + self.forms[test.rel_op] + self(test.rhs))
        if isinstance(test, sympy.And | sympy.Or):
            parts = [self(t) if t.is_Relational else self.fenced(self(t)) for t in test.args]
            word = self.forms["and" if isinstance(test, sympy.And) else "or"]
            return (BREAK + word).join(sorted(parts, key=len))
        if test in (sympy.true, sympy.false):
            return self.operator(str(test).lower())
        return self(test.to_nnf(simplify=False))


class Latex(Notation):
    room = 27
    forms: ClassVar[dict[str, str]] = Notation.forms | {
        "minus": " - ",
        "negative": "-",
        "and": r" \text{ and } ",
        "or": r" \text{ or } ",
        "<=": r" \le ",
        ">=": r" \ge ",
        "!=": r" \ne ",
        "in": r" \in ",
        "not in": r" \notin ",
        "infinity": r"\infty",
        "e": "e",
        "if": r" \text{ if } ",
        "otherwise": r" \text{ otherwise}",
        "indicator": r"\mathbf{1}",
        "from 0": r" \ge \mathbf{0}",
        "gap": r"\ ",
        "about": r" \approx ",
        "where": r" \qquad \text{where } ",
        "wide": r" \qquad ",
    }
    fences: ClassVar[dict[str, tuple[str, str]]] = Notation.fences | {
        "curly": (r"\{", r"\}"),
        "floor": (r"\lfloor ", r"\rfloor "),
        "ceiling": (r"\lceil ", r"\rceil "),
    }
    _TALL = re.compile(r"\\(frac|sum|prod|binom|begin|left)")

    def width(self, text: str) -> float:
        return tex.width(unbroken(text))

    def spelt(self, spelling: Spelling) -> str:
        return spelling.latex

    def operator(self, name: str) -> str:
        return f"\\{name}" if name in ("min", "max", "exp", "log") else f"\\operatorname{{{name}}}"

    def fenced(self, text: str, fence: str = "round") -> str:
        left, right = self.fences[fence]
        if not self.fits(text):
            return f"\\bigl{left}{text}\\bigr{right}"
        text = unbroken(text)
        if self._TALL.search(text):
            return f"\\mathopen{{}}\\left{left}{text}\\right{right}"
        return left + text + right

    def fraction(self, above: tuple[str, int], below: tuple[str, int]) -> str:
        if not self.fits(above[0], below[0]):
            return f"{self._at(above, _PRODUCT)}{BREAK} \\big/ {self._at(below, _POWER)}"
        parts = (unbroken(text) for text, _ in (above, below))
        tall = (r"\displaystyle " * bool(self._TALL.search(text)) + text for text in parts)
        return "\\frac{{{}}}{{{}}}".format(*tall)

    def _inline(self, text: str) -> str:
        """Small type takes a slash better than a built-up fraction."""

        def slashed(match: re.Match[str]) -> str:
            above, below = match.groups()
            above = f"({above})" if re.search(r"[+-]", above) else above
            return f"{above}/" + (f"({below})" if " " in below.strip() else below)

        group = r"\{((?:[^{}]|\{[^{}]*\})*)\}"
        text = re.sub(rf"\\frac{group}{group}(?=$| [-+]|\\right)", slashed, unbroken(text))
        return text.replace(r"\displaystyle ", "")

    def power(self, base: str, exponent: tuple[str, int]) -> str:
        if not self.fits(exponent[0]):
            return base + r" \uparrow " + self.fenced(exponent[0])
        if BREAK not in base and not base.endswith(")") and re.search(r"[\^']", base):
            base = f"({base})"
        return f"{base}^{{{self._inline(exponent[0])}}}"

    def entry(self, name: str, place: int) -> str:
        return f"{name}({place})" if "_" in name else f"{name}_{{{place}}}"

    def _name(self, name: str) -> str:
        latex = super()._name(name)
        bare = re.sub(r"[_^]\s*[-+]|\{[^{}]*\}", "", re.sub(r"\{[^{}]*\}", "", latex))
        return f"({latex})" if re.search(r"[-+/]", bare) else latex

    def special(self, name: str, args: Sequence[Term]) -> tuple[str, int]:
        parts = [unbroken(self(arg)) for arg in args]
        if name == "exp" and self.width(parts[0]) < 6 and not self._TALL.search(parts[0]):
            return f"e^{{{parts[0]}}}", _POWER
        if name in ("binomial", "sqrt") and self.fits(*parts):
            return f"\\{name[:5]}" + "".join(f"{{{part}}}" for part in parts), _ATOM
        return super().special(name, args)

    def sign(self, adding: bool, below: Sequence[str], above: str | None) -> str:
        rows = r" \\ ".join(map(self._inline, below))
        under = f"\\substack{{{rows}}}" if len(below) > 1 else rows
        over = f"^{{{self._inline(above)}}}" if above else ""
        return f"\\{'sum' if adding else 'prod'}_{{{under}}}{over} "

    def cases(self, rows: Sequence[tuple[str, str | None]]) -> str:
        tests = [test or r"\text{otherwise}" for _, test in rows]
        wide = max(self.width(value) for value, _ in rows) + max(map(self.width, tests))
        if wide + 3 > self.room:
            return super().cases(rows)
        lines = (f"\\displaystyle {v}, & {c}" for (v, _), c in zip(rows, tests, strict=True))
        gap = r" \\[2ex] " if any(self._TALL.search(value) for value, _ in rows) else r" \\ "
        return unbroken(f"\\begin{{cases}} {gap.join(lines)} \\end{{cases}}")

    def product(self, factors: Sequence[str]) -> str:
        text = factors[0]
        for factor in factors[1:]:
            digits = factor[0].isdigit() or (factor.startswith(r"\frac") and text[-1].isdigit())
            words = re.search(r"(!|\\(mathit|text\w*)\{[^{}]*\})$", text) or re.match(
                r"\\(mathit|text|pi|mathbf|frac)|\w\(", factor
            )
            digits |= factor.startswith(r"\text{") or bool(re.search(r"\\text\{[^{}]*\}$", text))
            apart = words or factor.endswith("!")
            text += BREAK + (r" \cdot " if digits else r"\, " if apart else " ") + factor
        return text
