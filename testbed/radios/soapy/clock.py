"""A SoapySDR device's references and its time."""

import math
import time
from collections.abc import Callable
from typing import Any

from testbed.errors import RadioError
from testbed.radios.soapy.library import setting
from testbed.settings.drivers import SoapyOptions

SECOND_NS = 1_000_000_000
_REMEDIES = {
    "gpsdo": "it has no GPSDO, or does not detect it; fit one, or choose internal or external",
    "external": "check the cable to its PPS input, or leave soapy.time_source out",
}


def becomes_true(condition: Callable[[], bool], seconds: float) -> bool:
    """Wait for a condition, and tell whether it held in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


class DeviceClock:
    """A device's references and time. `timed` tells whether it has a time of its own, by which streams can start."""

    def __init__(self, device: Any, options: SoapyOptions) -> None:
        self._device, self._options = device, options
        self.timed: bool = device.hasHardwareTime("")
        self.rate_hz = 0.0
        """The sample rate, as read back."""

    def select_references(self) -> None:
        """Choose the sources of frequency and time."""
        device, options = self._device, self._options
        if (device.getClockSource() or "internal") != options.clock_source:
            self._select("clock", options.clock_source, device.setClockSource, device.getClockSource)
        if options.time_source is not None:
            self._select("time", options.time_source, device.setTimeSource, device.getTimeSource)

    @staticmethod
    def _select(kind: str, source: str, write: Callable[[str], None], read: Callable[[], str]) -> None:
        remedy = _REMEDIES["gpsdo"] if source == "gpsdo" else "it is not supported"
        with setting(f"soapy.{kind}_source", source, remedy):
            write(source)
        if (got := read()) != source:
            raise RadioError(
                f"soapy.{kind}_source was set to {source} but reads back as {got or 'nothing'}; {remedy}"
            )

    def locks(self, *sensor: Any) -> bool | None:
        """Wait for a lock sensor; None if there is no such sensor."""
        if sensor[-1] not in self._device.listSensors(*sensor[:-1]):
            return None
        return becomes_true(lambda: self._device.readSensor(*sensor) == "true", self._options.timeout_s)

    def reference_locked(self) -> bool | None:
        """Tell whether an outside reference is locked; None if there is none, or no way to know."""
        return None if self._options.clock_source == "internal" else self.locks("ref_locked")

    def reset(self) -> None:
        """Start the time at 0. A B2x0 then stops waiting for a pulse at each change of its master clock."""
        if self.timed:
            self._device.setHardwareTime(0, "")

    def latch(self) -> None:
        """If there is a source of pulses, let the next one set the time to a whole second."""
        device, source = self._device, self._options.time_source
        if source in (None, "none"):
            return
        # Too far ahead for the time to get there by itself.
        patience_s = 1 + self._options.timeout_s
        target_ns = (max(device.getHardwareTime("PPS"), self.now_ns()) // SECOND_NS + 100) * SECOND_NS
        device.setHardwareTime(target_ns, "PPS")
        if not becomes_true(lambda: device.getHardwareTime("PPS") > target_ns - SECOND_NS, patience_s):
            self.reset()
            remedy = _REMEDIES["external"] if source == "external" else "choose another source"
            raise RadioError(f"no pulse per second came from soapy.time_source = {source}; {remedy}")

    def now_ns(self) -> int:
        """Return the device's time."""
        return self._device.getHardwareTime("")

    def start_ns(self, delay_s: float) -> int:
        """Return a time this far ahead that is a whole number of samples.

        A USRP's decimator and interpolator start anew with each stream. Off that grid, the delay from its
        transmitter to its receiver would take another fraction of a sample in each capture.
        """
        samples = math.ceil((self.now_ns() / SECOND_NS + delay_s) * self.rate_hz)
        return round(samples / self.rate_hz * SECOND_NS)
