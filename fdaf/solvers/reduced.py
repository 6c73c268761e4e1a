"""The reduced form: the objective as a smooth function of F and J, with its exact derivatives.

The best relay forwards only its linear estimate of the symbols. With M = JJᴴ as the variable in place of G,
all covariances are explicit and every point is stable:

    S = (H_sr F)ᴴ R⁻¹ (H_sr F),    T = (H_rd J)ᴴ Y⁻¹ (H_rd J),    G = J S^(−½) (H_sr F)ᴴ R⁻¹
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from fdaf.arrays import Array, dagger, identity, product, skew_basis
from fdaf.solvers.eigen import inverse_root
from fdaf.solvers.limits import add_form
from fdaf.solvers.objectives import Objective, objective_for
from fdaf.solvers.stacked import Stacked

# Up to these sizes, steps with the exact Hessian take less time in all than steps without it.
_HESSIAN_ENTRIES = 300_000
_HESSIAN_SIZE = 400
# Rounding hides gains below about a millionth of this.
_RESOLUTION = 1e-9
_PARTS = np.array([1, 1j])[:, None]


@dataclass(slots=True)
class ReducedPoint:
    """X, or a stack of them, with the covariances Σ, Z = Σ⁻¹A, S = AᴴZ and the objective there.

    value: the objective, summed over the sub-bands.
    """

    X: Array
    covariances: Array
    Z: Array
    S: Array
    objective: Objective
    value: Array


class Reduced:
    """Derivatives are halved throughout: value(x + δ) ≈ value + 2 gᵀδ + δᵀHδ, over the real view x of X."""

    def __init__(self, stacked: Stacked, objective: str) -> None:
        self.stacked = stacked
        self.shape = (*stacked.bands, 2, stacked.N, stacked.problem.streams)
        self.size = 2 * prod(self.shape)
        self._objective = objective_for(objective, stacked.problem.streams_per_user)
        self._Hh = dagger(stacked.H)
        self._ceiling = stacked.problem.subbands * stacked.problem.streams if objective == "mse" else 0
        self._one_user = len(stacked.columns) == 1
        self.small = not stacked.bands and stacked.entries <= _HESSIAN_ENTRIES and self.size <= _HESSIAN_SIZE
        self._dA: Array | None = None

    def at(self, X: Array) -> ReducedPoint:
        covariances = self.stacked.covariances(X @ dagger(X))
        A = self.stacked.wanted(X)
        Z = np.linalg.solve(covariances, A)
        S = dagger(A) @ Z
        objective = self._objective(S)
        value = objective.value.sum(-1) if self.stacked.bands else objective.value
        return ReducedPoint(X, covariances, Z, S, objective, value)

    def forces(self, point: ReducedPoint) -> tuple[Array, Array]:
        """Return the price N (..., 2, N, N) of transmit power and the pull P; the gradient is N X − P."""
        weighted = point.Z @ point.objective.weights
        pull = self._Hh @ weighted
        if pull.shape[-3] > 2:
            pull = np.add.reduceat(pull, (0, 1), axis=-3)
        return self.stacked.adjoint(weighted @ dagger(point.Z)), pull

    def scale(self, point: ReducedPoint) -> float:
        """Return what a gain is measured against: the distance to a perfect link, or to none."""
        value = float(point.value)
        return min(abs(value), abs(self._ceiling - value)) + _RESOLUTION

    def rotations(self, X: Array) -> Array:
        """Return, as rows, the directions that mix one user's streams in F and J alike and change nothing."""
        generators = skew_basis(self.stacked.problem.streams_per_user)
        return (X.reshape(-1, X.shape[-1]) @ generators).reshape(len(generators), -1).view(float)

    def aligned(self, point: ReducedPoint) -> Array:
        """Return X with each hop's strongest mode on the same stream, which is best for a single user."""
        return point.X @ np.linalg.eigh(point.S)[1][..., ::-1] if self._one_user else point.X

    def hessian(self, point: ReducedPoint, price: Array) -> Array:
        """Return H at a single point. `price` is N, plus the limits' curvature for a Lagrangian's Hessian.

        To second order S changes by dS + DᴴΣ⁻¹D − Zᴴ K(δδᴴ) Z, where D = dA − dΣ Z.
        """
        X, Z, size = point.X, point.Z, self.size
        (receivers, M, d), N = Z.shape, self.stacked.N
        if self._dA is None:
            directions = identity(size).view(complex).reshape(-1, *self.shape)
            self._dA = np.ascontiguousarray(self.stacked.wanted(directions).swapaxes(0, 1))
        half = dagger(X)[:, None] @ self.stacked.tensor.reshape(2, N, N, -1)
        half = (half.reshape(size // 2, 1, -1) * _PARTS).reshape(size, receivers, M, M).swapaxes(0, 1)
        D = self._dA - ((half + dagger(half)).reshape(receivers, -1, M) @ Z).reshape(receivers, size, M, d)
        half = ((self._dA + D).mT.reshape(receivers, -1, M) @ Z.conj()).reshape(receivers, size, d, d)
        dS = np.ascontiguousarray((half.mT + half.conj()).swapaxes(0, 1))
        weighted = (D.reshape(receivers, -1, d) @ point.objective.weights).reshape(D.shape)
        weighted = weighted.mT.reshape(receivers, -1, M) @ np.linalg.inv(point.covariances).mT
        left = [weighted.reshape(receivers, size, -1).swapaxes(0, 1), point.objective.vary(dS) / 8]
        right = [D.transpose(1, 0, 3, 2), dS]
        rows, columns = (
            np.concatenate([part.reshape(size, -1) for part in parts], axis=1).view(float)
            for parts in (left, right)
        )
        hessian = -rows.dot(columns.T)
        add_form(hessian, price, d)
        return hessian

    def matrices(self, point: ReducedPoint) -> tuple[Array, Array]:
        """Return F and G in the problem's own units."""
        F, J = self.stacked.unpack(point.X)
        S, Z = point.S[..., 0, :, :], point.Z[..., 0, : self.stacked.receivers[0], :]
        return F, product(product(J, inverse_root(S)), dagger(Z))
