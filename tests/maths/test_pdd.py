"""The course of penalty dual decomposition, with joint steps and with the paper's two blocks."""

from dataclasses import replace

import numpy as np
import pytest

import fdaf
from benchmarks.design_reference import saturating
from fdaf.solvers.pdd.alternating import BlockSteps
from fdaf.solvers.pdd.lagrangian import Lagrangian
from fdaf.solvers.pdd.lifted import Lifted
from fdaf.solvers.pdd.loops import cold_starts
from fdaf.solvers.stacked import Stacked
from tests.maths.problems import assert_feasible, paper, uneven


def assert_follows_the_algorithm(design):
    trace = design.trace
    inner = np.diff(trace.outer_round) == 0
    assert inner.sum() == design.iterations
    assert (np.diff(trace.lagrangian)[inner] <= 0).all()
    assert (np.diff(trace.rho)[inner] == 0).all()
    assert (np.diff(trace.rho) <= 0).all()
    assert trace.outer_round[-1] > 0


def test_cold_pdd_leaves_the_constraints_and_returns_to_them_at_the_optimum():
    design = fdaf.design(problem := paper(antennas=3), cold=True, trace=True)
    assert_follows_the_algorithm(design)
    trace = design.trace
    assert design.stop_reason is fdaf.StopReason.CONVERGED
    assert trace.violation[-1] < 1e-3 * trace.violation.max()
    assert trace.mse[0] > 1.02 * trace.mse[-1]
    assert trace.lagrangian[-1] == pytest.approx(design.evaluation.mse, rel=1e-4)
    assert design.evaluation.mse == pytest.approx(fdaf.design(problem).evaluation.mse, rel=1e-3)


@pytest.mark.parametrize("seed", [46, 244])
def test_cold_pdd_survives_a_step_whose_corrections_diverge(seed):
    design = fdaf.design(problem := uneven(seed), cold=True)
    assert_feasible(problem, design)
    assert design.evaluation.mse == pytest.approx(fdaf.design(problem).evaluation.mse, rel=0.02)


def test_a_trace_is_optional_and_changes_nothing():
    plain, traced = (fdaf.design(paper(antennas=2), cold=True, trace=trace) for trace in (False, True))
    assert plain.trace is None
    assert plain.evaluation.mse == traced.evaluation.mse


def test_pdd_confirms_directs_answer_in_a_few_steps():
    design = fdaf.design(paper(), trace=True)
    assert 1 <= design.iterations <= 3
    assert design.trace.violation.max() < 1e-10


@pytest.mark.parametrize("extended", [False, True], ids=["mse", "rate-users-saturation"])
def test_the_papers_blocks_descend_and_end_feasible_when_cut_short(extended, monkeypatch):
    problem = paper(1, antennas=2, kappa_db=-30)
    if extended:
        problem = saturating(replace(problem, user_antennas=(1, 1)), fdaf.design(problem).evaluation)
    monkeypatch.setattr(BlockSteps, "schedule", replace(BlockSteps.schedule, inner_steps=10, steps=40))
    monkeypatch.delattr("fdaf.solvers.direct.solve")
    design = fdaf.design(problem, "pdd-paper", objective="rate" if extended else "mse", trace=True)
    assert_follows_the_algorithm(design)
    assert design.stop_reason is fdaf.StopReason.ITERATION_LIMIT
    assert design.trace.lagrangian[10] < design.trace.lagrangian[0]
    assert assert_feasible(problem, design).mse == pytest.approx(design.evaluation.mse)


def test_the_papers_step_minimises_over_a_whole_block():
    stacked = Stacked(paper(antennas=2))
    lifted = Lifted(stacked, "mse", cold_starts(stacked, "mse", None)[0])
    step = BlockSteps(lifted)
    lagrangian = Lagrangian(lifted, step.multipliers, rho=0.01)
    before = lagrangian.at(lifted.start)
    after = step(lagrangian, before)

    def slopes(x):
        nudges = 1e-3 * np.eye(len(x))[lifted.equations.blocks[1]]
        return np.array([lagrangian.at(x + d).value - lagrangian.at(x - d).value for d in nudges])

    assert after.value < before.value
    assert np.linalg.norm(slopes(after.x)) < 1e-4 * np.linalg.norm(slopes(before.x))
