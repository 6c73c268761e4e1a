"""The interval that a run reports, against frames drawn from the model."""

from dataclasses import replace

import numpy as np
import pytest

import fdaf
from fdaf.arrays import complex_normal
from fdaf.bit_errors import ber_interval, decision_gains, predicted_ber
from fdaf.dsp.bits import count_errors
from fdaf.dsp.symbols import kurtosis, random_symbols
from fdaf.dsp.waveform import Frame
from fdaf.estimation.distortion import Fit
from fdaf.estimation.problem import Estimated
from fdaf.uncertainty import draw
from testbed.controller.problem import DesignProblem
from testbed.controller.scoring import predict
from testbed.records.trial import Subbands
from tests.lab import settings
from tests.maths.test_bit_errors import clean

TRIALS = 2000


@pytest.mark.parametrize("payload", ["gaussian", "qpsk", "16qam"])
def test_the_interval_holds_95_percent_of_frames_whatever_the_payload(payload):
    # The direct link dominates the error here, so its spread is that of the symbols' own power.
    p, rng = clean(antennas=1, streams=1, noise_dbm=-60), np.random.default_rng(0)
    p = replace(p, H_sd=0.2 * p.H_rd)
    design = fdaf.design(p, "direct")
    chosen = settings(f"waveform.payload={payload}", "waveform.frame_symbols=1024", "measurement.frames=1")
    values = dict.fromkeys(("kappa.source", "kappa.relay", "beta.relay", "beta.destination"), 0.0)
    values |= {"noise.relay": p.noise_r, "noise.destination": p.noise_d}
    known = Fit(tuple(values), np.array(list(values.values())), 1e-30 * np.eye(6), (), 1.0)
    result = predict(chosen, DesignProblem(Estimated(p), Subbands(1, ""), known), design, 0)

    count = len(Frame(1024).payload)
    s = random_symbols(rng, payload, TRIALS, count + 1)
    at_relay = p.H_sr * design.F * s[:, :-1] + p.noise_r**0.5 * complex_normal(rng, TRIALS, count)
    y = (
        p.H_rd * design.G * at_relay
        + p.H_sd * design.F * s[:, 1:]
        + p.noise_d**0.5 * complex_normal(rng, TRIALS, count)
    )
    measured = np.mean(np.abs(design.C.conj() * y - s[:, :-1]) ** 2, axis=1)
    assert np.mean((result.low < measured) & (measured < result.high)) == pytest.approx(0.95, abs=0.02)
    rates, (low, high) = -np.log2(measured), result.rate_interval
    assert np.mean((low < rates) & (rates < high)) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("payload", ["qpsk", "16qam"])
def test_the_interval_holds_95_percent_of_bit_error_rates_though_the_channel_is_unsure(payload):
    p, rng = clean(antennas=1, streams=1, noise_dbm=-42), np.random.default_rng(0)
    p = replace(p, H_sd=0 * p.H_sd, Crx_rd=1e-3 * np.abs(p.H_rd) ** 2)
    design, count, trials = fdaf.design(p, "direct"), 4000, 600
    low, high = ber_interval(
        p,
        design,
        payload,
        predicted_ber(p, design, payload),
        draw(p, design, rng, {}, kurtosis(payload), {}),
        count,
        rng,
    )

    s = random_symbols(rng, payload, trials, count)
    at_relay = p.H_sr * design.F * s + p.noise_r**0.5 * complex_normal(rng, trials, count)
    H_rd = p.H_rd + p.Crx_rd**0.5 * complex_normal(rng, trials, 1)
    y = H_rd * design.G * at_relay + p.noise_d**0.5 * complex_normal(rng, trials, count)
    estimates = design.C.conj() * y / decision_gains(p, design)
    counts = [count_errors(sent[None], own[None], payload) for sent, own in zip(s, estimates, strict=True)]
    rates = np.array([one.bit_errors / one.bits for one in counts])
    assert 0 < low < high < 2 * low
    assert np.mean((low <= rates) & (rates <= high)) == pytest.approx(0.95, abs=0.03)
