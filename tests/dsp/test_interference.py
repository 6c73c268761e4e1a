"""The interference detector, on captures that are made here."""

import re

import numpy as np
import pytest

from fdaf.arrays import complex_normal
from fdaf.dsp.faults import Burst
from fdaf.dsp.interference import InterferenceDetector, uneven_stretch
from fdaf.dsp.probe import Probe
from testbed.nodes.repeater import ATTEMPTS, REMEMBERED, STEADY_CAPTURES
from testbed.nodes.streaming.streamer import STEADY_FRAMES

PROBE = Probe("source", 1, 1, 0.03, 4096, pilot_symbols=1024)
COUNT, NOISE = PROBE.frame.samples + 48, 1e-5
both_transports = pytest.mark.parametrize(
    "options",
    [pytest.param((STEADY_CAPTURES, REMEMBERED), id="blocks"), pytest.param((STEADY_FRAMES, 1), id="stream")],
)


def capture(rng, burst=slice(0), level=100.0, block=PROBE.block):
    samples = np.tile(np.roll(block, rng.integers(block.shape[1]), axis=1), 2)[:, :COUNT]
    noise = complex_normal(rng, 1, COUNT)
    noise[:, burst] *= (1 + level) ** 0.5
    return (samples + (2 * NOISE) ** 0.5 * noise).astype(np.complex64)


def screened(captures, options=(STEADY_CAPTURES, REMEMBERED)):
    """Return what the detector has said of each capture, which is nothing for a clean one; and its count."""
    detector, faults = InterferenceDetector(*options), []
    for samples in captures:
        try:
            detector.check(samples, PROBE.power, PROBE.power)
            faults.append("")
        except Burst as fault:
            faults.append(str(fault))
    return faults, detector.count


@both_transports
def test_clean_captures_pass(options):
    rng = np.random.default_rng(0)
    assert not any(screened((capture(rng) for _ in range(400)), options)[0])


@both_transports
@pytest.mark.parametrize(
    ("burst", "level"),
    [
        pytest.param(slice(3000, 5500), 100.0, id="a millisecond"),
        pytest.param(slice(3000, 5500), 1.5, id="barely over the noise"),
        pytest.param(slice(3000, 3050), 1000.0, id="very short"),
        pytest.param(slice(0, 80), 1000.0, id="at the very start"),
        pytest.param(slice(-30, None), 1000.0, id="at the very end"),
        pytest.param(slice(None), 10.0, id="all through"),
    ],
)
def test_a_hit_capture_is_refused_and_counted(burst, level, options):
    rng = np.random.default_rng(1)
    faults, count = screened([capture(rng), capture(rng, burst, level), capture(rng)], options)
    assert ([*map(bool, faults)], count.captures, count.hit) == ([False, True, False], 3, 1)
    if burst in (slice(3000, 5500), slice(None)):
        assert count.power == pytest.approx(level * NOISE, rel=0.6)


def test_an_error_inside_the_band_makes_no_capture_suspect():
    rng, symbols = np.random.default_rng(2), PROBE.symbols.copy()
    symbols[:, 1500:2500] += 0.1 * complex_normal(rng, 1, 1000)
    assert screened([capture(rng), capture(rng, block=PROBE.frame.modulate(symbols))])[0] == ["", ""]


def test_our_own_compression_and_a_steady_interferer_are_no_bursts():
    rng, compressed = np.random.default_rng(3), PROBE.block / np.sqrt(1 + np.abs(PROBE.block) ** 2 / 0.15)
    for changes in ({"block": compressed}, {"burst": slice(None), "level": 10.0}):
        faults, count = screened([capture(rng), *(capture(rng, **changes) for _ in range(STEADY_CAPTURES))])
        assert (faults[-1], count.hit) == ("", 0)


def test_bursts_in_every_capture_are_a_fault_that_says_what_to_do():
    rng = np.random.default_rng(4)
    faults, _ = screened([capture(rng), *(capture(rng, slice(3000, 5500)) for _ in range(ATTEMPTS))])
    assert all(
        re.search(r"one frame after another, 2\d dB above.*testbed doctor", fault) for fault in faults[1:]
    )


def steady_errors(rng, antennas, slow_phase):
    """Return errors (antennas, 64, 16). Slow phase noise gives each span a power of its own."""
    phase = slow_phase * rng.standard_normal((64, 1)) * np.ones(16)
    return (complex_normal(rng, antennas, 64, 16) + 1j * phase * complex_normal(rng, 1, 64, 16)).astype(
        np.complex64
    )


@pytest.mark.parametrize(("antennas", "slow_phase"), [(1, 0), (2, 0), (1, 1), (2, 3)])
def test_steady_errors_are_rarely_taken_for_a_burst_inside_the_band(antennas, slow_phase):
    rng = np.random.default_rng(0)
    assert sum(bool(uneven_stretch(steady_errors(rng, antennas, slow_phase))) for _ in range(300)) <= 6


@pytest.mark.parametrize(("spans", "power"), [(slice(20, 24), 5), (slice(63, 64), 30), (slice(0, 56), 3)])
def test_a_burst_inside_the_band_is_found_however_long_it_is(spans, power):
    rng, detector = np.random.default_rng(1), InterferenceDetector(3, 8)
    errors = steady_errors(rng, 1, 0)
    errors[:, spans] += power**0.5 * complex_normal(rng, *errors[:, spans].shape)
    for _ in range(7):
        with pytest.raises(Burst, match="inside the band"):
            detector.check_in_band(errors)
    assert (detector.count.hit, detector.count.power) == (7, pytest.approx(power, rel=0.5))
    detector.check_in_band(errors)  # what comes at one place in every capture is our own


def test_a_long_burst_from_one_direction_is_found_on_many_antennas():
    rng = np.random.default_rng(2)
    errors = steady_errors(rng, 4, 0)
    errors[:, 12:] += 10 * complex_normal(rng, 1, 52, 16)
    assert uneven_stretch(errors).power > 50
