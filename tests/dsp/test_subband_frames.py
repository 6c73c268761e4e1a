"""The frame cut into sub-bands, and synchronisation through echoes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdaf.arrays import complex_normal
from fdaf.dsp.acquire import acquire, capture_length
from fdaf.dsp.faults import Gap, NoFrame
from fdaf.dsp.grid import grid_of
from fdaf.dsp.self_interference import delayed
from fdaf.dsp.sync import Synchroniser, SyncOptions
from fdaf.dsp.waveform import Frame
from fdaf.dsp.window import Place, Window
from fdaf.errors import ProblemError
from fdaf.streams import most_subbands
from tests.streaming.signals import symbols_of


@st.composite
def frames(draw):
    symbols = 64 * draw(st.sampled_from([16, 17, 18, 24, 64, 96]))
    return Frame(symbols, 1 << draw(st.integers(1, most_subbands(symbols).bit_length() - 1)))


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
    assert_allclose(frame.demodulate(block), symbols, atol=1e-4)
    used = np.sort(np.fft.fftfreq(frame.samples)[np.abs(np.fft.fft(block[0], norm="forward")) > 1e-7])
    assert_allclose(used, frame.frequencies.reshape(frame.subbands, -1)[k])


@given(frames(), st.integers(0, 1023))
def test_a_symbol_lies_where_its_position_says(frame, position):
    peak = np.abs(frame.modulate(1.0 * (np.arange(frame.symbols) == position)[None])).argmax() / 2
    assert abs(peak - frame.middles[position]) <= 1


def test_a_null_in_each_sub_band_holds_at_any_delay():
    """A cyclic prefix would not give this: the source's frame is not aligned with the relay's."""
    grid, rng = grid_of(4096, 64), np.random.default_rng(0)
    beams = complex_normal(rng, 64, 2, 1)
    block = grid.frame.modulate(grid.by_position(beams @ complex_normal(rng, 64, 1, 64)))
    heard = grid.of_positions(grid.frame.demodulate(delayed(block, 1234.56)))
    assert np.abs(heard[:, 0] * beams[:, 1] - heard[:, 1] * beams[:, 0]).max() < 1e-4


@pytest.mark.parametrize(("symbols", "subbands"), [(4096, 3), (4096, 1024), (4160, 32)])
def test_a_frame_that_cannot_be_cut_so_is_refused(symbols, subbands):
    with pytest.raises(ProblemError, match=r"power of two|multiple of"):
        Frame(symbols, subbands)


@pytest.mark.parametrize("subbands", [4, 32, 256])
def test_a_frame_gets_back_the_timing_and_phase_of_the_sounding(subbands):
    """Past 64 sub-bands, one slot's pilots cover only a part of the band. A delay must not pass for a phase."""
    grid, rng = grid_of(4096, subbands), np.random.default_rng(subbands)
    taps, beams = complex_normal(rng, 2, 2, 2), complex_normal(rng, subbands, 2, 1)
    delays = np.exp(-2j * np.pi * 0.7 * grid.frequencies).mean(axis=1)[:, None, None]
    channel = (taps[0] + 0.3 * taps[1] * delays) @ beams
    block = grid.frame.modulate(grid.by_position(channel @ symbols_of(rng, grid, 5, streams=1)))
    count = capture_length(grid.samples, grid.samples)
    capture = np.tile(delayed(block, 700.3), 3)[:, :count] * np.exp(1j + 2e-5j * np.arange(count))
    capture = (capture + 0.003 * complex_normal(rng, *capture.shape)).astype(np.complex64)

    def receive(number):
        options, mark = SyncOptions(), slice(0, 2 * grid.frame.preamble)
        synchroniser = Synchroniser(grid, "source", channel, options)
        known = synchroniser.expected(number)
        place = acquire(capture, known, mark, grid.samples, options, Place(0.0), arriving=True)
        return synchroniser.receive(Window(capture, 0), place, number, acquired=True)

    frame, right = receive(5), grid.of_positions(grid.frame.demodulate(block))
    assert frame.place.start == pytest.approx(700.3, abs=0.005)
    assert np.linalg.norm(frame.symbols - right) < 0.01 * np.linalg.norm(right)
    with pytest.raises((NoFrame, Gap)):
        receive(6)
