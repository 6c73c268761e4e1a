import numpy as np
import pytest

from fdaf.dsp import canceller
from fdaf.dsp.probe import Probe
from fdaf.dsp.self_interference import RepeatedSelfInterference, delayed, has_phase_noise
from sim_backend.randomness import gaussian


@pytest.mark.parametrize(("phase", "lowest_db", "highest_db"), [("steady", -61, -57), ("fixed", -6, 6)])
def test_the_own_signal_is_found_anywhere_and_at_a_new_phase(phase, lowest_db, highest_db):
    rng = np.random.default_rng(0)
    H = np.linalg.qr(gaussian(rng, 2, 2))[0]

    def loop(block, phase):
        signal = H @ block * np.complex64(np.exp(1j * phase))
        return signal + 0.01 * signal.conj() + 1e-3 * gaussian(rng, *signal.shape)  # an image at −40 dB

    training, sent = (Probe("relay", sequence, 2, 2.0, 4096).block for sequence in (0, 1))
    trained = canceller.fit(training, loop(training, 0), canceller.Structure(conjugate=True), cyclic=True)
    capture = loop(delayed(sent, 777.3), 1.5)
    found = RepeatedSelfInterference(capture, sent, trained, 0.3, phase)
    left = found.cancelled(trained)
    assert found.lag == pytest.approx(777.3)
    assert lowest_db < 10 * np.log10(np.mean(np.abs(left) ** 2)) < highest_db


@pytest.mark.parametrize("twelfths", range(-6, 7))
def test_a_fraction_that_has_changed_since_training_is_found_under_the_sources_signal(twelfths):
    rng = np.random.default_rng(1)
    H = np.linalg.qr(gaussian(rng, 2, 2))[0]
    training, sent = (Probe("relay", sequence, 2, 2.0, 4096).block for sequence in (0, 1))
    trained = canceller.fit(training, H @ training, canceller.Structure(), cyclic=True)
    wanted = 0.03 * Probe("source", 2, 2, 2.0, 4096).block
    capture = H @ delayed(sent, 40.3 + twelfths / 12) + wanted
    found = RepeatedSelfInterference(capture, sent, trained, 0.3, "steady")
    left = found.cancelled(trained)
    assert found.lag == pytest.approx(40.3 + twelfths / 12, abs=2e-3 if twelfths else 1e-9)
    assert 10 * np.log10(np.mean(np.abs(left - wanted) ** 2)) < -55


def test_a_wandering_phase_is_followed_only_if_a_quiet_period_has_shown_one():
    rng, unit = (
        np.random.default_rng(1),
        canceller.Canceller(canceller.Structure(), np.ones((1, 1, 1), np.complex64), 1),
    )
    sent, noise, wanted = gaussian(rng, 3, 1, 4096)
    turned = sent * np.exp(1j * np.cumsum(rng.normal(0, 3e-3, 4096))).astype(np.complex64)
    assert (has_phase_noise(sent, turned - sent + 0.01 * noise), has_phase_noise(sent, 0.01 * noise)) == (
        True,
        False,
    )
    followed, kept = (
        RepeatedSelfInterference(turned + 0.01 * wanted, sent, unit, 0.0, phase).cancelled(unit)
        for phase in ("noisy", "steady")
    )
    assert np.var(followed) < 0.2 * np.var(kept)
