"""The CHDR packets that a B210 and its host exchange: little-endian words, with an optional timestamp."""

import struct
from dataclasses import dataclass
from typing import Self

import numpy as np

_CONTEXT, _HAS_TIME, _END_OF_BURST = 1 << 31, 1 << 29, 1 << 28
_FULL_SCALE = np.float32(32767)
SAMPLE_BYTES = 4
SEQUENCE_MASK = 0xFFF


def reversed_stream(stream: int) -> int:
    """Return the stream id of the way back."""
    return (stream << 16 | stream >> 16) & 0xFFFF_FFFF


@dataclass(slots=True)  # A frozen one is slow to make, and UHD sends thousands to open a radio.
class Packet:
    """`time` is in ticks of the master clock. A context packet holds a command, a reply or an event."""

    stream: int
    sequence: int
    time: int | None
    payload: bytes
    end_of_burst: bool = False
    context: bool = False

    @classmethod
    def parse(cls, data: bytes) -> Self:
        head, stream = struct.unpack_from("<II", data)
        time, first = None, 8
        if head & _HAS_TIME:
            high, low = struct.unpack_from("<II", data, first)
            time, first = high << 32 | low, 16
        payload = data[first : head & 0xFFFF]
        return cls(stream, head >> 16 & SEQUENCE_MASK, time, payload, bool(head & _END_OF_BURST))

    def __bytes__(self) -> bytes:
        time = self.time or 0
        head = _HAS_TIME | (self.sequence & SEQUENCE_MASK) << 16 | 16 + len(self.payload)
        head |= _CONTEXT * self.context | _END_OF_BURST * self.end_of_burst
        return struct.pack("<4I", head, self.stream, time >> 32, time & 0xFFFF_FFFF) + self.payload

    @property
    def count(self) -> int:
        """The samples in a data packet."""
        return len(self.payload) // SAMPLE_BYTES

    def samples(self) -> np.ndarray:
        """Return a data packet's samples at full scale 1. In each word I is the upper half."""
        parts = np.frombuffer(self.payload, "<i2").reshape(-1, 2)[:, ::-1]
        return np.divide(parts, _FULL_SCALE, order="C").view(np.complex64)[:, 0]


def context(stream: int, sequence: int, time: int, value: int) -> Packet:
    """Return a reply or an event, which carries 64 bits."""
    return Packet(stream, sequence, time, struct.pack("<II", value >> 32, value & 0xFFFF_FFFF), context=True)


def payload_of(counts: np.ndarray) -> bytes:
    """Return the payload for a 12-bit converter's counts, (samples, I and Q)."""
    return (counts[:, ::-1] << 4).tobytes()
