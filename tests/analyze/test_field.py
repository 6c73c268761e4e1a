"""Signals as people really send them: late echoes, tones, chirps, and a gain that changes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from fdaf.dsp.faults import NoFrame
from fdaf.dsp.recorded.analysis import analyze
from testbed.report.analysis_text import describe, summarise
from tests.analyze.links import delayed, gaussian, heard, residual_db, waveform
from tests.analyze.random_links import KINDS, judged, misplaced, random_link

COUNT = 6000
TIME = np.arange(COUNT)


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def near(expected, within=0.7):
    return pytest.approx(expected, abs=within)


def warnings(found):
    return " ".join(summarise(found, 1e6)["warnings"])


def echoed(rng, lag, level):
    sent = waveform(rng, COUNT, 0.3)
    amplified = sent * (1 - 0.03 * np.abs(sent) ** 2)
    clean = amplified + level * np.roll(amplified, lag)
    return sent, heard(rng, clean / clean.std(), 40)


@pytest.mark.parametrize(("lag", "level"), [(30, 0.03), (-25, 0.3)])
@pytest.mark.long_cases("-25-0.3")
def test_the_taps_grow_to_span_an_echo(rng, lag, level):
    found = analyze(*echoed(rng, lag, level))
    assert (residual_db(found, "nonlinear"), warnings(found)) == (near(-40), "")
    assert found.taps < abs(lag) + 20


def test_an_echo_in_the_scored_samples_alone_adds_no_tap(rng):
    sent = waveform(rng, COUNT, 0.3)
    assert analyze(sent, heard(rng, sent + 0.05 * np.roll(sent, 30) * (TIME > 0.87 * COUNT), 40)).taps == 13


def test_taps_that_are_too_few_draw_a_warning(rng):
    found = analyze(*echoed(rng, 30, 0.1), taps=13)
    assert (found.taps, found.shortfall.last) == (13, near(30, 6))
    assert "13 taps are too few" in warnings(found)
    found = analyze(*echoed(rng, 900, 0.1))
    assert (found.shortfall.last, found.shortfall.gain_db > 3) == (900, True)
    assert "lower the sample rate" in warnings(found)


def test_a_wide_signal_between_two_samples_gets_the_taps_that_it_needs(rng):
    sent = waveform(rng, COUNT, 0.88)
    received = heard(rng, delayed(sent, COUNT, 40.45), 42)
    assert residual_db(analyze(sent, received, taps=13), "linear") > -40
    assert residual_db(analyze(sent, received), "linear") == near(-42)


def test_an_order_that_is_not_needed_does_not_spoil_a_peak(rng):
    sent = waveform(rng, 2000)
    sent[:, 1850:1870] *= 1 + 1.5 * np.hanning(20) * 2.5 / np.abs(sent[:, 1855:1865]).max()
    received = heard(rng, sent * (1 - 0.01 * np.abs(sent) ** 2), 30)
    chosen, given_order = analyze(sent, received), analyze(sent, received, order=7)
    assert (chosen.residuals.order, given_order.residuals.order) == (3, 7)
    assert residual_db(chosen, "nonlinear") < residual_db(given_order, "nonlinear") - 3


def tones(*frequencies):
    return np.exp(2j * np.pi * np.outer(frequencies, TIME)).sum(axis=0)[None] / len(frequencies) ** 0.5


def test_steady_tones_give_the_delay_modulo_their_beat(rng):
    sent = tones(-0.02, 0.06)
    late = np.roll(sent, 9)
    received = heard(rng, late * (1 - 0.02 * np.abs(late) ** 2) / 0.97, 50, 0.013)
    found = analyze(sent, received)
    assert (found.delay, found.offset) == (near(-3.5, 0.02), near(0.013, 1e-7))
    assert (residual_db(found, "linear"), residual_db(found, "nonlinear")) == (near(-39.3), near(-50))
    assert "modulo 12.5 samples. --delay" in warnings(found)
    assert "modulo 12.5" in describe(summarise(found, None))
    assert analyze(sent, received, near=1010).delay == near(1009, 0.02)


def test_a_short_frame_of_tones_that_repeats(rng):
    found = analyze(tones(-0.05, 0.05)[:, :40], heard(rng, np.roll(tones(-0.05, 0.05), 3), 40, 0.002))
    assert (found.delay, found.repeated, residual_db(found, "linear")) == (near(3, 0.02), True, near(-40))


def test_a_marker_settles_the_delay_of_tones(rng):
    sent = tones(0.1, 0.15, 0.2) * np.where(TIME < 700, -1, 1)
    found = analyze(sent, heard(rng, np.roll(sent, 1234), 35, -0.004))
    assert (found.delay, residual_db(found, "linear"), warnings(found)) == (near(1234, 0.05), near(-35), "")


@pytest.mark.parametrize("other", [(), (0.01,), (0.01, 0.2)])
def test_tones_are_not_found_in_noise_or_in_other_tones(rng, other):
    with pytest.raises(NoFrame, match="2 tones"):
        analyze(tones(-0.05, 0.05), (tones(*other) if other else 0) + 0.1 * gaussian(rng, 1, COUNT))


def chirp(count):
    time = np.arange(count)
    return np.exp(0.4j * np.pi * (time**2 / count - time))[None]


@pytest.mark.parametrize("offset", [0, 0.003])
def test_a_long_chirp_is_placed_by_its_ends(rng, offset):
    sent = chirp(12_000)
    found = analyze(sent, heard(rng, delayed(sent, 28_000, 5000.3, cyclic=True), 30, offset))
    assert (found.delay, found.offset, warnings(found)) == (near(5000.3, 0.1), near(offset, 1e-6), "")
    assert residual_db(found, "linear") == near(-30)


def test_a_chirp_without_its_ends_is_ambiguous_until_a_delay_is_given(rng):
    sent = chirp(20_000)
    received = heard(rng, sent[:, 7000:12_000], 30, 0.002)
    found = analyze(sent, received)
    assert "Give --delay" in warnings(found)
    assert (found.delay, found.offset) == (near(-7100, 2), near(0, 4e-5))
    found = analyze(sent, received, near=-7000)
    assert (found.delay, found.offset) == (near(-7000, 2), near(0.002, 4e-5))


@pytest.mark.parametrize(("place", "before_db"), [(3500, 2.0), (200, 20.0), (1500, 15.0), (5500, -0.3)])
def test_the_longest_part_with_one_gain_is_analysed(rng, place, before_db):
    sent = waveform(rng, COUNT)
    found = analyze(sent, heard(rng, sent, 40) * np.where(place > TIME, 10 ** (before_db / 20), 1))
    assert [(step.time, step.db) for step in found.steps] == [
        (near(place, 130), pytest.approx(-before_db, rel=0.1))
    ]
    assert (found.lost, residual_db(found, "linear")) == (0, near(-40, 1))
    assert np.diff(found.span) > max(place, COUNT - place) - 400
    assert "the gain changed during the recording, by about" in warnings(found)


def test_a_gain_that_drifts_is_no_step(rng):
    sent = waveform(rng, COUNT)
    found = analyze(sent, heard(rng, sent * 10 ** (np.linspace(0, 1, COUNT) / 20), 40))
    assert (found.steps, found.wobble_db) == ([], near(0.28, 0.04))
    assert "the gain moves by" in warnings(found)


def test_a_channel_without_the_signal_is_named(rng):
    sent = waveform(rng, COUNT)
    clean = lfilter([1, 0.2], 1, sent)
    assert "not in channel 1" in warnings(analyze(sent, heard(rng, np.vstack([clean, waveform(rng, COUNT)]))))


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=1)
@given(seed=st.integers(3, 99))
@pytest.mark.long_cases("echoes")
def test_a_random_link_is_within_a_decibel_of_a_fit_that_knows_it(kind, seed):
    found, loss_db, said = judged(link := random_link(seed, kind))
    assert not misplaced(link, found)
    assert loss_db < 1 or said


def test_a_wandering_phase_that_costs_a_decibel_is_named_though_the_fitted_samples_bear_part_of_it():
    _, loss_db, said = judged(random_link(5025, "oscillators"))
    assert (loss_db > 1, ["The phase wanders" in one for one in said]) == (True, [True])
