"""The files of a folder, a tar archive or a zip archive, by name. Nothing is extracted to the disk."""

import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any, Protocol

from testbed.errors import InputError
from testbed.files.opening import open_bytes

MAX_INDEX_BYTES = 256 << 10
MAX_UNPACKED_BYTES = 256 << 20
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7": lzma.open}
_DAMAGE = (
    tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, gzip.BadGzipFile,
    EOFError, ValueError, OverflowError, RuntimeError, MemoryError,
)  # fmt: skip


@dataclass(frozen=True)
class Extent:
    """`size` bytes from `offset` on: in the file at `path`, or in `unpacked` if that file is compressed."""

    path: Path
    offset: int
    size: int
    unpacked: bytes | None = None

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

    def part(self, start: int, size: int) -> "Extent":
        return Extent(self.path, self.offset + start, size, self.unpacked)

    @classmethod
    def of(cls, path: Path) -> "Extent":
        """Return a whole file."""
        with open_bytes(path) as stream:
            return cls(path, 0, stream.seek(0, 2))


class Shelf(Protocol):
    """Files that belong together. A name is one without folders."""

    def source(self, name: str) -> str:
        """Return what a message calls the file."""

    def extent(self, name: str, max_bytes: int | None = None) -> Extent:
        """Return a file, or raise InputError if it is missing or too long."""


def _check_size(source: str, size: int, max_bytes: int | None) -> None:
    if max_bytes is not None and size > max_bytes:
        raise InputError(f"{source} is over the limit of {max_bytes >> 10} KiB. Is it the right file?")


@dataclass(frozen=True)
class Folder:
    path: Path

    def source(self, name: str) -> str:
        return str(self.path / name)

    def extent(self, name: str, max_bytes: int | None = None) -> Extent:
        extent = Extent.of(self.path / name)
        _check_size(self.source(name), extent.size, max_bytes)
        return extent


class Archive:
    """members: each file's name with its folders, its size, and what fetches it."""

    def __init__(self, path: Path, members: list[tuple[str, int, Callable[[], Extent]]]) -> None:
        self.path = path
        # macOS adds a hidden twin to each file.
        named = [(PurePosixPath(name).name, size, fetch) for name, size, fetch in members]
        self._members = [member for member in named if not member[0].startswith("._")]
        self._fetched: dict[str, Extent] = {}

    def names(self, ending: str = "") -> list[str]:
        return [name for name, _, _ in self._members if name.lower().endswith(ending)]

    def source(self, name: str) -> str:
        return f"{self.path} ({name})"

    def extent(self, name: str, max_bytes: int | None = None) -> Extent:
        found = [member for member in self._members if member[0] == name]
        if len(found) != 1:
            raise InputError(f"{self.path} holds {len(found)} files called {name[:200]!r}, and needs one.")
        _, size, fetch = found[0]
        _check_size(self.source(name), size, max_bytes)
        if name not in self._fetched:
            self._fetched[name] = fetch()
        return self._fetched[name]


@contextmanager
def open_archive(path: Path) -> Iterator[Archive]:
    """Open a tar archive, plain or packed by gzip or xz, or a zip archive. The content tells which."""
    with open_bytes(path) as stream, ExitStack() as stack:
        head = stream.read(4)
        stream.seek(0)
        try:
            if head == b"PK\3\4":
                yield _zipped(path, stack.enter_context(open_zip(stream, MAX_INDEX_BYTES)))
            elif unpacker := _UNPACKERS.get(head[:2]):
                yield _tarred(path, stack.enter_context(unpacker(stream)), packed=True)
            else:
                yield _tarred(path, stream, packed=False)
        except _DAMAGE as error:
            cause = str(error) or "it needs too much memory"
            raise InputError(
                f"{path} is no archive, or is damaged or cut short ({cause}). Copy it again."
            ) from None


def open_zip(stream: IO[bytes], max_index_bytes: int) -> zipfile.ZipFile:
    """Open a zip archive that can be unpacked a piece at a time, or raise ValueError."""
    # The zip module builds its whole directory at once, so its length is checked first.
    stream.seek(max(0, stream.seek(0, 2) - (1 << 16) - 22))
    ending = stream.read().rpartition(b"PK\x05\x06")[2]
    if int.from_bytes(ending[8:12], "little") > max_index_bytes:
        size = f"{max_index_bytes >> 20} MiB" if max_index_bytes >> 20 else f"{max_index_bytes >> 10} KiB"
        raise ValueError(f"its list of contents is over the limit of {size}")
    return zipfile.ZipFile(stream)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES >> 20} MiB. "
        "Unpack it first: files that are not compressed have no limit."
    )


def _whole(path: Path, stream: IO[bytes], size: int) -> Extent:
    """Unpack in pieces, so that a size which is overstated takes no memory."""
    data = io.BytesIO()
    while data.tell() < size:
        if not data.write(stream.read(min(size - data.tell(), 1 << 22))):
            raise EOFError("a file in it ends too soon")
    return Extent(path, 0, size, data.getvalue())


def _zipped(path: Path, archive: zipfile.ZipFile) -> Archive:
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise _too_large(path)

    def fetcher(entry: zipfile.ZipInfo) -> Callable[[], Extent]:
        def fetch() -> Extent:
            if entry.compress_type not in (
                zipfile.ZIP_STORED,
                zipfile.ZIP_DEFLATED,
            ):  # others unpack unbounded
                raise ValueError("it is not packed by deflate")
            with archive.open(entry) as member:
                return _whole(path, member, entry.file_size)

        return fetch

    return Archive(path, [(entry.filename, entry.file_size, fetcher(entry)) for entry in entries])


class _Index:
    """Rations what the tar module reads and skips, because it takes a header's word for every length."""

    def __init__(self, path: Path, stream: IO[bytes], packed: bool) -> None:
        self._path, self._stream, self._packed, self._left = path, stream, packed, MAX_INDEX_BYTES
        self.tell = stream.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= self._left:
            raise InputError(
                f"{self._path}: its list of contents is over the limit of {MAX_INDEX_BYTES >> 10} KiB. "
                "Unpack it, and name one recording."
            )
        self._left -= size
        return self._stream.read(size)

    def seek(self, place: int) -> int:
        if place < self.tell() - 1:
            raise ValueError("a file in it has a negative size")
        if self._packed and place > MAX_UNPACKED_BYTES:
            raise _too_large(self._path)
        return self._stream.seek(place)


def _tarred(path: Path, stream: IO[bytes], *, packed: bool) -> Archive:
    index: Any = _Index(path, stream, packed)
    with tarfile.open(fileobj=index, mode="r:") as archive:
        members = [member for member in archive if member.isreg() and not member.issparse()]
    if packed:  # the checksum stands at the very end
        index.read(MAX_INDEX_BYTES // 8)

    def fetcher(member: tarfile.TarInfo) -> Callable[[], Extent]:
        def fetch() -> Extent:
            if not packed:
                return Extent(path, member.offset_data, member.size)
            stream.seek(member.offset_data)
            return _whole(path, stream, member.size)

        return fetch

    return Archive(path, [(member.name, member.size, fetcher(member)) for member in members])
