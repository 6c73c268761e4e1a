"""The problem as the solvers see it: two transmitters and 1 + users receivers, stacked and free of units.

X (2, N, columns) holds F and J, where M = JJᴴ, each in units of its power limit. Receiver 0 is the relay,
and the users follow. Smaller arrays are padded to the largest with antennas that send and hear nothing.
"""

from functools import cached_property

import numpy as np

from fdaf.arrays import Array, blocks, identity
from fdaf.feasible import MARGIN
from fdaf.links import Link, Network
from fdaf.problem import Problem

# Up to this many entries, one product with the whole linear map is faster than applying the links.
_DENSE_ENTRIES = 50_000


class Stacked:
    """The receivers' covariances Σ = floor + K(XXᴴ), the adjoint of K, and the wanted channels H."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.network = network = Network.of(problem)
        Ns, Mr, Nr = problem.antennas
        self.transmitters = (Ns, Nr)
        self.receivers = (Mr, *problem.antennas_per_user)
        self.columns = blocks(problem.streams_per_user)
        self.N, self.M = N, M = max(self.transmitters), max(self.receivers)
        self.powers = (
            (1 - MARGIN) * problem.power_s / (1 + problem.kappa_s),
            (1 - MARGIN) * problem.power_r / (1 + problem.kappa_r),
        )
        self.links: list[tuple[Link, Link]] = [(network.sr, network.rr)]
        floors = [network.floor_r]
        for rows in blocks(problem.antennas_per_user):
            self.links.append((network.sd.rows(rows), network.rd.rows(rows)))
            floors.append(network.floor_d[rows])
        self.H = np.zeros((len(floors), M, N), complex)
        floor = np.empty((len(floors), 1, M))
        for k, size in enumerate(self.receivers):
            sender = min(k, 1)
            self.H[k, :size, : self.transmitters[sender]] = (
                self.links[k][sender].H * self.powers[sender] ** 0.5
            )
            floor[k] = floors[k][0]
        self.floor = floor * identity(M)
        self.entries = 2 * N * N * self.floor.size

    @cached_property
    def tensor(self) -> Array:
        """K as a matrix from XXᴴ, flattened, to Σ, flattened."""
        tensor = np.zeros((2, self.N, self.N, *self.floor.shape), complex)
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                tensor[h, :n, :n, k, :m, :m] = self.links[k][h].tensor() * self.powers[h]
        return tensor.reshape(-1, self.floor.size)

    @cached_property
    def _adjoint_tensor(self) -> Array:
        return self.tensor.conj().T

    def covariances(self, Q: Array) -> Array:
        """Return Σ (..., receivers, M, M) for Q = XXᴴ (..., 2, N, N)."""
        shape = Q.shape[:-3] + self.floor.shape
        if self.entries <= _DENSE_ENTRIES:
            return Q.reshape(-1, len(self.tensor)).dot(self.tensor).reshape(shape) + self.floor
        total = np.zeros(shape, complex) + self.floor
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                total[..., k, :m, :m] += self.links[k][h](Q[..., h, :n, :n] * self.powers[h])
        return total

    def adjoint(self, W: Array) -> Array:
        """Return the N (..., 2, N, N) with Σ tr(N Q) = Σ tr(W K(Q)) for every Q."""
        shape = (*W.shape[:-3], 2, self.N, self.N)
        if self.entries <= _DENSE_ENTRIES:
            return W.reshape(-1, self.floor.size).dot(self._adjoint_tensor).reshape(shape)
        total = np.zeros(shape, complex)
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                total[..., h, :n, :n] += self.links[k][h].adjoint(W[..., k, :m, :m]) * self.powers[h]
        return total

    def wanted(self, X: Array) -> Array:
        """Return A (..., receivers, M, columns): H_sr F at the relay and H_rd J at each user."""
        users = len(self.H) - 1
        return self.H @ (X if users == 1 else X.repeat((1, users), axis=-3))

    def pack(self, F: Array, J: Array) -> Array:
        """Return X for matrices in the problem's own units."""
        X = np.zeros((2, self.N, max(F.shape[1], J.shape[1])), complex)
        for h, matrix in enumerate((F, J)):
            X[h, : len(matrix), : matrix.shape[1]] = matrix / self.powers[h] ** 0.5
        return X

    def unpack(self, X: Array) -> tuple[Array, Array]:
        """Return F and J in the problem's own units."""
        F, J = (X[h, :n] * self.powers[h] ** 0.5 for h, n in enumerate(self.transmitters))
        return F[:, : self.problem.streams], J
