"""What a node may emit. The limits come from the node's own settings, so no controller can lift them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from testbed.errors import InputError


def lo_offset_of(radio: Mapping[str, Any]) -> float:
    """Return the offset of a radio's oscillator, from its description."""
    return radio.get("options", {}).get("lo_offset_hz", 0.0)


@dataclass(frozen=True)
class Guard:
    """A gain ceiling and allowed bands. A radio that is not simulated sends only once both are stated."""

    name: str
    simulated: bool
    max_tx_gain_db: float | None
    bands_hz: tuple[tuple[float, float], ...]
    lo_offset_hz: float = 0.0
    """How far from the carrier the transmit oscillator stands. It leaks, so it must lie in a band too."""

    def not_cleared(self) -> str | None:
        """Return what must be stated before the node may transmit at all, or None."""
        stated = {"max_tx_gain_db": self.max_tx_gain_db is not None, "bands_hz": bool(self.bands_hz)}
        missing = [f"nodes.{self.name}.{key}" for key, given in stated.items() if not given]
        if self.simulated or not missing:
            return None
        return f"the {self.name} may not transmit until its own settings state {' and '.join(missing)}"

    def check(self, frequency_hz: float, sample_rate_hz: float, tx_gain_db: float) -> None:
        """Raise InputError unless the node may transmit with these settings."""
        if reason := self.not_cleared():
            raise InputError(reason)
        if self.max_tx_gain_db is not None and tx_gain_db > self.max_tx_gain_db + 1e-9:
            raise InputError(
                f"a transmit gain of {tx_gain_db:g} dB is over the {self.name}'s own ceiling of "
                f"{self.max_tx_gain_db:g} dB; lower nodes.{self.name}.tx_gain_db"
            )
        low, high = frequency_hz - sample_rate_hz / 2, frequency_hz + sample_rate_hz / 2
        self._check_band(low, high, f"{low / 1e6:.3f} to {high / 1e6:.3f} MHz", "radio.frequency_hz")
        self.check_oscillator(frequency_hz + self.lo_offset_hz)

    def check_oscillator(self, hertz: float) -> None:
        """Raise InputError unless the transmit oscillator may run at this frequency."""
        what = f"the transmit oscillator leaks, and at {hertz / 1e6:.3f} MHz it"
        self._check_band(hertz, hertz, what, f"nodes.{self.name}.soapy.lo_offset_hz or radio.frequency_hz")

    def _check_band(self, low: float, high: float, what: str, setting: str) -> None:
        if self.bands_hz and not any(start <= low and high <= stop for start, stop in self.bands_hz):
            bands = ", ".join(f"{start / 1e6:g} to {stop / 1e6:g}" for start, stop in self.bands_hz)
            raise InputError(
                f"{what} lies outside the {self.name}'s bands_hz ({bands} MHz); change {setting}"
            )
