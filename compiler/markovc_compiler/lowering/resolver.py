"""From the text of an expression to a tree whose names are looked up and written out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from markovc_compiler.diagnostics import Span, SpecError, did_you_mean, error
from markovc_compiler.expressions import build
from markovc_compiler.expressions.parser import ParseError, Start, parse
from markovc_compiler.expressions.scalar import value_if_known
from markovc_compiler.expressions.tree import (
    INFINITY,
    ONE,
    ZERO,
    Call,
    Dummy,
    Expr,
    Name,
    Number,
    Parameter,
    Variable,
    is_call,
    is_constant,
    leaves,
    parameters,
    variables,
)
from markovc_compiler.language.encoding import plain_mathematics
from markovc_compiler.language.nodes import Text
from markovc_compiler.limits import MAX_NESTING
from markovc_compiler.lowering.context import Context
from markovc_compiler.lowering.names import BROKEN

Locals = Mapping[str, Expr]

_UNARY = ("abs", "floor", "ceil", "exp", "log", "sqrt", "factorial")
_ARITY = {**dict.fromkeys(_UNARY, 1), "mod": 2, "binomial": 2}
_FOLDS = {"sum": "add", "prod": "mul", "min": "min", "max": "max"}
_MEASURE_FUNCTIONS = ("prob", "mean", "var", "throughput", "time_to")
_CONSTANTS = {"inf": INFINITY, "true": ONE, "false": ZERO, "True": ONE, "False": ZERO}
_SYNONYMS = {"ln": "log", "P": "prob", "Pr": "prob", "E": "mean", "avg": "mean", "pow": "x^y"}
_MEMBER_NODES = 4


class _MustUnroll(Exception):
    """An index of an enclosing sum picks a member of a family, so the sum must be written out."""


@dataclass(frozen=True)
class Resolver:
    """One piece of text, and the names in force inside it."""

    context: Context
    text: Text
    local: Locals
    origins: list[int] | None
    measuring: bool

    @staticmethod
    def read(
        context: Context, text: Text, local: Locals, start: Start, measuring: bool = False
    ) -> tuple[Resolver, Expr]:
        plain, origins = plain_mathematics(text)
        resolver = Resolver(context, text, local, origins, measuring)
        try:
            return resolver, parse("inf" if plain == ".inf" else plain, start)
        except ParseError as problem:
            span = resolver._place(problem.offset, problem.length)
            raise SpecError(error("syntax", str(problem), span, problem.help)) from None

    def _place(self, offset: int, length: int) -> Span:
        if self.origins:
            end = self.origins[min(offset + length, len(self.origins) - 1)]
            offset = self.origins[offset]
            length = end - offset
        return self.text.part(offset, length)

    def at(self, node: Expr) -> Span:
        return self._place(node.span.column, node.span.length) if node.span else self.text.span

    def refusal(self, code: str, message: str, node: Expr, help: str | None = None) -> SpecError:
        return SpecError(error(code, message, self.at(node), help))

    def scalar(self, node: Expr, labelled: str | None = None) -> Expr:
        """`labelled` is the variable whose named values are expected here."""
        with self.context.recovering():
            expr = self.value(node, labelled)
            if self.is_list(expr):
                raise self.refusal("bad-value", "this is a list", node, "pick an entry, as in v[0]")
            return self._as_value_of(labelled, expr, node) if labelled else expr
        return BROKEN

    def is_list(self, expr: Expr) -> bool:
        if isinstance(expr, Parameter):
            return expr.name in self.context.lists
        return is_call(expr, "list")

    def value(self, node: Expr, labelled: str | None = None) -> Expr:
        if isinstance(node, Number):
            return Number(node.value, self.at(node))
        if not isinstance(node, Call) or node.op == "path":
            return self._reference(node, labelled)
        if node.op == "apply":
            return self._apply(node)
        if node.op == "for":
            return self._comprehension(node)
        expected: list[str | None] = [None] * len(node.args)
        if node.op == "if":
            expected[1:] = labelled, labelled
        elif node.op in ("eq", "ne", "lt", "le"):
            left, right = map(self._labelled_variable, node.args)
            expected = [None, left] if left else [right, None]
        return self._call(node.op, list(map(self.scalar, node.args, expected)), node)

    def _call(self, op: str, args: list[Expr], node: Expr) -> Expr:
        call = Call(op, tuple(args), self.at(node))
        if call.depth > MAX_NESTING:
            message = f"with definitions written out, operators nest more than {MAX_NESTING} deep"
            raise self.refusal("limit", message, node)
        return call

    # Named values.

    def _labelled_variable(self, node: Expr) -> str | None:
        if not self.context.labels or not (isinstance(node, Name) or is_call(node, "path")):
            return None
        try:
            expr = self._reference(node, None)
        except SpecError:
            return None
        return (
            expr.name if isinstance(expr, Variable) and expr.name in self.context.labels else None
        )

    def _as_value_of(self, variable: str, expr: Expr, node: Expr) -> Expr:
        labels = self.context.labels[variable]
        if isinstance(node, Number) and str(node.value) not in labels:
            fix = did_you_mean(str(node.value), labels, "values")
            raise self.refusal("unknown-name", f"`{variable}` has no such value", node, fix)
        other = self.context.labels.get(expr.name) if isinstance(expr, Variable) else None
        if not other or other == labels:
            return expr
        codes = [Fraction(-1)] * (max(other.values()) + 1)
        for label, code in other.items():
            codes[code] = Fraction(labels.get(label, -1))
        return build.call("entry", build.number(tuple(codes)), expr)

    # Names.

    def _reference(self, node: Expr, labelled: str | None) -> Expr:
        head, *rest = node.args if isinstance(node, Call) else (node,)
        assert isinstance(head, Name)
        known = head.name in self.local or head.name in self.context.names
        if known and len(rest) == 1 and isinstance(rest[0], Call) and rest[0].op == "index":
            vector = self._look_up(head.name, head, None)
            return self._entry(vector, rest[0].args[0], node)
        for place, part in enumerate(rest, 1):
            if isinstance(part, Call) and part.op == "index":
                index = self.scalar(part.args[0])
                if variables(index):
                    return self._chosen_member(node, place, index)
        return self._look_up(self.name(node), node, labelled)

    def _entry(self, vector: Expr, position: Expr, node: Expr) -> Expr:
        if isinstance(vector, Parameter) and vector.name not in self.context.values:
            self.context.lists.add(vector.name)
        if not self.is_list(vector):
            raise self.refusal("bad-value", "only a list has entries", node)
        index = self.scalar(position)
        if is_constant(index) and isinstance(vector, Call):
            known = value_if_known(index, {})
            if known in range(len(vector.args)):
                return vector.args[int(known or 0)]
        return self._call("entry", [vector, index], node)

    def _chosen_member(self, node: Expr, place: int, index: Expr) -> Expr:
        """`cell[n]` for an index that depends on the state: an entry of the list of all members."""
        assert isinstance(node, Call)
        before = self.name(Call("path", node.args[:place]))
        after = self.name(Call("path", (Name("x"), *node.args[place + 1 :])))[1:]
        members = {
            int(inner): name
            for name in self.context.names
            if name.startswith(f"{before}[") and name.endswith(f"]{after}")
            if (inner := name[len(before) + 1 : -len(after) - 1]).lstrip("-").isdigit()
        }
        if not members or len(members) != max(members) - min(members) + 1:
            raise self.refusal("unknown-name", f"`{before}` is not a family or a list", node)
        entries = [self._look_up(members[i], node, None) for i in sorted(members)]
        position = build.sub(index, build.number(min(members)))
        return self._call("entry", [build.call("list", *entries), position], node)

    def name(self, node: Expr) -> str:
        """A name with its indices filled in, such as `cell[3].new`."""
        found = self.members(node, families=False)
        return next(found)[0]

    def members(self, node: Expr, families: bool = True) -> Iterator[tuple[str, Locals]]:
        """The names that a key stands for, each with the indices that are then in force."""
        if isinstance(node, Name):
            yield node.name, self.local
        elif isinstance(node, Call) and node.op == "path":
            yield from self._members("", node.args, families)
        else:
            raise self.refusal("syntax", "a name is needed here", node)

    def _members(
        self, name: str, parts: tuple[Expr, ...], families: bool
    ) -> Iterator[tuple[str, Locals]]:
        for place, part in enumerate(parts):
            if isinstance(part, Name):
                name += f".{part.name}" if name else part.name
            elif isinstance(part, Call) and part.op == "index":
                name += f"[{self._integer(part.args[0])}]"
            elif not families:
                raise self.refusal("syntax", "one name is needed here, not a family", part)
            else:
                for i, inner in self._each(part):
                    yield from inner._members(f"{name}[{i}]", parts[place + 1 :], families)
                return
        yield name, self.local

    def _integer(self, node: Expr) -> int:
        expr = self.scalar(node)
        if any(isinstance(leaf, Dummy) for leaf in leaves(expr)):
            raise _MustUnroll
        return self.context.integer(expr, self.at(node))

    def _each(self, each: Expr) -> Iterator[tuple[int, Resolver]]:
        assert isinstance(each, Call)
        index, low, high = each.args[0], self._integer(each.args[1]), self._integer(each.args[2])
        assert isinstance(index, Name)
        self.context.spend(_MEMBER_NODES * max(0, high - low + 1), self.at(each))
        for i in range(low, high + 1):
            yield i, replace(self, local={**self.local, index.name: build.number(i)})

    def _look_up(self, name: str, node: Expr, labelled: str | None) -> Expr:
        context, span = self.context, self.at(node)
        if name in self.local:
            return self.local[name]
        if labelled and name in context.labels[labelled]:
            return Number(Fraction(context.labels[labelled][name]), span)
        own = context.measures.is_open(name) and name in context.names
        if self.measuring and name in context.measures and not own:
            if name in context.declarations:
                message = f"`{name}` is both a measure and a parameter"
                raise self.refusal("repeated-name", message, node, "rename one of the two")
            return context.measures.meaning(name, span)
        if name in context.names:
            context.used.add(name)
            expr = context.names.meaning(name, span)
            if self.measuring and variables(expr):
                fix = f"ask for `mean({name})`, or `prob(…)` of a condition"
                raise self.refusal("bad-value", f"`{name}` changes with the state", node, fix)
            return type(expr)(name, span) if expr in (Parameter(name), Variable(name)) else expr  # type: ignore[arg-type]
        codes = {labels[name] for labels in context.labels.values() if name in labels}
        if codes and not labelled:
            fix = f"compare a variable with it, as in `{next(iter(context.labels))} == {name}`"
            raise self.refusal("bad-value", f"`{name}` is a named value, not a number", node, fix)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise self.refusal(
            "unknown-name", f"unknown name `{name}`", node, self._hint(name, labelled)
        )

    def _hint(self, name: str, labelled: str | None) -> str:
        context = self.context
        if labelled:
            return did_you_mean(name, context.labels[labelled], f"values of `{labelled}`")
        if name in context.measures:
            return "a measure cannot be used inside the state; feed it back with `fixed_point`"
        if name == "e":
            return "write `exp(x)`"
        known = [*self.local, *context.names, *(context.measures if self.measuring else ())]
        return did_you_mean(name, known)

    # Functions.

    def _apply(self, node: Call) -> Expr:
        head, *args = node.args
        assert isinstance(head, Name)
        function = head.name
        if function in _FOLDS:
            first = self.value(args[0])
            if len(args) == 1 and self.is_list(first):
                return self._fold(function, self._entries(first, node), node)
            if len(args) == 1:
                fix = f"write `{function}(x, y)` or `{function}(x for i in 1..M)`"
                raise self.refusal("syntax", f"`{function}` needs several values", node, fix)
            return self._fold(function, [self.scalar(arg) for arg in args], node)
        if function not in _ARITY and function not in _MEASURE_FUNCTIONS:
            raise self._unknown_function(head)
        if len(args) != (arity := _ARITY.get(function, 1)):
            message = f"`{function}` takes {arity} argument{'s' * (arity > 1)}, not {len(args)}"
            raise self.refusal("syntax", message, node)
        if function in _ARITY:
            return self._call(function, [self.scalar(arg) for arg in args], node)
        return self._quantity(function, args[0], node)

    def _unknown_function(self, head: Name) -> SpecError:
        fix = did_you_mean(head.name, [*_FOLDS, *_ARITY, *_MEASURE_FUNCTIONS], "functions")
        if head.name in self.context.names or head.name in self.local:
            fix = f"write `{head.name}*(…)` for a product, or `{head.name}[…]` for an entry"
        elif head.name in _SYNONYMS:
            fix = f"write `{_SYNONYMS[head.name]}`"
        return self.refusal("unknown-name", f"unknown function `{head.name}`", head, fix)

    def _entries(self, vector: Expr, node: Expr) -> list[Expr]:
        if isinstance(vector, Call):
            return list(vector.args)
        (name,) = parameters(vector)
        if not isinstance(value := self.context.values.get(name), tuple):
            raise self.refusal("no-value", f"`{name}` has no value", node)
        return [build.call("entry", vector, build.number(i)) for i in range(len(value))]

    def _fold(self, function: str, terms: list[Expr], node: Expr) -> Expr:
        if len(terms) > 1:
            return self._call(_FOLDS[function], terms, node)
        if not terms and function in ("min", "max"):
            raise self.refusal("undefined", f"`{function}` of an empty range has no value", node)
        return terms[0] if terms else ZERO if function == "sum" else ONE

    def _quantity(self, function: str, argument: Expr, node: Call) -> Expr:
        if not self.measuring:
            fix = "it belongs under `measures`, and not inside another measure function"
            raise self.refusal("bad-value", f"`{function}` cannot be used here", node, fix)
        inner = replace(self, measuring=False)
        if function == "throughput":
            if (name := inner.name(argument)) not in self.context.transitions:
                fix = did_you_mean(name, sorted(self.context.transitions), "transitions")
                raise self.refusal("unknown-name", f"unknown transition `{name}`", argument, fix)
            return self._call(function, [Name(name)], node)
        expr = inner.scalar(argument)
        if any(isinstance(x, Dummy) and x in self.local.values() for x in leaves(expr)):
            raise _MustUnroll
        if function in ("prob", "time_to"):
            expr = build.truth(expr)
        return self._call("mean" if function == "prob" else function, [expr], node)

    def _comprehension(self, node: Call) -> Expr:
        head, body, each = node.args
        assert isinstance(head, Name) and isinstance(each, Call)
        if head.name not in _FOLDS:
            raise self.refusal("syntax", "`for` goes with sum, prod, min and max", head)
        if head.name in ("sum", "prod"):
            index, low, high = each.args
            assert isinstance(index, Name)
            # An index must not be caught by a sum of the same name that it is written inside.
            dummy = Dummy(index.name + "_" * (Dummy(index.name) in self.local.values()))
            try:
                term = replace(self, local={**self.local, index.name: dummy}).scalar(body)
                ends = [self.scalar(low), self.scalar(high)]
                return self._call(head.name, [dummy, *ends, term], node)
            except _MustUnroll:
                pass
        return self._fold(head.name, [inner.scalar(body) for _, inner in self._each(each)], node)
