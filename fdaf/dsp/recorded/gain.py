"""Finds where the link's gain steps, as an automatic gain control or a setting that comes late makes it do."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fdaf.dsp.recorded.alignment import Alignment
from fdaf.dsp.recorded.carrier import Cells

_FEWEST_CELLS = 16
_CLEAR = 6.0  # standard deviations
_MATTERS = 0.1  # of the residual
_ABRUPT = 0.4  # of a step must happen within a few cells; else the gain only drifts
_LEAST_KEPT = 0.15  # of the cells; with shorter steady parts, the gain is never steady
_MOST_STEPS = 16
_DB = 20 / math.log(10)


@dataclass(frozen=True)
class Step:
    """time: about when it happens. db: positive if the gain rises."""

    time: int
    db: float


def steady_range(alignment: Alignment, cells: Cells, cell: int) -> tuple[tuple[int, int], list[Step]]:
    """Return the start and stop of the longest part of a pass without a step, and the steps."""
    whole, count = (alignment.start, alignment.stop), len(cells.index)
    found: list[int] = []
    least = 0.0
    parts = [(0, count)] if count >= _FEWEST_CELLS else []
    while parts and len(found) <= _MOST_STEPS:
        first, end = parts.pop()
        place, size = _step(cells.where(slice(first, end)), count)
        if size > least:
            # A large step spoils the model, so smaller ones are left until that has been fitted again.
            least = max(least, size / 4)
            found.append(first + place)
            parts += [(first, found[-1]), (found[-1], end)]
    edges = np.array([0, *sorted(found), count])
    longest = int(np.diff(edges).argmax())
    first, end = edges[longest : longest + 2].tolist()
    if not found or len(found) > _MOST_STEPS or end - first < max(_LEAST_KEPT * count, 8):
        return whole, []
    # The step may lie inside the cell on either side of it, or in a scored one between them.
    starts = alignment.start + cell * cells.index
    span = int(starts[first + 2]) if first else whole[0], int(starts[end - 2]) if end < count else whole[1]
    # A cell or two between others only lie half way.
    parts = [
        (low, high) for low, high in pairwise(edges.tolist()) if high - low > 2 or low == 0 or high == count
    ]
    levels = [_DB * float(np.median(cells.log_gains()[slice(*part)])) for part in parts]
    return span, [
        Step(int(starts[low]), after - before)
        for (low, _), (before, after) in zip(parts[1:], pairwise(levels), strict=True)
    ]


def _step(cells: Cells, of_all: int) -> tuple[int, float]:
    """Return the cell from which the gain differs most from that before it, and the size of that step or 0."""
    if (count := len(cells.index)) < 6:
        return 0, 0.0
    level, weights = cells.log_gains(), cells.energy / cells.energy.mean()
    before, sums = weights.cumsum()[:-1], (weights * level).cumsum()
    steps = (sums[-1] - sums[:-1]) / (count - before) - sums[:-1] / before
    evidence = steps**2 * before * (count - before) / count
    place = int(evidence.argmax()) + 1
    step = float(steps[place - 1])
    # The median of a squared standard normal variable is 0.455.
    noise = np.median(np.diff(level) ** 2 / (1 / weights[1:] + 1 / weights[:-1])) / 0.455
    # Even a short part spoils the score, if it is the one that is scored.
    error = math.expm1(abs(step)) ** 2 * min(10 * min(place, count - place) / of_all, 1)
    if evidence[place - 1] < _CLEAR**2 * noise or error < _MATTERS * cells.residual_share() + 1e-7:
        return 0, 0.0
    near = max(3, of_all // 32, math.ceil(30 * noise / step**2))
    sides = slice(max(place - near, 0), place), slice(place, place + near)
    earlier, later = (np.average(level[side], weights=weights[side]) for side in sides)
    return place, abs(step) * ((later - earlier) / step > _ABRUPT)


def wobble_db(cells: Cells) -> float:
    """Return the RMS by which the gain moves slowly, or 0 if that hardly raises the residual."""
    if len(cells.index) < _FEWEST_CELLS:
        return 0.0
    level, weights = cells.log_gains(), np.minimum(cells.energy[1:], cells.energy[:-1])
    level -= np.average(level, weights=cells.energy)
    # Noise differs from one cell to the next, and drops out of their product.
    slow, whole = (np.average(level[1:] * other, weights=weights) for other in (level[:-1], level[1:]))
    notable = slow > 1.5 * _MATTERS * cells.residual_share() + 1e-7 and slow > 4 * whole / len(level) ** 0.5
    return _DB * math.sqrt(slow) if notable else 0.0
