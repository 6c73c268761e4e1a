"""Fits κ, β and the noise to a power sweep, by maximum likelihood over all links at once.

With one antenna sending over the column h at power p, the error vectors have the covariance

    Σ = κ S + σ² I + β dg((1 + κ) S + σ² I),    S = p hhᴴ

Power separates the noise from the distortion. Space separates κ, which lies along h, from β. The relay's
transmitter may also have a noise floor φ, which shows at a very low power: its κ is then κ + φ/p.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fdaf.arrays import Array, dagger
from fdaf.estimation.channel import disturbance
from fdaf.estimation.observation import SweepPoint

STEPS = 30
FLOOR = "floor.relay"
"""On each antenna, over the power limit."""
_SPLIT_WEIGHT = 1e3  # how firmly an assumed split is held when the intervals are worked out


@dataclass(frozen=True, eq=False)
class Fit:
    """values, covariance: of the parameters `names`, which read kappa.NODE, beta.NODE, noise.NODE and perhaps FLOOR.

    assumed: the links (sender, receiver) whose sum was shared between κ and β by assumption.
    misfit: χ² for each degree of freedom. Above 1 it widens the covariance.
    """

    names: tuple[str, ...]
    values: Array
    covariance: Array
    assumed: tuple[tuple[str, str], ...]
    misfit: float

    def value(self, *names: str) -> float:
        """Return a parameter, or the sum of several."""
        return float(_selector(self.names, names) @ self.values)

    def deviation(self, *names: str) -> float:
        """Return the standard deviation of `value`."""
        selector = _selector(self.names, names)
        return float(np.sqrt(max(selector @ self.covariance @ selector, 0.0)))

    def link(self, sender: str, receiver: str) -> tuple[float, float, float]:
        """Return κ, β and the noise of one link."""
        return self.value(f"kappa.{sender}"), self.value(f"beta.{receiver}"), self.value(f"noise.{receiver}")

    def draws(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        """Return `count` plausible values of each parameter."""
        spread = np.sqrt(self.covariance.diagonal())
        correlation = self.covariance / np.outer(spread, spread)
        white = rng.multivariate_normal(0 * spread, correlation, count, check_valid="ignore", method="eigh")
        return dict(zip(self.names, np.maximum(self.values + spread * white, 0).T, strict=True))


def _selector(names: Sequence[str], chosen: Sequence[str]) -> Array:
    return np.isin(names, chosen).astype(float)


def fit_distortion(points: Sequence[SweepPoint]) -> Fit:
    """Return the fit. Each receiver needs an observation of silence, and the transmit floor an idle one."""
    receivers = list(dict.fromkeys(point.receiver for point in points))
    names = (
        "kappa.source",
        "kappa.relay",
        *(f"{kind}.{node}" for kind in ("beta", "noise") for node in receivers),
        *[FLOOR] * any(point.idle for point in points),
    )
    ratios = 2 + len(receivers)
    values = np.zeros(len(names))
    for point in points:
        if point.sender is None:
            values[names.index(f"noise.{point.receiver}")] = point.observation.error.diagonal().real.mean()
    floor = 1e-6 * values
    assumed = _links_to_split(points, names)
    splits = np.array(
        [_selector(names, [f"kappa.{a}"]) - _selector(names, [f"beta.{b}"]) for a, b in assumed]
    )
    splits = splits.reshape(len(assumed), len(names))
    # A parameter that no link shows stays finite: a power ratio is at most about 1.
    vague = np.diag((np.arange(len(names)) < ratios).astype(float))

    for step in range(STEPS):
        information, score, chi_square = _scoring(points, names, values, first=step == 0)
        information += vague
        size = _size_of_sums(information, values, ratios)
        prior = splits.T @ splits / size**2
        previous = values
        values = np.maximum(_nonnegative(information + prior, (information - vague) @ values + score), floor)
        if step and np.all(np.abs(values - previous) * np.sqrt(information.diagonal()) < 1e-2):
            break
    freedom = sum(point.observation.error.size for point in points) - len(names) + len(assumed)
    misfit = chi_square / freedom if freedom >= 8 else 1.0
    covariance = _inverse(information + _SPLIT_WEIGHT**2 * prior) * max(1.0, misfit)
    return Fit(names, values, covariance, assumed, misfit)


def _size_of_sums(information: Array, values: Array, ratios: int) -> float:
    """Return a scale for κ − β on which a prior is too weak to bend any sum."""
    return float(np.max(values[:ratios]) + np.min(information.diagonal()[:ratios] ** -0.5))


def _links_to_split(points: Sequence[SweepPoint], names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Return the links on which κ = β must be assumed, because single antennas show only sums."""
    arrays = {(p.sender, p.receiver): len(p.observation.error) for p in points if p.sender is not None}
    parts = {
        link: [_selector(names, [f"kappa.{link[0]}"]), _selector(names, [f"beta.{link[1]}"])]
        for link in arrays
    }
    known = [
        row for link, rows in parts.items() for row in (rows if arrays[link] > 1 else [rows[0] + rows[1]])
    ]
    assumed = []
    for link in sorted(arrays, key=lambda link: link != ("relay", "relay")):
        wider = [*known, parts[link][0] - parts[link][1]]
        if np.linalg.matrix_rank(np.array(wider)) > np.linalg.matrix_rank(np.array(known)):
            known = wider
            assumed.append(link)
    return tuple(assumed)


