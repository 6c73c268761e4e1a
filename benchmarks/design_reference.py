"""What the solvers are compared with: the model written out plainly, and SciPy's general optimisers on it.

Nothing here shares code with `fdaf`'s model or solvers, so that agreement between the two is evidence.
"""

from dataclasses import replace
from itertools import accumulate, pairwise
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

from fdaf.arrays import complex_normal


def hermitian(X):
    return X.conj().mT


def dg(X):
    return X * np.eye(X.shape[-1])


def trace(X):
    return X.trace(axis1=-2, axis2=-1)


def error(p, name, Q):
    return getattr(p, f"Crx_{name}") * trace(getattr(p, f"Ctx_{name}") @ Q)[..., None, None]


def link(p, name, Q):
    H = getattr(p, f"H_{name}")
    return H @ Q @ hermitian(H) + error(p, name, Q)


def per_antenna(p, value):
    return np.repeat(np.broadcast_to(value, len(p.antennas_per_user)), p.antennas_per_user)


def spans(sizes):
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def self_interference(p, M):
    """Return what the relay's own transmission adds to its input, after cancellation."""
    distortion = p.kappa_r * dg(M) + p.phi_r * M
    arriving = link(p, "rr", M + distortion)
    return link(p, "rr", distortion) + error(p, "rr", M) + p.beta_r * dg(arriving) + p.psi_r * arriving


def full_model(p, F, G):
    """Evaluate F and G, or stacks of them, with the best C. The loop is solved on all Nr² entries of M."""
    Nr, Mr = G.shape[-2:]
    Q = F @ hermitian(F)
    Qs = Q + p.kappa_s * dg(Q) + p.phi_s * Q
    floor = (p.tx_floor_r or 0) * np.eye(Nr)
    M0 = link(p, "sr", Qs) + p.noise_r * np.eye(Mr) + link(p, "rr", floor)
    each = G[..., None, :, :]
    trip = each @ self_interference(p, np.eye(Nr * Nr).reshape(-1, Nr, Nr)) @ hermitian(each)
    trip = trip.reshape(*G.shape[:-2], Nr * Nr, Nr * Nr).mT
    first = G @ (M0 + p.beta_r * dg(M0) + p.psi_r * M0) @ hermitian(G)
    M = np.linalg.solve(np.eye(Nr * Nr) - trip, first.reshape(*G.shape[:-2], -1, 1)).reshape(first.shape)
    Qr = M + p.kappa_r * dg(M) + p.phi_r * M
    U = link(p, "sd", Qs) + link(p, "rd", Qr + floor) + np.diag(per_antenna(p, p.noise_d))
    Y = U + per_antenna(p, p.beta_d) * dg(U) + per_antenna(p, p.psi_d) * U  # only each user's block is read
    B = p.H_rd @ G @ p.H_sr @ F
    mse = rate = 0
    for rows, columns in zip(spans(p.antennas_per_user), spans(p.streams_per_user), strict=True):
        own = B[..., rows, columns]
        E = np.eye(own.shape[-1]) - hermitian(own) @ np.linalg.solve(Y[..., rows, rows], own)
        mse, rate = mse + trace(E).real, rate - np.linalg.slogdet(E)[1] / np.log(2)
    power_s, power_r = trace(Qs).real, trace(Qr).real
    transmitted = Qr.diagonal(0, -2, -1).real
    received = (1 + p.beta_r + p.psi_r) * (M0 + link(p, "rr", Qr)).diagonal(0, -2, -1).real
    loads = [power_s[..., None] / p.power_s, power_r[..., None] / p.power_r]
    if p.tx_chain_limit:
        loads.append(transmitted * p.tx_papr / p.tx_chain_limit)
    if p.rx_chain_limit:
        loads.append(received * p.rx_papr / p.rx_chain_limit)
    return SimpleNamespace(
        mse=mse,
        rate=rate,
        power_s=power_s,
        power_r=power_r,
        tx_chain_power=transmitted,
        rx_chain_power=received,
        loop_gain=np.abs(np.linalg.eigvals(trip)).max(-1),
        loads=np.concatenate(loads, axis=-1),
    )


def drifted(problem, rng):
    """Change every channel by 1 % of its rms value."""
    channels = {key: getattr(problem, key) for key in ("H_sr", "H_rr", "H_rd", "H_sd")}
    steps = {key: 0.01 * np.sqrt(np.mean(np.abs(H) ** 2)) for key, H in channels.items()}
    return replace(
        problem, **{key: H + steps[key] * complex_normal(rng, *H.shape) for key, H in channels.items()}
    )


def saturating(problem, evaluation, share=0.6):
    """Add chain limits that the evaluated design exceeds."""
    floor = (1 + problem.beta_r + problem.psi_r) * problem.noise_r
    return replace(
        problem,
        tx_papr=4.0,
        rx_papr=2.5,
        tx_chain_limit=4.0 * share * evaluation.tx_chain_power.max(),
        rx_chain_limit=2.5 * (floor + share * (evaluation.rx_chain_power.max() - floor)),
    )


