"""One direction of a grid, as a sweep file or `--vary` gives it."""

import json
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from testbed.errors import InputError
from testbed.files.units import check_units, parse_quantity
from testbed.files.yaml_file import parse_value
from testbed.settings.section import unit_of_key

MAX_POINTS = 10_000
_EXAMPLE = "as in sim.noise_dbm=-60,-50,-40 or sim.noise_dbm=-60:-40:10"


@dataclass(frozen=True)
class Axis:
    """All the keys take each value together."""

    keys: tuple[str, ...]
    values: tuple[Any, ...]

    @property
    def name(self) -> str:
        return ",".join(self.keys)


def from_flag(text: str) -> Axis:
    """Return the axis KEY[,KEY]...=VALUES."""
    keys, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--vary {text}: write KEY=VALUES, {_EXAMPLE}")
    return make_axis(keys, values)


def make_axis(keys: str, values: Any) -> Axis:
    """Return an axis from a list, a range START:STOP:STEP, or text with commas."""
    names = tuple(key.strip() for key in keys.split(","))
    try:
        if isinstance(values, str):
            values = _range(names[0], values) or _listed(values)
        if not all(names) or values in (None, []) or isinstance(values, dict):
            raise InputError(f"give a setting's dotted key and its values, {_EXAMPLE}")
        if isinstance(values, list) and (unit := unit_of_key(names[0])):
            check_units(values, unit)
    except (InputError, ValueError) as error:
        raise InputError(f"vary {keys}: {error}") from None
    return Axis(names, tuple(values) if isinstance(values, list) else (values,))


def as_text(value: Any) -> str:
    """Return a setting's value as one would type it."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _listed(text: str) -> list[Any]:
    values = parse_value(f"[{text}]")
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values


def _range(key: str, text: str) -> list[int | float] | None:
    """Return the numbers from START to STOP, both included; or None if the text is no range."""
    unit = unit_of_key(key)
    try:
        ends = [Decimal(str(parse_quantity(part, unit) if unit else float(part))) for part in text.split(":")]
    except ValueError:
        return None
    if len(ends) == 1:
        return None
    if len(ends) != 3 or not all(end.is_finite() for end in ends):
        raise InputError(f"a range is START:STOP:STEP, {_EXAMPLE}")
    if unit:
        check_units(text.split(":"), unit)
    start, stop, step = ends
    if not step or (stop - start) / step < 0:
        raise InputError(f"steps of {float(step):g} do not lead from {float(start):g} to {float(stop):g}")
    if (stop - start) / step >= MAX_POINTS:
        raise InputError(f"{text} has more than {MAX_POINTS:,} values; take longer steps")
    numbers = (start + count * step for count in range(int((stop - start) / step) + 1))
    return [int(number) if number == int(number) else float(number) for number in numbers]
