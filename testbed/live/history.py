"""Curves that grow for as long as an experiment lasts, in bounded memory."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

MOST_POINTS = 400
Point = Mapping[str, Any]


class Thinned:
    """Evenly spaced points from the first to the newest."""

    def __init__(self) -> None:
        self._kept: list[Point] = []
        self._newest: list[Point] = []
        self._count, self._stride = 0, 1

    def append(self, point: Point) -> None:
        self._newest = [point]
        if self._count % self._stride == 0:
            self._kept, self._newest = [*self._kept, point], []
        if len(self._kept) > MOST_POINTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._count += 1

    def copy(self) -> list[Point]:
        return self._kept + self._newest


def recent() -> deque[Point]:
    """Return a curve that keeps its newest points alone."""
    return deque(maxlen=MOST_POINTS)


def in_db(power: float | None) -> float | None:
    """Return None for what cannot be drawn."""
    return round(10 * math.log10(power), 3) if power and math.isfinite(power) else None
