"""The model on sub-bands written out plainly, and SciPy's optimisers on it. It shares no code with `fdaf`'s."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize


def hermitian(X):
    return X.conj().mT


def dg(X):
    """Every chain's distortion follows its power over the whole band."""
    return X.mean(-3, keepdims=True) * np.eye(X.shape[-1])


def smeared(p, X):
    """Narrow phase noise stays in its sub-band, and the rest spreads over all."""
    return p.narrow_share * X + (1 - p.narrow_share) * X.mean(-3, keepdims=True)


def trace(X):
    return X.trace(axis1=-2, axis2=-1)[..., None, None]


def error(p, name, Q):
    return getattr(p, f"Crx_{name}") * trace(getattr(p, f"Ctx_{name}") @ Q)


def link(p, name, Q):
    H = getattr(p, f"H_{name}")
    return H @ Q @ hermitian(H) + error(p, name, Q)


def self_interference(p, M):
    distortion = p.kappa_r * dg(M) + p.phi_r * smeared(p, M)
    arriving = link(p, "rr", M + distortion)
    received = p.beta_r * dg(arriving) + p.psi_r * smeared(p, arriving)
    return link(p, "rr", distortion) + error(p, "rr", M) + received


def full_model(p, F, G):
    """Evaluate F and G with the best C. The loop is solved on all K·Nr² entries of M at once."""
    K, Nr, Mr = G.shape
    Q = F @ hermitian(F)
    Qs = Q + p.kappa_s * dg(Q) + p.phi_s * smeared(p, Q)
    floor = (p.tx_floor_r or 0) * np.eye(Nr)
    M0 = link(p, "sr", Qs) + p.noise_r * np.eye(Mr) + link(p, "rr", floor)
    size = K * Nr * Nr
    trip = (
        (G @ self_interference(p, np.eye(size).reshape(-1, K, Nr, Nr)) @ hermitian(G)).reshape(size, size).T
    )
    first = G @ (M0 + p.beta_r * dg(M0) + p.psi_r * smeared(p, M0)) @ hermitian(G)
    M = np.linalg.solve(np.eye(size) - trip, first.ravel()).reshape(first.shape)
    Qr = M + p.kappa_r * dg(M) + p.phi_r * smeared(p, M)
    noise, beta, psi = (
        np.repeat(np.broadcast_to(value, len(p.antennas_per_user)), p.antennas_per_user)
        for value in (p.noise_d, p.beta_d, p.psi_d)
    )
    U = link(p, "sd", Qs) + link(p, "rd", Qr + floor) + np.diag(noise)
    Y, B = U + beta * dg(U) + psi * smeared(p, U), p.H_rd @ G @ p.H_sr @ F
    mse = rate = row = column = 0
    for antennas, streams in zip(p.antennas_per_user, p.streams_per_user, strict=True):
        rows, columns = slice(row, row := row + antennas), slice(column, column := column + streams)
        E = np.eye(streams) - hermitian(B[:, rows, columns]) @ np.linalg.solve(
            Y[:, rows, rows], B[:, rows, columns]
        )
        mse, rate = mse + trace(E).real.mean(), rate - np.linalg.slogdet(E)[1].mean() / np.log(2)
    transmitted = dg(Qr)[0].diagonal().real
    received = (1 + p.beta_r + p.psi_r) * dg(M0 + link(p, "rr", Qr))[0].diagonal().real
    power_s = trace(Qs).real.mean()
    loads = [power_s / p.power_s, transmitted.sum() / p.power_r]
    if p.tx_chain_limit:
        loads += list(transmitted * p.tx_papr / p.tx_chain_limit)
    if p.rx_chain_limit:
        loads += list(received * p.rx_papr / p.rx_chain_limit)
    return SimpleNamespace(
        mse=mse,
        rate=rate,
        power_s=power_s,
        power_r=transmitted.sum(),
        tx_chain_power=transmitted,
        rx_chain_power=received,
        loop_gain=np.abs(np.linalg.eigvals(trip)).max(),
        loads=np.array(loads),
    )


def slsqp(p, objective, F, G):
    """Return the MSE, or the rate, that SLSQP reaches over the full F and G from this feasible design."""
    sign, sizes, last = 1 if objective == "mse" else -1, (np.abs(F).max(), np.abs(G).max()), {}

    def model(x):
        if (key := x.tobytes()) not in last:
            first, second = np.split(np.ascontiguousarray(x).view(complex), [F.size])
            last[key] = full_model(p, first.reshape(F.shape) * sizes[0], second.reshape(G.shape) * sizes[1])
        return last[key]

    x = minimize(
        lambda x: sign * getattr(model(x), objective),
        np.concatenate([F.ravel() / sizes[0], G.ravel() / sizes[1]]).view(float),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda x: np.append(1 - model(x).loads, 0.99 - model(x).loop_gain),
        },
        options={"maxiter": 60, "ftol": 1e-8},
    ).x
    if model(x).loads.max() > 1 + 1e-4:
        raise ArithmeticError("SLSQP ended outside the limits")
    return getattr(model(x), objective)


def reduced_form(p):
    """Return X ↦ (MSE, gradient) for X = (F, J), each of all sub-bands on a unit ball. One user; Ns = Nr."""
    K = len(p.H_sr)
    units = np.sqrt([K * p.power_s / (1 + p.kappa_s), K * p.power_r / (1 + p.kappa_r)])[:, None, None, None]

    def back(name, W):
        H = getattr(p, f"H_{name}")
        return hermitian(H) @ W @ H + getattr(p, f"Ctx_{name}") * trace(getattr(p, f"Crx_{name}") @ W)

    def value_and_gradient(X):
        F, J = X * units
        Q, M = F @ hermitian(F), J @ hermitian(J)
        Qs, Qr = Q + p.kappa_s * dg(Q), M + p.kappa_r * dg(M)
        M0 = link(p, "sr", Qs) + p.noise_r * np.eye(p.H_sr.shape[1])
        R = M0 + p.beta_r * dg(M0) + self_interference(p, M)
        U = link(p, "sd", Qs) + link(p, "rd", Qr) + p.noise_d * np.eye(p.H_rd.shape[1])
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
        return p.streams - trace(S @ T).real.mean(), 2 * np.array([dF, dJ]) * units / K

    return value_and_gradient
