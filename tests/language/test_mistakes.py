"""Each mistake is named at its line, with the fix."""

import pytest

import markovc

QUEUE = """\
parameters: {lambda: 2, mu: 3, C: 4}
states:
  n:
    range: 0..C
    birth: lambda
    death: n*mu
measures:
  full: prob(n == C)
"""
LOSS = """\
kind: loss
capacity: 6
classes:
  voice:
    load: 2
    b: [1, 1, 0.5, 0]
"""
NETWORK = """\
kind: network
stations:
  work: {arrival: 1, service: 4}
  rework: {service: 2}
routing:
  work: {rework: 0.5, exit: 0.5}
  rework: work
"""
NET = """\
kind: petri
places: {idle: 2, busy: 0}
transitions:
  go: {in: idle, out: busy, rate: 1}
  back: {in: busy, out: idle, rate: 2}
"""
DIAGRAM = """\
states: [up, down]
transitions:
  up -> down: 1
  down -> up: 2
measures:
  working: prob(state == up)
"""

# The spec, what is typed in place of what, the line of the error, and words that it must have.
MISTAKES = [
    (QUEUE, "death:", "deaht:", 6, "did you mean `death`"),
    (QUEUE, "states:", "States:", 2, "did you mean `states`"),
    (QUEUE, "birth: lambda", "birth: lamda", 5, "did you mean `lambda`"),
    (QUEUE, "0..C", "0..c", 4, "did you mean `C`"),
    (QUEUE, "    death", "    birth: 7\n    death", 6, "first given on line 5"),
    (QUEUE, "    birth", "\tbirth", 5, "indent with spaces"),
    (QUEUE, "birth: lambda", "birth: 0,5", 5, "decimal point"),
    (QUEUE, "lambda: 2,", "lambda: 2,5,", 1, "decimal point"),
    (QUEUE, "C: 4", "C: 1,000", 1, "between thousands"),
    (QUEUE, "birth: lambda", "birth: 1 000", 5, "without spaces"),
    (QUEUE, "n*mu", "2n", 6, "`2*n`"),
    (QUEUE, "n*mu", "n mu", 6, "`n*mu`"),
    (QUEUE, "n*mu", "mu(n)", 6, "`mu*(…)`"),
    (QUEUE, "n*mu", "(n*mu", 6, "close the bracket"),
    (QUEUE, "n*mu", "ln(n + 1)", 6, "`log`"),
    (QUEUE, "n*mu", r"\mu_{n}", 6, "not LaTeX"),
    (QUEUE, "n*mu", "1½", 6, "`½` write plain digits"),
    (QUEUE, "n*mu", "", 6, "has no value"),
    (QUEUE, "n == C", "n = C", 8, "`==`"),
    (QUEUE, "n == C", "n > 1 && n < C", 8, "`and`"),
    (QUEUE, "n == C", "n => C", 8, "`>=`"),
    (QUEUE, "prob(n == C)", "n/C", 8, "`mean(n)`"),
    (QUEUE, "prob(n == C)", "throughput(n.brith)", 8, "did you mean `n.birth`"),
    (QUEUE, "prob(n == C)", "full + 1", 8, "in terms of itself"),
    (QUEUE, "birth: lambda", "birth: lambda*full", 5, "fixed_point"),
    (QUEUE, "birth: lambda", "birth: lambda - n*1.5", 5, "negative, -1, in the state n = 2"),
    (QUEUE, "birth: lambda", "birth: lambda/(n - 2)^2", 5, "by zero in the state n = 2"),
    (QUEUE, "birth: lambda", "birth: -lambda", 5, "negative"),
    (QUEUE, "birth: lambda", "birth: inf", 5, "infinite"),
    (QUEUE, "birth: lambda", "birth: __import__('os').getpid()", 5, "not code"),
    (QUEUE, "birth: lambda", "birth: !!python/object/apply:os.getpid []", 5, "no YAML tags"),
    (QUEUE, "    birth", "    start: 12\n    birth", 5, "starts at 12, outside its range 0..4"),
    (QUEUE, "0..C", "C", 4, "`0..C`"),
    (QUEUE, "0..C", "0..C/3", 4, "whole number"),
    (QUEUE, "0..C", "0..n", 4, "constraint"),
    (QUEUE, "0..C", "5..C", 4, "empty"),
    (QUEUE, "lambda: 2, mu: 3", "lambda: mu, mu: 2*lambda", 1, "lambda → mu → lambda"),
    (QUEUE, "mu: 3", "mu:3", 1, "`mu: 3`"),
    (QUEUE, "mu: 3", "mu: 3, n: 1", 3, "already the name of a parameter"),
    (QUEUE, "mu: 3", "mu: 3, µ: 1, μ: 2", 1, "already the name"),
    (QUEUE, "mu: 3", "mu: ", 1, "--set mu="),
    (QUEUE, "measures:", "constraints: [n >= 1]\nmeasures:", 7, "the start state, n = 0"),
    (QUEUE, "measures:", "---\nmeasures:", 8, "one YAML document"),
    (QUEUE, "measures:", "transitions:\n  t: {do: n += 1/2, rate: 1}\nmeasures:", 8, "0.5"),
    (QUEUE, "measures:", "transitions:\n  t: {do: C += 1, rate: 1}\nmeasures:", 8, "no variable"),
    (QUEUE, "measures:", "transitions:\n  t: {do: n += 1}\nmeasures:", 8, "needs a `rate`"),
    (QUEUE, "measures:", "transitions:\n  t: {rate: min(n, 3)}\nmeasures:", 8, '"min(n, 3)"'),
    (QUEUE, "C: 4}", "C: 4, x: inf}\nfixed_point: {x: full}", 1, "first guess must be finite"),
    (LOSS, "0.5", "1.2", 6, "from 0 to 1, not 1.2"),
    (LOSS, ", 0]", "]", 6, "too short"),
    (LOSS, "0.5", "0,5", 6, "decimal comma"),
    (LOSS, "b: [1, 1, 0.5, 0]", "accept: 1 + voice/10", 6, "above 1, 1.1, in the state voice = 1"),
    (LOSS, "load: 2", "arrival: 2", 4, "`service` or `holding`"),
    (LOSS, "load: 2", "load: 2\n    arrival: 2", 5, "not both"),
    (LOSS, "load: 2", "load: 2\n    sources: 2", 6, "must exceed"),
    (LOSS, "load: 2", "load: 2\n    guaranteed: 7", 2, "guarantees"),
    (LOSS, "load: 2", "load: 2\n    distribution: {type: erlang}", 6, "needs `phases`"),
    (LOSS, "capacity: 6", "capacity: 0\nsharing: reversible", 2, "from 1"),
    (LOSS, "kind: loss", "```yaml\nkind: loss", 1, "Markdown"),
    (LOSS, "kind: loss", "kind: Loss", 1, "did you mean `loss`"),
    (LOSS, "kind: loss", "Kind: loss", 1, "did you mean `kind`"),
    (LOSS, "kind: loss", "name: cell", 1, "add `kind: loss`"),
    (LOSS, "  voice:", "  - voice:", 3, "takes a mapping"),
    (NETWORK, "exit: 0.5", "exit: 0.4", 6, "must sum to 1, not 0.9"),
    (NETWORK, "rework: work", "rework: wrok", 7, "did you mean `work`"),
    (NETWORK, "  rework: work\n", "", 4, "where jobs go from `rework`"),
    (NETWORK, "service: 2}", "service: 2, discipline: fifo}", 4, "fcfs"),
    (NETWORK, "service: 2}", "servers: 2}", 4, "needs `service`"),
    (NETWORK, "kind: network", "kind: network\npopulation: 3", 7, "cannot leave"),
    (NET, "out: busy", "out: bussy", 4, "did you mean `busy`"),
    (NET, "in: idle", "in: idle[0]", 4, "quote"),
    (NET, "rate: 2", "rate: 2, weight: 1", 5, "both a rate and a weight"),
    (NET, "idle: 2", "idle: -2", 2, "from 0"),
    (DIAGRAM, "up -> down", "up -> dwon", 3, "did you mean `down`"),
    (DIAGRAM, "down -> up", "up->down", 4, "repeated"),
    (DIAGRAM, "state == up", "state == 1", 6, "no such value"),
    (DIAGRAM, "state == up", "up", 6, "`state == up`"),
]


