"""Bring any F and G inside every limit under the true model."""

from collections.abc import Callable

import numpy as np

from fdaf.arrays import Array, band_mean, dagger, diagonal
from fdaf.errors import UnstableDesign
from fdaf.links import Network
from fdaf.loop import loop_of
from fdaf.model import Evaluation, steady_state
from fdaf.problem import Problem

# Solvers aim this far inside each limit, so that rounding never takes a design over it.
MARGIN = 1e-8


def chain_limits(problem: Problem) -> tuple[float, float]:
    """Return the highest mean power of a transmit and of a receive chain at the relay."""
    return (
        (problem.tx_chain_limit or np.inf) / problem.tx_papr,
        (problem.rx_chain_limit or np.inf) / problem.rx_papr,
    )


def within_limits(problem: Problem, evaluation: Evaluation) -> bool:
    tx_limit, rx_limit = chain_limits(problem)
    return bool(
        evaluation.power_s <= problem.power_s
        and evaluation.power_r <= problem.power_r
        and max(evaluation.tx_chain_power.tolist()) <= tx_limit
        and max(evaluation.rx_chain_power.tolist()) <= rx_limit
    )


def make_feasible(
    problem: Problem, F: Array, G: Array, network: Network | None = None
) -> tuple[Array, Array, Evaluation]:
    """Scale F and G down as little as the limits allow, and evaluate them with the best C."""
    try:
        evaluation = steady_state(problem, F, G, network=network)
        if within_limits(problem, evaluation):
            return F, G, evaluation
    except UnstableDesign:
        pass
    # Close to instability the steady state is sensitive to rounding, and needs a wider margin.
    margin = MARGIN
    while True:
        F, G = scale_down(problem, F, G, 1 - margin, network=network)
        evaluation = steady_state(problem, F, G, network=network)
        if within_limits(problem, evaluation):
            return F, G, evaluation
        margin = min(100 * margin, 0.5)


def scale_down(
    problem: Problem, F: Array, G: Array, share: float, slack: float = 1e-9, network: Network | None = None
) -> tuple[Array, Array]:
    """Scale F for the source's limit, G for the relay's transmit limits, and both for its receive chains.

    share: of each limit, that may be used. slack: by this share a scale may be lower than it need be.
    """
    allowed, used = share * problem.power_s / problem.tx_factor_s, np.vdot(F, F).real / problem.subbands
    if used > allowed:
        F = F * np.sqrt(allowed / used)
    network = network or Network.of(problem)
    signal = network.sr(F @ dagger(F))
    loop = loop_of(network.rr, G, np.array(np.broadcast_arrays(signal, network.idle_r)))
    from_signal, from_noise = loop.first
    tx_limit, rx_limit = chain_limits(problem)

    def transmit_load(relay: float) -> float:
        chains = problem.tx_factor_r * loop.chains(loop.settle(from_signal + from_noise, relay))[0]
        return max(chains.sum() / problem.power_r, chains.max() / tx_limit) / share

    def receive_load(both: float) -> float:
        looped = loop.chains(loop.settle(both * from_signal + from_noise, both * relay))[1]
        chains = both * band_mean(diagonal(signal), 1) + problem.rx_factor_r * looped
        return (chains / (rx_limit - network.idle_chain_power())).max() / share

    relay = _largest(transmit_load, min(1.0, share / loop.gain_or(0.5)), slack)
    both = _largest(receive_load, 1.0, slack) if problem.rx_chain_limit else 1.0
    return F * np.sqrt(both), G * np.sqrt(both * relay)


def _largest(load: Callable[[float], float], high: float, slack: float) -> float:
    """Return the largest scale up to `high` with a load of 1 or less. The load is convex, and 0 at 0."""
    excess = load(high)
    if excess <= 1:
        return high
    low = high / excess
    while high > low * (1 + slack):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if load(middle) <= 1 else (low, middle)
    return low
