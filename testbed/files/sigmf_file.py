"""SigMF recordings: a JSON description beside a file of samples; a collection of them; or either in an archive.

The sigmf library writes them. Its reader unpacks an archive of any size, and returns the headers between
captures as samples, so the samples are read as those of a raw file are.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from fdaf.dsp.recorded.signals import Samples
from testbed.errors import InputError
from testbed.files.archive import Archive, Extent
from testbed.files.atomic import write_atomic
from testbed.files.joined import EndToEnd, JoinedChannels
from testbed.files.matrices import MAX_CHANNELS
from testbed.files.opening import decode
from testbed.files.raw import Datatype, SampleFile

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_META_OBJECTS = 200_000
_log = logging.getLogger(__name__)

_T = TypeVar("_T")
_Count = Annotated[int, msgspec.Meta(ge=0)]
_Find = Callable[[str], Extent]
"""Returns the file of a name, from the recording's folder or archive."""


class _Core(msgspec.Struct, rename=lambda name: f"core:{name}"):
    """An object of a description, with the fields of SigMF's core namespace that reading needs."""


class _Global(_Core):
    datatype: str
    sample_rate: Annotated[float, msgspec.Meta(gt=0, lt=1e15)] | None = None
    num_channels: Annotated[int, msgspec.Meta(ge=1)] = 1
    offset: _Count = 0
    trailing_bytes: _Count = 0
    dataset: str | None = None
    sha512: str | None = None


class _Capture(_Core):
    sample_start: _Count = 0
    header_bytes: _Count = 0


class _Description(msgspec.Struct, rename={"top": "global"}):
    top: _Global
    captures: list[_Capture] | None = None


class _Collection(_Core):
    streams: Annotated[list, msgspec.Meta(min_length=1)]


class _CollectionFile(msgspec.Struct):
    collection: _Collection


@dataclass(frozen=True)
class Sigmf:
    """A recording whose description has been checked. files: those on the disk that it is read from."""

    samples: Samples
    sample_rate_hz: float | None
    is_real: bool
    files: list[Path]
    captures: Sequence[Samples] = ()


def write_sigmf(
    base_path: Path | str,
    captures: Sequence[NDArray[np.complex64]],
    *,
    sample_rate_hz: float,
    frequency_hz: float,
    description: str,
    labels: Sequence[str],
) -> None:
    """Save captures, each (antennas, n), as one recording with a segment and an annotation for each."""
    from sigmf import SigMFFile

    data = np.concatenate(captures, axis=1).T.astype("<c8").tobytes()
    recording = SigMFFile(
        global_info={
            "core:datatype": "cf32_le",
            "core:num_channels": captures[0].shape[0],
            "core:sample_rate": float(sample_rate_hz),
            "core:description": description,
            "core:recorder": "fdaf-testbed",
            "core:sha512": hashlib.sha512(data).hexdigest(),
        }
    )
    start = 0
    for capture, label in zip(captures, labels, strict=True):
        recording.add_capture(start, {"core:frequency": float(frequency_hz)})
        recording.add_annotation(start, capture.shape[1], {"core:label": label})
        start += capture.shape[1]
    # The description comes last, so that one on disk always has its samples.
    write_atomic(_beside(base_path, DATA), data)
    write_atomic(_beside(base_path, META), recording.dumps().encode() + b"\n")


def read_sigmf_captures(base_path: Path | str) -> list[NDArray[np.complex64]]:
    """Return each capture segment of a recording, as (antennas, n)."""
    meta = _beside(base_path, META)
    return [capture[:, :] for capture in _recording(_folder(meta), meta.name).captures]


def is_sigmf(path: Path) -> bool:
    """Tell whether a path is one of SigMF's files, or the common stem of a recording's two."""
    named = path.suffix.lower().startswith(".sigmf") or path.name.lower().endswith(ARCHIVES)
    return named or (not path.is_file() and Path(f"{path}{META}").is_file())


def open_any(path: Path, part: str = "") -> Sigmf:
    """Open and verify a recording or a collection. part: the number of one's capture, or of the other's stream."""
    if path.name.lower().endswith(ARCHIVES) and (path.is_file() or not _beside(path, META).is_file()):
        archive = Archive(path)
        if len(names := archive.names(COLLECTION) or archive.names(META)) != 1:
            raise InputError(
                f"{path} is not an archive of one recording or collection. Unpack it, and name one."
            )
        name = names[0]
        find: _Find = archive.extent
        # An archive's samples may have been renamed on their way in.
        data_name = data[0] if len(data := archive.names(DATA)) == 1 else None
    else:
        name = path.name if path.suffix.lower() == COLLECTION else _beside(path, META).name
        find, data_name = _folder(path), None
    if name.lower().endswith(COLLECTION):
        return _collection(find, name, part)
    found = _recording(find, name, data_name)
    if not part:
        return found
    return replace(found, samples=_picked(found.captures, part, "capture", path))


def _folder(path: Path) -> _Find:
    return lambda name: Extent.of(path.parent / name)


