import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdaf.dsp.faults import Clipped, Gap, check_capture
from fdaf.dsp.probe import Probe
from fdaf.dsp.symbols import kurtosis, orthogonal_pilots, pilot_precoder, random_symbols
from fdaf.dsp.waveform import Frame

seeds = st.integers(0, 2**32)


@given(seed=seeds, slots=st.integers(16, 40), lag=st.integers(0, 2000))
def test_symbols_come_back_from_any_point_of_the_repeating_block(seed, slots, lag):
    frame = Frame(64 * slots)
    symbols = random_symbols(np.random.default_rng(seed), "16qam", 2, frame.symbols)
    period = np.roll(frame.modulate(symbols), lag, axis=1)
    np.testing.assert_allclose(frame.demodulate(period, lag), symbols, atol=1e-4)


def test_the_block_keeps_its_power_within_the_band_and_clear_of_dc():
    frame = Frame(4096)
    symbols = random_symbols(np.random.default_rng(0), "qpsk", 1, frame.symbols)
    spectrum = np.abs(np.fft.fft(frame.modulate(symbols)[0], norm="forward")) ** 2
    frequency = np.abs(np.fft.fftfreq(frame.samples))
    assert spectrum.sum() == pytest.approx(1, rel=1e-5)
    assert spectrum[(frequency < 0.0075) | (frequency > 0.26)].sum() < 1e-10


@given(payload=st.integers(0, 70_000))
def test_a_frame_is_found_for_any_payload(payload):
    frame = Frame.holding(payload, 1024)
    assert len(frame.payload) >= payload
    assert frame.symbols >= 1024


@pytest.mark.parametrize("modulation", ["gaussian", "qpsk", "16qam", "64qam"])
def test_payloads_have_unit_power_and_their_stated_kurtosis(modulation):
    power = np.abs(random_symbols(np.random.default_rng(1), modulation, 1, 200_000)) ** 2
    assert power.mean() == pytest.approx(1, rel=0.01)
    assert (power**2).mean() == pytest.approx(kurtosis(modulation), rel=0.02)


@given(seed=seeds, antennas=st.integers(1, 8), spare=st.integers(0, 100))
def test_sounding_pilots_are_orthogonal(seed, antennas, spare):
    X = orthogonal_pilots(np.random.default_rng(seed), antennas, antennas + spare)
    np.testing.assert_allclose(X @ X.conj().T / X.shape[1], np.eye(antennas), atol=1e-5)


@given(seed=seeds, rank=st.integers(1, 4))
def test_pilots_get_the_payloads_covariance(seed, rank):
    F = random_symbols(np.random.default_rng(seed), "gaussian", 4, rank).astype(complex)
    W = pilot_precoder(Q := F @ F.conj().T)
    assert W.shape[1] <= rank
    np.testing.assert_allclose(W @ W.conj().T, Q, atol=2e-4 * np.trace(Q).real)


def test_a_probe_sends_its_power_on_the_chosen_antenna_alone():
    power = np.mean(np.abs(Probe("relay", 3, 3, 0.02, 4096, antenna=1).block) ** 2, axis=1)
    np.testing.assert_allclose(power, [0, 0.02, 0], rtol=0.05)


def test_bad_captures_are_named():
    good = 0.1 * random_symbols(np.random.default_rng(2), "gaussian", 2, 9000)
    check_capture(good)
    with pytest.raises(Clipped):
        check_capture(np.clip(8 * good.view(np.float32), -1, 1).view(np.complex64))
    for value in (0, np.nan):
        broken = good.copy()
        broken[:, 500:540] = value
        with pytest.raises(Gap):
            check_capture(broken)
