"""A radio that transmits only while it is armed, and that another thread can mute."""

import contextlib
import logging
import threading
from typing import Any

from testbed.errors import RadioError
from testbed.radios.base import Radio, Samples

log = logging.getLogger(__name__)


class Interlock:
    """Fits `Radio`. Calls take turns, since no radio library may be entered twice.

    `trip` therefore waits for a call that has stalled, which the driver's own timeout bounds.
    """

    def __init__(self, name: str, radio: Radio) -> None:
        self._name, self._radio = name, radio
        self._turn = threading.Lock()
        self.armed = False
        self.stuck = False
        """Whether the last attempt to mute failed."""

    def trip(self) -> None:
        """Disarm and mute. Never raises."""
        self.armed = False
        with contextlib.suppress(Exception):
            self.mute()

    def describe(self) -> dict[str, Any]:
        with self._turn:
            return self._radio.describe()

    def configure(self, **wanted: float) -> dict[str, float]:
        with self._turn:
            self._check()
            return self._radio.configure(**wanted)

    def transmit(self, block: Samples) -> None:
        with self._turn:
            self._check()
            self._radio.transmit(block)

    def capture(self, count: int) -> Samples:
        with self._turn:
            self._check()
            return self._radio.capture(count)

    def mute(self) -> None:
        with self._turn:
            try:
                self._radio.mute()
            except Exception as error:
                if not self.stuck:
                    log.warning("the %s cannot mute its radio, WHICH MAY STILL BE ON: %s", self._name, error)
                self.stuck = True
                raise
            self.stuck = False

    def close(self) -> None:
        with self._turn:
            self._radio.close()

    def _check(self) -> None:
        if not self.armed:
            raise RadioError("its radio is muted, and stays so until a controller takes the lease")
