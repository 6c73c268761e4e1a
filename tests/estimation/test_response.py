"""Frequency responses from test frames, and the channel errors that follow from them."""

import numpy as np
import pytest

from fdaf.arrays import complex_normal, dagger
from fdaf.dsp.probe import Probe
from fdaf.dsp.sync import SyncOptions
from fdaf.dsp.waveform import Frame
from fdaf.dsp.window import Place
from fdaf.estimation.channel import covariance_for_rate
from fdaf.estimation.fit_error import FitError
from fdaf.estimation.problem import LOOP, Estimate, as_fields, build_problem
from fdaf.estimation.response import Response, find_response
from fdaf.estimation.sounder import ProbeFit, Sounder
from fdaf.estimation.subbands import choose_subbands

HARDWARE = {"kappa.source": 1e-4, "kappa.relay": 1e-4, "beta.relay": 1e-4, "beta.d": 1e-4}
HARDWARE |= {"noise.relay": 1e-3, "noise.d": 1e-3}
LIMITS = {"source": 1.0, "relay": 1.0}
ENDS = [(sender, receiver) for sender in LIMITS for receiver in ("relay", "d")]


def echoes(rng, delays, gains):
    """Return frequencies ↦ H, for 2×2 paths at these delays [samples]."""
    paths = complex_normal(rng, len(delays), 2, 2) * np.array(gains)[:, None, None]
    return lambda frequencies: np.tensordot(np.exp(-2j * np.pi * np.outer(frequencies, delays)), paths, 1)


def heard(rng, probe, channel, noise=1e-3):
    frame = probe.frame
    spectrum = np.einsum("fmn,nf->mf", channel(frame.bins / frame.samples), frame.spread(probe.symbols))
    return frame.despread(spectrum) + np.sqrt(noise) * complex_normal(rng, 2, frame.symbols)


def sounding(sequence, pilots=512):
    return Probe("source", sequence, 2, 2.0, 2048, pilot_symbols=pilots)


def series(channel):
    frequencies = Frame(1024).frequencies
    return Response.approximating(frequencies, channel(frequencies), 1e-12)


def test_a_flat_link_is_found_flat():
    rng = np.random.default_rng(0)
    for probe in map(sounding, range(100)):
        assert find_response(probe.frame, heard(rng, probe, echoes(rng, [0], [1])), probe.symbols).flat


@pytest.mark.parametrize(
    ("delay", "gain", "most_terms"), [(0.2, 0.3, 4), (3, 0.5, 13), (-3, 0.02, 11), (25, 0.05, 52)]
)
def test_an_echo_is_fitted_down_to_the_noise_with_few_terms(delay, gain, most_terms):
    rng, probe = np.random.default_rng(1), sounding(0)
    received = heard(rng, probe, echoes(rng, [0, delay], [1, gain]))
    response = find_response(probe.frame, received, probe.symbols)
    assert 1 < len(response.terms) <= most_terms
    left = np.mean(np.abs(received - response.applied(probe.frame, probe.symbols)) ** 2)
    assert left == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("pilots", [8, 512])
def test_smoothing_leaves_the_error_that_is_booked_in_each_sub_band(pilots):
    rng, frame, errors = np.random.default_rng(2), Frame(2048, 16), []
    channel = echoes(rng, [0, 1], [1, 0.3])
    truth = channel(frame.frequencies).reshape(16, -1, 2, 2).mean(1)
    for sequence in range(100):
        probe = sounding(sequence, pilots)
        fit = ProbeFit(heard(rng, probe, channel), Response(np.zeros((8, 2, 2))), Place(0), 0, 0, None)
        response, error = Sounder(probe, SyncOptions()).from_pilots(fit)
        estimate = Estimate.in_subbands(response, [error], frame)
        errors.append(np.mean(np.abs(estimate.H - truth) ** 2, axis=(1, 2)))
    ratios = np.mean(errors, axis=0) / (1e-3 * estimate.variance)
    assert ratios.mean() == pytest.approx(1, abs=0.15)
    assert np.all((ratios > 0.7) & (ratios < 1.5))
    assert 1 / np.median(estimate.variance) > 2 * pilots / 16  # what each sub-band alone would have


