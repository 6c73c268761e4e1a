"""The model against the reference values, a plain transcription, and a simulation of samples."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fdaf
from benchmarks.design_reference import full_model
from fdaf.arrays import complex_normal, dagger
from fdaf.links import Network
from fdaf.model import equalizer, rate
from fdaf.problem import LINKS
from tests.maths.problems import CASES, arbitrary_design, case, in_units, paper, seeds, uneven, varied


@pytest.mark.parametrize("name", CASES)
def test_reproduces_the_reference_probe(name):
    problem, arrays = case(name)
    result = fdaf.evaluate(problem, arrays["probe_F"], arrays["probe_G"], arrays["probe_C"])
    for figure in ("mse", "power_s", "power_r", "loop_gain"):
        assert_allclose(getattr(result, figure), arrays[f"probe_{figure}"], rtol=1e-9, err_msg=figure)


@given(seeds, st.floats(0.01, 0.99))
def test_agrees_with_the_equations_written_out(seed, loop_gain):
    problem = varied(seed)
    F, G = arbitrary_design(problem, seed, loop_gain)
    ours, theirs = fdaf.evaluate(problem, F, G), full_model(problem, F, G)
    for figure in ("mse", "rate", "power_s", "power_r", "loop_gain", "tx_chain_power", "rx_chain_power"):
        assert_allclose(getattr(ours, figure), getattr(theirs, figure), rtol=1e-8, err_msg=figure)
    assert sum(ours.mse_per_user) == pytest.approx(ours.mse)


def test_the_relays_units_do_not_matter_with_one_stream():
    """The loop's matrix then has rank 1, so elimination cancels its large entries exactly, or nearly."""
    for seed in range(200):
        problem = uneven(seed, users=1)
        F, G = arbitrary_design(problem, seed, 0.01)
        G = np.outer(G[:, 0], G[0]) / np.linalg.norm(G)
        own = fdaf.evaluate(problem, F, G)
        for unit in (1e-12, 1e-10, 1e10, 1e12):
            other = fdaf.evaluate(in_units(problem, 1, unit, 1 / unit, 1), F, G * unit)
            assert_allclose(other.tx_chain_power, own.tx_chain_power * unit, rtol=1e-9)
            assert_allclose(other.mse, own.mse, rtol=1e-9)


@given(seeds, st.floats(1.001, 100))
def test_an_unstable_design_has_no_mse(seed, loop_gain):
    problem = varied(seed)
    with pytest.raises(fdaf.UnstableDesign, match="scale G down") as caught:
        fdaf.evaluate(problem, *arbitrary_design(problem, seed, loop_gain))
    assert caught.value.loop_gain == pytest.approx(loop_gain)


@given(seeds)
def test_no_other_equalizer_does_better(seed):
    problem = varied(seed)
    F, G = arbitrary_design(problem, seed)
    best = fdaf.evaluate(problem, F, G)
    assert_allclose(equalizer(problem, F, G, best.received_covariance), best.C)
    other = best.C * (1 + 0.01 * complex_normal(np.random.default_rng(seed), *best.C.shape))
    assert fdaf.evaluate(problem, F, G, other).mse > best.mse


@given(seeds, st.sampled_from(LINKS))
def test_a_link_its_adjoint_and_its_tensor_are_one_map(seed, name):
    link, rng = getattr(Network.of(varied(seed)), name), np.random.default_rng(seed)
    W, Q = (root @ dagger(root) for root in (complex_normal(rng, n, n) for n in link.H.shape))
    assert_allclose(np.trace(link.adjoint(W) @ Q), np.trace(W @ link(Q)), rtol=1e-10)
    by_formula = link(Q)
    assert_allclose(np.tensordot(Q, link.tensor()), by_formula, rtol=1e-9)
    assert_allclose(link(Q), by_formula, rtol=1e-9)


def test_agrees_with_samples_sent_round_the_loop():
    p = replace(paper(antennas=3, kappa_db=-15), **{f"Crx_{link}": None for link in LINKS})
    F, G = arbitrary_design(p, 1, loop_gain=0.4)
    predicted, rng, n = fdaf.evaluate(p, F, G), np.random.default_rng(2), 20_000

    def distorted(signal, ratio):
        power = np.mean(np.abs(signal) ** 2, axis=1, keepdims=True)
        return signal + np.sqrt(ratio * power) * complex_normal(rng, *signal.shape)

    heard = np.zeros((3, n))
    for _ in range(12):
        source, meant = distorted(F @ complex_normal(rng, 2, n), p.kappa_s), G @ heard
        relay = distorted(meant, p.kappa_r)
        arriving = p.H_sr @ source + p.H_rr @ relay + np.sqrt(p.noise_r) * complex_normal(rng, 3, n)
        heard = distorted(arriving, p.beta_r) - p.H_rr @ meant
    y = distorted(p.H_sd @ source + p.H_rd @ relay + np.sqrt(p.noise_d) * complex_normal(rng, 3, n), p.beta_d)
    assert_allclose(np.mean(np.abs(relay) ** 2, axis=1), predicted.tx_chain_power, rtol=0.05)
    Y = predicted.received_covariance
    assert np.linalg.norm(y @ dagger(y) / n - Y) < 0.05 * np.linalg.norm(Y)


def test_rate_counts_each_users_own_block():
    E = np.array([[0.5, 0.25], [0.25, 0.25]])
    assert rate(E) == pytest.approx(4)
    assert rate(E, (1, 1)) == pytest.approx(3)
    with pytest.raises(fdaf.ProblemError, match="user_streams"):
        rate(E, (1, 2))


def test_refuses_matrices_that_do_not_fit():
    problem = uneven(0, users=2)
    F, G = arbitrary_design(problem, 0)
    with pytest.raises(fdaf.ProblemError, match="F: has shape"):
        fdaf.evaluate(problem, F[:, :1], G)
    with pytest.raises(fdaf.ProblemError, match="G: contains NaN"):
        fdaf.evaluate(problem, F, G * np.nan)
    with pytest.raises(fdaf.ProblemError, match="C: must be block diagonal"):
        fdaf.evaluate(problem, F, G, np.ones((len(problem.H_rd), 2)))
