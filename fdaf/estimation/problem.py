"""Joins channel estimates and the hardware's coefficients into the problem that a design solves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from fdaf.ageing import Movement
from fdaf.arrays import Array, blocks, dagger, identity, row_power
from fdaf.dsp.waveform import Frame
from fdaf.estimation.channel import disturbance, error_covariance
from fdaf.estimation.distortion import FLOOR
from fdaf.estimation.response import Response, leverage
from fdaf.problem import Problem

Ends = tuple[str, str]
LOOP = ("relay", "relay")


@dataclass(frozen=True)
class Estimate:
    """A channel H (..., M, N), estimated from this many orthogonal pilots at the transmitter's power limit.

    With several sub-bands H has their axis, and `pilots` may: it is then the number that would leave the same error.
    variation: (..., r, M, N), a sample of how the response differs from H inside each sub-band.
    terms: of the series that was fitted. ripple: how much of the variation is the fit's noise, over H's error.
    """

    H: Array
    pilots: float | Array
    variation: Array | None = None
    terms: int = 1
    ripple: float | Array = 0.0

    @classmethod
    def in_subbands(cls, response: Response, pilots: float, frame: Frame, *, cancelled: bool = False) -> Self:
        """Return the response's mean in each of the frame's sub-bands.

        cancelled: the error that matters is a canceller's, and `pilots` stands for that already.
        """
        bands, (count, M, N) = (frame.subbands,) * (frame.subbands > 1), response.terms.shape
        if response.flat:
            return cls(np.broadcast_to(response.terms[0], (*bands, M, N)), pilots)
        H = response.in_subbands(frame).reshape(*bands, M, N)
        variation = response.variation(frame).reshape(*bands, -1, M, N)
        if cancelled:
            return cls(H, pilots, variation, count)
        in_mean, about_it = (factors.reshape(bands) for factors in leverage(frame, count))
        return cls(H, (pilots - count * N) / in_mean, variation, count, about_it / in_mean)


@dataclass(frozen=True)
class Estimated:
    """A problem, and what its channel errors consist of.

    multipath: for links such as "sr", the share of the error in each sub-band that is variation inside it.
    independent_errors: how many there are across the band, as `fdaf.prediction.interval` takes it.
    ageing: likewise, the share that is the channel's change over the age. without_ageing: makes `still`.
    """

    problem: Problem
    multipath: dict[str, Array] = field(default_factory=dict)
    independent_errors: int = 1
    ageing: dict[str, Array] = field(default_factory=dict)
    without_ageing: Callable[[], "Estimated"] | None = None

    @cached_property
    def still(self) -> Problem | None:
        """The problem without that share. Only the prediction needs it, so the design does not wait for it."""
        return self.without_ageing().problem if self.without_ageing else None


def build_problem(
    estimates: Mapping[Ends, Estimate],
    hardware: Mapping[str, float],
    power_limits: Mapping[str, float],
    users: Sequence[str],
    streams_per_user: int,
    chain_limits: Mapping[str, float],
    movements: Mapping[Ends, Movement] | None = None,
) -> Estimated:
    """Return the problem, with the users' rows stacked.

    estimates: by (transmitter, receiver). hardware: by the fit's names, such as "kappa.relay".
    chain_limits: the problem's fields for the saturation of the relay. movements: of the links that age.
    """
    arrays: dict[str, Any] = {}
    multipath, ageing = {}, {}
    for sender in ("source", "relay"):
        for letter, receivers in (("r", ["relay"]), ("d", users)):
            link = sender[0] + letter
            H = np.concatenate([estimates[sender, name].H for name in receivers], axis=-2)
            estimation, varying, moving = np.zeros((3, *H.shape[:-1], H.shape[-2]), complex)
            directions = np.zeros((*H.shape[:-2], H.shape[-1], H.shape[-1]), complex)
            rows = blocks([estimates[sender, name].H.shape[-2] for name in receivers])
            for name, own in zip(receivers, rows, strict=True):
                estimate, power = estimates[sender, name], power_limits[sender] / H.shape[-1]
                kappa, beta, noise = (
                    hardware[key] for key in (f"kappa.{sender}", f"beta.{name}", f"noise.{name}")
                )
                estimation[..., own, own] = error_covariance(
                    estimate.H, power, estimate.pilots, kappa, beta, noise
                )
                if movements and (sender, name) in movements:
                    moving[..., own, own] = movements[sender, name].power * identity(own.stop - own.start)
                if (variation := estimate.variation) is None:
                    continue
                noisy = estimate.ripple * _trace(estimation[..., own, own]) * H.shape[-1]
                variation = _less_noise(variation, noisy)
                varying[..., own, own] = _mean_gram(variation) / H.shape[-1]
                if (sender, name) == LOOP:  # the canceller is a filter, so only the distortion gets through
                    varying = disturbance(varying, kappa, beta, 0.0)
                else:
                    directions += _mean_gram(dagger(variation))
            arrays[f"H_{link}"], arrays[f"Crx_{link}"] = H, estimation + moving + varying
            whole = _trace(arrays[f"Crx_{link}"]) + 1e-300
            multipath[link], ageing[link] = _trace(varying) / whole, _trace(moving) / whole
            if (
                directions.any()
            ):  # one Kronecker product with the row and column covariances of the two errors' sum
                even = _trace(estimation + moving)[..., None, None] * identity(H.shape[-1])
                arrays[f"Ctx_{link}"] = (even + directions) / whole[..., None, None]
    if len(users) > 1:
        arrays["user_antennas"] = tuple(estimates["relay", name].H.shape[-2] for name in users)
    arrays |= {**chain_limits, **as_fields(hardware, users, power_limits["relay"])}
    problem = Problem(
        **arrays,
        power_s=power_limits["source"],
        power_r=power_limits["relay"],
        streams=len(users) * streams_per_user,
    )
    terms = max(estimate.terms for ends, estimate in estimates.items() if ends != LOOP)
    given = estimates, hardware, power_limits, users, streams_per_user, chain_limits
    return Estimated(problem, multipath, terms, ageing, partial(build_problem, *given) if movements else None)


def _less_noise(variation: Array, noise: Array) -> Array:
    """Scale each sub-band's variation down by the power that noise has given it."""
    power = row_power(variation.reshape(*variation.shape[:-3], -1)) / variation.shape[-3]
    return variation * np.sqrt(np.maximum(1 - noise / (power + 1e-300), 0))[..., None, None, None]


def _mean_gram(samples: Array) -> Array:
    """Return the mean of XXᴴ over samples X (..., r, M, N)."""
    side_by_side = samples.swapaxes(-3, -2).reshape(*samples.shape[:-3], samples.shape[-2], -1)
    return side_by_side @ dagger(side_by_side) / samples.shape[-3]


def _trace(covariance: Array) -> Array:
    return covariance.trace(0, -2, -1).real


def as_fields(hardware: Mapping[str, Any], users: Sequence[str], relay_limit: float) -> dict[str, Any]:
    """Return the fit's values, or draws of them, under the problem's names. The users lie along the last axis."""

    def by_user(kind: str) -> Array:
        return np.stack([hardware[f"{kind}.{name}"] for name in users], axis=-1)

    return {
        "kappa_s": hardware["kappa.source"],
        "kappa_r": hardware["kappa.relay"],
        "beta_r": hardware["beta.relay"],
        "noise_r": hardware["noise.relay"],
        "beta_d": by_user("beta"),
        "noise_d": by_user("noise"),
    } | ({"tx_floor_r": hardware[FLOOR] * relay_limit} if FLOOR in hardware else {})
