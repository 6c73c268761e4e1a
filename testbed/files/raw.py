"""Interleaved samples on disk, read a stretch at a time."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files.archive import Extent

_DATATYPE = re.compile(r"([cr])(f32|f64|i32|i16|u32|u16|i8|u8)(_le|_be)?")


@dataclass(frozen=True)
class Datatype:
    """How one sample is stored: the type of I and of Q, and whether there is a Q."""

    part: np.dtype
    parts: int
    polar: bool = False
    """The two parts are the magnitude and the phase [rad]."""

    @classmethod
    def named(cls, name: str) -> "Datatype | None":
        """Return the type that SigMF calls `name`, such as ci16_le. Little-endian unless it says."""
        if not (match := _DATATYPE.fullmatch(name)):
            return None
        field, number, order = match.groups()
        part = np.dtype(f"{'>' if order == '_be' else '<'}{number[0]}{int(number[1:]) // 8}")
        return cls(part, 2 if field == "c" else 1)

    @property
    def size(self) -> int:
        """Bytes in a sample."""
        return self.part.itemsize * self.parts


@dataclass(frozen=True)
class SampleFile:
    """Stands for a complex64 array (channels, samples), of which `[:, start:stop]` reads a stretch.

    scale: of the stored numbers. Without one, integers are scaled to a full scale of 1.
    """

    extent: Extent
    datatype: Datatype
    shape: tuple[int, int]
    scale: float | None = None

    @classmethod
    def spanning(cls, extent: Extent, datatype: Datatype, channels: int) -> "SampleFile":
        """Return the samples that fill these bytes."""
        count, rest = divmod(extent.size, datatype.size * channels)
        if rest or extent.size < 0:
            raise InputError(
                f"{extent.path}: {extent.size} bytes are no whole number of samples of "
                f"{datatype.size * channels} bytes. It was cut short, or has another sample type."
            )
        return cls(extent, datatype, (channels, count))

    def __getitem__(self, index: tuple[slice, slice]) -> NDArray[np.complex64]:
        part, each = self.datatype.part, self.shape[0] * self.datatype.size
        start, stop, _ = index[1].indices(self.shape[1])
        data = self.extent.read(start * each, max(stop - start, 0) * each)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.frombuffer(data, part).astype(np.float32)
            if self.datatype.polar:
                values = (values[0::2] * np.exp(1j * values[1::2])).view(np.float32)
            if self.scale is not None:
                values *= self.scale
            elif part.kind in "iu":
                values *= 2.0 ** (1 - 8 * part.itemsize)
                values -= part.kind == "u"
        samples = values.view(np.complex64) if self.datatype.parts == 2 else values.astype(np.complex64)
        return np.ascontiguousarray(samples.reshape(-1, self.shape[0]).T[index[0]])


def guess_datatype(stream: BinaryIO, size: int) -> str:
    """Return "cf32", "ci16", "ci8" or "cu8" if samples from all over a file clearly look like it, and else ""."""
    data = b""
    for start in range(0, size - 7, max(size // 128 * 8, 4096)):
        stream.seek(start)
        data += stream.read(min(4096, (size - start) // 8 * 8))
    words = np.frombuffer(data, "<u4").reshape(-1, 2)
    words = words[words.any(axis=1)]
    if len(words) < 32:
        return ""
    # Read as floats, integers have exponents all over the range, and so has every other half of a double.
    exponents = words[words << 1 != 0] >> 23 & 0xFF
    if len(exponents) and np.mean((exponents > 64) & (exponents < 160)) > 0.999:
        return "cf32"
    # I and Q are equally strong, and neither fills its range evenly as the low bits of a wider type do.
    for name, part, widest in (("ci8", "i1", 58), ("cu8", "u1", 58), ("ci16", "<i2", 15_000)):
        levels = words.view(part).astype(float).std(axis=0)
        if levels.max() < min((1.5 if name == "ci16" else 1.25) * levels.min(), widest):
            return name
    return ""
