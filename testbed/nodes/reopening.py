"""A radio that is opened again after it has restarted, dropped off the bus or stopped delivering."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, cast

from testbed.errors import RadioError, RadioLost, Recalibrated, StreamError, TestbedError
from testbed.radios.base import Chunk, Radio, Samples, Stream, StreamingRadio

log = logging.getLogger(__name__)
RETRY_S = 0.25
WEDGED_AFTER = 4  # spoilt transfers in a row
LEAST_PATIENCE_S, BEYOND_THE_TIMEOUT_S = 2.0, 0.3
SETTING_UP_S = 30.0  # for a new sample rate, at which a radio calibrates itself


class Reopening:
    """Fits `StreamingRadio` and its `Stream`. Calls must take turns; `trouble` may be asked at any time.

    While the radio is away every call raises RadioLost, and a thread tries to open it, which mutes it.
    """

    def __init__(self, name: str, open_radio: Callable[[], Radio]) -> None:
        self._name, self._open = name, open_radio
        self._radio: Radio | None = open_radio()
        self._stream: Stream | None = None
        self._patience_s = LEAST_PATIENCE_S + BEYOND_THE_TIMEOUT_S
        self._due: float | None = None
        self._lost, self._untold, self._rate_hz = "", "", 0.0
        self._has_worked, self._spoilt = False, 0
        self._closing = threading.Event()
        self._opener: threading.Thread | None = None
        self.may_be_on = False

    @property
    def overdue(self) -> bool:
        """Whether a call is taking longer than the radio's own timeout should allow."""
        return (due := self._due) is not None and time.monotonic() > due

    def trouble(self) -> str:
        """Return why the radio cannot be used now, or nothing."""
        what = self._lost or "its radio does not answer" * self.overdue
        return (
            what and what + ". IT MAY STILL BE TRANSMITTING; cut its power if it stays away" * self.may_be_on
        )

    def take_loss(self) -> str:
        """Return once why the radio was lost, even if it is back by now: its settings are gone."""
        if untold := self._untold:
            self._untold = ""
        return untold

    @contextlib.contextmanager
    def _call(self, patience_s: float = 0.0, *, transfers: bool = False) -> Iterator[Any]:
        if (radio := self._radio) is None:
            raise RadioLost(self.trouble())
        self._due = time.monotonic() + max(patience_s, self._patience_s)
        try:
            yield radio
        except Recalibrated:
            raise
        except StreamError as error:
            self._spoilt += 1
            # If a new connection did not help, the cause lies elsewhere, and the controller flags it.
            if self._has_worked and self._spoilt >= WEDGED_AFTER:
                raise self._lose(f"its stream is wedged: {error}") from None
            raise
        except RadioError as error:
            # What a radio refuses from the start, it will refuse again.
            if self._has_worked or isinstance(error, RadioLost):
                raise self._lose(str(error)) from None
            raise
        else:
            if transfers:
                self._has_worked, self._spoilt = True, 0
        finally:
            self._due = None

    def _lose(self, cause: str) -> RadioLost:
        radio, self._radio, self._stream, self._lost = self._radio, None, None, cause
        self._untold = trouble = self.trouble()
        log.warning("the %s has lost its radio, and opens it again: %s", self._name, trouble)
        self._opener = threading.Thread(target=self._reopen, args=[radio], name="opener", daemon=True)
        self._opener.start()
        return RadioLost(trouble)

    def _reopen(self, old: Radio) -> None:
        with contextlib.suppress(Exception):
            old.close()
        cause = self._lost
        while True:
            try:
                radio = self._open()
                break
            except TestbedError as error:
                self._lost = f"{cause}. It cannot be opened yet: {error}"
            if self._closing.wait(RETRY_S):
                return
        self._has_worked, self._spoilt, self._rate_hz, self.may_be_on = False, 0, 0.0, False
        self._radio, self._lost = radio, ""
        log.warning("the %s has its radio again, and has muted it", self._name)

    def describe(self) -> dict[str, Any]:
        with self._call() as radio:
            identity = radio.describe()
        timeout_s = identity.get("options", {}).get("timeout_s", 0)
        self._patience_s = max(timeout_s, LEAST_PATIENCE_S) + BEYOND_THE_TIMEOUT_S
        return identity

    def check(self) -> None:
        """Ask the radio whether it is still there. A Pluto that has restarted sends a tone until it is opened."""
        with contextlib.suppress(RadioError), self._call() as radio:
            getattr(radio, "check", bool)()

    def configure(self, **wanted: float) -> dict[str, float]:
        new_rate = wanted["sample_rate_hz"] != self._rate_hz
        with self._call(SETTING_UP_S * new_rate) as radio:
            self._stream, actual = None, radio.configure(**wanted)
        self._rate_hz, self.may_be_on = wanted["sample_rate_hz"], False
        return actual

    def transmit(self, block: Samples) -> None:
        with self._call(transfers=True) as radio:
            self.may_be_on = True
            radio.transmit(block)

    def capture(self, count: int) -> Samples:
        with self._call(transfers=True) as radio:
            return radio.capture(count)

    def open_stream(self, *, receive: bool, transmit: bool, period: int, lead: int) -> Stream:
        with self._call() as radio:
            self.may_be_on |= transmit
            self._stream = cast(StreamingRadio, radio).open_stream(
                receive=receive, transmit=transmit, period=period, lead=lead
            )
        return self

    def read(self, count: int) -> Chunk | None:
        with self._call():
            assert self._stream
            chunk = self._stream.read(count)
        if chunk is not None and chunk.samples is not None:
            self._has_worked, self._spoilt = True, 0
        return chunk

    def write(self, block: Samples, time: int) -> None:
        with self._call():
            assert self._stream
            self._stream.write(block, time)

    def mute(self) -> None:
        if self._radio is None and not self.may_be_on:
            return
        with self._call() as radio:
            self._stream = None
            radio.mute()
        self.may_be_on = False

    def close(self) -> None:
        self._closing.set()
        if self._opener:
            self._opener.join()
        if self._radio is not None:
            self._radio.close()