def _picked(items: Sequence[_T], part: str, what: str, source: Path | Extent) -> _T:
    if part not in map(str, range(len(items))):
        raise InputError(f"{source} has no {what} {part!r}. Give a number from 0 to {len(items) - 1}.")
    return items[int(part)]


def _collection(find: _Find, name: str, part: str) -> Sigmf:
    """Its streams are the antennas, in their order."""
    source = find(name)
    streams = _parse(source, _CollectionFile).collection.streams
    if part:
        streams = [_picked(streams, part, "stream", source)]
    if len(streams) > MAX_CHANNELS:
        raise InputError(
            f"{source} has {len(streams)} streams, over the limit of {MAX_CHANNELS}. Name one, as {name}:0."
        )
    found = [_stream(find, stream, source) for stream in streams]
    if len({(one.sample_rate_hz, one.is_real) for one in found}) > 1:
        raise InputError(
            f"{source}: its streams differ in their rate, or are not all complex. Name one, as {name}:0."
        )
    samples = JoinedChannels([one.samples for one in found])
    if any(one.samples.shape[1] > samples.shape[1] for one in found):
        _log.warning(
            "%s: its streams differ in length. The first %d samples of each are read.",
            source,
            samples.shape[1],
        )
    files = [source.path, *(path for one in found for path in one.files)]
    return Sigmf(samples, found[0].sample_rate_hz, found[0].is_real, files)


def _stream(find: _Find, stream: Any, source: Extent) -> Sigmf:
    """stream: a recording's name and the hash of its description, as an object or as a pair."""
    match stream:
        case {"name": str(stem)} | [str(stem), *_]:
            name = _beside(Path(stem).name, META).name
        case _:
            raise InputError(f"{source}: each of core:streams must name a recording.")
    found = _recording(find, name)
    expected = stream.get("hash") if isinstance(stream, dict) else (*stream, None)[1]
    if expected and _sha512(find(name)) != str(expected).lower():
        _log.warning("%s has been changed since the collection %s was made.", find(name), source)
    return replace(found, captures=())


def _recording(find: _Find, name: str, data_name: str | None = None) -> Sigmf:
    source = find(name)
    description = _parse(source, _Description)
    top = description.top
    if not (datatype := Datatype.named(top.datatype)):
        raise InputError(f"{source}: core:datatype is {top.datatype!r}, not a type like cf32_le.")
    data = find(data_name or Path(top.dataset or _beside(name, DATA)).name)
    if top.sha512 and _sha512(data) != top.sha512.lower():
        raise InputError(
            f"{data.path} does not match its SHA-512: it was changed or cut short. "
            "Copy it again, or remove core:sha512 if the change was meant."
        )
    whole, segments = _segments(data, datatype, top, description.captures or [_Capture()], source)
    return Sigmf(whole, top.sample_rate, datatype.parts == 1, [source.path, data.path], segments)


def _segments(
    data: Extent, datatype: Datatype, top: _Global, captures: list[_Capture], source: Extent
) -> tuple[Samples, list[SampleFile]]:
    """Return all samples, and those of each capture. A header lies where its capture would otherwise begin."""
    channels = top.num_channels
    headers = [*accumulate(capture.header_bytes for capture in captures)]
    size = data.size - headers[-1] - top.trailing_bytes
    whole = SampleFile.spanning(data.part(headers[0], size), datatype, channels)
    starts = [capture.sample_start for capture in captures]
    if starts[0] >= top.offset:
        starts = [start - top.offset for start in starts]
    if starts != sorted(starts) or starts[-1] > whole.shape[1]:
        raise InputError(
            f"{source}: its captures are out of order, or begin after the end of {data.path.name}."
        )

    def between(start: int, stop: int, skipped: int) -> SampleFile:
        each = channels * datatype.size
        return SampleFile(
            data.part(skipped + start * each, (stop - start) * each), datatype, (channels, stop - start)
        )

    ends = pairwise([*starts, whole.shape[1]])
    segments = [between(*own, skipped) for own, skipped in zip(ends, headers, strict=True)]
    if not headers[-1] or (headers[-1] == headers[0] and not starts[0]):
        return whole, segments
    return EndToEnd([between(0, starts[0], 0), *segments]), segments


def _beside(path: Path | str, suffix: str) -> Path:
    return Path(str(path).removesuffix(META).removesuffix(DATA) + suffix)


def _parse(source: Extent, schema: type[_T]) -> _T:
    text = decode(source.read_description())
    if text.count("{") + text.count("[") > MAX_META_OBJECTS:
        raise InputError(f"{source} is over the limit of {MAX_META_OBJECTS} objects. Keep fewer annotations.")
    try:
        return msgspec.convert(json.loads(text), schema, strict=False)  # so that 2.0 is a whole number
    except msgspec.ValidationError as error:
        raise InputError(f"{source} is not SigMF: {error}. Correct it, or copy it again.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error}. Correct it, or copy it again.") from None


def _sha512(extent: Extent) -> str:
    digest = hashlib.sha512()
    for start in range(0, extent.size, 1 << 20):
        digest.update(extent.read(start, min(extent.size - start, 1 << 20)))
    return digest.hexdigest()
