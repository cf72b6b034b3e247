"""Nets with immediate transitions have closed forms in their capacities, as their chains do."""

from fractions import Fraction
from math import factorial

import pytest
import sympy

import markovc

SIZES = [(7, 3), (3, 3), (2, 5)]


def at(formula, users, channels):
    values = {"S": users, "C": channels, "u": 2, "h": 5}
    return formula.subs({symbol: values[symbol.name] for symbol in formula.free_symbols}).doit()


def weights(users, channels):
    """Of M/M/C/S at 2 erlang."""
    served = [min(n, channels) for n in range(users + 1)]
    return [Fraction(2**n, factorial(k) * channels ** (n - k)) for n, k in enumerate(served)]


@pytest.mark.parametrize(("users", "channels"), SIZES)
def test_blocked_calls_cleared(users, channels):
    w = weights(min(users, channels), channels)
    blocking = markovc.load("erlang_b_net").formula().measures["blocking"]
    assert at(blocking, users, channels) == sympy.Rational(w[-1] / sum(w) * (users > channels))


@pytest.mark.parametrize(("users", "channels"), SIZES)
def test_blocked_calls_wait(users, channels):
    w = weights(users, channels)
    waiting = markovc.load("erlang_c_net").formula().measures["waiting"]
    assert at(waiting, users, channels) == sympy.Rational(sum(w[channels:]) / sum(w))
