"""The model's covariances. Evaluation, solvers and predictions all take their equations from here.

With Q the covariance of what a transmitter means to send (FFᴴ at the source, M at the relay),

    R = sr(FFᴴ) + rr(M) + (1 + βr) σr² I      the relay's input, after it has cancelled the self-interference
    Y = sd(FFᴴ) + rd(M) + (1 + βd) σd² I      the destination's input
    M = G R Gᴴ                                the distortion loop

If the relay's transmit chains have a noise floor φ, then φ I also passes through rr and rd, and is not cancelled.

With several sub-bands each matrix is a stack (K, rows, columns). A chain's distortion is white, and follows the
chain's power over the whole band, so dg(X) then stands for the mean over k of dg(X_k). Nothing else changes.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from fdaf.arrays import Array, band_mean, dagger, diagonal, each_antenna, identity, product
from fdaf.problem import Problem


@dataclass(slots=True)
class CovarianceMap:
    """The linear map from Q to what it adds to a receiver's covariance.

        Q′ = Q + κ dg(Q),    P = H Q′ Hᴴ + Crx tr(Ctx Q′),    link(Q) = P + β dg(P)

    A cancelled link lacks the known part H Q Hᴴ. That part is left out and never subtracted, because it can
    lie 100 dB above the rest. `beta` holds one value for each receive antenna. Q may have further leading axes.
    """

    H: Array
    Crx: Array
    Ctx: Array
    kappa: float
    beta: Array
    cancelled: bool = False
    _tensor: Array | None = field(default=None, init=False)
    _coupling: tuple[Array, Array] | None = field(default=None, init=False)

    def __call__(self, Q: Array) -> Array:
        if self._tensor is not None and Q.ndim == 2:
            return Q.reshape(-1).dot(self._tensor.reshape(Q.size, -1)).reshape(self.Crx.shape)
        if self.cancelled:
            return self.impairments(*self.drives(Q))
        sent, error = self._sent(Q)
        P = self.H @ sent @ dagger(self.H) + self.Crx * error[..., None]
        return P + self._dg(P, self.beta)

    def _dg(self, X: Array, ratio: Array | float) -> Array:
        """Return the distortion of chains that carry X."""
        return self._whole_band(X, -3) * (ratio * identity(X.shape[-1]))

    def _whole_band(self, values: Array, axis: int) -> Array:
        return values if self.H.ndim == 2 else values.sum(axis, keepdims=True) / values.shape[axis]

    def _sent(self, Q: Array) -> tuple[Array, Array]:
        sent = Q + self._dg(Q, self.kappa)
        return sent, np.vecdot(_as_row(self.Ctx), _as_row(sent)).real

    def drives(self, Q: Array) -> tuple[Array, Array, Array]:
        """Return all that the impairments depend on: dg(Q), dg(P), and tr(Ctx Q′) on an axis of length 1."""
        sent, error = self._sent(Q)
        arriving = np.vecdot(self.H, self.H @ sent).real + error * diagonal(self.Crx)
        return self._whole_band(diagonal(Q), -2), self._whole_band(arriving, -2), error

    def impairments(self, intended: Array, arriving: Array, error: Array) -> Array:
        """Return the covariance of transmit distortion, receive distortion and channel error together."""
        return (
            (self.H * (self.kappa * intended)[..., None, :]) @ dagger(self.H)
            + identity(len(self.beta)) * (self.beta * arriving)[..., None, :]
            + self.Crx * error[..., None]
        )

    def of_noise(self, power: float) -> Array:
        """Return what arrives of independent noise that each transmit chain adds after its distortion."""
        P = power * (self.H @ dagger(self.H) + self.Crx * diagonal(self.Ctx).sum(-1)[..., None, None])
        return P + self._dg(P, self.beta)

    def adjoint(self, W: Array) -> Array:
        """Return the N for which tr(N Q) = tr(W link(Q)) for every Q, both summed over the sub-bands."""
        distortion = self._dg(W, self.beta)
        signal = dagger(self.H) @ W @ self.H
        rest = dagger(self.H) @ distortion @ self.H
        rest += self.Ctx * ((W + distortion) * self.Crx.mT).sum((-2, -1)).real[..., None, None]
        rest += self._dg(signal + rest, self.kappa)
        return rest if self.cancelled else rest + signal

    def tensor(self) -> Array:
        """Return what each sub-band does by itself as T (..., N, N, M, M), with Σ Q[i, j] T[i, j] its share of link(Q).

        That is all of the map if there is one sub-band. Otherwise the distortion is in `coupling`.
        """
        if self._tensor is None:
            *bands, M, N = self.H.shape
            columns = self.H.mT.reshape(*bands, -1, 1)
            signal = product(columns, dagger(columns)).reshape(*bands, N, M, N, M).swapaxes(-3, -2)
            error = product(self.Ctx.mT.reshape(*bands, -1, 1), _as_row(self.Crx))
            whole = signal.reshape(error.shape) + error
            distortion = 0 if bands else whole * _distortion(N, self.kappa, tuple(self.beta.tolist()))
            self._tensor = (distortion + (error if self.cancelled else whole)).reshape(*bands, N, N, M, M)
        return self._tensor

    def coupling(self) -> tuple[Array, Array]:
        """Return how several sub-bands disturb each other, through the powers of the N + M chains.

        Chain i carries the mean over k of tr(forms[i, k] Q_k), and each unit of that adds responses[i] to link(Q).
        """
        if self._coupling is not None:
            return self._coupling
        K, M, N = self.H.shape
        forms, rows = np.empty((N + M, K, N, N), complex), self.H.swapaxes(0, 1)
        forms[:N] = each_antenna(N)[:, None]
        arrives = (
            rows.conj()[..., None] * rows[..., None, :] + self.Ctx * diagonal(self.Crx).T[..., None, None]
        )
        forms[N:] = arrives + self._dg(arrives, self.kappa)
        responses, columns = np.empty((N + M, K, M, M), complex), self.H.transpose(2, 0, 1)
        spreads = (
            columns[..., None] * columns.conj()[..., None, :]
            + self.Crx * diagonal(self.Ctx).T[..., None, None]
        )
        responses[:N], responses[N:] = self.kappa * spreads, (self.beta * each_antenna(M))[:, None]
        self._coupling = forms, responses
        return self._coupling

    def rows(self, antennas: slice) -> Self:
        """Return the link to some of the receive antennas."""
        if antennas.stop - antennas.start == len(self.beta):
            return self
        H, Crx = self.H[..., antennas, :], self.Crx[..., antennas, antennas]
        return replace(self, H=H, Crx=Crx, beta=self.beta[antennas])


def _as_row(matrix: Array) -> Array:
    return matrix.reshape(*matrix.shape[:-2], 1, -1)


@lru_cache(maxsize=8)
def _distortion(transmitters: int, kappa: float, beta: tuple[float, ...]) -> Array:
    """Return the share that distortion adds to each entry of a link's tensor, (N², M²)."""
    received = np.diag(beta).reshape(-1)
    return (np.outer(identity(transmitters), kappa * (1 + received)) + received).astype(complex)


