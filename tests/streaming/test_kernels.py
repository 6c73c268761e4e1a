"""The compiled functions against their plain statement, and that against the frame as blocks have it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fdaf.dsp import compiled, kernels, plain
from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.grid import GUARD, despread, grid_of
from fdaf.dsp.numbering import numbering_of
from fdaf.dsp.window import Place
from tests.streaming.signals import as_received, error_db, gaussian, samples_of, symbols_of

rngs = st.integers(0, 2**32).map(np.random.default_rng)
layouts = st.sampled_from([(1024, 1), (1088, 2), (1024, 16), (2048, 128)]).map(lambda size: grid_of(*size))
antennas = st.integers(1, 3)


def assert_same(function, *arguments, within=2e-4):
    fast, stated = (getattr(module, function)(*map(_copy, arguments)) for module in (compiled, plain))
    for one, other in zip(*((x if isinstance(x, tuple) else [x]) for x in (fast, stated)), strict=True):
        np.testing.assert_allclose(one, other, rtol=0, atol=within * np.abs(other).max() + 1e-30)


def _copy(value):
    return value.copy() if isinstance(value, np.ndarray) else value


@given(rngs, layouts, antennas)
def test_a_streamed_frame_is_the_frame_of_blocks_between_two_guards(rng, grid, rows):
    by_position = gaussian(rng, rows, grid.frame.symbols)
    samples = samples_of(grid, grid.of_positions(by_position))
    body = grid.frame.modulate(by_position)
    np.testing.assert_allclose(
        samples[:, 32:-32], np.tile(body, 3)[:, grid.samples - 96 :][:, : grid.period - 64], atol=1e-4
    )
    assert np.abs(samples[:, [0, -1]]).max() < 0.005
    np.testing.assert_array_equal(grid.by_position(grid.of_positions(by_position)), by_position)
    assert (grid.rank[:, : grid.preamble] < grid.frame.preamble).all()


@given(rngs, layouts, st.floats(-60, 60), st.floats(-5e-5, 5e-5), st.floats(-1e-3, 1e-3))
def test_a_frame_is_demodulated_from_anywhere_inside_its_guards(rng, grid, late, drift, offset):
    symbols, place = symbols_of(rng, grid, 0), Place(GUARD + 80 + late % 1, 1 + drift, offset)
    window = as_received(samples_of(grid, symbols), place, grid.period + 2 * GUARD)
    start, knots = place.start + round(late) * place.step, np.arange(0, grid.samples + 1, plain.SEGMENT)
    phases = 2 * np.pi * offset * place.step * (knots + round(late))
    spectrum = plain.bins(grid, window, start, place.step, np.zeros(2, np.complex64), phases)
    assert (
        error_db(despread(spectrum * np.exp(-2j * np.pi * round(late) * grid.frequencies[:, None])), symbols)
        < -60
    )


@given(rngs, layouts, antennas, st.floats(20, 40), st.floats(-4e-4, 4e-4), st.booleans())
def test_samples_and_bins(rng, grid, rows, start, drift, noisy_phase):
    window = gaussian(rng, rows, grid.samples + 80) + np.complex64(0.3 - 1j)
    phases = np.cumsum(rng.normal(0.1, 0.02 * noisy_phase, grid.samples // plain.SEGMENT + 1))
    assert_same("levels", window)
    assert_same("bins", grid, window, start, 1 + drift, gaussian(rng, rows), phases)
    assert_same("block", grid, 1e-5 * gaussian(rng, grid.subbands, rows, grid.length))
    assert_same("despread", gaussian(rng, grid.subbands, rows, grid.length))
    window[:, (burst := rng.integers(grid.samples)) : burst + 700] *= 5
    assert_same("empty_band", window, 0.01)


def test_a_value_that_is_no_number_shows_as_the_peak():
    samples = np.ones((2, 999), np.complex64)
    samples[1, 500] = complex(0, np.nan)
    assert np.isnan([module.levels(samples)[2] for module in (plain, compiled)]).all()


@given(
    rngs, antennas, antennas, st.sampled_from([1, 5, 16, 32, 128]), st.booleans(), st.sampled_from([1, 3, 7])
)
def test_the_canceller(rng, M, N, taps, conjugate, order):
    structure, count = Structure(taps, -(taps // 3), conjugate, order), int(rng.integers(1, 1500))
    canceller = Canceller(structure, gaussian(rng, M, len(structure.terms) * N, taps), 1.0, scale=2e-3)
    sent, received = 1e-3 * gaussian(rng, N, count + taps - 1), gaussian(rng, M, count)
    assert_same("cancel", canceller, sent, 1e-3 * received)
    inputs = structure.inputs(sent, canceller.scale)
    own = [sum(map(np.convolve, inputs, row, ["valid"] * len(row))) for row in canceller.weights]
    assert error_db(compiled.cancel(canceller, sent, 0 * received)[0], -np.array(own)) < -90


@given(
    rngs,
    layouts,
    antennas,
    antennas,
    st.sampled_from([-1.0, 0.0, 1e-3]),
    st.floats(0, 0.1),
    st.floats(0.01, 2),
)
def test_the_known_symbols(rng, grid, M, streams, step, phase_noise, noise):
    channel, numbering = gaussian(rng, grid.subbands, M, streams), numbering_of(grid, "relay", streams)
    phase = np.cumsum(rng.normal(0, phase_noise * (64 / grid.length) ** 0.5, grid.length)) * (step >= 0)
    symbols = channel @ symbols_of(rng, grid, 5, streams, "relay") + noise * gaussian(
        rng, grid.subbands, M, grid.length
    )
    symbols = plain.turned(symbols, phase)
    symbols[..., -grid.length // 4 :] *= rng.integers(2)
    weights = np.tile(np.eye(M, dtype=np.complex64) / noise**2, (min(grid.subbands, 2), 1, 1))
    arguments = grid, symbols, channel, numbering.symbols(5), numbering.slope, weights, step, True
    fast, stated = compiled.fit(*arguments), plain.fit(*arguments)
    for name in ("phase_noise", "phase", "late", "late_z", "turn", "broken"):
        np.testing.assert_allclose(
            getattr(fast, name), getattr(stated, name), rtol=2e-3, atol=1e-7 if name == "turn" else 1e-3
        )
    assert (
        max(
            error_db(getattr(fast, name), getattr(stated, name))
            for name in ("errors", "weights", "explained")
        )
        < -50
    )
    assert_same("turned", symbols, phase)
    places = rng.integers(50, size=(grid.subbands, M, 7), dtype=np.uint32)
    assert_same("appended", channel, gaussian(rng, 50), places)
    G, sends = gaussian(rng, grid.subbands, 2, M), gaussian(rng, grid.subbands, 2, streams)
    assert_same("forwarded", grid, G, symbols, sends, numbering.symbols(6))


@given(rngs, antennas, antennas, st.integers(1, 4))
def test_the_correction(rng, M, N, terms):
    places, shapes, taps = rng.integers(100, size=(8, 30)), gaussian(rng, 8, terms), gaussian(rng, terms, 16)
    signals = gaussian(rng, 8, M, 30), rng.normal(size=100), gaussian(rng, 8, N, 100)
    assert_same("correction", *signals, places, shapes.astype(complex), taps.astype(complex), within=2e-3)


def test_compiled_loops_refuse_what_they_would_read_past():
    grid, wrong = grid_of(1024, 2), np.zeros((2, 2, 100), np.complex64)
    with pytest.raises(IndexError):
        compiled.bins(grid, np.zeros((2, 2048), np.complex64), 20.0, 1.0, wrong[0, 0, :2], np.zeros(65))
    with pytest.raises(IndexError):
        compiled.block(grid, wrong)
    with pytest.raises(IndexError):
        compiled.cancel(Canceller(Structure(16), wrong[..., :16], 1.0), wrong[0], wrong[0])


def test_without_numba_the_plain_functions_serve(monkeypatch):
    def missing(name):
        raise ModuleNotFoundError(name)

    assert kernels.fastest_kernels.__wrapped__() is compiled
    monkeypatch.setattr(kernels, "import_module", missing)
    assert kernels.fastest_kernels.__wrapped__() is plain
