"""SigMF recordings: a JSON description beside a file of samples; a collection of them; or either in an archive.

The sigmf library writes them. Its reader unpacks an archive whole, whatever its size, so reading is done here.
"""

import hashlib
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdaf.dsp.recorded.signals import Samples
from testbed.errors import InputError
from testbed.files.archive import Archive, Extent, Folder, Shelf, open_archive
from testbed.files.atomic import write_atomic
from testbed.files.joined import EndToEnd, Stacked
from testbed.files.matrices import MAX_CHANNELS
from testbed.files.opening import decode
from testbed.files.raw import Datatype, SampleFile

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
MAX_META_BYTES = 8 << 20
MAX_META_OBJECTS = 200_000
_log = logging.getLogger(__name__)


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
    return [capture[:, :] for capture in _recording(Folder(meta.parent), meta.name).captures]


def is_sigmf(path: Path) -> bool:
    """Tell whether a path is one of SigMF's files, or the common stem of a recording's two."""
    named = path.suffix.lower().startswith(".sigmf") or path.name.lower().endswith(ARCHIVES)
    return named or (not path.is_file() and Path(f"{path}{META}").is_file())


def open_any(path: Path, part: str = "") -> Sigmf:
    """Open and verify a recording or a collection. part: the number of one's capture, or of the other's stream."""
    if path.name.lower().endswith(ARCHIVES) and (path.is_file() or not _beside(path, META).is_file()):
        with open_archive(path) as archive:
            if len(names := archive.names(COLLECTION) or archive.names(META)) != 1:
                raise InputError(
                    f"{path} is not an archive of one recording or collection. Unpack it, and name one."
                )
            return _opened(archive, names[0], part)
    name = path.name if path.suffix.lower() == COLLECTION else _beside(path, META).name
    return _opened(Folder(path.parent), name, part)


def _opened(shelf: Shelf, name: str, part: str) -> Sigmf:
    if name.lower().endswith(COLLECTION):
        return _collection(shelf, name, part)
    found = _recording(shelf, name)
    if not part:
        return found
    return replace(
        found, samples=found.captures[_picked(part, len(found.captures), "capture", shelf.source(name))]
    )


def _picked(part: str, count: int, what: str, source: str) -> int:
    if part not in map(str, range(count)):
        raise InputError(f"{source} has no {what} {part!r}. Give a number from 0 to {count - 1}.")
    return int(part)


def _collection(shelf: Shelf, name: str, part: str) -> Sigmf:
    """Its streams are the antennas, in their order."""
    source, (meta, extent) = shelf.source(name), _json(shelf, name)
    top = meta.get("collection") if isinstance(meta, dict) else None
    streams = top.get("core:streams") if isinstance(top, dict) else None
    if not (streams and isinstance(streams, list)):
        raise InputError(
            f"{source} is no SigMF collection: it needs a `collection` with a list of `core:streams`."
        )
    if part:
        streams = [streams[_picked(part, len(streams), "stream", source)]]
    if len(streams) > MAX_CHANNELS:
        raise InputError(
            f"{source} has {len(streams)} streams, over the limit of {MAX_CHANNELS}. Name one, as {name}:0."
        )
    found = [_stream(shelf, stream, source) for stream in streams]
    if len({(one.sample_rate_hz, one.is_real) for one in found}) > 1:
        raise InputError(
            f"{source}: its streams differ in their rate, or are not all complex. Name one, as {name}:0."
        )
    samples = Stacked([one.samples for one in found])
    if any(one.samples.shape[1] > samples.shape[1] for one in found):
        _log.warning(
            "%s: its streams differ in length. The first %d samples of each are read.",
            source,
            samples.shape[1],
        )
    files = [extent.path, *(path for one in found for path in one.files)]
    return Sigmf(samples, found[0].sample_rate_hz, found[0].is_real, files)