@dataclass(slots=True)
class Network:
    """A problem's four links, and what the receivers pick up without any signal.

    floor_*: each receive antenna's noise, with the distortion that it causes.
    idle_*: the covariance of that and of the relay's transmit floor together.
    """

    sr: CovarianceMap
    rr: CovarianceMap
    rd: CovarianceMap
    sd: CovarianceMap
    floor_r: Array
    floor_d: Array
    idle_r: Array = field(init=False)
    idle_d: Array = field(init=False)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        p = problem
        beta_r, beta_d = np.array([p.beta_r] * p.H_sr.shape[-2]), per_antenna(p, p.beta_d)
        network = cls(
            sr=CovarianceMap(p.H_sr, p.Crx_sr, p.Ctx_sr, p.kappa_s, beta_r),
            rr=CovarianceMap(p.H_rr, p.Crx_rr, p.Ctx_rr, p.kappa_r, beta_r, cancelled=True),
            rd=CovarianceMap(p.H_rd, p.Crx_rd, p.Ctx_rd, p.kappa_r, beta_d),
            sd=CovarianceMap(p.H_sd, p.Crx_sd, p.Ctx_sd, p.kappa_s, beta_d),
            floor_r=(1 + beta_r) * p.noise_r,
            floor_d=(1 + beta_d) * per_antenna(p, p.noise_d),
        )
        network.idle_r, network.idle_d = (
            floor * identity(len(floor)) for floor in (network.floor_r, network.floor_d)
        )
        if p.tx_floor_r:
            at_relay, at_destination = network.from_tx_floor(p.tx_floor_r)
            network.idle_r, network.idle_d = network.idle_r + at_relay, network.idle_d + at_destination
        return network

    def from_tx_floor(self, floor: float) -> tuple[Array, Array]:
        """Return what the relay's transmit floor adds to R and to Y."""
        return self.rr.of_noise(floor), self.rd.of_noise(floor)

    def idle_chain_power(self) -> Array:
        """Return what each of the relay's receive chains carries without any signal."""
        return band_mean(diagonal(self.idle_r), 1)

    def silent_relay_input(self, Q: Array) -> Array:
        """Return R for the source covariance Q = FFᴴ while the relay sends no signal."""
        return self.sr(Q) + self.idle_r

    def destination_input(self, Q: Array, M: Array) -> Array:
        """Return Y."""
        return self.sd(Q) + self.rd(M) + self.idle_d


def per_antenna(problem: Problem, value: float | tuple[float, ...]) -> Array:
    """Spread one value, or one for each user, over the destination's antennas."""
    if isinstance(value, tuple):
        return np.repeat(value, problem.antennas_per_user)
    return np.array([value] * problem.H_rd.shape[-2])
