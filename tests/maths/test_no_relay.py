"""The direct link alone, against water-filling and against the model written out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdaf
from fdaf.arrays import complex_normal, dagger
from fdaf.links import per_antenna
from fdaf.prediction import budget, interval
from tests.maths.problems import paper, seeds, uneven


def water_filling(gains, power, objective):
    """Return each stream's signal-to-noise ratio under the best share of the power."""
    for count in range(len(gains), 0, -1):
        used = gains[:count]
        widths = used**-0.5 if objective == "mse" else np.ones(count)
        powers = widths * (power + np.sum(1 / used)) / widths.sum() - 1 / used
        if powers.min() > 0:
            return np.pad(powers * used, (0, len(gains) - count))


@settings(max_examples=25)
@given(seeds, st.integers(1, 4), st.floats(-80, -10), st.sampled_from(["mse", "rate"]))
def test_without_distortion_and_channel_error_it_is_water_filling(seed, streams, noise_dbm, objective):
    problem = replace(paper(seed, streams=streams, noise_dbm=noise_dbm), kappa_s=0, beta_d=0, Crx_sd=None)
    gains = np.linalg.svd(problem.H_sd, compute_uv=False)[:streams] ** 2 / problem.noise_d
    ratios = water_filling(gains, problem.power_s, objective)
    found = fdaf.design(problem, "no-relay", objective=objective).evaluation
    best = np.sum(1 / (1 + ratios)) if objective == "mse" else np.log2(1 + ratios).sum()
    assert getattr(found, objective) == pytest.approx(best, rel=1e-5)


def mse_by_hand(p, F, C):
    sent = F @ dagger(F)
    sent = sent + p.kappa_s * np.diag(sent.diagonal())
    Y = (
        p.H_sd @ sent @ dagger(p.H_sd)
        + p.Crx_sd * np.trace(p.Ctx_sd @ sent)
        + np.diag(per_antenna(p, p.noise_d))
    )
    Y = Y + np.diag(per_antenna(p, p.beta_d) * Y.diagonal())
    return np.trace(dagger(C) @ Y @ C - 2 * dagger(C) @ p.H_sd @ F).real + p.streams


@settings(max_examples=15)
@given(seeds)
def test_with_distortion_and_several_users_no_nearby_precoder_is_better(seed):
    problem, rng = uneven(seed), np.random.default_rng(seed)
    design = fdaf.design(problem, "no-relay")
    found, parts = design.evaluation, budget(problem, design)
    assert found.mse == pytest.approx(mse_by_hand(problem, design.F, design.C), rel=1e-9)
    assert (design.no_relay, design.G.any(), found.power_r, found.loop_gain) == (True, False, 0, 0)
    assert problem.power_s * (1 - 1e-6) < found.power_s <= problem.power_s
    assert {part for part, value in parts.items() if not value} == {
        "noise_r",
        "direct_link",
        "kappa_r",
        "beta_r",
    }
    for _ in range(10):
        F = design.F + 0.03 * np.abs(design.F).max() * complex_normal(rng, *design.F.shape)
        F *= np.linalg.norm(design.F) / np.linalg.norm(F)
        assert fdaf.evaluate(problem, F, design.G, no_relay=True).mse > found.mse * (1 - 1e-6)


def test_only_the_sources_hardware_widens_its_interval():
    problem = replace(paper(kappa_db=-20), Crx_sd=None)
    design = fdaf.design(problem, "no-relay")

    def width(*keys):
        draws = {key: getattr(problem, key) * np.array([0.5, 2]) for key in keys}
        return np.ptp(
            interval(problem, design, symbols=10**7, rng=np.random.default_rng(0), hardware_draws=draws)
        )

    assert width("kappa_r", "beta_r", "noise_r") == width() < width("kappa_s") / 20


def test_without_a_direct_link_nothing_arrives():
    assert fdaf.design(replace(paper(), H_sd=np.zeros((4, 4))), "no-relay").evaluation.mse == 2


@pytest.mark.parametrize(
    ("G", "options", "words"),
    [(np.eye(4), {}, "G: must be zero"), (np.zeros((4, 4)), {"half_duplex": True}, "needs")],
)
def test_a_relay_is_refused(G, options, words):
    with pytest.raises(fdaf.ProblemError, match=words):
        fdaf.evaluate(paper(), np.eye(4, 2), G, no_relay=True, **options)
