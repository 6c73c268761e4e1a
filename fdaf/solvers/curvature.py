"""Two models of the reduced Lagrangian's curvature: exact for small arrays, and from past steps for large."""

from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from fdaf.arrays import Array, identity
from fdaf.solvers.reduced import Reduced, ReducedPoint
from fdaf.solvers.step import Damped, Solve

_MEMORY = 40


class Curvature(Protocol):
    """exact: whether a small step that goes as predicted shows that the optimum is near."""

    exact: bool

    def move(self, point: ReducedPoint, price: Array, gradient: Array, binding: Array) -> None:
        """Take note of a new iterate.

        price, gradient: the Lagrangian's. binding: the normals of the limits that bind, times √multiplier.
        """

    def inverse(self, damping: float) -> Solve | None:
        """Return the damped inverse, or None if it needs more damping to be positive definite."""


class Hessian:
    """The exact Hessian. Damping is in proportion to the gradient, so it fades as the optimum nears."""

    exact = True

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced

    def move(self, point: ReducedPoint, price: Array, gradient: Array, binding: Array) -> None:
        reduced, scale = self._reduced, self._reduced.scale(point)
        # F and J are each measured against their own size, since the relay may use little of its power.
        halves = point.X.reshape(2, -1).view(float)
        metric = (1 / (np.vecdot(halves, halves) + 1e-30)).repeat(halves.shape[1])
        # The optimum is a minimum only along the binding limits, and not a strict one along the rotations
        # that change nothing. Stiffening both leaves the step alone and makes the matrix definite.
        stiff = np.concatenate([3 * binding, reduced.rotations(point.X) * (metric * scale**0.5)])
        self._matrix = Damped(reduced.hessian(point, price) + stiff.T.dot(stiff))
        self._damping = metric * (float(gradient.dot(gradient / metric)) ** 0.5 + 1e-6 * scale)

    def inverse(self, damping: float) -> Solve | None:
        return self._matrix.inverse(damping * self._damping)


class Secants:
    """Limited-memory BFGS in compact form, which starts from the price of power instead of the identity."""

    exact = False

    def __init__(self, reduced: Reduced) -> None:
        self._reduced = reduced
        self._steps = self._changes = np.zeros((0, reduced.size))
        self._last: tuple[Array, Array, Array] | None = None

    def move(self, point: ReducedPoint, price: Array, gradient: Array, binding: Array) -> None:
        ridge = (
            1e-3
            * self._reduced.scale(point)
            / self._reduced.stacked.problem.subbands
            * identity(price.shape[-1])
        )
        self._first = np.linalg.inv(price + ridge)
        if self._last is not None:
            step = (point.X - self._last[0]).reshape(-1).view(float)
            change = gradient - self._last[1]
            if step.dot(change) > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
                self._steps = np.vstack([self._steps[1 - _MEMORY :], step])
                self._changes = np.vstack([self._changes[1 - _MEMORY :], change])
        self._last = point.X, gradient, price
        self._products = self._steps.dot(self._changes.T)

    def inverse(self, damping: float) -> Solve:
        S, Y, products = self._steps, self._changes, self._products

        def first(columns: Array) -> Array:
            X = np.ascontiguousarray(columns.T).view(complex).reshape(-1, *self._reduced.shape)
            return (self._first @ X).reshape(len(X), -1).view(float).T

        def solve(vectors: Array) -> Array:
            columns = vectors.reshape(len(vectors), -1)
            if len(S) == 0:
                return first(columns).reshape(vectors.shape) / (1 + damping)
            inner = solve_triangular(products, S.dot(columns), check_finite=False)
            result = first(columns - Y.T.dot(inner))
            outer = products.diagonal()[:, None] * inner - Y.dot(result)
            result = result + S.T.dot(solve_triangular(products, outer, trans="T", check_finite=False))
            return result.reshape(vectors.shape) / (1 + damping)

        return solve
