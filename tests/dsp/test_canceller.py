"""The canceller against its definition, written out as a plain least-squares problem."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdaf.dsp.canceller import Canceller, Structure, fit, select
from fdaf.dsp.waveform import Frame
from fdaf.estimation.fit_error import FitError

STRUCTURES = st.builds(
    Structure, st.integers(1, 9), st.integers(-6, 4), st.booleans(), st.sampled_from([1, 3, 5])
)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def regressors(sent, structure, scale, cyclic):
    """Return (inputs × taps, n)."""
    powers = [sent * np.abs(sent / scale) ** (k - 1) for k in range(3, structure.polynomial_order + 1, 2)]
    inputs = np.vstack([sent, *[sent.conj()] * structure.conjugate, *powers])
    time = np.arange(sent.shape[1]) - structure.first_tap - np.arange(structure.taps)[:, None]
    inside = cyclic or (time >= 0) & (time < sent.shape[1])
    return (inputs[:, time % sent.shape[1]] * inside).reshape(-1, sent.shape[1])


def left_db(canceller, sent, received):
    left = received - canceller.predict(sent, cyclic=True)
    return 10 * np.log10(np.mean(np.abs(left) ** 2) / np.mean(np.abs(received) ** 2))


@given(structure=STRUCTURES, cyclic=st.booleans(), count=st.sampled_from([3, 121, 500, 17_000]))
def test_predict_is_the_defining_sum(structure, cyclic, count):
    rng = np.random.default_rng(0)
    sent = gaussian(rng, 2, count)
    weights = gaussian(rng, 3, 2 * len(structure.terms), structure.taps).astype(np.complex64)
    found = Canceller(structure, weights, 0, scale=2.0).predict(sent, cyclic=cyclic)
    assert found.dtype == np.complex64
    np.testing.assert_allclose(
        found, weights.reshape(3, -1) @ regressors(sent, structure, 2.0, cyclic), atol=2e-4
    )


@given(structure=STRUCTURES, cyclic=st.booleans(), level=st.sampled_from([1e-4, 1.0]))
def test_fit_is_least_squares(structure, cyclic, level):
    rng = np.random.default_rng(0)
    sent, received = level * gaussian(rng, 2, 300), gaussian(rng, 2, 300)
    canceller = fit(sent, received, structure, cyclic=cyclic)
    matrix = regressors(sent, structure, canceller.scale, cyclic)
    whole = matrix.all(axis=0)
    expected = np.linalg.lstsq(matrix[:, whole].T, received[:, whole].T)[0].T
    np.testing.assert_allclose(canceller.weights.reshape(2, -1), expected, atol=1e-4 / level)
    assert canceller.parameters == pytest.approx(len(matrix), abs=0.01)


def loop(rng, count, echo=0.0, mirror=0.0, compression=0.0):
    """A 2×2 loop channel with noise 50 dB down."""
    sent = gaussian(rng, 2, count)
    radiated = sent + mirror * sent.conj() - compression * sent * np.abs(sent) ** 2
    received = np.array([[0.8, 0.6j], [0.6, -0.8j]]) @ (radiated + echo * np.roll(radiated, 4, axis=1))
    return sent, received + 10**-2.5 * gaussian(rng, 2, count)


@pytest.mark.parametrize(
    ("impairments", "expected"),
    [
        ({}, Structure()),
        ({"echo": 0.1}, Structure(8, -3)),
        ({"mirror": 0.02}, Structure(conjugate=True)),
        ({"compression": 0.02}, Structure(polynomial_order=3)),
        ({"echo": 0.1, "mirror": 0.02, "compression": 0.02}, Structure(8, -3, True, 3)),
    ],
)
def test_select_finds_the_terms_that_are_needed_and_no_more(impairments, expected):
    rng = np.random.default_rng(0)
    training, fresh = loop(rng, 10_000, **impairments), loop(rng, 4000, **impairments)
    canceller = select(*training, cyclic=True)
    assert canceller.structure == expected
    assert left_db(canceller, *fresh) < -49
    if impairments:
        plain = select(*training, cyclic=True, taps=1, conjugate=False, polynomial_order=1)
        assert left_db(plain, *fresh) > -35


def test_a_silent_antenna_and_an_empty_band_cost_no_parameters():
    rng = np.random.default_rng(0)
    sent = np.fft.ifft(gaussian(rng, 2, 4096) * (np.abs(np.fft.fftfreq(4096)) < 0.1)) * [[1], [0]]
    canceller = fit(sent, np.roll(sent[:1], 3), Structure(32, -12), cyclic=True)
    assert not canceller.weights[:, 1].any()
    assert canceller.parameters < 16
    assert left_db(canceller, sent, np.roll(sent[:1], 3)) < -80


@pytest.mark.parametrize(
    ("received", "cause"),
    [(np.ones((2, 9)), "must be"), (np.full((2, 10), np.nan), "NaN")],
    ids=["shape", "NaN"],
)
def test_bad_signals_are_refused(received, cause):
    with pytest.raises(ValueError, match=cause):
        fit(np.ones((2, 10)), received, Structure(), cyclic=True)


def test_select_finds_an_echo_far_from_the_main_path():
    rng = np.random.default_rng(0)
    sent = gaussian(rng, 2, 8192)
    received = sent + 0.01 * np.roll(sent[::-1], 55, axis=1) + 10**-2.5 * gaussian(rng, 2, 8192)
    assert select(sent, received, cyclic=True).structure == Structure(96, -36)


@pytest.mark.parametrize("structure", [Structure(16, -6), Structure(8, -3, conjugate=True)])
def test_a_canceller_errs_by_as_much_as_its_covariance_says(structure):
    rng, frame, left = np.random.default_rng(0), Frame(1024), []
    for _ in range(150):
        sent, fresh = (frame.modulate(gaussian(rng, 1, 1024)) for _ in range(2))
        trained = fit(
            sent, 2**0.5 * gaussian(rng, 1, 2048), structure, cyclic=True
        )  # noise of 1 within the band
        left.append(np.mean(np.abs(frame.demodulate(trained.predict(fresh, cyclic=True))) ** 2))
    assert np.mean(left) == pytest.approx(FitError.of_canceller(structure, sent).variance, rel=0.1)
