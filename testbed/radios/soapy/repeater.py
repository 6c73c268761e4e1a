"""Repeats a block on a device that has no cyclic mode, by streaming it from a thread."""

import logging
import math
import threading

import numpy as np

from testbed.errors import RadioError, StreamError
from testbed.radios.base import Samples
from testbed.radios.soapy.burst import LONGEST_QUEUE, Port, Stalled, TxBurst

log = logging.getLogger(__name__)

# Writes are sized by duration: a fixed count of samples leaves gaps at high rates.
CHUNK_S = 0.01
START_ATTEMPTS = 4


class Repeater:
    """Streams one block, over and over, as one burst. A broken burst is counted and begun again."""

    def __init__(self, port: Port, block: Samples) -> None:
        self.block = block
        self.faults: list[str] = []
        """What has interrupted the block since it first went on the air."""
        self.unfinished = False
        """Whether the device may still hold samples of it."""
        self._port, options, rate_hz = port, port.options, port.clock.rate_hz
        self._period = block.shape[1]
        self._chunk = max(1024, round(CHUNK_S * rate_hz))
        self._tiled = np.tile(block, math.ceil(self._chunk / self._period) + 1)
        # The stream flows once two repeats have gone in, and on a device without a clock its queue besides.
        self._lead_in = 2 * max(self._period, 4096) + port.queue
        self._patience_s = (
            options.timeout_s + 2**START_ATTEMPTS * options.start_delay_s + self._lead_in / rate_hz
        )
        self._failure: Exception | None = None
        self._settled = threading.Event()  # on the air, or failed
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="soapy-tx", daemon=True)

    def start(self) -> None:
        """Begin streaming."""
        self._thread.start()

    def wait_on_air(self) -> None:
        """Return when the block is being emitted, or raise why it is not."""
        if not self._settled.wait(self._patience_s):
            raise StreamError("the transmit stream stalled")
        if self._failure is not None:
            raise self._failure

    @property
    def on_air(self) -> bool:
        """Whether the block is being emitted now."""
        return self._settled.is_set() and self._failure is None

    @property
    def failed(self) -> bool:
        """Whether the thread has given up."""
        return self._failure is not None

    def stop(self) -> None:
        """End the burst, and wait until the thread has let go of the stream."""
        self._stopping.set()
        if self._thread.is_alive():
            # SoapyPlutoSDR ignores timeouts, and waits for libiio's instead: twice 5 s.
            self._thread.join(self._patience_s + LONGEST_QUEUE / self._port.clock.rate_hz + 11)
            if self._thread.is_alive():
                raise RadioError("its library hangs in a write; reconnect the radio")

    def _run(self) -> None:
        options, failed_starts = self._port.options, 0
        try:
            while not self._stopping.is_set():
                burst, self.unfinished = TxBurst(self._port, options.start_delay_s * 2**failed_starts), True
                try:
                    fault = self._feed(burst)
                    if fault and self._settled.is_set():
                        self.faults.append(fault)
                finally:
                    was_on_air = self._settled.is_set()
                    self._settled.clear()
                burst.finish()
                self.unfinished = False
                if fault is None:
                    return
                failed_starts = 0 if was_on_air else failed_starts + 1
                if failed_starts == START_ATTEMPTS:
                    raise StreamError(
                        f"transmit {fault} at every start; lower the sample rate or raise soapy.start_delay_s"
                    )
                if was_on_air:
                    log.warning("transmit %s: the block was off the air for a moment", fault)
        except Stalled:
            self._failure = StreamError(f"the transmit stream stalled for {options.timeout_s:g} s")
        except Exception as error:
            self._failure = error
        self._settled.set()

    def _feed(self, burst: TxBurst) -> str | None:
        """Stream until told to stop, or return the fault that broke the burst."""
        while not self._stopping.is_set():
            offset, missing = burst.written % self._period, self._lead_in - burst.written
            count = min(self._chunk, missing) if missing > 0 else self._chunk
            if fault := burst.write(self._tiled[:, offset : offset + count]):
                return fault
            if burst.written >= self._lead_in and not self._settled.is_set() and burst.has_begun():
                self._settled.set()
        return None
