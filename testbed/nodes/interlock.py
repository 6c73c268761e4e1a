"""A radio that transmits only while it is armed, and that another thread can mute."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, cast

from testbed.errors import RadioError
from testbed.nodes.reopening import Reopening
from testbed.radios.base import Chunk, Radio, Samples, Stream, StreamingRadio

log = logging.getLogger(__name__)
POLL_S, DELAYED_S = 0.02, 0.2


class Interlock:
    """Fits `StreamingRadio` and its `Stream`. Calls take turns, since no radio library may be entered twice.

    `trip` therefore waits for a call that has stalled, but no longer than until that call is overdue.
    """

    def __init__(self, name: str, radio: Radio) -> None:
        self._name, self._radio = name, radio
        self._turn = threading.Lock()
        self._door = threading.Lock()  # a stream takes its turn again and again, and must let others in
        self._stream: Stream | None = None
        self._watched = radio if isinstance(radio, Reopening) else None
        self.armed = False
        self.stuck = False
        """Whether the last attempt to mute failed."""
        self.when_delayed: Callable[[], object] = bool
        """Is called while a stalled call keeps `trip` from a radio that may be on, to mute that in another way."""

    def trip(self) -> None:
        """Disarm and mute. Never raises."""
        self.armed = False
        if not self._wait_for_turn():
            self.stuck = True
            return
        with contextlib.suppress(Exception):
            self.mute()

    def _wait_for_turn(self) -> bool:
        began = time.monotonic()
        while self._watched and not self._watched.overdue:
            if self._turn.acquire(timeout=POLL_S):
                self._turn.release()
                return True
            if self._watched.may_be_on and time.monotonic() > began + DELAYED_S:
                self.when_delayed()
        return not self._watched

    def trouble(self) -> str:
        """Return why the radio cannot be used now, or nothing. This never waits."""
        return self._watched.trouble() if self._watched else ""

    def take_loss(self) -> str:
        return self._watched.take_loss() if self._watched else ""

    @property
    def overdue(self) -> bool:
        return bool(self._watched and self._watched.overdue)

    @property
    def may_be_on(self) -> bool:
        return self.armed or bool(self._watched and self._watched.may_be_on)

    def check(self) -> None:
        """Show the radio that its node lives, and let one that nobody is using show that it has gone."""
        if self._watched:
            with self._door, self._turn:
                self._watched.check()

    def describe(self) -> dict[str, Any]:
        with self._door, self._turn:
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

    def open_stream(self, *, receive: bool, transmit: bool, period: int, lead: int) -> Stream:
        with self._turn:
            self._check()
            radio = cast(StreamingRadio, self._radio)
            self._stream = radio.open_stream(receive=receive, transmit=transmit, period=period, lead=lead)
            return self

    def read(self, count: int) -> Chunk | None:
        with self._door:
            pass
        with self._turn:
            return self._streaming().read(count)

    def write(self, block: Samples, time: int) -> None:
        with self._turn:
            self._streaming().write(block, time)

    def _streaming(self) -> Stream:
        self._check()
        if self._stream is None:
            raise RadioError("its radio has been muted")
        return self._stream

    def mute(self) -> None:
        with self._door, self._turn:
            self._stream = None
            try:
                self._radio.mute()
            except Exception as error:
                if not (self.stuck or self.trouble()):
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
