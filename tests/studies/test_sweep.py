"""Sweeps against Erlang's formulas, and their tables and plots."""

import csv
import json
import math
from fractions import Fraction

import numpy as np
import pytest
from matplotlib.figure import Figure

import markovc
from markovc.cli import main


def erlang_b(channels, load):
    blocking = 1.0
    for n in range(1, channels + 1):
        blocking = load * blocking / (n + load * blocking)
    return blocking


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_grid_runs_with_its_last_parameter_fastest(jobs):
    result = markovc.load("erlang_b").sweep({"A": "50:100:3", "C": [80, 100]}, jobs=jobs)
    grid = [(load, channels) for load in (50, 75, 100) for channels in (80, 100)]
    assert [*zip(result.column("A"), result.column("C"), strict=True)] == grid
    assert result.column("blocking") == pytest.approx([erlang_b(c, a) for a, c in grid], rel=1e-9)


def test_a_cluster_gives_the_same_rows_with_their_failures():
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        grid = {"C": [-1, 1, 2, 3]}
        result = markovc.load("erlang_b").sweep(grid, scheduler=cluster.scheduler_address)
    assert result.rows[0].diagnostics[0].severity == "error"
    assert result.column("blocking")[1:] == pytest.approx([erlang_b(c, 90) for c in (1, 2, 3)])


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("0.1:0.3:3", [0.1, 0.2, 0.3]),
        ("1e-2:10:4:log", [0.01, 0.1, 1, 10]),
        ("C/4, max(1, 2), 1/8", [25, 2, 0.125]),
        ("3:1:3", [3, 2, 1]),
        (np.array([0.1, 7]), [0.1, 7]),
        ([Fraction(1, 4), "2^3"], [0.25, 8]),
    ],
)
def test_ways_to_give_values(values, expected):
    assert markovc.load("erlang_b").sweep({"A": values}).column("A") == expected


def test_grid_values_are_exact():
    spec = {"parameters": {"x": 1}, "states": {"n": "0..1"}, "measures": {"tie": "3*x <= 0.3"}}
    assert markovc.loads(spec).sweep({"x": "0:0.3:4"}).column("tie") == [1, 1, 0, 0]


def test_lists_and_the_sizes_of_families_can_vary():
    spec = {
        "kind": "loss",
        "parameters": {"M": 1, "v": [1, 1]},
        "capacity": 3,
        "classes": {"c[i in 1..M]": {"load": "v[i - 1]"}},
    }
    result = markovc.loads(spec).sweep({"M": "1,2", "v": "[1, 2], [3, 1]"})
    assert result.column("c[1].blocking") == pytest.approx([erlang_b(3, a) for a in (1, 3, 3, 4)])
    assert result.column("c[2].blocking")[:2] == [None, None]


def test_a_point_that_fails_is_a_row_and_the_rest_go_on(tmp_path, capsys):
    table = tmp_path / "table.csv"
    options = ["--set", "C=1", "--set", "mu=1", "--vary", "lambda=0.5,2,-1,0.25"]
    assert main(["sweep", "erlang_c", *options, "--csv", str(table), "--json"]) == 0
    output = json.loads(capsys.readouterr().out)
    waiting = [row["measures"]["waiting"] for row in output["rows"]]
    assert waiting == pytest.approx([0.5, None, None, 0.25])
    assert {d["severity"] for d in output["diagnostics"]} == {"warning"}
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert list(rows[0]) == ["lambda", "waiting", "queue", "wait", "diagnostics"]
    assert [row["diagnostics"] for row in rows] == ["", "unstable", "bad-value", ""]
    assert [float(row["waiting"]) if row["waiting"] else None for row in rows] == waiting


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        ([], 2, "usage"),
        (["--vary", "mu"], 2, "usage"),
        (["--vary", "nu=1,2"], 2, "unknown-name"),
        (["--vary", "mu=1:2"], 2, "syntax"),
        (["--vary", "mu=1:2:0.5"], 2, "bad-value"),
        (["--vary", "mu=0:2:5:log"], 2, "bad-value"),
        (["--vary", "mu=1/0"], 2, "undefined"),
        (["--vary", "mu=1:2:2000", "--vary", "C=1:2000:2000"], 2, "usage"),
        (["--vary", "mu=1,2", "--measure", "nothing"], 2, "unknown-name"),
        (["--vary", "mu=1,2", "--plot", "plot.bmp"], 2, "bad-value"),
        (["--vary", "lambda=10,20"], 3, "unstable"),
    ],
)
def test_refusals(options, status, code, capsys):
    assert main(["sweep", "erlang_c", *options, "--json"]) == status
    assert json.loads(capsys.readouterr().out)["diagnostics"][-1]["code"] == code


def test_probabilities_go_on_a_log_axis_with_labels():
    axes = Figure().add_subplot()
    markovc.load("erlang_b").sweep({"C": [2, 3], "A": "1:3:5"}, "blocking").plot(axes)
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "blocking")
    assert axes.get_xlabel().startswith("$A$")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["$C$ = 2", "$C$ = 3"]
    loads, blocking = axes.lines[1].get_data()
    assert list(blocking) == pytest.approx([erlang_b(3, load) for load in loads])


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("png", b"\x89PNG")])
def test_solve_draws_distributions_and_transients(tmp_path, suffix, start):
    options = ["--at", "0:5:6", "--distribution", "n", "--plot", str(tmp_path / f"n.{suffix}")]
    assert main(["solve", "erlang_b", "--set", "C=3", *options]) == 0
    assert (tmp_path / f"n.{suffix}").read_bytes().startswith(start)


def test_a_description_is_drawn_as_text(tmp_path):
    words = r"$\nothing{ costs $5"
    spec = {
        "parameters": {"a": {"value": 1, "description": words}},
        "states": {"n": {"range": "0..1", "birth": "a", "death": 1}},
    }
    result = markovc.loads(spec).sweep({"a": [1, math.e]})
    result.plot(tmp_path / "plot.svg")
    assert r"$a$, \$\nothing{ costs \$5" in (tmp_path / "plot.svg").read_text()