def _scoring(
    points: Sequence[SweepPoint], names: Sequence[str], values: Array, *, first: bool
) -> tuple[Array, Array, float]:
    """Return the Fisher information, the likelihood's gradient and χ². The first step weighs by the data."""
    information, score, chi_square = np.zeros((len(names),) * 2), np.zeros(len(names)), 0.0
    for point in points:
        S, error, count = point.observation.signal, point.observation.error, point.observation.symbols
        own = (f"kappa.{point.sender or 'source'}", f"beta.{point.receiver}", f"noise.{point.receiver}")
        index = [names.index(name) for name in own]
        kappa, beta, noise = values[index]
        by_parameter = np.eye(len(names))[index]
        if point.sender == "relay" and FLOOR in names:
            by_parameter[0, -1] = 10 ** (-point.power_db / 10)
            kappa = by_parameter[0] @ values
        power, identity = np.diag(S.diagonal().real), np.eye(len(S))
        model = disturbance(S, kappa, beta, noise)
        weight = error + 1e-6 * np.trace(error).real * identity if first else model
        whiten = np.linalg.inv(np.linalg.cholesky(weight))
        terms = [
            S + beta * power,
            (1 + kappa) * power + noise * identity,
            (1 + beta) * identity,
            error - model,
        ]
        white = (whiten @ np.array(terms) @ dagger(whiten)).reshape(4, -1)
        products = count * (white @ dagger(white)).real
        information += by_parameter.T @ products[:3, :3] @ by_parameter
        score += products[:3, 3] @ by_parameter
        chi_square += products[3, 3]
    return information, score, float(chi_square)


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """Return the matrix scaled to a unit diagonal, and the scale. The parameters span many decades."""
    scale = matrix.diagonal() ** -0.5
    return matrix * np.outer(scale, scale) + 1e-13 * np.eye(len(matrix)), scale


def _inverse(matrix: Array) -> Array:
    balanced, scale = _balanced(matrix)
    return np.linalg.inv(balanced) * np.outer(scale, scale)


def _nonnegative(matrix: Array, vector: Array) -> Array:
    """Return the x ≥ 0 that minimises ½ xᵀ·matrix·x − vectorᵀx."""
    from scipy.optimize import nnls  # slow to import

    balanced, scale = _balanced(matrix)
    lower = np.linalg.cholesky(balanced)
    return scale * nnls(lower.T, np.linalg.solve(lower, scale * vector))[0]
