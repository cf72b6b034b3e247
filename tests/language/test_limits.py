"""Past a limit comes a refusal, under a cap on memory and on processor time."""

import json
import os
import resource
import subprocess
import sys

import pytest

import markovc

QUEUE = "states:\n  n:\n    range: 0..3\n    death: n\n    birth: {}\n"


def chained(section, first, step, length):
    lines = [f"  x0: {first}", *(f"  x{i + 1}: {step.format(i)}" for i in range(length))]
    return f"{section}:\n" + "\n".join(lines) + "\n" + QUEUE.format(f"x{length}")


HOSTILE = {
    "tower": QUEUE.format("9^9^9^9"),
    "tower by the state": QUEUE.format("9^9^9^(9 + n)"),
    "factorial": QUEUE.format("factorial(1e9)"),
    "binomial": QUEUE.format("binomial(1e9, 5e8)"),
    "exponent": QUEUE.format("1e999999999"),
    "digits": QUEUE.format("9" * 100_000),
    "long sum": QUEUE.format("sum(i for i in 1..1e12)"),
    "nested sums": QUEUE.format("sum(sum(sum(1 for k in 1..999) for j in 1..999) for i in 1..999)"),
    "nested sums by the state": QUEUE.format(
        "sum(sum(sum(n for k in 1..199) for j in 1..199) for i in 1..199)"
    ),
    "product": QUEUE.format("prod(i for i in 1..900000)"),
    "deep expression": QUEUE.format("-" * 5000 + "1"),
    "deep YAML": "name: " + "[" * 100_000,
    "large file": "# " + "x" * 10_000_001,
    "aliases": "a0: &a0 [1, 1]\n"
    + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
    "alias of itself": "states: &s {n: *s}",
    "family": "states:\n  n[i in 1..1e9]: 0..1\n",
    "definitions that double": chained("define", "n", "x{0} + x{0}", 60),
    "parameters that square": chained("parameters", "10", "x{0}*x{0}", 60),
    "parameters in a long line": chained("parameters", "1", "x{0} + 1", 5000),
    "range": "states: {n: 0..1e30}",
}


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize("name", HOSTILE)
def test_a_spec_past_a_limit_is_refused(name):
    command = [sys.executable, "-m", "markovc", "solve", "-", "--json"]
    single = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command, input=HOSTILE[name], capture_output=True, text=True, preexec_fn=capped, env=single
    )
    assert done.returncode == 2, done.stderr[-500:]
    assert json.loads(done.stdout)["diagnostics"][0]["severity"] == "error"


def test_a_large_diagram_is_within_the_limits():
    size = 5000
    arrows = (f"  s{i} -> s{i + 1}: 1\n  s{i + 1} -> s{i}: 1\n" for i in range(size))
    text = (
        f"states: [{', '.join(f's{i}' for i in range(size + 1))}]\ntransitions:\n{''.join(arrows)}"
    )
    model = markovc.loads(text + "measures: {first: prob(state == s0)}")
    assert model.solve().measures["first"] == pytest.approx(1 / (size + 1))
    assert model.check().reversible.holds
