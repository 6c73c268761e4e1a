"""A process beside a Pluto's node, which mutes the unit when that node dies or freezes.

The node writes a byte to its standard input several times a second: ON if the unit may be transmitting, and else OFF.
It imports next to nothing and calls libiio itself, so that it is small, and ready at once.
"""

import contextlib
import os
import select
import signal
import sys
import time

from testbed.radios.claim import is_claimed
from testbed.radios.pluto.bare import mute

ON, OFF, NOW = b"1", b"0", b"!"
"""NOW: the node is stuck in a call to the unit, and cannot mute it."""
ACTED = b"m"
"""To the node, before and after each mute: what it has measured meanwhile is void."""
RETRY_S, GIVE_UP_S = 0.25, 600.0


class _Watchdog:
    def __init__(self, name: str, uri: str, patience_s: float, node: int) -> None:
        self._name, self._uri, self._patience_s, self._node = name, uri, patience_s, node
        self._warned = False

    def run(self) -> None:
        state, wait_s = OFF, self._patience_s
        while True:
            if not select.select([0], [], [], wait_s)[0]:
                if state != OFF and self._uri.startswith("usb:") and os.getppid() == self._node:
                    os.kill(self._node, signal.SIGKILL)  # one process at a time can have the USB interface
                elif state != OFF and self._tried("stands still"):
                    state = OFF
                wait_s = RETRY_S
            elif not (heard := os.read(0, 4096)):
                break
            elif heard.endswith(NOW) and not self._uri.startswith("usb:"):
                state, wait_s = ON, 0.0
            else:
                state, wait_s, self._warned = heard[-1:], self._patience_s, False
        deadline = time.monotonic() + GIVE_UP_S
        while state != OFF and not self._tried("has ended"):
            time.sleep(RETRY_S)
            if is_claimed(self._uri) or time.monotonic() > deadline:  # a new node mutes the unit by itself
                break

    def _tried(self, what: str) -> bool:
        _write(1, ACTED)
        muted = mute(self._uri)
        _write(1, ACTED)
        if muted or not self._warned:
            outcome = (
                "has muted its Pluto"
                if muted
                else "cannot reach its Pluto, WHICH MAY STILL BE ON; cut its power"
            )
            _write(2, f"warning: the {self._name} {what}. Its watchdog {outcome}\n".encode())
        self._warned = True
        return muted


def _write(descriptor: int, data: bytes) -> None:
    """Never wait."""
    with contextlib.suppress(OSError):
        if select.select([], [descriptor], [], 0)[1]:
            os.write(descriptor, data)


if __name__ == "__main__":
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # it ends when its node has
        signal.signal(ending, signal.SIG_IGN)
    _Watchdog(sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4])).run()
