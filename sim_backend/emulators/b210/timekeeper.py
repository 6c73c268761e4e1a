"""The FPGA's counter of master clock ticks, set against the air's time. Both radio chains share it."""

import math


class Timekeeper:
    """A pulse per second, where there is one, comes at each whole second of the air's time."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        """The true rate, with the clock's error."""
        self.last_pulse = 0
        """The count at the last pulse."""
        self.at_next_pulse: int | None = None
        self._since_s, self._ticks = 0.0, 0
        self._second = 0

    def ticks(self, time_s: float) -> int:
        """Return the count at a time."""
        return self._ticks + math.floor((time_s - self._since_s) * self.rate_hz + 1e-3)

    def seconds(self, ticks: int) -> float:
        """Return the time of a count."""
        return self._since_s + (ticks - self._ticks) / self.rate_hz

    def set(self, time_s: float, ticks: int, rate_hz: float | None = None) -> None:
        """Count on from `ticks`, perhaps at a new rate."""
        self._since_s, self._ticks, self.rate_hz = time_s, ticks, rate_hz or self.rate_hz

    def pulse_is_due(self, now_s: float) -> bool:
        """Tell whether a second has begun since the last call."""
        before, self._second = self._second, math.floor(now_s)
        return self._second > before

    def pulse(self) -> None:
        """Take that second's pulse."""
        if self.at_next_pulse is not None:
            self.set(self._second, self.at_next_pulse)
            self.at_next_pulse = None
        self.last_pulse = self.ticks(self._second)
