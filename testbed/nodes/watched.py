"""A node's end of the watchdog process beside it."""

import contextlib
import logging
import os
import subprocess
import sys
import time

from testbed.radios.pluto import watchdog

log = logging.getLogger(__name__)
FEED_S = 0.05
BEYOND_THE_LEASE_S = 0.2  # so that a node which wakes up has always lost its lease
RESTART_S = 1.0


class Watchdog:
    """uri: libiio's, of the node's Pluto. No call waits for the process."""

    def __init__(self, name: str, uri: str, lease_s: float) -> None:
        self._name = name
        self._arguments = [name, uri, str(lease_s + BEYOND_THE_LEASE_S), str(os.getpid())]
        self._start()

    def _start(self) -> None:
        # In a session of its own, it is not suspended along with its node.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", watchdog.__name__, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=_standard_error(),
            start_new_session=True,
            bufsize=0,
        )
        assert self._process.stdin
        assert self._process.stdout
        self._to, self._from = self._process.stdin, self._process.stdout
        for pipe in (self._to, self._from):
            os.set_blocking(pipe.fileno(), False)
        self._told, self._told_at, self._started = watchdog.OFF, 0.0, time.monotonic()

    def feed(self, *, may_be_on: bool, stuck: bool = False) -> bool:
        """Show that the node lives, and tell whether the watchdog has muted the radio since the last call."""
        word = watchdog.OFF if not may_be_on else watchdog.NOW if stuck else watchdog.ON
        # Once asked, it keeps trying for as long as it hears nothing more.
        if word == self._told and (word == watchdog.NOW or time.monotonic() < self._told_at + FEED_S):
            return False
        self._told, self._told_at = word, time.monotonic()
        try:
            self._to.write(word)
            return bool(self._from.read(4096))
        except (BrokenPipeError, ValueError):  # the second: no new one could be started
            self._replace()
            return False

    def _replace(self) -> None:
        if time.monotonic() > self._started + RESTART_S:
            log.warning("the %s's watchdog has ended, and a new one is started", self._name)
            self.close()
            self._started = time.monotonic()
            with contextlib.suppress(OSError):
                self._start()

    def close(self) -> None:
        """If it was last told that the radio may be on, it stays to mute that."""
        self._to.close()
        self._from.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(2.0)


def _standard_error() -> int | None:
    """Descriptor 2 itself may lead to the radio library's log."""
    try:
        return sys.stderr.fileno()
    except (AttributeError, OSError, ValueError):
        return None
