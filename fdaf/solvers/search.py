"""Where descents start: a closed form, an earlier design, or a cheap search from many points at once."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fdaf.arrays import Array, complex_normal, dagger, identity, product
from fdaf.problem import Problem
from fdaf.result import Solution
from fdaf.solvers.eigen import eigh, inverse_root
from fdaf.solvers.limits import PowerLimits
from fdaf.solvers.reduced import Reduced, ReducedPoint
from fdaf.solvers.stacked import Stacked

_FAR_UNDER = 0.1
_STRIDE = 1.3
_MOMENTUM = 0.65
# Keeps the update defined when a transmitter's power costs nothing.
_LEAST_PRICE = 1e-13


def closed_forms(reduced: Reduced, limits: PowerLimits) -> Iterator[ReducedPoint]:
    """Yield the best of a few textbook designs: eigenbeams that weigh signal against leakage, backed off.

    Some optima all but drop a user, so with several users there follows one more that favours each.
    """
    stacked = reduced.stacked
    receivers, d, K = len(stacked.receivers), stacked.problem.streams, stacked.problem.subbands
    listeners = identity(receivers)[:, :, None, None] * np.linalg.inv(stacked.floor)
    leakage = stacked.adjoint(_in_every_band(stacked, listeners.astype(complex)))
    beams = np.zeros((3, *reduced.shape), complex)
    for k, own in enumerate([slice(d), *stacked.columns]):
        h = min(k, 1)
        others = np.delete(leakage[..., h, :, :], k, axis=0).sum(0)
        values, vectors = np.linalg.eigh(others)
        for beam, weight in zip(beams, (0.0, 0.1, 1.0), strict=True):
            shaping = vectors / np.sqrt(1 + weight * np.maximum(values, 0))[..., None, :]
            directions = shaping @ dagger(np.linalg.svd(stacked.H[..., k, :, :] @ shaping)[2])
            beam[..., h, :, own] = directions[..., : beam[..., own].shape[-1]]
    beams /= np.linalg.norm(beams, axis=-2, keepdims=True) * np.sqrt(d)
    # It matters which user gets the source's strongest beam.
    precoders = [np.roll(F, own.start, axis=-1) for F in beams[..., 0, :, :] for own in stacked.columns]
    pairs = np.array([np.stack([F, J], axis=-3) for F in precoders for J in beams[..., 1, :, :]])
    for favoured in [slice(d), *stacked.columns] if len(stacked.columns) > 1 else [slice(d)]:
        share = np.full(d, 0.2)
        share[favoured] = 1
        share *= np.sqrt(d / share.dot(share))
        X = np.concatenate([pairs * share * [[[1]], [[backoff]]] for backoff in 0.5 ** np.arange(12)])
        X = reduced.aligned(reduced.at(limits.restore(X)))
        # One back-off serves the whole band, and each sub-band takes its own best pair of beams.
        values = reduced.at(X).objective.value.reshape(-1, len(pairs), K)
        backoff = values.min(1).sum(1).argmin()
        best = X.reshape(*values.shape, -1)[backoff, values[backoff].argmin(0), range(K)].reshape(
            reduced.shape
        )
        yield reduced.at(limits.restore(best) if stacked.bands else best)


def starts(reduced: Reduced, limits: PowerLimits, count: int) -> Array:
    """Return the points from which to search: scattered ones, and ahead of them for sub-bands the eigenbeams.

    A scattered point is poor in some sub-bands, and their streams may be switched off for good.
    """
    stacked, d = reduced.stacked, reduced.stacked.problem.streams
    X = scattered(stacked.transmitters, d, count)
    if stacked.bands:
        if len(stacked.columns) > 1:
            beams = np.array([point.X for point in closed_forms(reduced, limits)])
        else:
            eigenbeams = np.linalg.eigh(dagger(stacked.H) @ stacked.H)[1][..., : -d - 1 : -1] / np.sqrt(d)
            beams = np.array([eigenbeams * [[[1]], [[backoff]]] for backoff in (0.3, 1)])
        X = np.concatenate([beams, _in_every_band(stacked, X)])[:count]
    # From far above the source's best power, a search sheds the surplus into a stream or a sub-band, and gives that up.
    share = _best_source_share(stacked.problem)
    return np.concatenate([X, X[:1] * [[[share**0.5]], [[1]]]]) if share < _FAR_UNDER else X


def _best_source_share(problem: Problem) -> float:
    """Return the share of the source's power at which the direct link costs as much as the relay's noise."""
    p = problem
    first, second, direct = (float(np.mean(np.abs(H) ** 2)) + 1e-100 for H in (p.H_sr, p.H_rd, p.H_sd))
    return (p.noise_r / first * p.power_r * second / direct) ** 0.5 / p.power_s


def _in_every_band(stacked: Stacked, points: Array) -> Array:
    """Give each of a stack of flat points the axis of the sub-bands, if there is one."""
    return points[:, None].repeat(stacked.problem.subbands, axis=1) if stacked.bands else points


def resumed(stacked: Stacked, earlier: Solution) -> Array:
    """Return the X with an earlier design's F and relay covariance, each stream on its earlier beam."""
    d = stacked.problem.streams
    values, vectors = eigh(earlier.evaluation.relay_covariance)
    roots = np.sqrt(np.maximum(values[..., None, -d:], 1e-16 * values.max() + 1e-200))
    vectors, arriving = vectors[..., -d:], product(product(earlier.G, stacked.problem.H_sr), earlier.F)
    forwarded = product(dagger(vectors / roots), arriving)
    turn = product(forwarded, inverse_root(product(dagger(forwarded), forwarded)))
    return stacked.pack(earlier.F, product(vectors * roots, turn))


@lru_cache(maxsize=32)
def scattered(transmitters: tuple[int, int], streams: int, count: int) -> Array:
    """Return the same `count` random points every time, so that a design depends on its problem alone."""
    rng, X = np.random.default_rng(1), np.zeros((count, 2, max(transmitters), streams), complex)
    for h, antennas in enumerate(transmitters):
        X[:, h, :antennas] = np.linalg.qr(complex_normal(rng, count, antennas, streams))[0] / np.sqrt(streams)
    X[1::2, 1] *= 0.3
    # Some optima leave streams out, and are reached only from a start that favours the others.
    X[8::3] *= 0.1 ** rng.integers(2, size=(len(X[8::3]), 1, 1, streams))
    X.flags.writeable = False
    return X


def improve(reduced: Reduced, limits: PowerLimits, X: Array, rounds: int) -> ReducedPoint:
    """Move a stack of points towards their optima, at little more than the cost of moving one.

    Each round holds the receivers and their weights fixed, which leaves a quadratic with the minimum
    (N + μI)⁻¹P. Going there creeps at a high SNR and rings at a low one; heavy-ball momentum cures both.
    """
    rows, unit = (*X.shape[:-2], 1, 1, -1), identity(X.shape[-2])
    move: Array | float = 0.0
    for step in range(rounds):
        price, pull = reduced.forces(reduced.at(X))
        surplus = limits.whole_band(np.vecdot(X.reshape(rows), (pull - price @ X).reshape(rows)).real)
        minimum = np.linalg.solve(price + np.maximum(surplus, _LEAST_PRICE) * unit, pull)
        if step == 0:
            X = limits.restore(minimum)
        else:
            last, X = X, limits.restore(X + _STRIDE * (minimum - X) + _MOMENTUM * move)
            move = X - last
    return reduced.at(X)
