"""The distortion that a radio's chains share, against reference values and a simulation of samples."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fdaf
from benchmarks import design_reference, subband_reference
from fdaf.arrays import blocks, complex_normal, dagger
from fdaf.designer import warm_start
from fdaf.links import per_antenna
from fdaf.prediction import budget, interval
from fdaf.problem import LINKS
from tests.maths.problems import arbitrary_design, assert_feasible, paper, seeds, uneven, with_phase_noise
from tests.maths.test_subbands import any_design, selective
from tests.support import reference

CASES = ("one_stream", "two_streams", "four_antennas", "level")
TERMS = ("phi_s", "phi_r", "psi_r", "psi_d")
NONE = dict.fromkeys(TERMS, 0.0)
LEVELS = {"phi_s": 2e-3, "phi_r": 1e-3, "psi_r": 5e-4, "psi_d": 4e-3}
PERFECT_ESTIMATES = {f"Crx_{link}": None for link in LINKS}


def case(name):
    with np.load(reference("phase_noise_cases", f"{name}.npz")) as file:
        arrays = dict(file)
    return fdaf.Problem.from_arrays(arrays), arrays


def posed(seed, subbands, **changes):
    """Return a problem with all four terms, and a stable design that nothing has optimised."""
    plain = uneven(seed) if subbands == 1 else selective(seed, subbands)
    problem = replace(with_phase_noise(plain, seed), **changes)
    F, G = (arbitrary_design if subbands == 1 else any_design)(problem, seed, 0.4)
    return problem, F, G


def unscaled(problem, F, G):
    """Return the design with these very matrices, whatever the limits say."""
    evaluation = fdaf.evaluate(problem, F, G)
    any_other = fdaf.design(paper(antennas=1, streams=1), "direct")
    return replace(any_other, F=F, G=G, C=evaluation.C, evaluation=evaluation)


@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name):
    problem, arrays = case(name)
    probe = fdaf.evaluate(problem, arrays["probe_F"], arrays["probe_G"])
    assert probe.mse == pytest.approx(arrays["probe_mse"], rel=1e-6)
    for method in ("direct", "pdd"):
        truth = assert_feasible(problem, fdaf.design(problem, method))
        assert truth.mse == pytest.approx(arrays["best_mse"], rel=0.005)


def simulated(p, F, G, C, rng, symbols=40_000, trips=9):
    """Return the MSE and the relay's power of samples (K, antennas, n) that are turned by random phases.

    A wide phase is new for each sample in time, and a narrow one holds for the K samples of a block.
    """
    K = p.subbands
    shape = (K, 1, symbols // K)

    def through_radio(signal, own, shared):
        samples = np.fft.ifft(signal, axis=0, norm="ortho")
        phase = np.sqrt(1 - p.narrow_share) * rng.standard_normal(shape)
        phase += np.sqrt(p.narrow_share) * rng.standard_normal(shape[1:])
        power = np.mean(np.abs(samples) ** 2, axis=(0, 2))[:, None]
        samples = samples * np.exp(1j * np.sqrt(shared) * phase)
        samples += np.sqrt(own * power) * complex_normal(rng, *samples.shape)
        return np.fft.fft(samples, axis=0, norm="ortho")

    def noise(power, antennas):
        return np.sqrt(power) * complex_normal(rng, K, antennas, shape[-1])

    (_, Mr, Nr), s = p.antennas, None
    received = noise(0, Mr)
    for _ in range(trips):
        forwarded, s, meant = s, noise(1, p.streams), G @ received
        source, relay = through_radio(F @ s, p.kappa_s, p.phi_s), through_radio(meant, p.kappa_r, p.phi_r)
        sent = relay + noise(p.tx_floor_r or 0, Nr)
        arriving = p.H_sr @ source + p.H_rr @ sent + noise(p.noise_r, Mr)
        received = through_radio(arriving, p.beta_r, p.psi_r) - p.H_rr @ meant
    y = p.H_sd @ source + p.H_rd @ sent + noise(per_antenna(p, p.noise_d)[:, None], p.H_rd.shape[-2])
    for rows in blocks(p.antennas_per_user):
        y[:, rows] = through_radio(y[:, rows], *(per_antenna(p, v)[rows.start] for v in (p.beta_d, p.psi_d)))
    errors = dagger(C) @ y - forwarded
    return (np.mean(np.abs(x) ** 2, axis=(0, 2)).sum() for x in (errors, relay))


@pytest.mark.parametrize(("subbands", "narrow_share"), [(1, 0), (4, 0), (4, 1), (4, 0.3)])
def test_agrees_with_samples_that_are_turned_by_a_common_phase(subbands, narrow_share):
    problem = paper(antennas=3, kappa_db=-45, subbands=subbands)
    levels = {"phi_s": 4e-3, "phi_r": 1e-3, "psi_r": 2e-3, "psi_d": (3e-3, 6e-3)}
    problem = replace(
        problem,
        **PERFECT_ESTIMATES,
        **levels,
        H_sr=np.geomspace(1, 0.4, subbands)[:, None, None] * problem.H_sr,
        H_rd=np.geomspace(1, 3, subbands)[:, None, None] * problem.H_rd,
        H_rr=0.05 * problem.H_rr,
        H_sd=0.03 * problem.H_sd,
        noise_r=1e-6,
        noise_d=(2e-6, 5e-7),
        user_antennas=(2, 1),
        narrow_share=narrow_share,
    )
    # A design for narrow phase noise lets the sub-bands' powers differ, which wide phase noise then shows.
    for_narrow = fdaf.design(replace(problem, narrow_share=1), "direct")
    design = fdaf.Design.of(problem, for_narrow.F, for_narrow.G)
    mse, power = simulated(problem, design.F, design.G, design.C, np.random.default_rng(subbands))
    assert mse == pytest.approx(design.evaluation.mse, rel=0.02)
    assert power == pytest.approx(design.evaluation.power_r, rel=0.02)
    # The samples would tell if a term were missing, or spread over the band in the wrong way.
    others = [{term: 0.0} for term in TERMS] + [{"narrow_share": float(narrow_share < 0.5)}] * (subbands > 1)
    for change in others:
        wrong = fdaf.evaluate(replace(problem, **change), design.F, design.G, design.C).mse
        assert abs(wrong / mse - 1) > 0.04, change


@given(seeds, st.floats(0, 1))
def test_the_narrow_share_has_no_effect_on_one_sub_band(seed, share):
    problem, F, G = posed(seed, 1)
    assert fdaf.evaluate(replace(problem, narrow_share=share), F, G).mse == fdaf.evaluate(problem, F, G).mse


@pytest.mark.parametrize("subbands", [1, 3])
def test_on_single_antennas_wide_phase_noise_is_the_chains_own_distortion(subbands):
    problem = paper(antennas=1, streams=1, kappa_db=-30, subbands=subbands)
    own = replace(problem, kappa_s=3e-3, kappa_r=5e-3, beta_r=2e-3, beta_d=8e-3)
    shared = replace(problem, phi_s=2e-3, phi_r=4e-3, psi_r=1e-3, psi_d=7e-3)
    design = fdaf.design(own, "direct")
    again = fdaf.evaluate(shared, design.F, design.G)
    for name in ("mse", "power_s", "power_r", "loop_gain", "rx_chain_power"):
        assert_allclose(getattr(again, name), getattr(design.evaluation, name), rtol=1e-9, err_msg=name)


def test_users_do_not_share_their_phase_noise():
    problem = with_phase_noise(uneven(0, users=2), 0)
    F, G = arbitrary_design(problem, 0)
    Y, plain = (fdaf.evaluate(p, F, G).received_covariance for p in (problem, replace(problem, psi_d=0)))
    first, second = blocks(problem.antennas_per_user)
    assert_allclose(Y[first, second], plain[first, second], rtol=1e-12)
    assert np.abs(Y - plain)[second, second].min() > 0


@settings(max_examples=25)
@given(seeds, st.sampled_from([1, 3]))
def test_the_budget_sums_to_the_mse(seed, subbands):
    problem, F, G = posed(seed, subbands)
    design = unscaled(problem, F, G)
    parts = budget(problem, design)
    assert min(parts[f"phase_noise_{node}"] for node in "srd") > 0
    assert sum(parts.values()) == pytest.approx(design.evaluation.mse, rel=1e-9)


@pytest.mark.parametrize("method", ["direct", "half-duplex", "no-relay"])
@pytest.mark.parametrize("term", TERMS)
def test_each_term_is_charged_to_its_own_node(term, method):
    plain = paper(kappa_db=-50)
    design = fdaf.design(problem := replace(plain, **{term: 1e-3}), method)
    before, after = budget(plain, design), budget(problem, design)
    assert after.keys() - before.keys() == {part := f"phase_noise_{term[-1]}"}
    assert sum(after.values()) == pytest.approx(design.evaluation.mse, rel=1e-9)
    assert after[part] == pytest.approx(sum(after.values()) - sum(before.values()), rel=0.05)


@settings(max_examples=20)
@given(seeds, st.sampled_from([1, 3]))
def test_with_nothing_unknown_the_interval_closes_on_the_prediction(seed, subbands):
    problem, F, G = posed(seed, subbands, **PERFECT_ESTIMATES)
    design = unscaled(problem, F, G)
    ends = interval(problem, design, symbols=10**14, rng=np.random.default_rng(0))
    assert ends == pytest.approx((design.evaluation.mse,) * 2, rel=1e-6)


@pytest.mark.parametrize("method", ["direct", "half-duplex", "no-relay"])
@pytest.mark.parametrize("term", TERMS)
def test_the_intervals_draws_may_hold_each_term(term, method):
    problem = replace(paper(kappa_db=-50), **PERFECT_ESTIMATES)
    design = fdaf.design(problem, method)
    draws, scheme = [1e-4, 1e-3], {"half_duplex": design.half_duplex, "no_relay": design.no_relay}
    ends = interval(
        problem, design, symbols=10**14, rng=np.random.default_rng(0), hardware_draws={term: draws}
    )
    for end, value in zip(ends, draws, strict=True):
        truth = fdaf.evaluate(replace(problem, **{term: value}), design.F, design.G, design.C, **scheme)
        assert end == pytest.approx(truth.mse, rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_designing_for_it_beats_the_papers_model(name):
    p, _ = case(name)
    dropped = replace(p, **NONE)
    added = replace(
        dropped,
        kappa_s=p.kappa_s + p.phi_s,
        kappa_r=p.kappa_r + p.phi_r,
        beta_r=p.beta_r + p.psi_r,
        beta_d=p.beta_d + p.psi_d,
    )
    best = fdaf.design(p, "direct").evaluation.mse
    for believed in (dropped, added):
        design = fdaf.design(believed, "direct")
        assert best < fdaf.Design.of(p, design.F, design.G).evaluation.mse


@pytest.mark.parametrize(("subbands", "objective"), [(1, "rate"), (2, "mse")])
@pytest.mark.parametrize("method", ["pdd", "direct", "unaware", "dr-low", "half-duplex", "no-relay"])
def test_every_method_holds_the_true_limits_with_two_users(method, subbands, objective):
    problem = replace(
        paper(subbands=subbands, kappa_db=-35), **LEVELS, user_antennas=(2, 2), narrow_share=0.4
    )
    problem = replace(problem, psi_d=(4e-3, 3e-4), tx_chain_limit=0.2, rx_chain_limit=0.1)
    design = fdaf.design(problem, method, objective=objective)
    later = design_reference.drifted(problem, np.random.default_rng(0))
    for p, found in ((problem, design), (later, warm_start(later, design, objective, 3))):
        assert sum(budget(p, found).values()) == pytest.approx(found.evaluation.mse)
        sent = (1 + p.kappa_s + p.phi_s) * np.linalg.norm(found.F) ** 2 / subbands
        assert found.evaluation.power_s == pytest.approx(sent)
        assert sent <= p.power_s
        if not (found.half_duplex or found.no_relay):
            plain = design_reference if subbands == 1 else subband_reference
            load = plain.full_model(p, found.F, found.G).loads.max()
            assert load <= 1 + 1e-9
            assert load > 0.99 or method == "dr-low"  # its own cap may bind first


def test_a_baseline_ignores_it():
    plain = paper()
    with_it, without = (fdaf.design(p, "unaware") for p in (replace(plain, **LEVELS), plain))
    assert_allclose(with_it.C, without.C)
    assert with_it.evaluation.mse > without.evaluation.mse


@pytest.mark.parametrize("objective", ["mse", "rate"])
@pytest.mark.parametrize("narrow_share", [0, 1])
def test_a_general_optimiser_cannot_improve_on_sub_bands(narrow_share, objective):
    problem = replace(paper(antennas=2, streams=1, subbands=2), **LEVELS, narrow_share=narrow_share)
    design = fdaf.design(problem, objective=objective)
    rival = subband_reference.slsqp(problem, objective, design.F, design.G)
    assert getattr(design.evaluation, objective) == pytest.approx(rival, rel=1e-4)


@pytest.mark.parametrize("subbands", [1, 2])
def test_cold_pdd_finds_the_optimum_by_itself(subbands, monkeypatch):
    problem = replace(paper(antennas=2, streams=1, subbands=subbands), **LEVELS, narrow_share=0.4)
    best = fdaf.design(problem).evaluation.mse
    monkeypatch.delattr("fdaf.solvers.direct.solve")
    design = fdaf.design(problem, cold=True, trace=True)
    assert design.trace.mse[0] > 1.01 * best
    assert design.evaluation.mse == pytest.approx(best, rel=1e-3)
    assert design.trace.lagrangian[-1] == pytest.approx(best, rel=1e-3)


def test_a_loop_that_is_too_large_is_refused_before_any_work(monkeypatch):
    monkeypatch.delattr("fdaf.solvers.direct.solve")
    problem = replace(paper(antennas=32, subbands=32), **LEVELS)
    with pytest.raises(fdaf.ProblemError, match=r"phi_r, psi_r: .* too large to solve; use fewer"):
        fdaf.design(problem, "direct")
    with pytest.raises(fdaf.ProblemError, match="too large to solve"):
        fdaf.evaluate(replace(paper(antennas=128), **LEVELS), np.eye(128, 2), 1e-3 * np.eye(128))
