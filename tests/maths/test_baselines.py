"""The simplified designs and half duplex."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fdaf
from benchmarks.design_reference import saturating
from fdaf.equivalents import two_slots
from fdaf.methods import SIMPLIFIED
from fdaf.problem import LINKS
from tests.maths.problems import assert_feasible, paper, seeds, uneven


def mse(problem, method):
    return fdaf.design(problem, method).evaluation.mse


def perfect(problem):
    errors = {f"Crx_{link}": None for link in LINKS}
    return replace(problem, **errors, kappa_s=0, kappa_r=0, beta_r=0, beta_d=0)


def assert_awareness_beats_rxopt_which_beats(name, seed):
    problem = uneven(seed)
    plain, rxopt = (fdaf.design(problem, method) for method in (name, f"{name}+rxopt"))
    assert_array_equal(plain.G, rxopt.G)
    assert mse(problem, "pdd") / 1.001 <= assert_feasible(problem, rxopt).mse < plain.evaluation.mse
    assert fdaf.evaluate(problem, plain.F, plain.G, plain.C).mse == pytest.approx(plain.evaluation.mse)


@pytest.mark.parametrize(("seed", "name"), [*enumerate(method.name for method in SIMPLIFIED)])
def test_awareness_beats_rxopt_which_beats_the_plain_baseline(seed, name):
    assert_awareness_beats_rxopt_which_beats(name, seed)


@settings(max_examples=12)
@given(seeds, st.sampled_from([method.name for method in SIMPLIFIED]))
@pytest.mark.long
def test_the_baselines_keep_that_order_on_any_problem(seed, name):
    assert_awareness_beats_rxopt_which_beats(name, seed)


@pytest.mark.parametrize(
    ("kappa_db", "means"), [(-40, (0.238, 0.329, 0.321, 0.759)), (-20, (0.859, 2.596, 1.735, 0.808))]
)
def test_mean_mses_match_an_independent_implementation(kappa_db, means):
    problems = [paper(seed, kappa_db=kappa_db) for seed in range(25)]
    for method, mean in zip(("direct", "unaware", "unaware+rxopt", "half-duplex"), means, strict=True):
        values = [mse(problem, method) for problem in problems]
        assert abs(np.mean(values) - mean) < 3 * np.std(values, ddof=1) * np.sqrt(1 / 25 + 1 / 100), method


def test_with_perfect_hardware_there_is_nothing_to_be_aware_of():
    problem = perfect(paper())
    assert mse(problem, "unaware") == pytest.approx(mse(problem, "pdd"), rel=1e-5)


@pytest.mark.parametrize(("method", "tolerated"), [("dr-low", 1e2), ("dr-med", 1e4), ("dr-high", 1e6)])
def test_a_dynamic_range_caps_the_self_interference(method, tolerated):
    problem = perfect(paper())
    problem = replace(problem, H_rr=100 * problem.H_rr)
    M = fdaf.design(problem, method).evaluation.relay_covariance
    leak = np.trace(problem.H_rr @ M @ problem.H_rr.conj().T).real
    # The design leaves room for residual noise that perfect hardware does not bring.
    assert 0.1 < leak / (tolerated * problem.noise_r) <= 1


@pytest.mark.parametrize("method", ["unaware", "dr-high+rxopt", "half-duplex"])
def test_baselines_hold_the_chain_limits(method):
    problem = paper(antennas=2, streams=1, kappa_db=-20)
    problem = saturating(problem, fdaf.design(problem).evaluation)
    design = fdaf.design(problem, method, objective="rate")
    assert_feasible(two_slots(problem) if design.half_duplex else problem, design)


def test_half_duplex_carries_twice_the_streams_and_meets_no_loop():
    design = fdaf.design(problem := paper(), "half-duplex")
    assert design.F.shape == design.C.shape == (4, 4)
    assert design.evaluation.loop_gain == 0
    assert design.evaluation.mse == pytest.approx(assert_feasible(two_slots(problem), design).mse / 2)
    other = replace(problem, H_rr=10 * problem.H_rr, H_sd=10 * problem.H_sd)
    assert fdaf.evaluate(other, design.F, design.G, design.C, half_duplex=True).mse == pytest.approx(
        design.evaluation.mse
    )
