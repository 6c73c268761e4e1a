"""The problem as the solvers see it: two transmitters and 1 + users receivers, stacked and free of units.

X (2, N, columns) holds F and J, where M = JJᴴ, each in units of its power limit. Receiver 0 is the relay,
and the users follow. Smaller arrays are padded to the largest with antennas that transmit and receive nothing.
With several sub-bands, X and all that follows from it have their axis in front.
"""

from functools import cached_property

import numpy as np

from fdaf.arrays import Array, blocks, dagger, identity
from fdaf.feasible import MARGIN
from fdaf.links import CovarianceMap, Network
from fdaf.problem import Problem

# Up to this many entries, one product with the whole linear map is faster than applying the links.
_DENSE_ENTRIES = 50_000
_DENSE_ENTRIES_IN_ALL = 8_000_000
# Wide phase noise couples the sub-bands through whole covariances, which makes that map several times as large.
_DENSE_ENTRIES_IF_WIDE = 70_000


class Stacked:
    """The receivers' covariances Σ = idle + K(XXᴴ), the adjoint of K, and the wanted channels H.

    floor: the white part of `idle`, which is all of it unless a transmitter has a noise floor.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.bands = problem, problem.H_sr.shape[:-2]
        self.network = network = Network.of(problem)
        Ns, Mr, Nr = problem.antennas
        self.transmitters = (Ns, Nr)
        self.receivers = (Mr, *problem.antennas_per_user)
        self.columns = blocks(problem.streams_per_user)
        self.N, self.M = N, M = max(self.transmitters), max(self.receivers)
        self.powers = (
            (1 - MARGIN) * problem.power_s / problem.tx_factor_s,
            (1 - MARGIN) * problem.power_r / problem.tx_factor_r,
        )
        self.links: list[tuple[CovarianceMap, CovarianceMap]] = [(network.sr, network.rr)]
        floors = [network.floor_r]
        for rows in blocks(problem.antennas_per_user):
            self.links.append((network.sd.rows(rows), network.rd.rows(rows)))
            floors.append(network.floor_d[rows])
        self.H = np.zeros((*self.bands, len(floors), M, N), complex)
        floor = np.empty((len(floors), 1, M))
        for k, size in enumerate(self.receivers):
            transmitter = min(k, 1)
            self.H[..., k, :size, : self.transmitters[transmitter]] = (
                self.links[k][transmitter].H * self.powers[transmitter] ** 0.5
            )
            floor[k] = floors[k][0]
        self.floor = self.idle = floor * identity(M)
        if problem.tx_floor_r or problem.tx_floor_s:
            self.idle = self.floor + np.zeros((*self.bands, 1, 1, 1), complex)
            users = [network.idle_d[..., rows, rows] for rows in blocks(problem.antennas_per_user)]
            for k, (size, idle) in enumerate(zip(self.receivers, [network.idle_r, *users], strict=True)):
                self.idle[..., k, :size, :size] = idle
        self.entries = 2 * N * N * self.floor.size
        wide = self.bands and any(
            link.has_phase_noise and link.narrow < 1 for pair in self.links for link in pair
        )
        in_all = _DENSE_ENTRIES_IF_WIDE if wide else _DENSE_ENTRIES_IN_ALL
        self._dense = self.entries <= min(_DENSE_ENTRIES, in_all // problem.subbands)

    @cached_property
    def tensor(self) -> Array:
        """What K does within each sub-band, as a matrix from XXᴴ, flattened, to Σ, flattened."""
        tensor = np.zeros((*self.bands, 2, self.N, self.N, *self.floor.shape), complex)
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                tensor[..., h, :n, :n, k, :m, :m] = self.links[k][h].tensor() * self.powers[h]
        return tensor.reshape(*self.bands, -1, self.floor.size)

    @cached_property
    def coupling(self) -> tuple[Array, Array]:
        """The rest of K, for several sub-bands: from XXᴴ to the powers that couple them, and from their means to Σ."""
        N, K = self.N, self.problem.subbands
        sent = [link.coupled()[0] for link in self.links[0]]
        spans = blocks([*sent, *(links[0].coupled()[1] for links in self.links)])
        chains = spans[-1].stop
        gather = np.zeros((chains, K, 2, N, N), complex)
        spread = np.zeros((chains, K, *self.floor.shape), complex)
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                forms, responses = self.links[k][h].coupling()
                own = np.r_[spans[h], spans[2 + k]]
                # The receive chains count in units of their noise, and the transmit chains of their limit.
                units = np.repeat([self.powers[h], self.floor[k, 0, 0]], self.links[k][h].coupled())
                units = units[:, None, None, None]
                gather[own, :, h, :n, :n] = forms.mT * (self.powers[h] / units)
                spread[own, :, k, :m, :m] = responses * units
        return gather.reshape(chains, K, -1).transpose(1, 2, 0), spread.reshape(chains, K, -1).swapaxes(0, 1)

    @cached_property
    def _maps(self) -> tuple["_Map", "_Map"]:
        """K and its adjoint."""
        if not self.bands:
            return _Map(self.tensor), _Map(self.tensor.conj().T)
        gather, spread = self.coupling
        return _Map(self.tensor, gather, spread), _Map(dagger(self.tensor), dagger(spread), dagger(gather))

    def covariances(self, Q: Array) -> Array:
        """Return Σ (..., receivers, M, M) for Q = XXᴴ (..., 2, N, N)."""
        shape = Q.shape[:-3] + self.floor.shape
        if self._dense:
            return self._maps[0](Q).reshape(shape) + self.idle
        total = np.zeros(shape, complex) + self.idle
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                total[..., k, :m, :m] += self.links[k][h](Q[..., h, :n, :n] * self.powers[h])
        return total

    def adjoint(self, W: Array) -> Array:
        """Return the N (..., 2, N, N) with Σ tr(N Q) = Σ tr(W K(Q)) for every Q."""
        shape = (*W.shape[:-3], 2, self.N, self.N)
        if self._dense:
            return self._maps[1](W).reshape(shape)
        total = np.zeros(shape, complex)
        for k, m in enumerate(self.receivers):
            for h, n in enumerate(self.transmitters):
                total[..., h, :n, :n] += self.links[k][h].adjoint(W[..., k, :m, :m]) * self.powers[h]
        return total

    def wanted(self, X: Array) -> Array:
        """Return A (..., receivers, M, columns): H_sr F at the relay and H_rd J at each user."""
        users = len(self.columns)
        return self.H @ (X if users == 1 else X.repeat((1, users), axis=-3))

    def pack(self, F: Array, J: Array) -> Array:
        """Return X for matrices in the problem's own units."""
        X = np.zeros((*self.bands, 2, self.N, max(F.shape[-1], J.shape[-1])), complex)
        for h, matrix in enumerate((F, J)):
            X[..., h, : matrix.shape[-2], : matrix.shape[-1]] = matrix / self.powers[h] ** 0.5
        return X

    def unpack(self, X: Array) -> tuple[Array, Array]:
        """Return F and J in the problem's own units."""
        F, J = (X[..., h, :n, :] * self.powers[h] ** 0.5 for h, n in enumerate(self.transmitters))
        return F[..., : self.problem.streams], J


class _Map:
    """Takes each sub-band's row x to x·own + mean(x·gather)·spread, for any number of points at once."""

    def __init__(self, own: Array, gather: Array | None = None, spread: Array | None = None) -> None:
        self._matrix = own if gather is None else np.concatenate([own, gather / len(own)], axis=-1)
        self._spread = None if spread is None else spread.swapaxes(0, 1).reshape(spread.shape[1], -1)

    def __call__(self, x: Array) -> Array:
        if self._spread is None:
            return x.reshape(-1, len(self._matrix)).dot(self._matrix)
        both = x.reshape(-1, *self._matrix.shape[:2]).swapaxes(0, 1) @ self._matrix
        own, shared = both[..., : -len(self._spread)], both[..., -len(self._spread) :].sum(0)
        return own.swapaxes(0, 1) + shared.dot(self._spread).reshape(len(shared), len(own), -1)