def slsqp(p, objective, rng, starts):
    """Return the best MSE, or rate, that SLSQP finds over the full (F, G) within every limit."""
    Ns, Mr, Nr = p.antennas
    split, size = Ns * p.streams, 2 * (Ns * p.streams + Nr * Mr)
    gain = np.sqrt(p.power_r / (p.power_s * np.mean(np.abs(p.H_sr) ** 2) + p.noise_r) / Mr)
    sign, step, last = (1 if objective == "mse" else -1), 1e-7, {}

    def model(x):
        z = x.view(complex)
        F, G = z[..., :split].reshape(*x.shape[:-1], Ns, -1), z[..., split:].reshape(*x.shape[:-1], Nr, Mr)
        return full_model(p, F * np.sqrt(p.power_s), G * gain)

    def figures(x):
        """Return the cost and the room under each limit, then their derivatives by forward differences."""
        if last.get("x") != x.tobytes():
            state = model(np.vstack([x, x + step * np.eye(size)]))
            # Past a loop gain of 1 the equations have a solution that means nothing.
            cost = np.where(state.loop_gain < 1, sign * getattr(state, objective), 10.0 * p.streams)
            values = np.column_stack([cost, 1 - state.loads, 0.99 - state.loop_gain])
            last.update(
                x=x.tobytes(), figures=(values[0], np.ascontiguousarray((values[1:] - values[0]).T / step))
            )
        return last["figures"]

    best = np.inf
    for _ in range(starts):
        x = rng.standard_normal(size) / np.sqrt(size)
        while (state := model(x)).loop_gain > 0.5 or state.loads.max() > 1:
            x = 0.8 * x
        x = minimize(
            lambda x: (figures(x)[0][0], figures(x)[1][0]),
            x,
            jac=True,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda x: figures(x)[0][1:],
                "jac": lambda x: figures(x)[1][1:],
            },
            options={"maxiter": 400, "ftol": 1e-9},
        ).x
        state = model(x)
        if state.loop_gain < 1 and state.loads.max() < 1 + 1e-5:
            best = min(best, sign * getattr(state, objective))
    return sign * float(best)


def reduced_form(p):
    """Return X ↦ (MSE, gradient) for X = (F, J) in units of the power limits. One user; Ns = Nr."""
    units = np.sqrt([p.power_s / (1 + p.kappa_s), p.power_r / (1 + p.kappa_r)])[:, None, None]

    def back(name, W):
        H = getattr(p, f"H_{name}")
        return hermitian(H) @ W @ H + getattr(p, f"Ctx_{name}") * trace(getattr(p, f"Crx_{name}") @ W)

    def value_and_gradient(X):
        F, J = X * units
        Q, M = F @ hermitian(F), J @ hermitian(J)
        Qs, Qr = Q + p.kappa_s * dg(Q), M + p.kappa_r * dg(M)
        M0 = link(p, "sr", Qs) + p.noise_r * np.eye(len(p.H_sr))
        R = M0 + p.beta_r * dg(M0) + self_interference(p, M)
        U = link(p, "sd", Qs) + link(p, "rd", Qr) + p.noise_d * np.eye(len(p.H_rd))
        A, B = p.H_sr @ F, p.H_rd @ J
        Za, Zb = np.linalg.solve(R, A), np.linalg.solve(U + p.beta_d * dg(U), B)
        S, T = hermitian(A) @ Za, hermitian(B) @ Zb

        Wr, Wy = Za @ T @ hermitian(Za), Zb @ S @ hermitian(Zb)
        Wu = Wy + p.beta_d * dg(Wy)
        source = back("sr", Wr + p.beta_r * dg(Wr)) + back("sd", Wu)
        relay = back("rd", Wu) + back("rr", p.beta_r * dg(Wr)) + p.Ctx_rr * trace(p.Crx_rr @ Wr)
        relay = relay + p.kappa_r * dg(relay + hermitian(p.H_rr) @ Wr @ p.H_rr)
        dF = (source + p.kappa_s * dg(source)) @ F - hermitian(p.H_sr) @ Za @ T
        dJ = relay @ J - hermitian(p.H_rd) @ Zb @ S
        return p.streams - trace(S @ T).real, 2 * np.array([dF, dJ]) * units

    return value_and_gradient


def lbfgsb(p, value_and_gradient):
    """Return the MSE from one run of L-BFGS-B, with default settings, from the channels' singular vectors.

    A point outside a power ball stands for its projection onto it.
    """
    start = hermitian(np.linalg.svd([p.H_sr, p.H_rd])[2])[..., : p.streams] / np.sqrt(
        2 * p.streams * p.subbands
    )

    def projected(x):
        halves = x.reshape(2, -1)
        norms = np.sqrt(np.maximum(np.vecdot(halves, halves), 1))[:, None]
        inside = halves / norms
        value, gradient = value_and_gradient(inside.view(complex).reshape(start.shape))
        gradient = gradient.reshape(2, -1).view(float)
        return value, (
            (gradient - inside * np.vecdot(inside, gradient)[:, None] * (norms > 1)) / norms
        ).ravel()

    return float(minimize(projected, start.ravel().view(float), jac=True, method="L-BFGS-B").fun)
