"""What the oscillators' wander costs while relaying.

A receiver tracks the phase from its pilots. While relaying, those are noisier than in the power sweep, so more of the
wander is left than the fitted κ and β hold.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fdaf.arrays import Array, blocks, dagger
from fdaf.designer import design
from fdaf.dsp.phase import PhaseNoise
from fdaf.dsp.sync import burst_variance
from fdaf.links import Network
from fdaf.problem import LINKS, Problem


def untracked_phase(
    problem: Problem, at_relay: PhaseNoise | None, at_users: Sequence[PhaseNoise | None]
) -> float:
    """Return the further phase error [rad²] of both hops, at the operating point of a good design."""
    if not (at_relay or any(at_users)):
        return 0.0
    if problem.subbands > 1:
        keys = [f"{kind}_{link}" for kind in ("H", "Crx", "Ctx") for link in LINKS]
        middle = {key: getattr(problem, key)[problem.subbands // 2] for key in keys}
        problem = replace(problem, **middle, rx_chain_limit=None)
    good, network = design(problem, "direct"), Network.of(problem)
    Q, M, Y = good.F @ dagger(good.F), good.evaluation.relay_covariance, good.evaluation.received_covariance
    R, relayed = network.silent_relay_input(Q) + network.rr(M), problem.H_rd @ M @ dagger(problem.H_rd)
    users = [
        _further(phase_noise, relayed[own, own], Y[own, own])
        for phase_noise, own in zip(at_users, blocks(problem.antennas_per_user), strict=True)
    ]
    return _further(at_relay, problem.H_sr @ Q @ dagger(problem.H_sr), R) + float(np.mean(users))


def _further(phase_noise: PhaseNoise | None, pilots: Array, received: Array) -> float:
    if phase_noise is None:
        return 0.0
    snr = np.trace(np.linalg.solve(received - pilots, pilots)).real
    return max(
        phase_noise.tracking_error(burst_variance(snr)) - phase_noise.tracking_error(phase_noise.variance),
        0.0,
    )
