"""Estimates a link from a sounding frame. That frame is the same every time, so least squares is one product."""

from dataclasses import dataclass

import numpy as np

from fdaf.arrays import Array, dagger
from fdaf.dsp.acquire import SyncOptions
from fdaf.dsp.faults import Gap, NoFrame
from fdaf.dsp.phase import phasor, track_phase
from fdaf.dsp.probe import Probe
from fdaf.dsp.streaming.grid import grid_of
from fdaf.dsp.streaming.kernels import kernels
from fdaf.dsp.streaming.plain import CLEAR, is_broken
from fdaf.dsp.streaming.window import Place, Window
from fdaf.dsp.waveform import OVERSAMPLING, SLOT

DELAYS = np.arange(-48, 48.1, 0.5)  # samples from its expected place, at which a frame is sought
NEWTON_STEPS = 2


@dataclass(frozen=True, eq=False)
class Fitted:
    """terms: (P, M, N), in the timing at which the link is closest to flat.

    late [samples], turn [cycles per sample]: by how much the frame's place and its carrier were off.
    """

    terms: Array
    late: float
    turn: float


class Sounder:
    """shapes: (P, n), the functions over the frame's bins that the link is a sum of.

    positions: the known symbols to fit them to.
    """

    def __init__(self, probe: Probe, shapes: Array, positions: Array, options: SyncOptions) -> None:
        frame, self._probe, self._options = probe.frame, probe, options
        self._grid, self._positions = grid_of(frame.symbols, 1), positions
        spectrum = frame.spread(probe.symbols.astype(complex))
        regressors = frame.despread((shapes[:, None] * spectrum).reshape(-1, frame.symbols))
        used = regressors[:, positions]
        self._regressors = regressors.astype(np.complex64)
        self._solver = dagger(np.linalg.solve(used @ dagger(used), used)).astype(np.complex64)

        # The delay comes from a flat fit in each run of a few bins, which is coarse but needs no timing.
        run = min(max(16, 4 << (probe.antennas - 1).bit_length()), (frame.symbols & -frame.symbols) // 2)
        runs = spectrum.reshape(probe.antennas, -1, run).swapaxes(0, 1)
        self._in_runs = np.linalg.pinv(runs).astype(np.complex64)
        self._angles = 2 * np.pi * self._grid.frequencies[0]
        self._run_angles = self._angles.reshape(-1, run).mean(axis=1)
        self._delay_phasors = phasor(np.outer(DELAYS, self._run_angles))
        self._times = OVERSAMPLING * np.arange(frame.symbols)
        self._slot_times = self._times.reshape(-1, SLOT).mean(axis=1)

    def fit(self, window: Window, place: Place) -> Fitted:
        """Return the link, or raise NoFrame or Gap."""
        spectrum = window.spectrum(self._grid, place)[0]
        coarse = self._delay_phasors @ self._flat_fits(spectrum)
        late = float(DELAYS[np.vecdot(coarse, coarse).real.argmax()])
        late += self._finer_delay(spectrum * phasor(late * self._angles))
        late = late if self._options.timing else round(late)
        symbols = kernels().despread(spectrum * phasor(late * self._angles))

        expected = symbols[:, self._positions] @ self._solver @ self._regressors
        slots = (len(symbols), -1, SLOT)
        correlations = np.vecdot(expected.reshape(slots), symbols.reshape(slots)).sum(axis=0).astype(complex)
        energy = np.vecdot(expected.reshape(slots), expected.reshape(slots)).real.sum(axis=0) + 1e-35
        errors = symbols - expected
        noise = float(np.vdot(errors, errors).real) / symbols.shape[1] + 1e-35
        phase = np.zeros(len(energy))
        if self._options.phase:
            variance = float(np.var(np.abs(correlations) / energy)) + 1e-14
            phase = track_phase(correlations, variance, self._options.phase_step)
            symbols *= phasor(-np.interp(self._times, self._slot_times, phase))
        # The fit explains noise too, as much as it has parameters.
        chance = len(self._regressors) * len(self._times) / len(self._positions)
        if not energy.sum() / noise > chance + CLEAR * chance**0.5:
            raise NoFrame(f"the {self._probe.sender}'s sounding frame is not where it should be")
        found = (correlations * np.exp(-1j * phase)).real
        if is_broken(found, energy * found.sum() / energy.sum(), noise):
            raise Gap(f"the {self._probe.sender}'s sounding frame breaks off: samples were lost")
        weights = (symbols[:, self._positions] @ self._solver).astype(complex)
        times = self._slot_times - self._slot_times.mean()
        turn = float(times @ phase / (2 * np.pi * (times @ times)))
        return Fitted(weights.reshape(len(weights), -1, self._probe.antennas).swapaxes(0, 1), late, turn)

    def _flat_fits(self, spectrum: Array) -> Array:
        """Return the channel (runs, M·N) in each run of bins, at a scale of about 1."""
        runs = spectrum.reshape(len(spectrum), len(self._in_runs), -1).swapaxes(0, 1)
        H = (runs @ self._in_runs).reshape(len(runs), -1)
        return H / (np.abs(H).max() + np.float32(1e-35))

    def _finer_delay(self, spectrum: Array) -> float:
        """Return the delay, within half a sample, at which the channel adds up most strongly over the band."""
        H, delay = self._flat_fits(spectrum), 0.0
        powers = self._run_angles ** np.arange(3)[:, None]
        for _ in range(NEWTON_STEPS):
            level, first, second = (powers * np.exp(1j * delay * self._run_angles)) @ H
            curvature = (np.vdot(level, second) - np.vdot(first, first)).real
            if curvature > 0:
                delay = float(np.clip(delay - np.vdot(level, first).imag / curvature, -0.5, 0.5))
        return delay
