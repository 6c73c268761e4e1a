"""The solvers against the best known MSE of each reference case."""

import pytest

import fdaf
from tests.maths.problems import CASES, assert_feasible, case


@pytest.mark.parametrize("method", ["pdd", "direct"])
@pytest.mark.parametrize("name", CASES)
def test_reaches_the_best_known_mse(name, method):
    problem, arrays = case(name)
    design = fdaf.design(problem, method)
    assert assert_feasible(problem, design).mse == pytest.approx(design.evaluation.mse, rel=1e-8)
    assert design.evaluation.mse <= 1.001 * arrays["best_mse"]
    assert design.stop_reason is fdaf.StopReason.CONVERGED


@pytest.mark.long
def test_cold_pdd_is_within_one_percent_on_most_cases(monkeypatch):
    monkeypatch.delattr("fdaf.solvers.direct.solve")
    misses = []
    for name in CASES:
        problem, arrays = case(name)
        if assert_feasible(problem, fdaf.design(problem, cold=True)).mse > 1.01 * arrays["best_mse"]:
            misses.append(name)
    assert len(misses) <= 3, misses
