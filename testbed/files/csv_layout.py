"""Work out from its first lines how a table of I and Q was saved. What is ambiguous is refused."""

import csv
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from fdaf.words import counted
from testbed.errors import InputError

_DIALECTS = {mark: csv.reader([], delimiter=mark, skipinitialspace=True).dialect for mark in ";\t|, "}
_TIDY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009", "--   ", "\ufeff\u200b")
_DOS_END_OF_FILE = "\x1a"
_NUMBER = re.compile(
    r"\(?[-+]?(\d[\d.,]*|[.,]\d+|nan|inf)(e[-+]?\d+)?( ?[-+] ?[\d.,]+(e[-+]?\d+)?)?[ij]?\)?", re.I
)
_WORDS = {"i": "I", "re": "I", "real": "I", "inphase": "I", "q": "Q", "im": "Q", "imag": "Q"}
_WORDS |= {"imaginary": "Q", "quad": "Q", "quadrature": "Q"}
_NOT_CARTESIAN = re.compile(r"mag|amp|phase|ang|abs|time|freq|index|power", re.I)
_NO_VALUE = re.compile(r"#?n/?a|null|none|#{4,}|#[a-z/0]+[!?]", re.I)  # a spreadsheet's errors too
_NAME_THEM = "Add a header row that names the columns: I,Q, or I0,Q0,I1,Q1 for two channels."


@dataclass(frozen=True)
class CsvLayout:
    """first_row: the index of the first line of samples. width: fields in a row, less empty last ones.

    columns: I and Q of each channel in turn or, if `is_complex`, one column for each channel.
    numbered: whether a column of numbers, such as an index or the time, stands before them.
    """

    delimiter: str
    first_row: int
    width: int
    columns: list[int]
    is_complex: bool
    decimal_comma: bool
    numbered: bool


def split(line: str, delimiter: str) -> list[str]:
    """Return a row's fields, trimmed; none for an empty row or a comment."""
    if not line.isascii():
        line = line.translate(_TIDY)
    if delimiter == " ":
        line = " ".join(line.split())
    # Each line is parsed alone, so that a stray quote cannot swallow the rows below it.
    row = next(csv.reader([line.replace(_DOS_END_OF_FILE, "")], _DIALECTS[delimiter]))
    fields = [field.strip().strip("'") for field in row]
    while fields and not fields[-1]:
        fields.pop()
    is_comment = bool(fields) and fields[0].startswith(("#", "%", "//"))
    return [] if is_comment and not (fields[1:] and _NO_VALUE.fullmatch(fields[0])) else fields


def find_layout(lines: Sequence[str], source: str) -> CsvLayout:
    """Return the layout of a file that begins with `lines`."""
    delimiter = max(_DIALECTS, key=lambda mark: sum(_count_numbers(split(x, mark)) > 1 for x in lines[-50:]))
    rows = [split(line, delimiter) for line in lines]
    header, names = _find_header(lines, delimiter)
    columns = named_columns(names)
    # Without a header, a row like "Sample rate, 1e6" is still part of the title.
    begins = (lambda row: _count_numbers(row) > 0) if columns else _begins_with_number
    first = next(
        (index for index in range(header + 1, len(rows)) if begins(rows[index]) or _is_spoilt(rows[index])),
        None,
    )
    if first is None:
        cause = f"has no rows of numbers in its first {counted(len(lines), 'line')}" if lines else "is empty"
        raise InputError(f"{source} {cause}. It needs columns I and Q.")
    data = [row for row in rows[first:] if row]
    is_complex = not columns and any(re.search(r"\d[ij]\)?$", field) for row in data for field in row)
    width = len(names) if columns else len(data[0])
    if not columns:
        title = next((row for row in reversed(rows[:first]) if row), [])
        if len(title) == width and _count_numbers(title):
            raise InputError(
                f"{source}, line {first + 1}: the row above it, which begins with {title[0][:40]!r}, may be a "
                f"title or a spoilt sample. {_NAME_THEM}"
            )
        halved = delimiter == "," and _may_be_halves(lines[first:], data)
        columns = _guess_columns(data, title, is_complex, halved, f"{source}, line {first + 1}")
    values = [row[column] for row in data for column in columns if column < len(row)]
    decimal_comma = _has_decimal_comma(values, delimiter, source)
    numbered = 0 not in columns and _count_numbers(data[0][:1]) > 0
    return CsvLayout(delimiter, first, width, columns, is_complex, decimal_comma, numbered)


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in row)


