"""The canceller on stretches of a recording, with the DC of the transmitter and of the receiver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fdaf.dsp.canceller import Canceller, Structure
from fdaf.dsp.canceller_equations import Equations
from fdaf.dsp.recorded.alignment import Alignment
from fdaf.dsp.recorded.signals import Link


@dataclass(frozen=True, eq=False)
class Stretch:
    """received: (M, n), corrected. inputs: the filter's, from taps − 1 earlier; the last two are DC."""

    received: np.ndarray
    inputs: np.ndarray

    @classmethod
    def read(cls, link: Link, alignment: Alignment, structure: Structure, start: int, stop: int) -> "Stretch":
        """Return the times from `start` to `stop` of a pass."""
        low, high = start - structure.first_tap - structure.taps + 1, stop - structure.first_tap
        sent = structure.inputs(link.sent.read(low, high, alignment.cyclic), 1.0)
        # The transmitter's carrier leak moves with the signal, and the receiver's DC does not.
        steady = [np.ones(high - low, np.complex64), alignment.rotation(np.arange(low, high))]
        return cls(alignment.receive(link.received, start, stop), np.vstack([sent, *steady]))

    def equations(self) -> Equations:
        """Return the normal equations of the filter."""
        return Equations.gather(self.inputs, self.received)

    def without_dc(self, samples: np.ndarray, seen: np.ndarray | bool = True) -> np.ndarray:
        """Return samples (M, n) without either kind of DC, as fitted where they are `seen`."""
        steady, fit = self._dc_fit if seen is True else self._fit_dc(seen)
        return samples - (samples @ fit) @ steady

    @cached_property
    def _dc_fit(self) -> tuple[np.ndarray, np.ndarray]:
        return self._fit_dc(True)

    def _fit_dc(self, seen: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the two kinds of DC, (2, n), and the matrix that takes samples to their amplitudes."""
        steady = self.inputs[-2:, : self.received.shape[1]].astype(complex)
        masked = (steady * seen).conj().T
        return steady, masked @ np.linalg.pinv(steady @ masked, rcond=1e-6)


def turned(equations: Equations, turn: complex) -> Equations:
    """Return a stretch's equations as if its received samples were multiplied by `turn`, of magnitude 1.

    The receiver's DC, which is the last input, turns with them.
    """
    gram, cross = equations.gram.copy(), equations.cross.copy()
    gram[:-1, :, -1] *= turn
    gram[-1, :, :-1] *= np.conj(turn)
    cross[:-1] *= turn
    return replace(equations, gram=gram, cross=cross)


class Model:
    """A fitted filter. `rows` and `taps` say which of a stretch's inputs and delays it uses."""

    def __init__(
        self, equations: Equations, rows: list[int] | None = None, taps: slice = slice(None)
    ) -> None:
        width, self._length, outputs = equations.cross.shape
        self._rows = list(range(width)) if rows is None else rows
        solution = equations.part(self._rows, taps).solve()
        weights = np.zeros((outputs, len(self._rows), self._length), np.complex64)
        weights[:, :, taps] = solution.weights
        self._filter = Canceller(Structure(self._length), weights, solution.parameters)
        self.residual = float(solution.residual.sum())

    def predict(self, stretch: Stretch) -> np.ndarray:
        """Return what the filter expects of `stretch.received`."""
        return self._filter.predict(stretch.inputs[self._rows], cyclic=False)[:, self._length - 1 :]

    def pair(self, stretch: Stretch, seen: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected and the received samples, free of the DC that would pull their phases."""
        return stretch.without_dc(self.predict(stretch), seen), stretch.without_dc(stretch.received, seen)
