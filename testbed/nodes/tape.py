"""Records what a radio answered, and plays it back in the radio's place."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from testbed.errors import RadioError, StreamError
from testbed.net.messages import Event
from testbed.radios.base import Radio, Samples


class RecordingRadio:
    """Passes all to a radio, and while `recording` adds its answers to `tape`."""

    def __init__(self, radio: Radio) -> None:
        self._radio = radio
        self.recording = False
        self.tape: list[Event] = []
        self.describe, self.mute, self.close = radio.describe, radio.mute, radio.close

    def configure(self, **wanted: float) -> dict[str, float]:
        settings = self._radio.configure(**wanted)
        if self.recording:
            self.tape.append(Event("configure", settings=settings, description=self.describe()))
        return settings

    def transmit(self, block: Samples) -> None:
        self._note(Event("transmit"), lambda: self._radio.transmit(block))

    def capture(self, count: int) -> Samples:
        return self._note(Event("capture"), lambda: self._radio.capture(count))

    def _note(self, event: Event, call: Any) -> Any:
        try:
            event.samples = call()
        except StreamError as error:
            event.fault = str(error)
            raise
        finally:
            if self.recording:
                self.tape.append(event)
        return event.samples


class ReplayedRadio:
    """Answers from a tape, and transmits nothing."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._description = description
        self._tape: deque[Event] = deque()

    def load(self, tape: Iterable[Event]) -> None:
        self._tape = deque(tape)

    def describe(self) -> dict[str, Any]:
        return self._description

    def configure(self, **_: float) -> dict[str, float]:
        event = self._next("configure")
        self._description = event.description or self._description
        return event.settings or {}

    def transmit(self, block: Samples) -> None:
        self._next("transmit")

    def capture(self, count: int) -> Samples:
        samples = self._next("capture").samples
        if samples is None or samples.shape[1] != count:
            raise RadioError(f"the replay wants {count} samples, which is not what the run captured here")
        return samples

    def mute(self) -> None:
        """There is nothing to stop."""

    def close(self) -> None:
        """There is nothing to release."""

    def _next(self, call: str) -> Event:
        if not self._tape or self._tape[0].call != call:
            raise RadioError(
                f"the replay wants to {call} where the run did not; replay with the run's release"
            )
        event = self._tape.popleft()
        if event.fault is not None:
            raise StreamError(event.fault)
        return event