def test_what_varies_inside_a_sub_band_is_channel_error_but_not_on_the_loop():
    response, found = series(echoes(np.random.default_rng(3), [0, 1], [1, 0.3])), {}
    for K in (1, 4, 16):
        estimates = {
            ends: Estimate.in_subbands(
                response, [FitError.of_pilots(1e7)], Frame(4096, K), cancelled=ends == LOOP
            )
            for ends in ENDS
        }
        estimated = build_problem(estimates, HARDWARE, LIMITS, ["d"], 2, {})
        problem, variation = estimated.problem, estimates["source", "relay"].variation
        found[K] = np.mean(np.abs(variation) ** 2)
        traces = [
            getattr(problem, key).trace(0, -2, -1).real[..., None, None] for key in ("Ctx_sr", "Crx_sr")
        ]
        assert problem.Crx_sr * traces[0] == pytest.approx((variation @ dagger(variation)).mean(-3), abs=1e-7)
        assert problem.Ctx_sr * traces[1] == pytest.approx((dagger(variation) @ variation).mean(-3), abs=1e-7)
        assert np.all(estimated.multipath["sr"] > 0.99)
        assert np.abs(problem.Crx_rr).max() < 1e-3 * np.abs(problem.Crx_sr).max()
    assert found[16] == pytest.approx(found[4] / 16, rel=0.1)


def test_the_choice_of_sub_bands_follows_the_echoes_and_the_noise():
    flat, echoing = (series(echoes(np.random.default_rng(4), [0, 1], [1, gain])) for gain in (0, 0.1))

    def choose(link, most=256, **hardware):
        return choose_subbands(
            dict.fromkeys(ENDS, flat) | {link: echoing}, HARDWARE | hardware, LIMITS, 4096, most
        )

    assert choose(LOOP) == (1, "the sounding found no multipath between the nodes", True)
    count, reason, enough = choose(("relay", "d"))
    assert (count > 2, "relay to d" in reason, enough) == (True, True, True)
    assert choose(("relay", "d"), most=count // 2)[::2] == (count // 2, False)
    assert choose(("relay", "d"), **{"noise.d": 10.0})[0] == 1


def test_the_delays_are_read_from_a_response():
    frequencies = Frame(1024).frequencies
    turns = np.exp(-2j * np.pi * np.outer(frequencies, [3, 3.2]))
    response = Response.approximating(frequencies, turns[:, :, None], 1e-12)
    assert response.delay_spread() == pytest.approx(0.1, rel=0.01)
    assert response.main_delay() == pytest.approx(0, abs=0.01)
    late = series(lambda f: (1 + 0.1 * np.exp(-2j * np.pi * 12 * f))[:, None, None])
    assert late.delay_profile(np.array([0, 12, -12])) == pytest.approx([1, 0.01, 0], abs=1e-3)


@pytest.mark.parametrize("count", [1, 3, 18])
def test_few_symbols_do_not_flatter_the_measured_rate(count):
    errors = 0.1 * complex_normal(np.random.default_rng(5), 1 << 14, 2, count)
    assert np.linalg.slogdet(covariance_for_rate(errors, 2))[1].mean() == pytest.approx(
        2 * np.log(0.01), abs=0.05
    )


def test_each_fitted_value_reaches_its_own_field():
    kinds = {"kappa": "sr", "phi": "sr", "floor": "sr", "beta": "rd", "psi": "rd", "noise": "rd"}
    nodes = {"s": "source", "r": "relay", "d": "destination"}
    named = [(kind, letter) for kind, letters in kinds.items() for letter in letters]
    hardware = {f"{kind}.{nodes[letter]}": 1.0 + index for index, (kind, letter) in enumerate(named)}
    fields = as_fields(hardware, ["destination"], {"source": 100.0, "relay": 1000.0})
    assert {key: np.squeeze(value).item() for key, value in fields.items()} == {
        "kappa_s": 1, "kappa_r": 2, "phi_s": 3, "phi_r": 4, "tx_floor_s": 500, "tx_floor_r": 6000,
        "beta_r": 7, "beta_d": 8, "psi_r": 9, "psi_d": 10, "noise_r": 11, "noise_d": 12,
    }  # fmt: skip
