"""A series' points: one for each result, or the mean of those that share an x."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from fdaf.dsp.bits import rate_or_bound
from testbed.errors import InputError
from testbed.records.columns import column
from testbed.records.frames import is_number
from testbed.records.table import Row
from testbed.report.paper.folders import Folder
from testbed.sweep.axes import as_text
from testbed.sweep.summary import Mean

Rows = Sequence[tuple[Folder, Row]]
BOUND, ASSUMED = "upper_bound", "assumed_split"


@dataclass(frozen=True)
class PlotPoint:
    """low, high: the 95 % interval of a mean. count: the results behind it. caveat: BOUND, ASSUMED or nothing."""

    x: Any
    y: Any
    low: float | None = None
    high: float | None = None
    count: int = 1
    caveat: str = ""


def _caveat(rows: Rows, name: str) -> str:
    key = "ber_kind" if name in ("ber_measured", "ser_measured") else name.removesuffix("_db") + "_kind"
    kinds = {row.get(key) for _, row in rows}
    return next((kind for kind in (BOUND, ASSUMED) if kind in kinds), "")


def _mean(x: Any, name: str, rows: Rows) -> PlotPoint:
    if name == "ber_measured":  # a mean of bounds and estimates would be neither
        errors, bits = (sum(row[key] for _, row in rows) for key in ("bit_errors", "bits"))
        return PlotPoint(x, rate_or_bound(errors, bits), count=len(rows), caveat="" if errors else BOUND)
    mean = Mean()
    for folder, row in rows:
        mean.add(float(folder.value(row, name)))
    point = PlotPoint(x, mean.value, count=len(rows), caveat=_caveat(rows, name))
    # Student's t needs independent values. Tracking's steps are not, and nor are those from one calibration.
    if not mean.margin or point.caveat or any(folder.tracking for folder, _ in rows):
        return point
    signed = column(name).unit.startswith("dB") or column(name).kind is object
    low = point.y - mean.margin
    return replace(point, low=low if signed else max(low, 0.0), high=point.y + mean.margin)


def usable(value: Any) -> bool:
    return value not in (None, "") and not (isinstance(value, float) and not math.isfinite(value))


def points_of(rows: Rows, x: str, y: str, *, averaged: bool) -> list[PlotPoint]:
    """Return the points of the results that have both columns."""
    rows = [(one, row) for one, row in rows if usable(one.value(row, x)) and usable(one.value(row, y))]
    if averaged and all(isinstance(one.value(row, y), int | float) for one, row in rows):
        groups: dict[str, list[tuple[Folder, Row]]] = defaultdict(list)
        for one, row in rows:
            groups[as_text(one.value(row, x))].append((one, row))
        points = [_mean(group[0][0].value(group[0][1], x), y, group) for group in groups.values()]
    else:
        points = [
            PlotPoint(one.value(row, x), one.value(row, y), caveat=_caveat([(one, row)], y))
            for one, row in rows
        ]
    return (
        sorted(points, key=lambda point: point.x) if all(is_number(point.x) for point in points) else points
    )


def in_db(point: PlotPoint, name: str) -> PlotPoint:
    """An interval that reaches 0 then has a lower end of minus infinity."""
    if column(name).unit.startswith("dB"):
        raise InputError(f"--db: {name} is in dB already")
    if not is_number(point.y) or point.y <= 0:
        raise InputError(f"--db needs numbers above 0, and {name} has {as_text(point.y)}")
    y, low, high = (
        None if value is None else 10 * math.log10(value) if value > 0 else -math.inf
        for value in (point.y, point.low, point.high)
    )
    return replace(point, y=y, low=low, high=high)
