"""Settings files: YAML in which a value is what it looks like.

PyYAML parses; the values are built here, because its YAML 1.1 rules read `1e-4` as text, `010` as 8, `1:30`
as 90 and `no` as false, keep the last of two equal keys, and expand aliases without limit.
"""

import copy
import math
import re
from pathlib import Path
from typing import Any

import yaml

from testbed.errors import InputError
from testbed.files.opening import UNDECODABLE, read_text

MAX_BYTES = 256 << 10
MAX_DEPTH = 32
MAX_VALUES = 50_000
"""Counted with every alias expanded."""

_WORDS = {
    "": None, "~": None, "null": None, "true": True, "false": False,
    ".inf": math.inf, "+.inf": math.inf, "-.inf": -math.inf, ".nan": math.nan,
}  # fmt: skip
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,63})")
_REAL = re.compile(r"[-+]?((0|[1-9][0-9]{0,63})(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# A hexadecimal serial such as 3141592e8 stays text, which a numeric setting can still read as a number.
_SERIAL = re.compile(r"(?=.{7})[0-9]+[eE][0-9]+")
_STANDARD_TAG = "tag:yaml.org,2002:"
_HARD_SPACES = dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f"), " ")


def read_yaml(path: Path | str) -> dict[str, Any]:
    """Return the settings in a file. An empty file has none."""
    settings = _parse(read_text(path, MAX_BYTES), str(path))
    if settings is None:
        return {}
    if not isinstance(settings, dict):
        raise InputError(
            f"{path} holds no settings. Write lines of `key: value`, with a space after the colon."
        )
    return settings


def parse_value(text: str) -> Any:
    """Return the VALUE of `--set KEY=VALUE`: a list, table or quoted text as in a file, else one word."""
    text = text.translate(_HARD_SPACES).strip()
    if text.startswith(("[", "{", '"', "'")):
        return _parse(text, f"the value {text[:60]}")
    return _plain(text)


def _plain(text: str) -> Any:
    """Return what an unquoted word means."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    number = text.replace("\N{MINUS SIGN}", "-")
    if _INTEGER.fullmatch(number):
        return int(number)
    if _REAL.fullmatch(number) and not _SERIAL.fullmatch(number) and math.isfinite(float(number)):
        return float(number)
    return text


def _parse(text: str, source: str) -> Any:
    text = text.translate(_HARD_SPACES).rstrip("\x1a")
    try:
        return _Builder(text, source).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        begun = error.context_mark.line + 1 if error.context_mark else line
        context = f" ({error.context} from line {begun})" if begun != line else ""
        remedy = "Check the indentation, quotes and brackets, and that a space follows each colon."
        if "'\\t'" in str(error.problem):
            remedy = "Use spaces in place of tabs."
        elif "double-quoted" in str(error.context) and "escape" in str(error.problem):
            remedy = "Put text with backslashes in single quotes."
        raise InputError(f"{source}, line {line}: {error.problem}{context}. {remedy}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{source}, line {line}: a control character. Save it as plain text.") from None
    except (ValueError, OverflowError):  # an escape such as "\UFFFFFFFF"
        raise InputError(f"{source}: a bad escape. Put text with backslashes in single quotes.") from None


class _Builder:
    """Turns the parser's events into values, and stops at the first that is over a limit."""

    def __init__(self, text: str, source: str) -> None:
        self._events = yaml.parse(text, yaml.SafeLoader)
        self._source = source
        self._anchors: dict[str, Any] = {}
        self._count = 0

    def document(self) -> Any:
        """Return the value of the one document that is not empty."""
        found = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), 0)
                if found is not None and value is not None:
                    raise self._error(event, "a second document begins. Remove the `---`")
                found = value if found is None else found
        return found

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._source}, line {event.start_mark.line + 1}: {message}.")

    def _admit(self, event: Any, depth: int, copied: Any = None) -> None:
        """Count one value against the limits, and everything inside it if it is `copied` by an alias."""
        self._count += 1
        if self._count > MAX_VALUES:
            raise self._error(event, f"over the limit of {MAX_VALUES} values, with aliases expanded")
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if isinstance(copied, str):  # or a few aliases of one long text would print as gigabytes
            self._count += len(copied) // 100
        elif isinstance(copied, list | dict):
            for item in [*copied, *copied.values()] if isinstance(copied, dict) else copied:
                self._admit(event, depth + 1, item)

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} names no anchor above it. Quote it if it is text")
            self._admit(event, depth, self._anchors[event.anchor])
            return copy.deepcopy(self._anchors[event.anchor])
        self._admit(event, depth)
        tag = (event.tag or "").replace(_STANDARD_TAG, "!!")
        if tag not in ("", "!", "!!str", "!!int", "!!float", "!!bool", "!!null", "!!seq", "!!map"):
            raise self._error(event, f"the tag {tag} is not allowed. Write a plain value")
        if isinstance(event, yaml.ScalarEvent):
            is_text = tag in ("!", "!!str") or (event.style and not tag)
            value = self._text(event) if is_text else _plain(self._text(event))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, depth + 1))
        else:
            value = self._mapping(depth)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _text(self, event: yaml.ScalarEvent) -> str:
        if UNDECODABLE in event.value:
            raise self._error(
                event, f"{event.value[:60]!r} is in an unknown encoding. Save the file as UTF-8"
            )
        return event.value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a word")
            key = self._text(event)
            if key in lines:
                raise self._error(event, f"duplicate key `{key}`, first set on line {lines[key]}. Keep one")
            lines[key] = getattr(event.start_mark, "line", 0) + 1
            value = self._value(next(self._events), depth + 1)
            if key != "<<":
                own[key] = value
                continue
            for table in value if isinstance(value, list) else [value]:
                if not isinstance(table, dict):
                    raise self._error(event, "`<<` must be followed by a table or a list of tables")
                merged = table | merged
        return merged | own
