"""The files of a tar or zip archive. Their sizes are checked first, and nothing is extracted to the disk."""

import gzip
import lzma
import sys
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from testbed.errors import InputError
from testbed.files.opening import open_bytes, refusing_damage

MAX_INDEX_BYTES = 256 << 10
MAX_UNPACKED_BYTES = 256 << 20
MAX_DESCRIPTION_BYTES = 8 << 20
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}


@dataclass(frozen=True)
class Extent:
    """`size` bytes from `offset` on: in the file at `path`, or in `unpacked` if that file is compressed.

    member: their name, without its folders, if the file is an archive.
    """

    path: Path
    offset: int
    size: int
    member: str = ""
    unpacked: bytes | None = None

    @classmethod
    def of(cls, path: Path) -> "Extent":
        """Return a whole file."""
        with open_bytes(path) as stream:
            return cls(path, 0, stream.seek(0, 2))

    def __str__(self) -> str:
        return f"{self.path} ({self.member})" if self.member else str(self.path)

    def part(self, start: int, size: int) -> "Extent":
        return replace(self, offset=self.offset + start, size=size)

    def read(self, start: int, count: int) -> bytes:
        """Return bytes, counted from the extent's first."""
        start += self.offset
        if self.unpacked is not None:
            return self.unpacked[start : start + count]
        with open_bytes(self.path) as stream:
            stream.seek(start)
            if len(data := stream.read(count)) < count:
                raise InputError(f"{self.path} became shorter while it was read. Wait until it is written.")
        return data

    def read_description(self) -> bytes:
        """Return all the bytes, which must be few enough to be a recording's JSON or XML."""
        if self.size > MAX_DESCRIPTION_BYTES:
            raise InputError(
                f"{self} is over the limit of {MAX_DESCRIPTION_BYTES >> 10} KiB. Is it the right file?"
            )
        return self.read(0, self.size)


class Archive:
    """A tar archive, plain or packed by gzip or xz, or a zip archive. The content tells which."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_bytes(path) as stream, refusing_damage(path, "an archive"):
            head = stream.read(4)
            stream.seek(0)
            if head == b"PK\3\4":
                members = _unzipped(path, stream)
            elif unpacker := _UNPACKERS.get(head[:2]):
                members = _unpacked_tar(path, unpacker(stream))
            else:
                members = _listed_tar(path, stream, packed=False)
        # macOS adds a hidden twin to each file.
        self._members = [one for one in members if not one.member.startswith("._")]

    def names(self, ending: str) -> list[str]:
        return [one.member for one in self._members if one.member.lower().endswith(ending)]

    def extent(self, name: str) -> Extent:
        if len(found := [one for one in self._members if one.member == name]) != 1:
            raise InputError(f"{self._path} holds {len(found)} files called {name[:200]!r}, and needs one.")
        return found[0]


class _Rationed:
    """A stream for tarfile or zipfile to list, since they read whatever length a header states."""

    def __init__(self, stream: IO[bytes], max_bytes: int) -> None:
        self.seek, self.tell, self.seekable = stream.seek, stream.tell, stream.seekable
        self._stream, self._max_bytes, self.left = stream, max_bytes, max_bytes

    def read(self, size: int = -1) -> bytes:
        data = self._stream.read(size if 0 <= size <= self.left else self.left + 1)
        self.left -= len(data)
        if self.left < 0:
            raise ValueError(f"its list of contents is over the limit of {self._max_bytes >> 10} KiB")
        return data


def open_zip(stream: IO[bytes], max_index_bytes: int) -> zipfile.ZipFile:
    """Open a zip archive whose files unpack only as far as they are read, or raise ValueError."""
    rationed = _Rationed(stream, max_index_bytes)
    archive = zipfile.ZipFile(rationed)
    rationed.left = sys.maxsize
    if {entry.compress_type for entry in archive.infolist()} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is not packed by deflate")
    return archive


def _check_unpacked(path: Path, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES >> 20} MiB. "
            "Unpack it first: files that are not compressed have no limit."
        )


def _unzipped(path: Path, stream: IO[bytes]) -> list[Extent]:
    members = []
    with open_zip(stream, MAX_INDEX_BYTES) as archive:
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        _check_unpacked(path, sum(entry.file_size for entry in entries))
        for entry in entries:
            with archive.open(entry) as member:
                data = member.read(entry.file_size + 1)  # to its end, where the checksum is verified
            members.append(Extent(path, 0, len(data), PurePosixPath(entry.filename).name, data))
    return members


def _listed_tar(path: Path, stream: IO[bytes], *, packed: bool) -> list[Extent]:
    members = []
    rationed: Any = _Rationed(stream, MAX_INDEX_BYTES)
    with tarfile.open(fileobj=rationed, mode="r:") as archive:
        for entry in archive:
            if entry.size < 0:
                raise ValueError("a file in it has a negative size")
            if packed:  # the way to the next entry leads through this one's content
                _check_unpacked(path, archive.offset)
            if entry.isreg() and not entry.issparse():
                members.append(Extent(path, entry.offset_data, entry.size, PurePosixPath(entry.name).name))
    return members


def _unpacked_tar(path: Path, stream: IO[bytes]) -> list[Extent]:
    members = _listed_tar(path, stream, packed=True)
    size = stream.tell() + MAX_INDEX_BYTES  # the checksum stands at the very end, after some padding
    stream.seek(0)
    unpacked = stream.read(size)
    return [replace(member, unpacked=unpacked) for member in members]
