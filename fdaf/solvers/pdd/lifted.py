"""One problem in the paper's lifted form, in units that make every unknown of order 1 at the start.

In the problem's own units the received powers are tiny, and the penalty would hardly see their constraints.
"""

import numpy as np

from fdaf.arrays import Array, band_mean, blocks, dagger, identity, real_matrix
from fdaf.result import Solution
from fdaf.solvers.limits import PowerLimits, add_form
from fdaf.solvers.pdd.constraints import Constraints
from fdaf.solvers.pdd.equations import equations_for
from fdaf.solvers.stacked import Stacked


class Lifted:
    """Minimise f(L4) subject to h(x) = 0 and the limits on F and J. `start` satisfies all of them.

    x holds the unknowns of one sub-band after another, and f is the sum over the sub-bands.
    """

    def __init__(self, stacked: Stacked, objective: str, design: Solution) -> None:
        problem, network = stacked.problem, stacked.network
        users = tuple(zip(problem.antennas_per_user, problem.streams_per_user, strict=True))
        self._stacked, self._rate, self.subbands = stacked, objective == "rate", problem.subbands
        self.equations = equations_for(problem.antennas, users)
        self.system, self.limits = self.equations.system, PowerLimits(stacked)

        Q, M = design.F @ dagger(design.F), design.evaluation.relay_covariance
        rows, Y = blocks(problem.antennas_per_user), design.evaluation.received_covariance
        received = [network.silent_relay_input(Q) + network.rr(M), *(Y[..., own, own] for own in rows)]
        # The unit of amplitude at each transmitter, and in each sub-band at each receiver.
        powers = [band_mean(_trace(covariance), 0) for covariance in (Q, M)]
        self._sent = np.sqrt(np.maximum(powers, 1e-12 * np.array(stacked.powers)))
        self._heard = np.sqrt([_trace(S) / S.shape[-1] for S in received])[..., None, None]
        H_sr = problem.H_sr * self._sent[0] / self._heard[0]
        H_rd = [problem.H_rd[..., own, :] * self._sent[1] / self._heard[1 + k] for k, own in enumerate(rows)]
        self.constraints = Constraints(stacked, self.equations, [H_sr, *H_rd], self._sent, self._heard)
        self.residual = self.constraints.residual
        roots = [np.linalg.cholesky(S) / unit for S, unit in zip(received, self._heard, strict=True)]
        self.start = self._lift(design, H_sr, H_rd, roots).ravel()

        # Where F and J lie in the padded array that the limits act on, and in what units.
        (Ns, Mr, Nr), d = problem.antennas, problem.streams
        self._padded = (*stacked.bands, 2, stacked.N, Mr)
        entries = np.arange(4 * stacked.N * Mr).reshape(2, stacked.N, Mr, 2)
        self._places = np.concatenate([entries[0, :Ns, :d].ravel(), entries[1, :Nr].ravel()])
        self._shares = np.repeat(self._sent / np.sqrt(stacked.powers), [2 * Ns * d, 2 * Nr * Mr])
        band = np.arange(self.subbands)[:, None]
        self._all_places = (self._places + entries.size * band).ravel()
        self._all_sent = (self.equations.sent + self.system.size * band).ravel()
        self._all_shares = np.tile(self._shares, self.subbands)

    def _lift(self, design: Solution, H_sr: Array, H_rd: list[Array], roots: list[Array]) -> Array:
        F, G = design.F / self._sent[0], design.G * self._heard[0] / self._sent[1]
        (L1, *L2), L5 = roots, H_sr @ F
        L6 = [H @ G @ L5[..., own] for H, own in zip(H_rd, self._stacked.columns, strict=True)]
        L3 = [dagger(np.linalg.solve(root, B)) for root, B in zip(L2, L6, strict=True)]
        C = [np.linalg.solve(dagger(root), dagger(part)) for root, part in zip(L2, L3, strict=True)]
        L4 = [np.linalg.cholesky((1 + 1e-12) * identity(part.shape[-2]) - part @ dagger(part)) for part in L3]
        shared = {"F": [F], "J": [G @ L1], "L1": [L1], "G": [G], "L5": [L5]}
        return self.equations.write(shared | {"L6": L6, "C": C, "L2": L2, "L3": L3, "L4": L4})

    def _read(self, x: Array, name: str) -> list[Array]:
        return self.equations.read(x.reshape(*self._stacked.bands, -1), name)

    def objective(self, x: Array) -> float:
        """Return ‖L4‖², or for the rate ln det(L4 L4ᴴ), which is the weighted MSE at its best weight."""
        roots = self._read(x, "L4")
        if self._rate:
            return float(sum(2 * np.linalg.slogdet(L4)[1].sum() for L4 in roots))
        return float(sum(np.vdot(L4, L4).real for L4 in roots))

    def weights(self, x: Array) -> list[tuple[slice, Array]]:
        """Return each L4's span, and the V that makes ‖V x[span]‖² a bound on f that touches it at x.

        x: the unknowns of one sub-band.
        """
        weights = []
        for unknown, L4 in zip(self.equations.unknowns["L4"], self.equations.read(x, "L4"), strict=True):
            if self._rate:
                weights.append((unknown.span, real_matrix(np.kron(np.linalg.inv(L4), identity(len(L4))))))
            else:
                weights.append((unknown.span, identity(2 * L4.size)))
        return weights

    def error(self, x: Array) -> float:
        """Return the least error of any stream."""
        return min(np.linalg.svd(L4, compute_uv=False).min() for L4 in self._read(x, "L4")) ** 2

    def scale(self, x: Array) -> float:
        """Return what a gain is measured against."""
        return abs(self.objective(x)) + 1e-9

    def penalty_scale(self, x: Array) -> float:
        """Return the ρ at which it begins to pay to let L4 collapse and violate its constraint.

        When the errors are large, it pays sooner to violate the loop's constraint, and G turns unstable.
        """
        return min(self.error(x), 0.1) ** (2 if self._rate else 1)

    def normals(self, x: Array) -> Array:
        """Return each limit's half gradient as a row; row @ x is its load, which must not exceed 1."""
        normals = np.zeros((len(self.limits.forms), len(x)))
        normals[:, self._all_sent] = self.limits.normals(self._pad(x))[:, self._all_places] * self._all_shares
        return normals

    def forms(self, multipliers: Array) -> Array:
        """Return the limits' weighted sum in each sub-band, as a quadratic form in its x[equations.sent]."""
        _, N, Mr = self._padded[-3:]
        forms = np.zeros((self.subbands, 4 * N * Mr, 4 * N * Mr))
        for form, own in zip(forms, self.limits.curvature(multipliers).reshape(-1, 2, N, N), strict=True):
            add_form(form, own, Mr)
        return forms[:, self._places][..., self._places] * self._shares * self._shares[:, None]

    def restore(self, x: Array) -> Array:
        """Scale F and J down until every limit holds."""
        x, X = x.copy(), self.limits.restore(self._pad(x))
        x[self._all_sent] = X.view(float).take(self._all_places) / self._all_shares
        return x

    def matrices(self, x: Array) -> tuple[Array, Array]:
        """Return F and G in the problem's own units."""
        (F,), (G,) = self._read(x, "F"), self._read(x, "G")
        return F * self._sent[0], G * self._sent[1] / self._heard[0]

    def _pad(self, x: Array) -> Array:
        X = np.zeros(self._padded, complex)
        X.view(float).put(self._all_places, x[self._all_sent] * self._all_shares)
        return X


def _trace(covariance: Array) -> Array:
    return covariance.trace(0, -2, -1).real
