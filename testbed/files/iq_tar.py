"""Rohde & Schwarz's iq.tar: one XML description and one file of interleaved samples, in a tar archive.

The samples are read in place, a stretch at a time, so the file may have any length.
"""

import math
from dataclasses import replace
from pathlib import Path
from xml.parsers import expat

import numpy as np

from testbed.errors import InputError
from testbed.files.archive import Archive
from testbed.files.raw import Datatype, SampleFile

MAX_DEPTH = 32
_ROOT = "RS_IQ_TAR_FileFormat"
_TYPES = {"int8": "i1", "int16": "<i2", "int32": "<i4", "float32": "<f4", "float64": "<f8"}
_PARTS = {"complex": 2, "polar": 2, "real": 1}


def open_iq_tar(path: Path) -> tuple[SampleFile, float]:
    """Return the samples [V] and their rate."""
    archive = Archive(path)
    if len(descriptions := archive.names(".xml")) != 1:
        raise InputError(f"{path} holds {len(descriptions)} XML files, and an iq.tar has one.")
    source = archive.extent(descriptions[0])
    fields = _fields(source.read_description(), str(source))
    data = archive.extent(Path(fields.get("DataFilename", "")).name)

    def choice(key: str, table: dict) -> str:
        if (word := fields.get(key, "").lower()) not in table:
            raise InputError(f"{source}: {key} is {word[:40]!r}. It must be one of {', '.join(table)}.")
        return word

    def number(key: str, default: str = "", *, whole: bool = False) -> float:
        text = fields.get(key, default)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 < value < 1e15 or (whole and value % 1):
            raise InputError(
                f"{source}: {key} is {text[:40]!r}. It must be a {'whole ' * whole}number above 0."
            )
        return value

    form, part = choice("Format", _PARTS), np.dtype(_TYPES[choice("DataType", _TYPES)])
    if form == "polar" and part.kind != "f":
        raise InputError(f"{source}: polar samples must be float32 or float64.")
    count, channels = int(number("Samples", whole=True)), int(number("NumberOfChannels", "1", whole=True))
    datatype = Datatype(part, _PARTS[form], polar=form == "polar")
    if (size := count * channels * datatype.size) > data.size:
        raise InputError(f"{path} is cut short: its description counts {count} samples. Copy it again.")
    samples = SampleFile.spanning(data.part(0, size), datatype, channels)
    return replace(samples, scale=number("ScalingFactor", "1")), number("Clock")


def _fields(xml: bytes, source: str) -> dict[str, str]:
    """Return the text of each element just under the root. No tree is built, and no entity expanded."""
    pieces: dict[str, list[str]] = {}
    open_elements: list[str] = []

    def start(name: str, _: object) -> None:
        open_elements.append(name.rpartition(":")[2])
        if open_elements[0] != _ROOT:
            raise InputError(f"{source} is no description of an iq.tar: its root is not {_ROOT}.")
        if len(open_elements) > MAX_DEPTH:
            raise InputError(f"{source} is nested over the limit of {MAX_DEPTH} levels.")

    def text(piece: str) -> None:
        if len(open_elements) == 2 and len(pieces) < 1000:
            pieces.setdefault(open_elements[1], []).append(piece)

    def doctype(*_: object) -> None:
        raise InputError(f"{source} has a DOCTYPE, which could expand without limit. An iq.tar has none.")

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text, doctype
    try:
        parser.Parse(xml.rstrip(b"\0"), True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{source} is not valid XML: {error}. Copy the file again.") from None
    return {name: "".join(parts).strip() for name, parts in pieces.items()}
