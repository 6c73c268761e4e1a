"""The frame cut into sub-bands, and synchronisation through echoes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdaf.arrays import complex_normal
from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.faults import NoFrame
from fdaf.dsp.self_interference import delayed
from fdaf.dsp.symbols import Pilots
from fdaf.dsp.sync import Lock, receive
from fdaf.dsp.waveform import Frame
from fdaf.errors import ProblemError
from fdaf.streams import most_subbands


@st.composite
def frames(draw):
    symbols = 64 * draw(st.sampled_from([16, 17, 18, 24, 64, 96]))
    return Frame(symbols, 1 << draw(st.integers(1, most_subbands(symbols).bit_length() - 1)))


def capture_of(frame, block):
    return np.tile(block, 2)[:, : frame.capture_length]


@given(frames())
def test_every_sub_band_has_its_share_of_pilots_and_payload_at_all_times(frame):
    K = frame.subbands
    assert (np.sort(frame.subband.reshape(-1, K)) == np.arange(K)).all()
    assert np.ptp(np.bincount(frame.subband[frame.known])) == 0
    assert (frame.subband[frame.payload] == np.arange(K)[:, None]).all()
    assert frame.payload.size + len(frame.known) == frame.symbols


@given(frames(), st.integers(0, 10**6))
def test_the_map_is_unitary_and_each_sub_band_keeps_to_its_bins_from_low_to_high(frame, seed):
    rng = np.random.default_rng(seed)
    k, symbols = rng.integers(frame.subbands), complex_normal(rng, 1, frame.symbols)
    block = frame.modulate(symbols := symbols * (frame.subband == k))
    assert np.mean(np.abs(block) ** 2) == pytest.approx(np.mean(np.abs(symbols) ** 2), rel=1e-4)
    assert_allclose(frame.demodulate(capture_of(frame, block)), symbols, atol=1e-4)
    used = np.sort(np.fft.fftfreq(frame.samples)[np.abs(np.fft.fft(block[0], norm="forward")) > 1e-7])
    assert_allclose(used, frame.frequencies.reshape(frame.subbands, -1)[k])


@given(frames(), st.integers(0, 1023))
def test_a_symbol_lies_where_its_position_says(frame, position):
    peak = np.abs(frame.modulate(1.0 * (np.arange(frame.symbols) == position)[None])).argmax() / 2
    assert abs(peak - frame.middles[position]) <= 1


def test_a_null_in_each_sub_band_holds_at_any_delay():
    """A cyclic prefix would not give this: the source's frame is not aligned with the relay's."""
    frame, rng = Frame(4096, 64), np.random.default_rng(0)
    beams = complex_normal(rng, 64, 2, 1)
    known = frame.precoded(beams, complex_normal(rng, 1, len(frame.known)))
    block = frame.modulate(frame.assemble(known, beams @ complex_normal(rng, 64, 1, 45)))
    heard = frame.payload_of(frame.demodulate(capture_of(frame, delayed(block, 1234.56))))
    assert np.abs(heard[:, 0] * beams[:, 1] - heard[:, 1] * beams[:, 0]).max() < 1e-4


@pytest.mark.parametrize(("symbols", "subbands"), [(4096, 3), (4096, 1024), (4160, 32)])
def test_a_frame_that_cannot_be_cut_so_is_refused(symbols, subbands):
    with pytest.raises(ProblemError, match=r"power of two|multiple of"):
        Frame(symbols, subbands)


@pytest.mark.parametrize("subbands", [4, 32, 256])
def test_a_template_gives_back_the_timing_and_phase_of_the_sounding(subbands):
    frame, rng = Frame(4096, subbands), np.random.default_rng(subbands)
    taps, beams = complex_normal(rng, 2, 2, 2), complex_normal(rng, subbands, 2, 1)
    pilots = Pilots(frame, "source", 5, 1)

    def through(block):
        return taps[0] @ block + 0.3 * taps[1] @ delayed(block, 0.7)

    def arriving(payload):
        return through(pilots.block(beams, payload))

    block = arriving(beams @ complex_normal(rng, subbands, 1, frame.payload.shape[1]))
    template = frame.demodulate(capture_of(frame, arriving(0)))[:, frame.known]
    capture = capture_of(frame, delayed(block, 700.3)) * np.exp(1j + 2e-5j * np.arange(frame.capture_length))
    capture = (capture + 0.003 * complex_normal(rng, *capture.shape)).astype(np.complex64)
    reception = receive(capture, pilots, SyncOptions(), Lock(0, 0, 0), template=template)
    assert reception.lock.lag == pytest.approx(700.3, abs=0.005)
    right = frame.demodulate(capture_of(frame, block))
    assert np.linalg.norm(reception.symbols - right) < 0.01 * np.linalg.norm(right)

    pilots = Pilots(frame, "source", 6, 1)
    template = frame.demodulate(capture_of(frame, arriving(0)))[:, frame.known]
    with pytest.raises(NoFrame, match="stale"):
        receive(capture, pilots, SyncOptions(), Lock(0, 0, 0), template=template)
