"""One controller's right to a node, for as long as it keeps being heard."""

import logging
import threading
import time

from testbed.nodes.interlock import Interlock

log = logging.getLogger(__name__)


class Lease:
    """Arms the radio while it runs, and mutes it when it ends. Safe to use from several threads."""

    def __init__(self, name: str, interlock: Interlock, longest_s: float) -> None:
        self._name, self._interlock, self._longest_s = name, interlock, longest_s
        self._lock = threading.RLock()
        self._seconds, self._expiry = 0.0, 0.0
        self.controller = ""
        """Who holds it, or held it last."""
        self.acquired = 0
        """The id of the request that took it."""
        self.voided = ""
        """What was wrong with the radio, if that has ended it."""
        self._running = False

    def runs(self) -> bool:
        """Tell whether the lease is held. One whose time is up ends here."""
        if not self._running:  # without the lock, which a mute may be holding
            return False
        with self._lock:
            if self._running and time.monotonic() > self._expiry:
                self.end()
                log.warning("the %s lost its controller, and is muted", self._name)
            return self._running

    def take(self, controller: str, seconds: float, request: int = 0) -> None:
        with self._lock:
            self.acquired, self.voided = request, ""
            self.controller, self._seconds = controller, min(seconds, self._longest_s)
            self._expiry = time.monotonic() + self._seconds
            self._running = self._interlock.armed = True

    def renew(self) -> bool:
        """Tell whether it was in time. Heartbeats that have waited for a suspended node are not."""
        if not self._running:
            return False
        with self._lock:
            if self.runs():
                self._expiry = time.monotonic() + self._seconds
            return self._running

    def void(self, reason: str) -> None:
        """End a running lease for a fault of the radio. The mute is left to whoever can wait for it."""
        if self._running:
            self.voided, self._running = reason, False
            self._interlock.armed, self._interlock.stuck = False, True

    def end(self) -> None:
        with self._lock:
            self._running = False
            self._interlock.trip()
