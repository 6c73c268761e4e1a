"""What a power sweep says about the radios, in figures that can be quoted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from fdaf.estimation.distortion import FLOOR, Fit, fit_distortion
from fdaf.estimation.observation import SweepPoint

CLEAR = 4.0  # standard deviations
FLOOR_CLEAR = 2.5  # a floor that is left out biases the prediction, and one that is not there does no harm
PROPORTIONAL_DB = 0.5
Z_95 = 1.96


def decibels(power: float) -> float:
    """Return a power ratio in dB. Nothing at all is −300 dB, because JSON has no infinity."""
    return float(10 * np.log10(max(power, 1e-30)))


@dataclass(frozen=True)
class Level:
    """A fitted figure with its 95 % interval. Under the noise, `db` is the upper bound and there is no low end."""

    db: float
    low_db: float | None
    high_db: float
    kind: Literal["estimate", "upper_bound", "assumed_split"]


@dataclass(frozen=True)
class EvmPoint:
    """One link at one power, over all its antennas.

    evm_db: error over signal, as measured. fitted_db: the same from the fit.
    distortion, deviation: the linear EVM² less the noise and the transmit floor, and its standard deviation.
    """

    power_db: float
    evm_db: float
    fitted_db: float
    distortion: float
    deviation: float


@dataclass(frozen=True)
class LinkEvm:
    """evm_db, evm_percent: at the sweep's highest power, noise included. distortion: the link's κ + β."""

    sender: str
    receiver: str
    evm_db: float
    evm_percent: float
    distortion: Level
    proportional: bool
    points: tuple[EvmPoint, ...]


@dataclass(frozen=True, eq=False)
class Hardware:
    """The fit, each of its parameters as a `Level`, the links, and what a reader must know about them."""

    fit: Fit
    levels: dict[str, Level]
    links: tuple[LinkEvm, ...]
    notes: tuple[str, ...]


def characterise(points: Sequence[SweepPoint], antennas: Mapping[str, int]) -> Hardware:
    """Fit a sweep. If distortion is not proportional to power, fit at the operating point alone.

    antennas: of each sender. They share its power, so each works at 1/antennas of the limit.
    """
    fit = fit_distortion(points)
    if FLOOR in fit.names and fit.value(FLOOR) < FLOOR_CLEAR * fit.deviation(FLOOR):
        fit = fit_distortion(points := [point for point in points if not point.idle])
    idle, points = [point for point in points if point.idle], [point for point in points if not point.idle]
    quiet = [point for point in points if point.sender is None]
    bent = [link for link, curve in _curves(points, fit, quiet).items() if not _proportional(curve)]
    notes = []
    if bent:
        powers = {point.power_db for point in points if point.sender}
        operating = {
            node: min(powers, key=lambda db: abs(db + decibels(count))) for node, count in antennas.items()
        }
        fit = fit_distortion(
            [p for p in points if p.sender is None or p.power_db == operating[p.sender]] + idle
        )
        notes.append(
            f"Distortion is not proportional to power on {', '.join(f'{a} to {b}' for a, b in bent)}, as under "
            f"compression. The fit holds at the operating point alone: {operating['source']:g} dB for the source "
            f"and {operating['relay']:g} dB for the relay. More waveform.backoff_db makes the radios more linear."
        )
    for sender, receiver in fit.assumed:
        kappa, beta, _ = fit.link(sender, receiver)
        share = 100 * kappa / (kappa + beta) if kappa + beta else 50
        notes.append(
            f"Single antennas show only each link's sum κ + β. The split is assumed: {share:.0f} % of the sum "
            f"from {sender} to {receiver} was given to κ. The prediction depends on the sums alone."
        )
    links = tuple(
        LinkEvm(
            sender=sender,
            receiver=receiver,
            evm_db=curve[-1].evm_db,
            evm_percent=100 * 10 ** (curve[-1].evm_db / 20),
            distortion=_level(fit, f"kappa.{sender}", f"beta.{receiver}"),
            proportional=(sender, receiver) not in bent,
            points=curve,
        )
        for (sender, receiver), curve in _curves(points, fit, quiet).items()
    )
    return Hardware(fit, {name: _level(fit, name) for name in fit.names}, links, tuple(notes))


def with_fresh_noise(hardware: Hardware, quiet: Sequence[SweepPoint]) -> Hardware:
    """Return an earlier characterisation with the noise of today's silence."""
    fit = hardware.fit
    values, covariance = fit.values.copy(), fit.covariance.copy()
    for receiver in {point.receiver for point in quiet}:
        _, floor, variance = _totals([point for point in quiet if point.receiver == receiver])
        index = fit.names.index(f"noise.{receiver}")
        values[index] = floor / (1 + fit.value(f"beta.{receiver}"))
        covariance[index] = covariance[:, index] = 0
        covariance[index, index] = variance
    fit = replace(fit, values=values, covariance=covariance)
    return replace(hardware, fit=fit, levels={name: _level(fit, name) for name in fit.names})


