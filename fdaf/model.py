"""What a design achieves under the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fdaf import validation
from fdaf.arrays import Array, band_mean, blocks, dagger, diagonal, identity, product
from fdaf.equivalents import equivalent
from fdaf.errors import ProblemError, UnstableDesign
from fdaf.links import Network
from fdaf.loop import loop_of
from fdaf.problem import Problem
from fdaf.scheme import Scheme


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """A design's steady state. For half duplex the MSEs and the rate are halved, as two slots are used.

    With several sub-bands each matrix has their leading axis, and each MSE, rate and power is the mean over them.

    mse, mse_per_user: tr E, summed over streams.
    rate: −log₂ det of each user's block of E, summed over users [bit per symbol].
    power_s, power_r: the transmit powers, distortion included.
    loop_gain: the factor by which the relay's distortion power returns; under 1.
    C: the equaliser that these figures hold for, (Md, d).
    error_covariance: E, (d, d). relay_covariance: M, (Nr, Nr). received_covariance: Y, (Md, Md).
    tx_chain_power (Nr,), rx_chain_power (Mr,): each relay chain's mean power, before cancellation.
    """

    mse: float
    mse_per_user: tuple[float, ...]
    rate: float
    power_s: float
    power_r: float
    loop_gain: float
    C: Array = field(repr=False)
    error_covariance: Array = field(repr=False)
    relay_covariance: Array = field(repr=False)
    received_covariance: Array = field(repr=False)
    tx_chain_power: Array = field(repr=False)
    rx_chain_power: Array = field(repr=False)


def evaluate(
    problem: Problem,
    F: Array,
    G: Array,
    C: Array | None = None,
    *,
    half_duplex: bool = False,
    no_relay: bool = False,
) -> Evaluation:
    """Return the steady state of F (Ns, d), G (Nr, Mr) and C (Md, d), or of the best C if none is given.

    The symbols are estimated as Cᴴy. With `half_duplex`, F and C have 2d columns. With `no_relay`, the symbols
    arrive over H_sd, and G is zero. Power limits are reported on, not enforced. Raises UnstableDesign at a loop
    gain of 1 or more. With several sub-bands each matrix has their leading axis.
    """
    scheme = Scheme.of(half_duplex=half_duplex, no_relay=no_relay)
    return in_scheme(problem, scheme, *checked(problem, scheme, F, G, C))


def checked(
    problem: Problem, scheme: Scheme, F: Array, G: Array, C: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return read-only complex copies of a design's matrices, or raise ProblemError."""
    (Ns, Mr, Nr), (*bands, Md, _) = problem.antennas, problem.H_rd.shape
    columns = [scheme.slots * streams for streams in problem.streams_per_user]
    streams = "twice the streams" if scheme.slots == 2 else "streams"
    F = validation.matrix("F", F, (*bands, Ns, sum(columns)), f"source antennas by {streams}")
    G = validation.matrix("G", G, (*bands, Nr, Mr), "the relay's transmit by receive antennas")
    if scheme is Scheme.NO_RELAY and G.any():
        raise ProblemError("G: must be zero with no_relay, since the relay is silent")
    if C is not None:
        C = validation.matrix("C", C, (*bands, Md, sum(columns)), f"destination antennas by {streams}")
        own = _users(problem.antennas_per_user, columns)
        if np.count_nonzero(C) > sum(np.count_nonzero(C[..., *block]) for block in own):
            raise ProblemError("C: must be block diagonal, because a user sees only its own antennas")
    return F, G, C


def in_scheme(problem: Problem, scheme: Scheme, F: Array, G: Array, C: Array | None = None) -> Evaluation:
    """Evaluate arrays that are known to fit the problem and the scheme."""
    stand_in, relay = equivalent(problem, scheme, G)
    evaluation = steady_state(stand_in, F, relay, C)
    if scheme is Scheme.NO_RELAY:
        return replace(
            evaluation,
            power_s=evaluation.power_r,
            power_r=0.0,
            relay_covariance=G @ dagger(G),
            tx_chain_power=np.zeros(G.shape[-2]),
            rx_chain_power=band_mean(diagonal(Network.of(problem).silent_relay_input(F @ dagger(F))), 1),
        )
    return per_slot(evaluation) if scheme is Scheme.HALF_DUPLEX else evaluation


