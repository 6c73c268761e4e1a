"""Joins channel estimates and the hardware's coefficients into the problem that a design solves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fdaf.arrays import Array
from fdaf.estimation.channel import error_covariance
from fdaf.problem import Problem


@dataclass(frozen=True)
class Estimate:
    """A channel H (M, N), estimated from this many orthogonal pilots at the transmitter's power limit."""

    H: Array
    pilots: float


def build_problem(
    estimates: Mapping[tuple[str, str], Estimate],
    hardware: Mapping[str, float],
    power_limits: Mapping[str, float],
    users: Sequence[str],
    streams_per_user: int,
    chain_limits: Mapping[str, float],
) -> Problem:
    """Return the problem, with the users' rows stacked.

    estimates: by (transmitter, receiver). hardware: by the fit's names, such as "kappa.relay".
    chain_limits: the problem's fields for the saturation of the relay.
    """
    arrays: dict[str, Any] = {}
    for sender in ("source", "relay"):
        for letter, receivers in (("r", ["relay"]), ("d", users)):
            links = {name: estimates[sender, name] for name in receivers}
            arrays[f"H_{sender[0]}{letter}"] = np.vstack([link.H for link in links.values()])
            arrays[f"Crx_{sender[0]}{letter}"] = block_diag(
                *(
                    error_covariance(
                        link.H,
                        power_limits[sender] / link.H.shape[-1],
                        link.pilots,
                        *(hardware[key] for key in (f"kappa.{sender}", f"beta.{name}", f"noise.{name}")),
                    )
                    for name, link in links.items()
                )
            )
    if len(users) > 1:
        arrays["user_antennas"] = tuple(estimates["relay", name].H.shape[-2] for name in users)
    arrays |= {**chain_limits, **as_fields(hardware, users)}
    return Problem(
        **arrays,
        power_s=power_limits["source"],
        power_r=power_limits["relay"],
        streams=len(users) * streams_per_user,
    )


def as_fields(hardware: Mapping[str, Any], users: Sequence[str]) -> dict[str, Any]:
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
    }
