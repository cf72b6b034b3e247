"""One queue, as people save, type and paste it. It is Erlang B with A = 2/3 and C = 4."""

from fractions import Fraction

import pytest

import markovc

FULL = pytest.approx(2 / 473, rel=1e-12)
GREEK = """\
description: Café “µ”, it’s one letter
parameters: {λ: 2, µ: 3, C: 4}
states:
  n:
    range: 0..C
    birth: λ
    death: n*μ
measures:
  full: prob(n == C)
"""


def full(tmp_path, data):
    path = tmp_path / "my queue.yaml"
    path.write_bytes(data)
    return markovc.load(path).solve().measures["full"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    assert full(tmp_path, GREEK.replace("\n", ending).encode(encoding)) == FULL


def test_windows_1252(tmp_path):
    text = GREEK.replace("λ", "l").replace("n*μ", "n×µ")
    assert full(tmp_path, text.encode("cp1252")) == FULL


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ("description", "%YAML 1.1\n---\ndescription"),
        ("C: 4", 'C: "4"'),
        ("C: 4", "C: 4.0"),
        ("C: 4", "C: 04"),
        ("C: 4", "C: 2²"),
        ("µ: 3", "µ: 30e-1"),
        ("µ: 3", "µ: 30×10⁻¹"),
        ("birth: λ", "birth: 𝜆"),
        ("birth: λ", "birth: 2·λ − λ"),
        ("birth: λ", "birth: “max(λ, 0)”"),
        ("birth: λ", "birth: ‘λ’"),
        ("birth: λ", "<<: &up {birth: λ, death: 99}"),
        ("    death: n*μ", "\xa0\xa0\xa0\xa0death:\xa0n\u2009*\u200bμ"),
        ("n == C", "n ≥ C and n ≤ C and n ≠ 0"),
        ("0..C", "0 … C"),
    ],
)
def test_spellings(tmp_path, plain, typed):
    assert plain in GREEK
    assert full(tmp_path, GREEK.replace(plain, typed).encode()) == FULL


def test_prose_is_left_as_it_is():
    assert markovc.loads(GREEK).description == "Café “µ”, it’s one letter"


def test_an_anchor_serves_two_classes():
    text = "kind: loss\ncapacity: 4\nclasses:\n  a: &one {load: 1/3}\n  b: *one\n"
    assert markovc.loads(text).solve().measures["b.blocking"] == FULL


def test_scalars_are_not_guessed_at():
    text = """
        parameters: {no: 010, y: 1e-1}
        states: [on, off]
        transitions: {on -> off: no, off -> on: y}
        measures: {up: prob(state == on)}
    """
    assert markovc.loads(text).solve(exact=True).exact == {"up": Fraction(1, 101)}
