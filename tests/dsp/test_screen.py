"""The screen for bursts, on captures that are made here."""

import numpy as np
import pytest

from fdaf.arrays import complex_normal
from fdaf.dsp import screen
from fdaf.dsp.faults import Burst
from fdaf.dsp.probe import Probe
from testbed.nodes.screening import ATTEMPTS, Screen

PROBE = Probe("source", 1, 1, 0.03, 4096, pilot_symbols=1024)
COUNT, NOISE = PROBE.frame.capture_length, 1e-5


def capture(rng, burst=slice(0), level=100.0, block=PROBE.block):
    samples = np.tile(np.roll(block, rng.integers(block.shape[1]), axis=1), 2)[:, :COUNT]
    noise = complex_normal(rng, 1, COUNT)
    noise[:, burst] *= (1 + level) ** 0.5
    return (samples + (2 * NOISE) ** 0.5 * noise).astype(np.complex64)


def screened(captures):
    """Return how many of the captures were taken to get a clean one, the first being known as clean; and the count."""
    guard, queue = Screen(), iter(captures)
    for _ in range(2):
        clean = guard.clean_capture(queue.__next__, 0.0, 1.0)
    return next(n for n, one in enumerate(captures) if one is clean), guard.take_count()


def test_clean_captures_are_seldom_suspect():
    rng = np.random.default_rng(0)
    assert sum(screen.look(capture(rng), 0.0).uneven for _ in range(400)) <= 8


@pytest.mark.parametrize(
    ("burst", "level"),
    [
        pytest.param(slice(3000, 5500), 100.0, id="a millisecond"),
        pytest.param(slice(3000, 5500), 1.5, id="barely over the noise"),
        pytest.param(slice(3000, 3050), 1000.0, id="very short"),
        pytest.param(slice(0, 80), 1000.0, id="at the very start"),
        pytest.param(slice(None), 100.0, id="all through"),
    ],
)
def test_a_hit_capture_is_taken_again_and_counted(burst, level):
    rng = np.random.default_rng(1)
    taken, count = screened([capture(rng), capture(rng, burst, level), capture(rng)])
    assert (taken, count.captures, count.hit) == (2, 3, 1)
    if burst.stop in (5500, None):
        assert count.power == pytest.approx(level * NOISE, rel=0.6)


def test_an_error_inside_the_band_makes_no_capture_suspect():
    rng, symbols = np.random.default_rng(2), PROBE.symbols.copy()
    symbols[:, 1500:2500] += 0.1 * complex_normal(rng, 1, 1000)
    assert screened([capture(rng), capture(rng, block=PROBE.frame.modulate(symbols))])[0] == 1


def test_our_own_compression_and_a_steady_interferer_are_no_bursts():
    rng, compressed = np.random.default_rng(3), PROBE.block / np.sqrt(1 + np.abs(PROBE.block) ** 2 / 0.15)
    for changes in ({"block": compressed}, {"burst": slice(None), "level": 10.0}):
        taken, count = screened([capture(rng), *(capture(rng, **changes) for _ in range(ATTEMPTS))])
        assert (taken, count.hit) == (3, 0)


def test_bursts_in_every_capture_are_a_fault_that_says_what_to_do():
    rng = np.random.default_rng(4)
    with pytest.raises(Burst, match=r"8 captures in a row, 2\d dB above.*testbed doctor"):
        screened([capture(rng), *(capture(rng, slice(3000, 5500)) for _ in range(ATTEMPTS))])
