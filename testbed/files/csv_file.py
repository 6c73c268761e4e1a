"""I and Q samples from a text table, as instruments, scripts and spreadsheets save one."""

import csv
import os
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from testbed.errors import InputError
from testbed.files.csv_layout import Layout, find_layout, split
from testbed.files.opening import open_text

MAX_LINE = 4096
MAX_FILE_BYTES = 1 << 30
MAX_BYTES = 256 << 20
"""Of the samples in memory, at 8 bytes each."""
_BINARY = "Save it as SigMF, .npy or .cf32, which have none."
_HEAD_LINES = 2000
_BATCH_LINES = 10_000
_LARGEST = float(np.finfo(np.float32).max)


def read_iq_csv(path: Path | str, max_bytes: int = MAX_BYTES) -> NDArray[np.complex64]:
    """Return the samples, (channels, n)."""
    pieces, size = [], 0
    with open_text(path) as stream:
        if os.fstat(stream.fileno()).st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB for a text file. {_BINARY}"
            )
        lines = _lines(stream, path)
        head = list(islice(lines, _HEAD_LINES))
        layout = find_layout(head, str(path))
        lines, number = chain(head[layout.first_row :], lines), layout.first_row + 1
        while batch := list(islice(lines, _BATCH_LINES)):
            samples = _read_clean(batch, layout)
            pieces.append(_read_rows(batch, layout, path, number) if samples is None else samples)
            number += len(batch)
            if (size := size + pieces[-1].nbytes) > max_bytes:
                raise InputError(
                    f"{path} holds over the limit of {max_bytes // 8} samples for a text file. {_BINARY}"
                )
    return np.concatenate(pieces).T


def _lines(stream: TextIO, path: Path | str) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), ""), 1):
        if "\0" in line:
            raise InputError(f"{path}, line {number}: this is not text. Save a spreadsheet as CSV first.")
        if len(line) > MAX_LINE:
            raise InputError(
                f"{path}, line {number}: over {MAX_LINE} characters. Write one sample in each row."
            )
        yield line


def _read_clean(lines: list[str], layout: Layout) -> NDArray[np.complex64] | None:
    """Return rows of plain numbers quickly, as (n, channels); or None if anything needs a closer look."""
    if layout.is_complex or layout.decimal_comma:
        return None
    lines = [line.rstrip(layout.delimiter + " \n") for line in lines]
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(lines, delimiter=layout.delimiter.strip(" ") or None, comments=None, ndmin=2)
    except (ValueError, UserWarning):
        return None
    if table.shape[1] != layout.width or not (np.abs(table := table[:, layout.columns]) < _LARGEST).all():
        return None
    return np.ascontiguousarray(table, np.float32).view(np.complex64)


def _read_rows(
    lines: list[str], layout: Layout, path: Path | str, first_number: int
) -> NDArray[np.complex64]:
    values: list[complex] = []
    for number, line in enumerate(lines, first_number):
        try:
            fields = split(line, layout.delimiter)
            if len(fields) > layout.width:
                hint = " With decimal commas, separate the columns by semicolons." * (layout.delimiter == ",")
                raise ValueError(f"{len(fields)} fields where {layout.width} are expected.{hint}")
            if fields and layout.numbered and not any(map(str.isdigit, fields[0])):
                raise ValueError(
                    f"{fields[0][:40]!r} is no index or time. Remove the row if it is no sample."
                )
            if fields:
                fields += [""] * (layout.width - len(fields))
                values += [_number(fields[column], layout) for column in layout.columns]
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    table = np.array(values, np.complex64 if layout.is_complex else np.float32)
    return table.reshape(-1, len(layout.columns)).view(np.complex64)


def _number(field: str, layout: Layout) -> complex:
    text = field.translate({ord(","): ".", ord("."): "?"}) if layout.decimal_comma else field
    try:
        value = complex(text.replace(" ", "").replace("i", "j")) if layout.is_complex else float(text)
        if abs(value) < _LARGEST:
            return value
    except (ValueError, OverflowError):
        pass
    problem = f"{field[:40]!r} is not a finite number like those above it" if field else "a value is missing"
    raise ValueError(f"{problem}. Correct the row, or remove it if it is no sample.")
