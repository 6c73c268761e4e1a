"""The model's covariances. Evaluation, solvers and predictions all take their equations from here.

With Q the covariance of what a transmitter means to send (FFᴴ at the source, M at the relay),

    R = sr(FFᴴ) + rr(M) + (1 + βr) σr² I      the relay's input, after it has cancelled its own signal
    Y = sd(FFᴴ) + rd(M) + (1 + βd) σd² I      the destination's input
    M = G R Gᴴ                                the distortion loop
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from fdaf.arrays import Array, dagger, diagonal, identity
from fdaf.problem import Problem


@dataclass(slots=True)
class Link:
    """The linear map from Q to what it adds to a receiver's covariance.

        Q′ = Q + κ dg(Q),    P = H Q′ Hᴴ + Crx tr(Ctx Q′),    link(Q) = P + β dg(P)

    A cancelled link lacks the known part H Q Hᴴ. That part is left out and never subtracted, because it can
    lie 100 dB above the rest. `beta` holds one value for each receive antenna. Q may be a stack.
    """

    H: Array
    Crx: Array
    Ctx: Array
    kappa: float
    beta: Array
    cancelled: bool = False
    _tensor: Array | None = field(default=None, init=False)

    def __call__(self, Q: Array) -> Array:
        if self._tensor is not None and Q.ndim == 2:
            return Q.reshape(-1).dot(self._tensor.reshape(Q.size, -1)).reshape(self.Crx.shape)
        if self.cancelled:
            return self.impairments(*self.drives(Q))
        sent, error = self._sent(Q)
        P = self.H @ sent @ dagger(self.H) + self.Crx * error[..., None]
        return P + P * (self.beta * identity(len(self.Crx)))

    def _sent(self, Q: Array) -> tuple[Array, Array]:
        sent = Q + Q * (self.kappa * identity(len(self.Ctx)))
        return sent, np.vecdot(self.Ctx.reshape(-1), sent.reshape(*Q.shape[:-2], 1, -1)).real

    def drives(self, Q: Array) -> tuple[Array, Array, Array]:
        """Return all that the impairments depend on: dg(Q), dg(P), and tr(Ctx Q′) on an axis of length 1."""
        sent, error = self._sent(Q)
        return diagonal(Q), np.vecdot(self.H, self.H @ sent).real + error * diagonal(self.Crx), error

    def impairments(self, intended: Array, arriving: Array, error: Array) -> Array:
        """Return the covariance of transmit distortion, receive distortion and channel error together."""
        return (
            (self.H * (self.kappa * intended)[..., None, :]) @ dagger(self.H)
            + identity(len(self.Crx)) * (self.beta * arriving)[..., None, :]
            + self.Crx * error[..., None]
        )

    def adjoint(self, W: Array) -> Array:
        """Return the N for which tr(N Q) = tr(W link(Q)) for every Q."""
        distortion = W * (self.beta * identity(len(self.Crx)))
        signal = dagger(self.H) @ W @ self.H
        rest = dagger(self.H) @ distortion @ self.H
        rest += self.Ctx * ((W + distortion) * self.Crx.T).sum((-2, -1)).real[..., None, None]
        rest += (signal + rest) * (self.kappa * identity(len(self.Ctx)))
        return rest if self.cancelled else rest + signal

    def tensor(self) -> Array:
        """Return the map as K (N, N, M, M), with link(Q)[a, b] = Σ Q[i, j] K[i, j, a, b]."""
        if self._tensor is None:
            (M, N), columns = self.H.shape, self.H.T.reshape(-1, 1)
            signal = columns.dot(dagger(columns)).reshape(N, M, N, M).swapaxes(1, 2).reshape(N * N, M * M)
            error = self.Ctx.T.reshape(-1, 1).dot(self.Crx.reshape(1, -1))
            whole = signal + error
            distortion = whole * _distortion(N, self.kappa, tuple(self.beta.tolist()))
            self._tensor = (distortion + (error if self.cancelled else whole)).reshape(N, N, M, M)
        return self._tensor

    def rows(self, antennas: slice) -> Self:
        """Return the link to some of the receive antennas."""
        if antennas.stop - antennas.start == len(self.H):
            return self
        return replace(self, H=self.H[antennas], Crx=self.Crx[antennas, antennas], beta=self.beta[antennas])


@lru_cache(maxsize=8)
def _distortion(transmitters: int, kappa: float, beta: tuple[float, ...]) -> Array:
    """Return the share that distortion adds to each entry of a link's tensor, (N², M²)."""
    received = np.diag(beta).reshape(-1)
    return (np.outer(identity(transmitters), kappa * (1 + received)) + received).astype(complex)


@dataclass(slots=True)
class Network:
    """A problem's four links, and each receive antenna's noise with the distortion that it causes."""

    sr: Link
    rr: Link
    rd: Link
    sd: Link
    floor_r: Array
    floor_d: Array

    @classmethod
    def of(cls, problem: Problem) -> Self:
        p = problem
        beta_r, beta_d = np.array([p.beta_r] * len(p.H_sr)), per_antenna(p, p.beta_d)
        return cls(
            sr=Link(p.H_sr, p.Crx_sr, p.Ctx_sr, p.kappa_s, beta_r),
            rr=Link(p.H_rr, p.Crx_rr, p.Ctx_rr, p.kappa_r, beta_r, cancelled=True),
            rd=Link(p.H_rd, p.Crx_rd, p.Ctx_rd, p.kappa_r, beta_d),
            sd=Link(p.H_sd, p.Crx_sd, p.Ctx_sd, p.kappa_s, beta_d),
            floor_r=(1 + beta_r) * p.noise_r,
            floor_d=(1 + beta_d) * per_antenna(p, p.noise_d),
        )

    def silent_relay_input(self, Q: Array) -> Array:
        """Return R for the source covariance Q = FFᴴ while the relay sends nothing."""
        return self.sr(Q) + self.floor_r * identity(len(self.floor_r))

    def destination_input(self, Q: Array, M: Array) -> Array:
        """Return Y."""
        return self.sd(Q) + self.rd(M) + self.floor_d * identity(len(self.floor_d))


def per_antenna(problem: Problem, value: float | tuple[float, ...]) -> Array:
    """Spread one value, or one for each user, over the destination's antennas."""
    if isinstance(value, tuple):
        return np.repeat(value, problem.antennas_per_user)
    return np.array([value] * len(problem.H_rd))
