"""The error budget and the interval."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdaf
from fdaf.arrays import complex_normal, square_root
from fdaf.prediction import budget, interval
from fdaf.problem import LINKS
from tests.maths.problems import arbitrary_design, paper, seeds, varied

PERFECT_ESTIMATES = {f"Crx_{link}": None for link in LINKS}


@given(seeds, st.floats(0.01, 0.99))
def test_the_budget_of_any_design_sums_to_its_mse(seed, loop_gain):
    problem = varied(seed)
    F, G = arbitrary_design(problem, seed, loop_gain)
    C = fdaf.evaluate(problem, F, G).C * (0.7 + 0.2j)
    evaluation = fdaf.evaluate(problem, F, G, C)
    design = replace(
        fdaf.design(paper(antennas=1, streams=1), "direct"), F=F, G=G, C=C, evaluation=evaluation
    )
    parts = budget(problem, design)
    assert min(parts.values()) > 0
    assert sum(parts.values()) == pytest.approx(evaluation.mse, rel=1e-9)


@pytest.mark.parametrize("method", [name for name in fdaf.METHODS if name != "pdd-paper"])
def test_the_budget_sums_to_each_methods_prediction(method):
    design = fdaf.design(problem := paper(kappa_db=-30), method)
    assert sum(budget(problem, design).values()) == pytest.approx(design.evaluation.mse, rel=1e-9)


@pytest.mark.parametrize(
    ("part", "change"),
    [
        *((key, {key: 0}) for key in ("kappa_s", "kappa_r", "beta_r", "beta_d")),
        ("direct_link", {"H_sd": np.zeros((4, 4))}),
        ("estimation_error", PERFECT_ESTIMATES),
    ],
)
def test_only_the_cause_that_is_absent_costs_nothing(part, change):
    problem = replace(paper(), **change)
    parts = budget(problem, fdaf.design(problem, "direct"))
    assert [name for name, value in parts.items() if value == 0] == [part]


def test_the_interval_holds_95_percent_of_true_channels():
    # The error of H_rr is left out, because `evaluate` cancels with the channel that it is given.
    problem, rng = replace(paper(training=3), Crx_rr=None), np.random.default_rng(1)
    design = fdaf.design(problem, "direct")
    low, high = interval(problem, design, symbols=10**8, rng=rng)
    outcomes = []
    for _ in range(600):
        truth = {
            f"H_{x}": getattr(problem, f"H_{x}")
            + square_root(getattr(problem, f"Crx_{x}")) @ complex_normal(rng, 4, 4)
            for x in LINKS
        }
        outcomes.append(
            fdaf.evaluate(replace(problem, **truth, **PERFECT_ESTIMATES), design.F, design.G, design.C).mse
        )
    assert np.mean(outcomes) == pytest.approx(design.evaluation.mse, rel=0.01)
    assert 0.91 < np.mean([low < mse < high for mse in outcomes]) < 0.98


@pytest.mark.parametrize("method", ["direct", "half-duplex"])
def test_with_nothing_unknown_the_interval_closes_as_the_frame_grows(method):
    problem, rng = replace(paper(kappa_db=-20), **PERFECT_ESTIMATES), np.random.default_rng(0)
    design = fdaf.design(problem, method)
    short, long = (interval(problem, design, symbols=n, rng=rng) for n in (10**4, 10**8))
    assert long == pytest.approx((design.evaluation.mse,) * 2, rel=5e-4)
    assert np.ptp(short) / np.ptp(long) == pytest.approx(100, rel=0.1)


def test_doubt_about_the_hardware_widens_the_interval_even_to_instability():
    problem, rng = paper(kappa_db=-30, training=1000), np.random.default_rng(0)
    design = fdaf.design(problem, "direct")
    known, doubted, wild = (
        interval(problem, design, symbols=10**6, rng=rng, hardware_draws={"beta_r": 1e-3 * np.array(factors)})
        for factors in ([1], [0.5, 2], [1, 1000])
    )
    assert doubted[0] < known[0] < known[1] < doubted[1] < wild[1] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symbols": 0}, "symbols: must be at least 1"),
        ({"hardware_draws": {"kappa": [0.1]}}, "kappa is not one of"),
        ({"hardware_draws": {"beta_d": np.ones((5, 3))}}, "beta_d has shape"),
        ({"hardware_draws": {"kappa_s": [-40]}}, "kappa_s must be finite, linear"),
    ],
)
def test_the_interval_names_a_bad_argument(options, message):
    design = fdaf.design(problem := paper(), "direct")
    with pytest.raises(fdaf.ProblemError, match=message):
        interval(problem, design, rng=np.random.default_rng(0), **{"symbols": 100} | options)