def _stream(shelf: Shelf, stream: Any, source: str) -> Sigmf:
    """stream: a recording's name and the hash of its description, as an object or as a pair."""
    match stream:
        case {"name": str(stem)} | [str(stem), *_]:
            name = _beside(Path(stem).name, META).name
        case _:
            raise InputError(f"{source}: each of core:streams must name a recording.")
    expected = stream.get("hash") if isinstance(stream, dict) else (*stream, None)[1]
    if expected and _sha512(shelf.extent(name, MAX_META_BYTES)) != str(expected).lower():
        _log.warning("%s has been changed since the collection %s was made.", shelf.source(name), source)
    return replace(_recording(shelf, name), captures=())


def _recording(shelf: Shelf, name: str) -> Sigmf:
    source, (meta, extent) = shelf.source(name), _json(shelf, name)
    top, captures = (
        (meta.get("global"), meta.get("captures") or [{}]) if isinstance(meta, dict) else (None, None)
    )
    if not (
        isinstance(top, dict)
        and isinstance(captures, list)
        and all(isinstance(one, dict) for one in captures)
    ):
        raise InputError(f"{source} is not SigMF: it needs a `global` object and a list of `captures`.")
    datatype = Datatype.named(str(top.get("core:datatype")))
    if not datatype:
        raise InputError(f"{source}: core:datatype is {top.get('core:datatype')!r}, not a type like cf32_le.")
    rate = top.get("core:sample_rate")
    if rate is not None and not (type(rate) in (int, float) and 0 < rate < 1e15):
        raise InputError(f"{source}: core:sample_rate is {rate!r}. It must be a positive number.")
    data = shelf.extent(_data_name(shelf, name, top.get("core:dataset")))
    if top.get("core:sha512") and _sha512(data) != str(top["core:sha512"]).lower():
        raise InputError(
            f"{data.path} does not match its SHA-512: it was changed or cut short. "
            "Copy it again, or remove core:sha512 if the change was meant."
        )
    whole, segments = _segments(data, datatype, top, captures, source)
    return Sigmf(whole, rate and float(rate), datatype.parts == 1, [extent.path, data.path], segments)


def _data_name(shelf: Shelf, name: str, dataset: Any) -> str:
    """An archive's samples may have been renamed on their way in."""
    if isinstance(shelf, Archive) and len(shelf.names(META)) == len(conforming := shelf.names(DATA)) == 1:
        return conforming[0]
    return Path(dataset).name if isinstance(dataset, str) else _beside(name, DATA).name


def _segments(
    data: Extent, datatype: Datatype, top: dict[str, Any], captures: list[dict[str, Any]], source: str
) -> tuple[Samples, list[SampleFile]]:
    """Return all samples, and those of each capture. A header lies where its capture would otherwise begin."""
    channels = _count(top, "core:num_channels", 1, source)
    headers = [*accumulate(_count(capture, "core:header_bytes", 0, source) for capture in captures)]
    size = data.size - headers[-1] - _count(top, "core:trailing_bytes", 0, source)
    whole = SampleFile.spanning(data.part(headers[0], size), datatype, channels)
    starts = [_count(capture, "core:sample_start", 0, source) for capture in captures]
    if starts[0] >= (first := _count(top, "core:offset", 0, source)):
        starts = [start - first for start in starts]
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


def _json(shelf: Shelf, name: str) -> tuple[Any, Extent]:
    source, extent = shelf.source(name), shelf.extent(name, MAX_META_BYTES)
    text = decode(extent.read(0, extent.size))
    if text.count("{") + text.count("[") > MAX_META_OBJECTS:
        raise InputError(f"{source} is over the limit of {MAX_META_OBJECTS} objects. Keep fewer annotations.")
    try:
        return json.loads(text), extent
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error}. Correct it, or copy it again.") from None


def _count(table: dict[str, Any], key: str, least: int, source: str) -> int:
    """Return a whole number that defaults to its `least` value."""
    value = table.get(key, least)
    if type(value) not in (int, float) or not least <= value < 2**63 or value != math.floor(value):
        raise InputError(f"{source}: {key} is {value!r}. It must be a whole number, at least {least}.")
    return int(value)


def _sha512(extent: Extent) -> str:
    digest = hashlib.sha512()
    for start in range(0, extent.size, 1 << 20):
        digest.update(extent.read(start, min(extent.size - start, 1 << 20)))
    return digest.hexdigest()
