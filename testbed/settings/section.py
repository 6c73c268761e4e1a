"""What all groups of settings share: no unknown keys, no NaN, and units read from the key's name."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

from testbed.files.units import check_units, parse_quantity

UNITS = {
    "hz": "hz",
    "db": "db",
    "dbfs": "db",
    "dbm": "dbm",
    "s": "s",
    "ns": "ns",
    "ppm": "ppm",
    "percent": "percent",
}
WORDS = ("auto", "off")


def unit_of_key(key: str) -> str | None:
    """Return the unit in which a setting's or a column's name ends, as `parse_quantity` calls it."""
    return UNITS.get(key.rpartition("_")[2])


def _read_quantities(value: Any, unit: str) -> Any:
    if isinstance(value, list | tuple):
        check_units(value, unit)
        return [_read_quantities(item, unit) for item in value]
    if isinstance(value, str) and value not in WORDS:
        return parse_quantity(value.replace("dBFS", "dB"), unit)
    return value


class Section(BaseModel):
    """A group of settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        field = cls.model_fields[name]
        if value is None and isinstance(field.default, Section):
            return {}  # a heading with all its lines commented out
        if isinstance(value, bool) and "bool" not in str(field.annotation):
            raise ValueError(f"{str(value).lower()} is not a value for this setting")
        unit = unit_of_key(name)
        return _read_quantities(value, unit) if unit else value
