"""I and Q samples from a text table, as instruments, scripts and spreadsheets save one."""

import os
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files.csv_layout import CsvLayout, find_layout, split
from testbed.files.opening import open_text

MAX_LINE = 4096
MAX_FILE_BYTES = 1 << 30
MAX_BYTES = 256 << 20
"""Of the samples in memory, at 8 bytes each."""
_BINARY = "Save it as SigMF, .npy or .cf32, which have none."
_HEAD_LINES = 2000
_LARGEST = float(np.finfo(np.float32).max)


def read_iq_csv(path: Path | str, max_bytes: int = MAX_BYTES) -> NDArray[np.complex64]:
    """Return the samples, (channels, n)."""
    with open_text(path) as stream:
        if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB for a text file. {_BINARY}"
            )
        lines = _lines(stream, path)
        head = list(islice(lines, _HEAD_LINES))
        layout = find_layout(head, str(path))
        parts = array("f")  # I and Q in turn
        for number, line in enumerate(chain(head[layout.first_row :], lines), layout.first_row + 1):
            try:
                parts.extend(_parts(split(line, layout.delimiter), layout))
            except ValueError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
            if len(parts) * parts.itemsize > max_bytes:
                raise InputError(
                    f"{path} holds over the limit of {max_bytes // 8} samples for a text file. {_BINARY}"
                )
    channels = len(layout.columns) if layout.is_complex else len(layout.columns) // 2
    return np.frombuffer(parts, np.complex64).reshape(-1, channels).T


def _lines(stream: TextIO, path: Path | str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), ""), 1):
        if "\0" in line:
            raise InputError(f"{path}, line {number}: this is not text. Save a spreadsheet as CSV first.")
        if len(line) > MAX_LINE:
            raise InputError(
                f"{path}, line {number}: over {MAX_LINE} characters. Write one sample in each row."
            )
        yield line


def _parts(fields: list[str], layout: CsvLayout) -> list[float]:
    """Return a row's I and Q for each channel in turn, or raise ValueError."""
    if not fields:
        return []
    if len(fields) > layout.width:
        hint = " With decimal commas, separate the columns by semicolons." * (layout.delimiter == ",")
        raise ValueError(f"{len(fields)} fields where {layout.width} are expected.{hint}")
    if layout.numbered and not any(map(str.isdigit, fields[0])):
        raise ValueError(f"{fields[0][:40]!r} is no index or time. Remove the row if it is no sample.")
    fields += [""] * (layout.width - len(fields))
    values: list[Any] = [_number(fields[column], layout) for column in layout.columns]
    return [part for value in values for part in (value.real, value.imag)] if layout.is_complex else values


def _number(field: str, layout: CsvLayout) -> complex:
    text = field.translate({ord(","): ".", ord("."): "?"}) if layout.decimal_comma else field
    try:
        value = complex(text.replace(" ", "").replace("i", "j")) if layout.is_complex else float(text)
        if abs(value) < _LARGEST:
            return value
    except (ValueError, OverflowError):
        pass
    problem = f"{field[:40]!r} is not a finite number like those above it" if field else "a value is missing"
    raise ValueError(f"{problem}. Correct the row, or remove it if it is no sample.")