@pytest.mark.parametrize(
    ("spec", "right", "wrong", "line", "words"), MISTAKES, ids=range(len(MISTAKES))
)
def test_a_mistake_is_named_at_its_line(spec, right, wrong, line, words):
    assert right in spec
    with pytest.raises(markovc.SpecError) as refusal:
        markovc.loads(spec.replace(right, wrong)).solve()
    said = [f"{d.message} {d.help}" for d in refusal.value.diagnostics if d.line == line]
    assert any(words in text for text in said), str(refusal.value)


def test_all_mistakes_come_in_one_run_with_their_columns():
    text = QUEUE.replace("death: n*mu", "deaht: 2n").replace("birth: lambda", "birth: 2*lamda")
    with pytest.raises(markovc.SpecError) as refusal:
        markovc.loads(text.replace("n == C", "n = C"))
    places = {(d.line, d.column) for d in refusal.value.diagnostics}
    assert places == {(5, 14), (6, 5), (6, 13), (8, 16)}


def test_an_error_shows_its_line_with_a_caret():
    with pytest.raises(markovc.SpecError) as refusal:
        markovc.loads(QUEUE.replace("n*mu", "n×my"))
    assert str(refusal.value) == (
        "error[unknown-name]: unknown name `my`\n"
        "  --> <spec>:6:14\n"
        "   |\n"
        " 6 |     death: n×my\n"
        "   |              ^^\n"
        "   = help: the names here are lambda, mu, C, n"
    )


def test_check_finds_a_faulty_rate_far_from_the_start():
    text = QUEUE.replace("C: 4", "C: 1e6").replace("birth: lambda", "birth: lambda*(700000.5 - n)")
    with pytest.raises(markovc.SpecError, match="in the state n = 700001"):
        markovc.loads(text).check()


def test_a_rate_need_not_be_defined_where_it_is_out_of_reach():
    text = QUEUE.replace("birth: lambda", "birth: lambda*(1 - n)/(3 - n)")
    assert markovc.loads(text).solve().states == 2


def test_a_loop_of_immediate_transitions_is_named():
    with pytest.raises(markovc.SolveError, match="go, back"):
        markovc.loads(NET.replace("rate", "weight")).solve()


def test_an_immediate_transition_that_makes_tokens_for_ever_is_named():
    with pytest.raises(markovc.SolveError, match="fire for ever: go"):
        markovc.loads(NET.replace("in: idle, out: busy, rate", "out: busy, weight")).solve()


@pytest.mark.parametrize(
    ("text", "code", "line"),
    [
        (QUEUE.replace("C: 4", "C: 4, spare: 1"), "unused-parameter", 1),
        (QUEUE + "transitions:\n  t: {when: n > C, do: n = 0, rate: 1}\n", "never-fires", 10),
        (NET.replace("in: busy", "in: {busy: 3}"), "never-fires", 5),
    ],
)
def test_idle_parts_are_warned_of(text, code, line):
    with pytest.warns(markovc.SpecWarning):
        found = markovc.loads(text).solve().diagnostics
    assert [(d.code, d.line) for d in found if d.severity == "warning"] == [(code, line)]
