"""Rate, saturation and several users, alone and together."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdaf
from benchmarks.design_reference import saturating, slsqp
from tests.maths.problems import assert_feasible, paper, seeds, uneven


@pytest.mark.parametrize("objective", ["mse", "rate"])
@pytest.mark.parametrize("saturation", [False, True], ids=["unsaturated", "saturated"])
@pytest.mark.parametrize("users", [None, (2, 1)], ids=["one-user", "two-users"])
@pytest.mark.long_cases(
    "one-user-unsaturated-rate",
    "one-user-saturated-rate",
    "two-users-unsaturated-mse",
    "two-users-saturated-rate",
)
def test_matches_a_general_optimiser_on_the_full_problem(objective, saturation, users):
    problem = paper(2, antennas=3, kappa_db=-30)
    # Two antennas at the source and the relay keep SLSQP quick.
    corner = {key: value[:2, :2] for key, value in problem.to_arrays().items() if value.ndim}
    at_destination = {f"H_{x}": getattr(problem, f"H_{x}")[:, :2] for x in ("rd", "sd")}
    at_destination |= {f"Crx_{x}": getattr(problem, f"Crx_{x}") for x in ("rd", "sd")}
    problem = replace(problem, **corner | at_destination, user_antennas=users)
    if saturation:
        problem = saturating(problem, fdaf.design(problem, objective=objective).evaluation)
    best = slsqp(problem, objective, np.random.default_rng(0), starts=4)
    for method, cold in (("direct", False), ("pdd", False), ("pdd", True)):
        truth = assert_feasible(problem, fdaf.design(problem, method, objective=objective, cold=cold))
        assert getattr(truth, objective) == pytest.approx(best, rel=0.005), (method, cold)
        assert not saturation or truth.loads[2:].max() > 0.99


def assert_each_objective_wins(seed, method, saturation):
    problem = uneven(seed)
    if saturation:
        problem = saturating(problem, fdaf.design(problem, "direct").evaluation)
    for_mse, for_rate = (fdaf.design(problem, method, objective=goal) for goal in ("mse", "rate"))
    assert for_rate.evaluation.rate >= for_mse.evaluation.rate
    assert assert_feasible(problem, for_mse).mse <= 1.001 * assert_feasible(problem, for_rate).mse


@pytest.mark.parametrize(("seed", "method", "saturation"), [(1, "direct", True), (2, "pdd", False)])
def test_each_objective_wins_by_its_own_measure(seed, method, saturation):
    assert_each_objective_wins(seed, method, saturation)


@settings(max_examples=8)
@given(seeds, st.sampled_from(["direct", "pdd"]), st.booleans())
@pytest.mark.long
def test_each_objective_wins_on_any_problem(seed, method, saturation):
    assert_each_objective_wins(seed, method, saturation)


def test_each_user_equalises_only_its_own_antennas():
    problem = replace(paper(), user_antennas=(1, 3), user_streams=(1, 2), streams=3)
    design = fdaf.design(problem)
    assert (design.C != 0).astype(int).tolist() == [[1, 0, 0], [0, 1, 1], [0, 1, 1], [0, 1, 1]]
    together = fdaf.design(replace(problem, user_antennas=None, user_streams=None))
    assert together.evaluation.mse < design.evaluation.mse


def test_limits_that_do_not_bind_change_nothing():
    roomy = replace(problem := paper(), tx_chain_limit=0.99, rx_chain_limit=100)
    assert fdaf.design(roomy).evaluation.mse == pytest.approx(fdaf.design(problem).evaluation.mse, rel=1e-6)
