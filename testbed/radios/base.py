"""What every radio can do: no more than a Pluto.

The types are plain arrays and dictionaries, so that the simulator's radios fit without importing this.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
"""Shape (antennas, samples). I and Q each reach full scale at 1."""


class Radio(Protocol):
    """One device, muted when opened, and used by one thread at a time."""

    def describe(self) -> dict[str, Any]:
        """Return the identity and limits, as JSON-compatible values.

        driver: "sim", "pluto" or "soapy".
        kind: "simulated", "emulated" or "hardware".
        model, serial: text.
        antennas: channels in use, the same for transmit and receive.
        frequency_range_hz, sample_rate_range_hz, tx_gain_range_db, rx_gain_range_db: [low, high];
            the gains hold at the present frequency.
        A driver may add more, such as library versions, or tx_oscillator_hz if that can leave the carrier.
        A radio that sends samples beyond full scale as they are, which only a simulated one can, says clips: False.
        """

    def configure(
        self, *, frequency_hz: float, sample_rate_hz: float, tx_gain_db: float, rx_gain_db: float
    ) -> dict[str, float]:
        """Mute, apply the settings to all channels, and return them as read back, under the same names.

        tx_gain_db is relative to the device's full power on every driver, so never positive.
        A value that has not changed is not written again: a retune costs time and the LO's phase.
        Rounding to the device's steps shows in the result; a refusal or larger change raises RadioError.
        """

    def transmit(self, block: Samples) -> None:
        """Repeat `block` until told otherwise. When this returns it is on the air, and the old block is not."""

    def capture(self, count: int) -> Samples:
        """Return `count` contiguous samples, all taken after this call began, or raise StreamError."""

    def mute(self) -> None:
        """Return when all emission has stopped. Safe in any state."""

    def close(self) -> None:
        """Mute and release the device. Safe to call twice."""
