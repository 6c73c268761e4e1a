"""Every derivative and subproblem that the solvers rest on, against finite differences or a definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fdaf
from benchmarks.design_reference import full_model, reduced_form, saturating
from fdaf.feasible import make_feasible
from fdaf.solvers import search
from fdaf.solvers.limits import PowerLimits
from fdaf.solvers.pdd.lifted import Lifted
from fdaf.solvers.pdd.loops import cold_starts
from fdaf.solvers.reduced import Reduced
from fdaf.solvers.stacked import Stacked
from fdaf.solvers.step import nonnegative_minimum
from tests.maths.problems import arbitrary_design, paper, seeds, varied

objectives = st.sampled_from(["mse", "rate"])


def slope(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def real(X):
    return X.reshape(-1).view(float)


def two_points(problem):
    return search.scattered(Stacked(problem).transmitters, problem.streams, 2)


@given(seeds, objectives)
def test_the_reduced_form_is_the_model_and_always_stable(seed, objective):
    reduced = Reduced(Stacked(problem := varied(seed)), objective)
    point = reduced.at(two_points(problem)[0])
    truth = full_model(problem, *reduced.matrices(point))
    assert truth.loop_gain < 1
    assert_allclose(truth.loads, 1, rtol=1e-6)
    assert_allclose(
        point.objective.value, truth.mse if objective == "mse" else -np.log(2) * truth.rate, rtol=1e-7
    )


@given(seeds, objectives)
def test_the_reduced_forms_gradient_and_hessian(seed, objective):
    reduced = Reduced(Stacked(problem := varied(seed)), objective)
    X, direction = two_points(problem)

    def gradient(X):
        price, pull = reduced.forces(reduced.at(X))
        return real(price @ X - pull)

    numeric = slope(lambda X: reduced.at(X).objective.value, X, direction)
    assert 2 * gradient(X) @ real(direction) == pytest.approx(numeric, rel=1e-4, abs=1e-8)
    point, numeric = reduced.at(X), slope(gradient, X, direction)
    product = reduced.hessian(point, reduced.forces(point)[0]) @ real(direction)
    assert np.linalg.norm(product - numeric) < 1e-4 * np.linalg.norm(numeric)


def test_the_benchmarks_rival_has_the_right_gradient():
    function, (X, direction) = reduced_form(problem := paper(kappa_db=-15)), two_points(problem)
    assert real(function(X)[1]) @ real(direction) == pytest.approx(
        slope(lambda X: function(X)[0], X, direction)
    )


@given(seeds)
def test_the_limits_forms_give_the_true_loads(seed):
    problem = varied(seed)
    problem = saturating(problem, fdaf.evaluate(problem, *arbitrary_design(problem, seed)))
    stacked = Stacked(problem)
    reduced, limits = Reduced(stacked, "mse"), PowerLimits(stacked)
    X = limits.restore(10 * two_points(problem)[0])
    assert (limits.normals(X) @ real(X)).max() == pytest.approx(1)
    assert full_model(problem, *reduced.matrices(reduced.at(X))).loads.max() == pytest.approx(1)


@given(seeds, st.floats(0.1, 1e4), st.booleans())
def test_any_design_is_scaled_into_the_limits_and_no_further(seed, loop_gain, saturation):
    problem = varied(seed)
    if saturation:
        problem = saturating(problem, fdaf.evaluate(problem, *arbitrary_design(problem, seed, 0.1)))
    F, G = arbitrary_design(problem, seed, loop_gain)
    F, G, evaluation = make_feasible(problem, 100 * F, G)
    truth = full_model(problem, F, G)
    assert truth.loop_gain < 1
    assert 0.999 < truth.loads.max() <= 1 + 1e-9
    assert evaluation.mse == pytest.approx(truth.mse)


@settings(max_examples=20)
@given(seeds, objectives)
def test_the_lifted_form_is_the_model_and_has_these_derivatives(seed, objective):
    stacked, rng = Stacked(varied(seed)), np.random.default_rng(seed)
    design = cold_starts(stacked, objective, None)[0]
    lifted = Lifted(stacked, objective, design)
    assert np.abs(lifted.residual(lifted.start)).max() < 1e-9
    unit = 1 if objective == "mse" else np.log(2)
    assert lifted.objective(lifted.start) == pytest.approx(unit * design.cost(objective))

    for span, rows in lifted.equations.rotations(lifted.start):
        turn = np.zeros(len(lifted.start))
        turn[span] = rng.standard_normal(len(rows)) @ rows
        assert np.abs(slope(lifted.residual, lifted.start, turn, step=1)).max() < 1e-8

    system, maps = lifted.system, lifted.constraints.maps[0]
    (x, direction), y = rng.standard_normal((2, system.size)), rng.standard_normal(system.count)
    change = slope(lifted.residual, x, direction, step=1)
    assert system.gradient(x, maps, y) @ direction == pytest.approx(y @ change)
    matrix = system.gram(x, maps, np.empty((system.size, system.size)))
    assert direction @ matrix @ direction == pytest.approx(change @ change)
    system.add_curvature(matrix := np.zeros_like(matrix), maps, y)
    assert direction @ matrix @ direction == pytest.approx(2 * y @ system.values(direction, maps, linear=0))
    # Each block's update is a convex quadratic program only if h is affine in that block.
    for block in lifted.equations.blocks:
        assert not system.values(direction * np.isin(np.arange(system.size), block), maps, linear=0).any()


@given(seeds, st.integers(2, 9))
def test_the_multipliers_are_optimal(seed, size):
    rng = np.random.default_rng(seed)
    root, target = rng.standard_normal((size, size + 1)), rng.standard_normal(size)
    multipliers = nonnegative_minimum(root @ root.T, target, rng.random(size) < 0.5)
    gradient = root @ root.T @ multipliers - target
    assert multipliers.min() >= 0
    assert gradient.min() > -1e-6
    assert np.abs(gradient[multipliers > 0]).max(initial=0) < 1e-6
