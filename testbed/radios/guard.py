"""What a node may emit. The limits come from the node's own settings, so no controller can lift them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from testbed.errors import InputError
from testbed.settings.lab import NodeSettings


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
    """How far from the carrier the transmit oscillator stands."""

    @classmethod
    def of(cls, name: str, node: NodeSettings) -> Self:
        """Return the limits that a node's settings state."""
        lo_offset_hz = node.soapy.lo_offset_hz if node.driver == "soapy" else 0.0
        return cls(name, node.driver == "sim", node.max_tx_gain_db, node.bands_hz, lo_offset_hz)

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
        self._check_band(frequency_hz, sample_rate_hz, "the signal", "radio.frequency_hz")
        self.check_oscillator(frequency_hz + self.lo_offset_hz, frequency_hz, sample_rate_hz)

    def check_oscillator(self, oscillator_hz: float, frequency_hz: float, sample_rate_hz: float) -> None:
        """Raise InputError unless the transmit oscillator may run there, for a signal at this frequency.

        The oscillator leaks, and the mixer's IQ imbalance mirrors the signal about it.
        """
        setting = f"nodes.{self.name}.soapy.lo_offset_hz or radio.frequency_hz"
        self._check_band(oscillator_hz, 0, "the leakage of the transmit oscillator", setting)
        self._check_band(2 * oscillator_hz - frequency_hz, sample_rate_hz, "the signal's IQ image", setting)

    def _check_band(self, centre: float, width: float, what: str, setting: str) -> None:
        low, high = centre - width / 2, centre + width / 2
        if self.bands_hz and not any(start <= low and high <= stop for start, stop in self.bands_hz):
            bands = ", ".join(_span(*band) for band in self.bands_hz)
            raise InputError(
                f"{what}, at {_span(low, high)}, lies outside the {self.name}'s bands_hz ({bands}); change {setting}"
            )


def _span(low_hz: float, high_hz: float) -> str:
    """Each end has its unit, as a settings file needs it."""
    return " to ".join(f"{round(end / 1e6, 3):.10g} MHz" for end in dict.fromkeys((low_hz, high_hz)))