def _level(fit: Fit, *names: str) -> Level:
    value, deviation = fit.value(*names), fit.deviation(*names)
    high = decibels(value + Z_95 * deviation)
    if fit.assumed and len(names) == 1 and names[0].startswith(("kappa", "beta")):
        # Any split fits as well, so all that is known is that the part is no larger than its smallest sum.
        other_kind = "beta" if names[0].startswith("kappa") else "kappa"
        others = [name for name in fit.names if name.startswith(other_kind)]
        high = min(_level(fit, names[0], other).high_db for other in others)
        if value > CLEAR * deviation:
            return Level(decibels(value), None, high, "assumed_split")
    if value <= CLEAR * deviation:
        return Level(high, None, high, "upper_bound")
    return Level(decibels(value), decibels(value - Z_95 * deviation), high, "estimate")


def _curves(
    points: Sequence[SweepPoint], fit: Fit, quiet: Sequence[SweepPoint]
) -> dict[tuple[str, str], tuple[EvmPoint, ...]]:
    """Return each link's EVM at each power, weakest first."""

    def place(point: SweepPoint) -> tuple[str, str, float]:
        return point.sender or "", point.receiver, point.power_db

    curves: dict[tuple[str, str], tuple[EvmPoint, ...]] = {}
    for (sender, receiver, power_db), group in groupby(sorted(points, key=place), place):
        if not sender:
            continue
        signal, error, variance = _totals(list(group))
        _, floor, floor_variance = _totals([point for point in quiet if point.receiver == receiver])
        kappa, beta, noise = fit.link(sender, receiver)
        tx_floor = fit.value(FLOOR) * 10 ** (-power_db / 10) if sender == "relay" else 0.0
        fitted = kappa + tx_floor + beta * (1 + kappa + tx_floor) + noise * (1 + beta) / signal
        point = EvmPoint(
            power_db=power_db,
            evm_db=decibels(error / signal),
            fitted_db=decibels(fitted),
            distortion=(error - floor) / signal - tx_floor,
            deviation=(variance + floor_variance) ** 0.5 / signal,
        )
        curves[sender, receiver] = (*curves.get((sender, receiver), ()), point)
    return curves


def _totals(points: Sequence[SweepPoint]) -> tuple[float, float, float]:
    """Return the mean signal and error power on an antenna, and the variance of the latter."""
    seen = [point.observation for point in points]
    count = sum(len(one.error) for one in seen)
    return (
        float(sum(np.trace(one.signal).real for one in seen)) / count,
        float(sum(np.trace(one.error).real for one in seen)) / count,
        float(sum(np.linalg.norm(one.error) ** 2 / one.symbols for one in seen)) / count**2,
    )


def _proportional(curve: Sequence[EvmPoint]) -> bool:
    weak, strong = curve[0], curve[-1]
    change = abs(strong.distortion - weak.distortion)
    clear = change > CLEAR * np.hypot(weak.deviation, strong.deviation)
    return not (
        clear and change > (10 ** (PROPORTIONAL_DB / 10) - 1) * min(weak.distortion, strong.distortion)
    )
