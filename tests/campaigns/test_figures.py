import math

import numpy as np
import pytest

import fdaf
from fdaf.paper import draw_problem
from testbed.report import study_plots as plots
from testbed.sweep import studies
from testbed.sweep.studies import Sample
from tests.campaigns.sweeps import read_csv
from tests.support import cli, cli_json


def problem(number, **changes):
    return draw_problem(np.random.default_rng([7, number]), **changes)


def test_the_command_writes_each_plot_three_times(tmp_path):
    options = "--only", "convergence", "--draws", 2, "--seed", 7, "--workers", 0, "--out", "out"
    result = cli_json("figures", *options, cwd=tmp_path)
    assert len(result["files"]) == 1 + 4 * 3
    for name in result["files"]:
        start = {"png": b"\x89PNG", "pdf": b"%PDF"}.get(name[-3:], (b"curve,x,mean,low,high,draws", b"draw,"))
        assert (tmp_path / name).read_bytes().startswith(start)

    inner = [float(row["mean"]) for row in read_csv(tmp_path / "out/convergence-inner.csv")]
    assert inner == sorted(inner, reverse=True)
    assert inner[-1] < inner[0]

    again = cli("figures", *options, cwd=tmp_path)
    assert (again.returncode, "not empty" in again.stderr) == (2, True)


def test_error_bars_are_the_intervals_of_the_means(tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "LEVELS_DB", (-30,))
    plots.write_plots(tmp_path, [job() for job in studies.jobs(["training"], 2, 7)])
    rows = {(row["curve"], row["x"]): row for row in read_csv(tmp_path / "training.csv")}
    first, second = (fdaf.design(problem(n, kappa_db=-30, training=3)).evaluation.mse for n in range(2))
    mean, margin = (first + second) / 2, 12.7062 * abs(first - second) / 2
    figures = [float(rows["kappa -30 dB", "3"][key]) for key in ("low", "mean", "high")]
    assert figures == pytest.approx(mean * np.exp(margin / mean * np.array([-1, 0, 1])), rel=1e-4)


def test_the_curves_are_those_of_the_methods(tmp_path):
    ((_, samples),) = [job() for job in studies.jobs(["kappa"], 1, 7)]
    values = {sample.curve: sample.value for sample in samples if sample.x == -20}
    for method in ("pdd", "half-duplex", "unaware", "unaware+rxopt", "dr-high+rxopt"):
        assert values[method] == pytest.approx(fdaf.design(problem(0, kappa_db=-20), method).evaluation.mse)
    plots.write_plots(tmp_path, [(0, samples)])
    assert {row["curve"] for row in read_csv(tmp_path / "kappa-duplex.csv")} == {"pdd", "half-duplex"}
    assert len({row["curve"] for row in read_csv(tmp_path / "kappa-awareness.csv")}) == 9


def test_a_solver_that_has_stopped_stays_in_the_mean():
    courses = [[1e-2], [1e-4, 1e-8]]
    results = [
        (draw, [Sample("violation_by_round", "pdd", x, value) for x, value in enumerate(course)])
        for draw, course in enumerate(courses)
    ]
    rows = plots.means(results, "violation_by_round")["pdd"]
    assert [(row["draws"], round(math.log10(row["mean"]), 9)) for row in rows] == [(2, -3), (2, -5)]