def steady_state(
    problem: Problem, F: Array, G: Array, C: Array | None = None, network: Network | None = None
) -> Evaluation:
    """Evaluate full-duplex arrays that are known to fit the problem."""
    network = network or Network.of(problem)
    Q = product(F, dagger(F))
    silent = network.silent_relay_input(Q)
    loop = loop_of(network.rr, G, silent[None])
    if not loop.gain < 1:
        raise UnstableDesign(loop.gain)
    drives = loop.settle(loop.first[0])
    M = product(product(G, silent + loop.residual(drives)), dagger(G))
    Y = network.destination_input(Q, M)
    if C is None:
        C = equalizer(problem, F, G, Y)
    Ch = dagger(C)
    gain = product(Ch, effective_channel(problem, F, G))
    E = product(product(Ch, Y), C) - gain - dagger(gain) + identity(problem.streams)
    errors = band_mean(diagonal(E), 1).tolist()
    tx_chain_power = problem.tx_factor_r * band_mean(diagonal(M), 1)
    return Evaluation(
        mse=sum(errors),
        mse_per_user=tuple(sum(errors[own]) for own in blocks(problem.streams_per_user)),
        rate=rate(E, problem.streams_per_user),
        power_s=problem.tx_factor_s * float(np.vdot(F, F).real) / problem.subbands,
        power_r=sum(tx_chain_power.tolist()),
        loop_gain=loop.gain,
        C=C,
        error_covariance=E,
        relay_covariance=M,
        received_covariance=Y,
        tx_chain_power=tx_chain_power,
        rx_chain_power=band_mean(diagonal(silent), 1) + problem.rx_factor_r * loop.chains(drives)[1],
    )


def per_slot(evaluation: Evaluation) -> Evaluation:
    """Share a half-duplex design's MSE and rate between its two slots."""
    return replace(
        evaluation,
        mse=evaluation.mse / 2,
        mse_per_user=tuple(mse / 2 for mse in evaluation.mse_per_user),
        rate=evaluation.rate / 2,
    )


def equalizer(problem: Problem, F: Array, G: Array, received_covariance: Array) -> Array:
    """Return the block-diagonal C (Md, d) that minimises each user's E‖s − Cᴴy‖².

    received_covariance: E[yyᴴ], (Md, Md), modelled or measured. Only each user's own block is read.
    A half-duplex F is recognised by its 2d columns.
    """
    B = effective_channel(problem, F, G)
    slots = F.shape[-1] // problem.streams
    C = np.zeros(B.shape, complex)
    for rows, columns in _users(problem.antennas_per_user, [slots * d for d in problem.streams_per_user]):
        C[..., rows, columns] = np.linalg.solve(received_covariance[..., rows, rows], B[..., rows, columns])
    return C


def rate(error_covariance: Array, user_streams: Sequence[int] | None = None) -> float:
    """Return −log₂ det of each user's block of E, summed [bit per symbol]. None stands for one user."""
    streams = error_covariance.shape[-1]
    sizes = (streams,) if user_streams is None else user_streams
    if sum(sizes) != streams:
        raise ProblemError(f"user_streams: sums to {sum(sizes)}, but the error covariance has {streams} rows")
    # A mismatched C can do worse than silence, and no rate is below zero.
    nats = sum(
        np.minimum(np.linalg.slogdet(error_covariance[..., own, own])[1], 0.0) for own in blocks(sizes)
    )
    return 0.0 - float(band_mean(np.asarray(nats), 0)) / math.log(2)


def effective_channel(problem: Problem, F: Array, G: Array) -> Array:
    """Return B = E[y sᴴ]."""
    return product(problem.H_rd, product(G, product(problem.H_sr, F)))


def _users(antennas: Sequence[int], streams: Sequence[int]) -> list[tuple[slice, slice]]:
    return list(zip(blocks(antennas), blocks(streams), strict=True))
