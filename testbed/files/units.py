"""Numbers written with their unit, such as `2.4 GHz` or `-40 dB`."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

# For each unit: its name in messages, and the power of ten of each spelling, in lower case.
_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9}
_HERTZ = {p + base: power for p, power in _PREFIXES.items() for base in ("hz", "s/s", "sa/s", "sps")}
_SECONDS = dict.fromkeys(("s", "sec", "second", "seconds"), 0) | {"ms": -3, "us": -6, "μs": -6, "ns": -9}
_UNITS = {
    "hz": ("Hz, kHz, MHz, GHz or MS/s", _HERTZ | {"k": 3, "m": 6, "g": 9}),
    "db": ("dB", {"db": 0, "dbc": 0}),
    "dbm": ("dBm", {"dbm": 0}),
    "s": ("s, ms, us, ns, min or h", _SECONDS),
    "ns": ("ns, us, ms or s", {spelling: power + 9 for spelling, power in _SECONDS.items()}),
    "ppm": ("ppm or ppb", {"ppm": 0, "ppb": -3}),
    "deg": ("deg", dict.fromkeys(("deg", "degree", "degrees", "°"), 0)),
    "percent": ("%", {"%": 0, "percent": 0}),
}
TUNABLE_HZ = (1e6, 1e11)
"""No radio tunes outside this range."""
_LONG_TIMES = {"min": 60, "h": 3600}
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2212"), "-")
_QUANTITY = re.compile(r"([-+]?) ?((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?) ?([^0-9]*)")


def parse_quantity(text: str, unit: str) -> float:
    """Return `text` as a number of `unit`: "hz", "db", "dbm", "s", "ns", "ppm", "deg" or "percent".

    A bare number is taken to be in that unit. Anything wrong or ambiguous raises ValueError.
    """
    number, factor, _ = _parts(text, unit)
    if not math.isfinite(value := float(number * factor)):
        raise ValueError(f"{text!r} is too large")
    return value


def check_units(values: Iterable[object], unit: str) -> None:
    """Raise ValueError if a bare number in a list or a range may be meant in the unit of its neighbour.

    The 2400 of `2400, 2483.5 MHz` may be. Zero is the same in any unit, and 2.4e9 beside `2.5 GHz` can only be hertz.
    """
    parts = []
    for value in values:
        with suppress(ValueError):  # a word such as `auto`, or a mistake that its setting will name
            parts.append((value, *_parts(str(value), unit)))
    bare = [(value, number) for value, number, _, written in parts if number and not written]
    scaled = {factor: (value, written) for value, _, factor, written in parts if factor != 1}
    for factor, (neighbour, written) in scaled.items():
        for value, number in bare:
            if unit != "hz" or abs(number * factor) <= TUNABLE_HZ[1]:
                raise ValueError(
                    f"{value} has no unit, and stands beside {neighbour}; give every number its own, "
                    f"as in {value} {written}"
                )


def _parts(text: str, unit: str) -> tuple[Decimal, Decimal, str]:
    """Return the number, what its written unit is in `unit`, and that unit's spelling."""
    allowed, powers = _UNITS[unit]
    # Not NFKC, which would turn 10⁶ into 106.
    tidy = " ".join(unicodedata.normalize("NFC", text).translate(_DASHES).replace("µ", "μ").split())
    if re.search(r"[0-9],[0-9]", tidy):
        raise ValueError(
            f"the comma in {text!r} is ambiguous: write a decimal point, and no group separators"
        )
    match = _QUANTITY.fullmatch(tidy.replace("_", "")) if len(tidy) < 100 else None
    if not match:
        raise ValueError(f"{text!r} is not a number, or a number followed by {allowed}")
    sign, digits, written = match.groups()
    number, spelling = Decimal(sign + digits), written.lower()
    if unit == "hz" and written.startswith("m") and spelling in powers:
        raise ValueError(
            f"the unit of {text!r} is ambiguous: m means milli, so write M{written[1:]} for mega"
        )
    if unit in ("s", "ns") and written.startswith("M") and spelling == "ms":
        raise ValueError(f"the unit of {text!r} is ambiguous: M means mega, so write ms for milliseconds")
    if unit == "s" and spelling in _LONG_TIMES:
        return number, Decimal(_LONG_TIMES[spelling]), written
    if spelling and spelling not in powers:
        raise ValueError(f"{text!r} has the wrong unit: this is given in {allowed}, not {written}")
    return number, Decimal(1).scaleb(powers.get(spelling, 0)), written
