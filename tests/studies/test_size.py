"""Sizing against Erlang's tables and the Kaufman–Roberts recursion."""

import json

import pytest

import markovc
from markovc.cli import main


def codes(result):
    return [found.code for found in result.diagnostics]


def narrow_blocking(capacity, narrow, wide, width):
    q = [1.0]
    for j in range(1, capacity + 1):
        q.append((narrow * q[j - 1] + (wide * width * q[j - width] if j >= width else 0)) / j)
    return q[-1] / sum(q)


def test_erlang_tables():
    # At 1% blocking, 10 channels carry an offered 4.4612 erlang, and 10 erlang need 18 channels.
    model, target = markovc.load("erlang_b", {"C": 10, "A": 10}), "blocking <= 0.01"
    channels = model.size(min="C", such_that=target)
    assert (channels.value, codes(channels)) == (18, [])
    assert "every C from 0 to 17" in channels.verified
    load = model.size(max="A", such_that=target)
    assert load.value == pytest.approx(4.4612, abs=5e-5)
    assert 0.01 - 1e-10 < load.measures["blocking"] <= 0.01


@pytest.mark.parametrize("bound", [0.02, 0.006, 0.002])
def test_blocking_that_rises_and_falls_with_the_capacity(bound):
    classes = {"narrow": {"load": 1}, "wide": {"load": 3, "channels": 8}}
    spec = {"kind": "loss", "parameters": {"C": 40}, "capacity": "C", "classes": classes}
    met = [c for c in range(1, 61) if narrow_blocking(c, 1, 3, 8) <= bound]
    assert len(met) < met[-1] - met[0]
    model, target = markovc.loads(spec), f"narrow.blocking <= {bound}"
    assert model.size(min="C", such_that=target).value == met[0]
    assert model.size(max="C", such_that=target, between=(1, 60)).value == met[-1]


def test_unstable_values_miss_and_every_target_counts():
    # In M/M/1 the chance of waiting is ρ, and the mean queue ρ²/(1 − ρ).
    model = markovc.load("erlang_c", {"C": 1, "lambda": 1, "mu": 0.5})
    result = model.size(min="mu", such_that=["waiting <= 0.8", "queue <= 0.5"])
    assert result.value == 2
    assert "unstable-values" in codes(result)


def test_a_tie_is_settled_in_fractions():
    model = markovc.load("erlang_b", {"A": 1})  # B(2, 1) is exactly 1/5.
    assert model.size(min="C", such_that="blocking <= 0.2").value == 2
    assert model.size(min="C", such_that="blocking < 0.2").value == 3


def test_a_level_of_the_state_is_a_whole_number_unless_told_otherwise():
    model = markovc.load("bernoulli", {"M": 2, "rho": 1})  # P(n ≥ 2) is 1/4.
    assert model.size(min="N", such_that="time_congestion <= 0.3").value == 2
    real = model.size(min="N", such_that="time_congestion <= 0.3", integer=False)
    assert 1 < real.value < 1 + 1e-9


def test_a_value_that_was_not_solved_is_not_skipped():
    model = markovc.load("guard_channel")
    with pytest.raises(markovc.SolveError) as caught:
        model.size(min="C", such_that="voice.new.blocking <= 1e-6", max_states=20)
    assert caught.value.has("undecided")
    assert caught.value.has("too-large")


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        (["--min", "C", "--such-that", "blocking <= 0.01", "--between", "1:20"], 1, "not-met"),
        (["--max", "A", "--such-that", "blocking <= 1"], 1, "not-met"),
        (["--min", "C", "--such-that", "blocking"], 2, "bad-value"),
        (["--max", "A", "--such-that", "blocking == 0.1"], 2, "bad-value"),
        (["--min", "C", "--such-that", "blokcing < 1"], 2, "unknown-name"),
        (["--min", "C", "--such-that", "blocking < 1", "--between", "5:1"], 2, "bad-value"),
        (["--min", "C", "--max", "A", "--such-that", "blocking < 1"], 2, "usage"),
        (["--min", "C"], 2, "usage"),
    ],
)
def test_exit_status(options, status, code, capsys):
    assert main(["size", "erlang_b", *options, "--json"]) == status
    output = json.loads(capsys.readouterr().out)
    assert output["diagnostics"][-1]["code"] == code
    assert output.get("value") is None
