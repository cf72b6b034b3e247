import pytest
import sympy


def unrolled(term, values):
    """SymPy's `doit` would seek a closed form for each inner sum first, which takes minutes."""
    if term.is_Symbol:
        return values[term.name]
    if isinstance(term, sympy.Piecewise):
        return next(unrolled(x, values) for x, test in term.args if unrolled(test, values))
    if not isinstance(term, sympy.Sum | sympy.Product):
        return term.func(*(unrolled(arg, values) for arg in term.args)) if term.args else term

    def over(limits, known):
        if not limits:
            return unrolled(term.function, known)
        index, first, last = limits[-1]
        steps = range(unrolled(first, known), unrolled(last, known) + 1)
        assert steps.stop >= steps.start, "SymPy counts a range that runs backwards as negative"
        parts = [over(limits[:-1], known | {index.name: sympy.S(i)}) for i in steps]
        return sympy.Add(*parts) if isinstance(term, sympy.Sum) else sympy.Mul(*parts)

    return over(term.limits, values)


@pytest.fixture
def value():
    def at(formula, **values):
        return unrolled(formula, {n.rstrip("_"): sympy.Rational(str(x)) for n, x in values.items()})

    return at
