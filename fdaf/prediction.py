"""How far one measurement may lie from the predicted MSE, and where that MSE comes from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fdaf.arrays import Array, complex_normal, dagger, diagonal, identity, square_root
from fdaf.equivalents import equivalent
from fdaf.errors import ProblemError
from fdaf.links import Network, per_antenna
from fdaf.model import steady_state
from fdaf.problem import LINKS, Problem
from fdaf.result import Design

_DRAWS = 400
_FRAMES = 8 * _DRAWS
_FEW_SUBBANDS = 32  # with more, half the draws will do
_HARDWARE = ("kappa_s", "kappa_r", "beta_r", "beta_d", "noise_r", "noise_d")
_BATCH_ENTRIES = 2_000_000


def interval(
    problem: Problem,
    design: Design,
    *,
    symbols: int,
    rng: np.random.Generator,
    hardware_draws: Mapping[str, Array] | None = None,
    symbol_kurtosis: float = 2.0,
    independent_errors: int | None = None,
) -> tuple[float, float]:
    """Return the 95 % interval for one measurement of the MSE over `symbols` symbol vectors.

    The prediction is a mean over the channels' estimation error, while a measurement sees one draw of that
    error, one true hardware and a finite frame. An unstable draw counts as an infinite MSE.

    hardware_draws: plausible values of any of kappa_s, kappa_r, beta_r, beta_d, noise_r and noise_d, each
        (n,), or (n, users) at the destination. Equal rows belong together.
    symbol_kurtosis: E|s|⁴; 2 for Gaussian symbols, 1 for PSK.
    independent_errors: how many times a channel's error is drawn across the band, if not for every sub-band.
        An estimate that was smoothed over the sub-bands has only as many as its fit has terms.
    """
    if symbols < 1:
        raise ProblemError(f"symbols: must be at least 1, not {symbols}")
    K = problem.subbands
    if independent_errors is not None and independent_errors < 1:
        raise ProblemError(f"independent_errors: must be at least 1, not {independent_errors}")
    groups = np.arange(K) * min(independent_errors or K, K) // K
    hardware = _hardware(problem, hardware_draws or {}, rng)
    problem, G = equivalent(problem, design.scheme, design.G)
    design = replace(design, G=G)
    if design.no_relay:  # the source stands in the relay's place
        hardware["kappa_r"] = hardware["kappa_s"]
        hardware |= dict.fromkeys(("kappa_s", "beta_r", "noise_r"), np.zeros((_DRAWS, 1)))
    basis, gains, _ = np.linalg.svd(G, full_matrices=False)
    basis = basis[..., : max(1, np.max(np.count_nonzero(gains > 1e-7 * gains.max(), axis=-1)))]
    rank, size = basis.shape[-1], max(*problem.antennas, problem.H_rd.shape[-2])
    batch = max(1, _BATCH_ENTRIES // (K * (rank**4 + size * rank**2 + size**2)))
    draws, moments = _DRAWS if K <= _FEW_SUBBANDS else _DRAWS // 2, []
    for first in range(0, draws, batch):
        part = {key: values[:draws][first : first + batch] for key, values in hardware.items()}
        H = {link: _true_channels(problem, link, len(part["kappa_s"]), groups, rng) for link in LINKS}
        moments.append(_conditional_error(problem, design, basis, H, part, symbol_kurtosis))
    mean, variance, stable = (np.concatenate(column)[:, None] for column in zip(*moments, strict=True))
    # A mean of squared errors is close to a gamma variable, which stays positive on short frames too.
    mean = np.maximum(mean, 1e-30)
    shape = symbols * mean**2 / np.maximum(variance, 1e-12 * mean**2)
    measured = np.where(stable, rng.gamma(shape, mean / shape, (draws, _FRAMES // draws)), np.inf)
    low, high = np.quantile(measured, [0.025, 0.975], method="nearest") / design.scheme.slots
    return float(low), float(high)


def _hardware(problem: Problem, given: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    """Return the draws of each coefficient, as (draws, 1), or (draws, Md) at the destination."""
    if unknown := sorted(set(given) - set(_HARDWARE)):
        raise ProblemError(f"hardware_draws: {unknown[0]} is not one of {', '.join(_HARDWARE)}")
    order = rng.permutation(max([_DRAWS, *(np.size(values) and len(values) for values in given.values())]))
    hardware = {}
    for key in _HARDWARE:
        users = problem.antennas_per_user if key.endswith("_d") else (1,)
        values = np.asarray(given.get(key, [getattr(problem, key)]), float)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) == 0 or values.shape[1] not in (1, len(users)):
            raise ProblemError(f"hardware_draws: {key} has shape {values.shape}, not (n,) or (n, users)")
        if not (np.isfinite(values) & (values >= 0)).all():
            raise ProblemError(f"hardware_draws: {key} must be finite, linear and not negative")
        values = np.broadcast_to(values[order[:_DRAWS] % len(values)], (_DRAWS, len(users)))
        hardware[key] = np.repeat(values, users, axis=1)
    return hardware


def _conditional_error(
    problem: Problem,
    design: Design,
    basis: Array,
    H: Mapping[str, Array],
    hardware: Mapping[str, Array],
    kurtosis: float,
) -> tuple[Array, Array, Array]:
    """Return the mean and variance of ‖Cᴴy − s‖² for each draw of true channels, and whether its loop is stable.

    The relay's output lies in the span of `basis` (Nr, r), so the loop is solved for X in M = basis X basisᴴ.
    """
    F, Ch, flat = design.F, dagger(design.C), problem.subbands == 1
    lead, rank = H["sr"].shape[:-2], basis.shape[-1]
    kappa_s, kappa_r, beta_r, beta_d, noise_r, noise_d = (
        hardware[key] if flat else hardware[key][:, None] for key in _HARDWARE
    )

    def whole_band(powers: Array) -> Array:
        return powers if flat else powers.mean(-2, keepdims=True)

    power = {link: np.abs(H[link]) ** 2 for link in LINKS}
    power = {link: gains if flat else gains.mean(1, keepdims=True) for link, gains in power.items()}
    G = dagger(basis) @ design.G

    source_distortion = kappa_s * whole_band((np.abs(F) ** 2).sum(-1))
    at_relay = _times(H["sr"], F)
    arriving = whole_band(_row_power(at_relay)) + _apply(power["sr"], source_distortion) + noise_r
    signal, loop = G @ at_relay, G @ H["rr"]
    first = signal @ dagger(signal) + _spread(G @ H["sr"], source_distortion)
    first += _spread(G, noise_r + beta_r * arriving)

    # The canceller uses the estimate, so the error of H_rr carries the relay's own signal round as well.
    leak = G @ _times(H["rr"] - problem.H_rr, basis)
    trip = (leak[..., :, None, :, None] * leak.conj()[..., None, :, None, :]).reshape(*lead, rank**2, rank**2)
    distorted = kappa_r[..., None] * _outer_rows(basis)
    received = beta_r[..., None] * (_outer_rows(_times(H["rr"], basis)) + power["rr"] @ distorted)
    chains = [(_outer_rows(loop.mT).mT, distorted), (_outer_rows(G.mT).mT, received)]
    # A positive map is a contraction exactly if its sum over all trips keeps the identity positive definite.
    inputs = np.stack(np.broadcast_arrays(first, identity(rank)), axis=-1).reshape(*lead, rank**2, 2)
    X, witness = np.moveaxis(_all_trips(trip, chains, inputs), -1, 0)
    stable = np.linalg.eigvalsh(witness.reshape(lead[0], -1, rank, rank)).min((1, 2)) > 0
    relay_distortion = whole_band(_apply(distorted, X).real)
    X = X.reshape(*lead, rank, rank)

    relayed, direct = _times(H["rd"], basis), _times(H["sd"], F)
    arriving = whole_band(np.vecdot(relayed, relayed @ X).real + _row_power(direct)) + noise_d
    arriving += _apply(power["rd"], relay_distortion) + _apply(power["sd"], source_distortion)
    through, interference = Ch @ relayed, Ch @ direct
    bias = through @ signal - identity(problem.streams)
    E = bias @ dagger(bias) + interference @ dagger(interference)
    E += through @ (X - signal @ dagger(signal)) @ dagger(through) + _spread(Ch, noise_d + beta_d * arriving)
    E += _spread(Ch @ H["rd"], relay_distortion) + _spread(Ch @ H["sd"], source_distortion)

    # Each symbol enters the error twice: over the direct link, and one step later through the relay.
    variance = _row_power(E).sum(-1) + 2 * _row_power(bias @ dagger(interference)).sum(-1)
    variance += (kurtosis - 2) * ((_row_power(bias.mT) + _row_power(interference.mT)) ** 2).sum(-1)
    mean, variance = (values.reshape(lead[0], -1).mean(1) for values in (diagonal(E).sum(-1), variance))
    return mean, variance, stable


def _all_trips(trip: Array, chains: list[tuple[Array, Array]], inputs: Array) -> Array:
    """Solve X = inputs + trip X + Σ spread · mean(gather X), for each pair in `chains`. The mean is over sub-bands."""
    unit = identity(trip.shape[-1])
    if trip.ndim == 3:
        return np.linalg.solve(unit - (trip + sum(spread @ gather for spread, gather in chains)), inputs)
    spreads = [np.broadcast_to(spread, (*trip.shape[:-1], spread.shape[-1])) for spread, _ in chains]
    both, count = np.linalg.solve(unit - trip, np.concatenate([inputs, *spreads], axis=-1)), inputs.shape[-1]
    shared = np.concatenate([(gather @ both).mean(1, keepdims=True) for _, gather in chains], axis=-2)
    powers = np.linalg.solve(identity(shared.shape[-2]) - shared[..., count:], shared[..., :count])
    return both[..., :count] + both[..., count:] @ powers


def _true_channels(problem: Problem, link: str, draws: int, groups: Array, rng: np.random.Generator) -> Array:
    """groups: for each sub-band, which of the independent errors it has."""
    H, Crx, Ctx = (getattr(problem, f"{key}_{link}") for key in ("H", "Crx", "Ctx"))
    white = complex_normal(rng, draws, groups[-1] + 1, *H.mT.shape[-2:])[:, groups if H.ndim == 3 else 0]
    return H + _times(_times(white, square_root(Crx).mT).mT, square_root(Ctx))


def _times(stack: Array, matrix: Array) -> Array:
    """Return stack @ matrix as one product for each sub-band, which is much faster on small matrices."""
    if matrix.ndim == 2:
        return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
    by_band = stack.swapaxes(0, 1)
    products = by_band.reshape(len(matrix), -1, stack.shape[-1]) @ matrix
    return products.reshape(*by_band.shape[:-1], -1).swapaxes(0, 1)


def _apply(matrix: Array, vector: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrix, vector)


def _row_power(matrix: Array) -> Array:
    return np.vecdot(matrix, matrix).real


def _spread(matrix: Array, variances: Array) -> Array:
    """Return the covariance of matrix @ z, for independent entries of z."""
    return (matrix * variances[..., None, :]) @ dagger(matrix)


def _outer_rows(matrix: Array) -> Array:
    """Return the matrix that maps X, flattened, to the diagonal of matrix @ X @ matrixᴴ."""
    return (matrix[..., :, None] * matrix.conj()[..., None, :]).reshape(*matrix.shape[:-1], -1)


def budget(
    problem: Problem, design: Design, multipath: Mapping[str, Array] | None = None
) -> dict[str, float]:
    """Split the predicted MSE by where each error is injected. The parts are non-negative and sum to it.

    Distortion and channel error count at their steady-state strength, so they include what the loop adds.
    `equalizer_bias` is what remains of the symbols: bias, and interference between streams and users.
    multipath: for links such as "sr", the share of the channel error that is variation inside each sub-band.
    Only with it is there a part `multipath`.
    """
    shares = dict(multipath or {})
    if design.no_relay:  # the source stands in the relay's place
        shares = {"rd": shares.get("sd", np.zeros(()))}
    problem, G = equivalent(problem, design.scheme, design.G)
    F, Ch = design.F, dagger(design.C)
    network = Network.of(problem)
    Q, M = F @ dagger(F), steady_state(problem, F, G, design.C).relay_covariance
    from_relay = Ch @ problem.H_rd @ G
    parts = {
        "noise_r": problem.noise_r * _row_power(from_relay).sum(),
        "noise_d": np.vecdot(per_antenna(problem, problem.noise_d), _row_power(Ch.mT)).sum(),
        "direct_link": _row_power(Ch @ problem.H_sd @ F).sum(),
        "estimation_error": 0.0,
        "kappa_s": 0.0,
        "kappa_r": 0.0,
    }
    parts["beta_r"] = problem.beta_r * parts["noise_r"]
    parts["beta_d"] = np.vecdot(
        network.rd.beta * per_antenna(problem, problem.noise_d), _row_power(Ch.mT)
    ).sum()
    parts["equalizer_bias"] = _row_power(from_relay @ problem.H_sr @ F - identity(problem.streams)).sum()
    parts["multipath"] = 0.0
    for name in LINKS:
        link, (sender, receiver) = getattr(network, name), list(name)
        onward = from_relay if receiver == "r" else Ch
        intended, arriving, error = link.drives(Q if sender == "s" else M)
        parts[f"kappa_{sender}"] += np.vecdot(link.kappa * intended, _row_power((onward @ link.H).mT)).sum()
        parts[f"beta_{receiver}"] += np.vecdot(link.beta * arriving, _row_power(onward.mT)).sum()
        rows = (*error.shape[:-1], -1)
        errors = error[..., 0] * np.vecdot(onward.reshape(rows), (onward @ link.Crx).reshape(rows)).real
        parts["estimation_error"] += np.sum(errors * (1 - shares.get(name, 0.0)))
        parts["multipath"] += np.sum(errors * shares.get(name, 0.0))
    if multipath is None:
        del parts["multipath"]
    if design.no_relay:
        parts |= {"kappa_s": parts["kappa_r"], "kappa_r": 0.0, "noise_r": 0.0}
    return {
        key: max(float(value), 0.0) / design.scheme.slots / problem.subbands for key, value in parts.items()
    }
