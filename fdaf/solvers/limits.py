"""Every limit as one convex quadratic form: tr(Fᴴ A F) + tr(Jᴴ B J) ≤ 1."""

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from fdaf.arrays import Array, dagger, each_antenna, identity
from fdaf.feasible import MARGIN, chain_limits
from fdaf.solvers.stacked import Stacked


class PowerLimits:
    """The two power balls, then the saturation limits and a baseline's cap on self-interference, if any.

    forms: (limits, ..., 2, N, N), acting on X as `Stacked` defines it. A load is the sum over the sub-bands.
    """

    def __init__(self, stacked: Stacked, interference: float | None = None) -> None:
        problem, network, N = stacked.problem, stacked.network, stacked.N
        Ns, Mr, Nr = problem.antennas
        tx_limit, rx_limit = chain_limits(problem)
        self._bands, K = stacked.bands, problem.subbands

        def everywhere(forms: Array) -> Array:
            return forms[:, None].repeat(K, axis=1) if self._bands else forms

        self.forms = everywhere(identity(2)[:, :, None, None] * identity(N).astype(complex) / K)

        def add(source: Array | float, relay: Array, limit: float | Array) -> None:
            forms = np.zeros((len(relay), *self._bands, 2, N, N), complex)
            forms[..., 0, :Ns, :Ns], forms[..., 1, :Nr, :Nr] = (
                source * stacked.powers[0],
                relay * stacked.powers[1],
            )
            self.forms = np.concatenate([self.forms, (forms.T / ((1 - MARGIN) * limit * K)).T])

        if tx_limit < problem.power_r:
            add(0.0, problem.tx_factor_r * everywhere(each_antenna(Nr)), tx_limit)
        if interference is not None:
            add(0.0, (dagger(problem.H_rr) @ problem.H_rr)[None], interference)
        self._separate = len(self.forms)
        if rx_limit < np.inf:
            before_cancellation = replace(network.rr, cancelled=False)
            chains = everywhere(each_antenna(Mr))
            add(
                network.sr.adjoint(chains),
                before_cancellation.adjoint(chains),
                rx_limit - network.idle_chain_power(),
            )
        self.only_balls = len(self.forms) == 2
        self.only_interference = len(self.forms) == 3 and interference is not None
        self._flat = self.forms.reshape(len(self.forms), -1)

    def balls(self) -> "PowerLimits":
        """Return the two power limits alone."""
        balls = copy(self)
        balls.forms, balls._flat, balls.only_balls = self.forms[:2], self._flat[:2], True
        return balls

    def normals(self, X: Array) -> Array:
        """Return each form's half gradient as a row over the real view x of X; row @ x is the load."""
        return (self.forms @ X).reshape(len(self.forms), -1).view(float)

    def curvature(self, multipliers: Array) -> Array:
        """Return the forms' weighted sum, (..., 2, N, N)."""
        return multipliers.dot(self._flat).reshape(self.forms.shape[1:])

    def whole_band(self, values: Array) -> Array:
        """Return the mean over the sub-bands of one value for each transmitter, (..., 2, 1, 1)."""
        return values.mean(-4, keepdims=True) if self._bands else values

    def restore(self, X: Array) -> Array:
        """Scale F and J, (..., 2, N, columns), down until every limit holds."""
        if self.only_balls:
            rows = X.reshape(*X.shape[:-2], 1, 1, -1).view(float)
            return X / np.sqrt(np.maximum(self.whole_band(np.vecdot(rows, rows)), 1.0))
        if self._bands:
            loads = np.einsum("lkhij,...khji->...lh", self.forms, X @ dagger(X)).real[..., None, :, :]
        else:
            loads = np.einsum("lhij,...hji->...lh", self.forms, X @ dagger(X)).real
        excess = np.maximum(loads[..., : self._separate, :].max(-2, keepdims=True), 1.0)
        shared = (loads / excess).sum(-1, keepdims=True).max(-2, keepdims=True)
        return X / np.sqrt(excess * np.maximum(shared, 1.0)).mT[..., None]


def add_form(hessian: Array, form: Array, columns: int) -> None:
    """Add the real matrix of X ↦ Σ tr(Xᴴ form X) to the leading block of `hessian`."""
    targets, sources, signs = _embedding(form.shape[-1], columns, len(hessian))
    hessian.reshape(-1)[targets] += form.reshape(-1).view(float)[sources] * signs


@cache
def _embedding(N: int, columns: int, size: int) -> tuple[Array, Array, Array]:
    h, i, j, column, row_part, column_part = np.indices((2, N, N, columns, 2, 2)).reshape(6, -1)
    rows = ((h * N + i) * columns + column) * 2 + row_part
    others = ((h * N + j) * columns + column) * 2 + column_part
    sources = ((h * N + i) * N + j) * 2 + (row_part != column_part)
    return rows * size + others, sources, np.where(row_part < column_part, -1.0, 1.0)