def _begins_with_number(row: list[str]) -> bool:
    return _count_numbers([field for field in row if field][:1]) > 0


def _is_spoilt(row: list[str]) -> bool:
    """Tell whether a row is a sample that has no values. Taken for a title, it would shift all the others."""
    return len(row) > 1 and all(_NO_VALUE.fullmatch(field) for field in row)


def _find_header(lines: Sequence[str], delimiter: str) -> tuple[int, list[str]]:
    """Return the index and fields of the line that names I and Q above the samples, or (−1, [])."""
    found: tuple[int, list[str]] = (-1, [])
    for index, line in enumerate(lines):
        if _count_numbers(row := split(line, delimiter)) > 1 and _begins_with_number(row):
            break
        for names in (row, split(line.lstrip("#% "), delimiter)):  # numpy.savetxt writes it as a comment
            if named_columns(names):
                found = index, names
                break
    return found


def named_columns(names: list[str]) -> list[int]:
    """Return the columns named as I and Q, in pairs, or nothing if they do not pair up."""
    found: dict[str, list[int]] = {"I": [], "Q": []}
    for column, name in enumerate(names):
        words = re.findall(r"[a-z]+", re.sub(r"in[-_ ]phase", "inphase", name.lower()))
        parts = {_WORDS[word] for word in words if word in _WORDS}
        if len(parts) == 1 and len(words) <= 4:
            found[parts.pop()].append(column)
    if len(found["I"]) != len(found["Q"]):
        return []
    return [column for pair in zip(found["I"], found["Q"], strict=True) for column in pair]


def _may_be_halves(lines: Sequence[str], data: list[list[str]]) -> bool:
    """Tell whether commas may be decimal marks as well: then no number has a point, and the decimals have no sign."""
    if any("." in field or "," in field for row in data for field in row):
        return False
    # A number without decimals would shorten its row.
    same_width = len({len(row) for row in data}) == 1
    signed = any(field.startswith("-") for row in data for field in row[-1::-2])
    return not (same_width and signed) and any(re.search(r"\d,\d", line) for line in lines)


def _guess_columns(
    data: list[list[str]], title: list[str], is_complex: bool, halved: bool, place: str
) -> list[int]:
    columns = [column for column, field in enumerate(data[0]) if field]
    if len(columns) > 1 and _counts_up([row[columns[0]] for row in data if len(row) > columns[0]]):
        columns.pop(0)
    if is_complex:
        return columns
    if len(columns) % 2 or (len(columns) > 2 and halved):
        raise InputError(
            f"{place}: cannot tell I and Q among {counted(len(data[0]), 'column')}. {_NAME_THEM}"
        )
    if len(title) == len(data[0]):
        names = ", ".join(title[column] for column in columns)
        if _NOT_CARTESIAN.search(names) or len(columns) > 2:
            raise InputError(f"{place}: the columns are called {names}, not I and Q. {_NAME_THEM}")
        logging.getLogger(__name__).warning("%s: taking the columns %s as I and Q.", place, names)
    return columns


def _counts_up(fields: list[str]) -> bool:
    """Tell whether a column is an index or a time axis: it rises in even steps."""
    try:
        steps = [float(b.replace(",", ".")) - float(a.replace(",", ".")) for a, b in pairwise(fields)]
    except ValueError:
        return False
    return len(steps) > 1 and 0 < max(steps) < 1.1 * min(steps)


def _has_decimal_comma(values: list[str], delimiter: str, source: str) -> bool:
    commas, points = ([value for value in values if mark in value] for mark in ",.")
    if commas and points:
        raise InputError(
            f"{source}: both commas and points stand in its numbers ({commas[0]} and {points[0]}). "
            "Save it with one decimal mark and no thousands separators."
        )
    marked = commas or (points if delimiter == ";" else [])
    if marked and all(re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", value) for value in marked):
        raise InputError(
            f"{source}: in numbers like {marked[0]} the mark may be a decimal or a thousands separator. "
            "Save it without thousands separators, or with another number of decimals."
        )
    return bool(commas)
