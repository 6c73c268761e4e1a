"""The inner step of `pdd-paper`: each block in turn, as a convex quadratic program solved through CVXPY.

Both programs keep their sparsity. On small arrays they are compiled once, with the other block as parameters.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from fdaf.arrays import Array, identity
from fdaf.solvers.pdd.lagrangian import Iterate, Lagrangian, PenaltySchedule
from fdaf.solvers.pdd.lifted import Lifted

# CVXPY's memory for a compiled program grows with the square of its parameters; past this many, to gigabytes.
_COMPILED_SLOPES = 8000


class BlockSteps:
    """Algorithm 1's two updates. The multipliers start at zero, as they do there."""

    schedule = PenaltySchedule(rho=0.07, tolerance=1e-6, inner_steps=200, steps=4000, violation=1e-6)

    def __init__(self, lifted: Lifted) -> None:
        self._programs = [_Program(lifted, block) for block in lifted.equations.blocks]
        self.multipliers = np.zeros(lifted.system.count)

    def __call__(self, lagrangian: Lagrangian, iterate: Iterate) -> Iterate:
        for program in self._programs:
            # Near the minimum, the solver's rounding can exceed what there is to gain.
            iterate = min(iterate, program.solve(lagrangian, iterate), key=lambda trial: trial.value)
        return iterate


class _Program:
    """Minimise 2ρ f + ‖h + ρλ‖² over one block, in which h is affine."""

    def __init__(self, lifted: Lifted, block: Array) -> None:
        self._lifted, self._block, (self._maps,) = lifted, block, lifted.constraints.maps
        place = np.full(lifted.system.size, -1)
        place[block] = np.arange(len(block))
        # The entries of the Jacobian that are not zero at a point in general position.
        general = np.random.default_rng(0).standard_normal(lifted.system.size)
        self._patterns, rows, columns = [], [], []
        for name, unknowns, jacobian in lifted.system.jacobian(general, self._maps):
            row, column = np.nonzero(jacobian * (place[unknowns] >= 0))
            self._patterns.append((row, column))
            rows.append(lifted.system.rows[name].start + row)
            columns.append(place[unknowns[column]])
        row, column = np.concatenate(rows), np.concatenate(columns)
        summing = sparse.csc_array(
            (np.ones(len(row)), (row, np.arange(len(row)))), (lifted.system.count, len(row))
        )

        self._unknown = z = cp.Variable(len(block))
        self._slopes, self._offset = cp.Parameter(len(row)), cp.Parameter(lifted.system.count)
        cost = cp.sum_squares(summing @ cp.multiply(self._slopes, z[column]) + self._offset)
        self._weights, limits = [], []
        if place[lifted.equations.sent[0]] >= 0:
            for selection in identity(len(lifted.limits.forms)):
                limits.append(
                    cp.norm(_root(lifted.forms(selection)[0]) @ z[place[lifted.equations.sent]]) <= 1
                )
        else:
            for span, weight in lifted.weights(lifted.start):
                self._weights.append(cp.Parameter(weight.shape))
                cost += cp.sum_squares(self._weights[-1] @ z[place[span]])
        self._problem = cp.Problem(cp.Minimize(cost), limits)

    def solve(self, lagrangian: Lagrangian, iterate: Iterate) -> Iterate:
        lifted, x = self._lifted, iterate.x.copy()
        for parameter, (_, weight) in zip(self._weights, lifted.weights(x), strict=False):
            parameter.value = np.sqrt(2 * lagrangian.rho) * weight
        jacobians = zip(lifted.system.jacobian(x, self._maps), self._patterns, strict=True)
        self._slopes.value = np.concatenate([jacobian[pattern] for (_, _, jacobian), pattern in jacobians])
        x[self._block] = 0
        self._offset.value = lifted.residual(x) + lagrangian.rho * lagrangian.multipliers
        with warnings.catch_warnings():
            # An inaccurate answer is judged by its Lagrangian, like any other.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            warnings.filterwarnings("ignore", "Your problem has too many parameters")
            try:
                self._problem.solve(solver=cp.CLARABEL, ignore_dpp=self._slopes.size > _COMPILED_SLOPES)
            except cp.SolverError:
                return iterate
        if self._unknown.value is None:
            return iterate
        x[self._block] = self._unknown.value
        return lagrangian.at(lifted.restore(x))


def _root(form: Array) -> Array:
    """Return an A with AᵀA = form and no row of zeros. A diagonal form gives one entry in each row."""
    values, vectors = np.linalg.eigh(form)
    live = values >= 1e-14 * values[-1]
    return (vectors[:, live] * np.sqrt(values[live])).T
