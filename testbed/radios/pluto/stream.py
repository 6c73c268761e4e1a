"""A stream on a stock Pluto, which has no timestamps.

While both buffers run without a break, the delay from one to the other is constant. After an overflow or an underflow
both are made anew, so that the gap lies exactly where it is reported.
"""

import math
import time
from typing import Any

import numpy as np

from testbed.radios.base import Chunk, Samples
from testbed.radios.pluto.unit import RX_FULL_SCALE, TX_FULL_SCALE, Unit, destroy, transferring

# The status register of each converter core, and its bits. Writing the value back clears them.
STATUS, OVERFLOW, UNDERFLOW = 0x80000088, 4, 1
RX_BLOCKS, TX_BLOCKS = 32, 64  # that the unit's kernel may queue
ODD = 72  # samples by which a block is shorter than a frame, so that lost blocks never pass for whole frames
CUT_OFF = "the stream stalled or was cut off"


class UntimedStream:
    """A stream that only transmits is paced by its queue, which is then no deeper than its lead.

    flags: whether to read the status registers.
    """

    def __init__(
        self, unit: Unit, antennas: int, *, receive: bool, period: int, lead: int, flags: bool
    ) -> None:
        self._unit, self._antennas, self._receives = unit, antennas, receive
        self._rx_core, self._tx_core = unit.sdr._rxadc, unit.sdr._txdac
        self._size = (period - ODD) // 2 * 2
        self._queue = TX_BLOCKS if receive else min(max(math.ceil(lead / self._size), 2), TX_BLOCKS)
        self._under_way = lead + 4 * period
        self._flags = flags and all(
            "direct_reg_access" in core.debug_attrs for core in (self._rx_core, self._tx_core)
        )
        self._rx: Any = None
        self._tx: Any = None
        self._counts = np.zeros((self._size, 2 * unit.channels), "<i2")
        self._passed = self._written = self._filled = self._pushed = 0
        self._overflowed = False
        self._unsent: list[tuple[int, int]] = []
        self.faults = 0

    def read(self, count: int) -> Chunk | None:
        with transferring(CUT_OFF):
            if self._receives and self._rx is None:
                self._rx = self._unit.new_buffer(self._rx_core, self._antennas, self._size, RX_BLOCKS)
                self._rx.refill()  # the receiver settles in it
                self._raised(self._rx_core, OVERFLOW)
                return None
            samples = self._block() if self._receives else None
            if (self._receives and (samples is None or self._raised(self._rx_core, OVERFLOW))) or (
                self._pushed > 1 and self._raised(self._tx_core, UNDERFLOW)
            ):
                self._restart()
                return None
        first = self._passed if self._receives else self._passed + count
        self._passed = first + (self._size if self._receives else 0)
        chunk = Chunk(first, samples, self._overflowed, self._unsent, time.monotonic())
        self._overflowed, self._unsent = False, []
        return chunk

    def _block(self) -> Samples | None:
        """Return the next block, or None if it has come short."""
        self._rx.refill()
        counts = np.frombuffer(self._rx.read(), "<i2").reshape(-1, 2 * self._antennas)
        if len(counts) < self._size:
            return None
        return np.ascontiguousarray((counts * np.float32(1 / RX_FULL_SCALE)).view(np.complex64).T)

    def _raised(self, core: Any, bit: int) -> bool:
        """Tell whether a core has flagged a fault, and clear the flag."""
        if status := self._flags and core.reg_read(STATUS):
            core.reg_write(STATUS, status)
        return bool(status & bit)

    def _restart(self) -> None:
        if self._tx is not None:
            self._unsent.append((self._written - self._under_way, self._written))
        self._overflowed = self._receives
        self.faults += 1
        self.close()

    def write(self, block: Samples, time: int) -> None:
        with transferring(CUT_OFF):
            if self._tx is None:
                self._tx = self._unit.new_buffer(self._tx_core, self._unit.channels, self._size, self._queue)
                self._written, self._filled, self._pushed = min(self._passed, time), 0, 0
            self._push(np.zeros((time - self._written, 2 * self._antennas), np.float32))
            self._push(np.rint(np.ascontiguousarray(block.T).view(np.float32) * TX_FULL_SCALE))
            self._written = time + block.shape[1]

    def _push(self, counts: np.ndarray) -> None:
        """The unit takes only whole blocks, so the rest waits for the next frame."""
        while len(counts):
            piece, counts = counts[: self._size - self._filled], counts[self._size - self._filled :]
            self._counts[self._filled :][: len(piece), : piece.shape[1]] = piece
            self._filled = (self._filled + len(piece)) % self._size
            if not self._filled:
                self._tx.write(bytearray(self._counts.data))
                self._tx.push()
                self._pushed += 1
                if self._pushed == 2:  # until now the converter had nothing, which counts as an underflow
                    self._raised(self._tx_core, UNDERFLOW)

    def close(self) -> None:
        """Free the buffers, which drops what is queued."""
        for buffer in (self._tx, self._rx):
            destroy(buffer)
        self._tx, self._rx, self._pushed = None, None, 0
