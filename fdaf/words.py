"""Counts and lists in messages."""

from collections.abc import Iterable


def counted(count: int, one: str, many: str = "") -> str:
    """Return "1 trial" or "3 trials". many: the plural, if adding an s does not make it."""
    return f"{count} {one if count == 1 else many or one + 's'}"


def listed(items: Iterable[str], joint: str = "and") -> str:
    """Return "a, b and c"."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} {joint} {last}" if others else last
