"""Compares methods trial by trial. Both see the same channels in a trial, so the channels' luck cancels."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.special import stdtrit

from fdaf.estimation.hardware import decibels
from fdaf.words import counted
from testbed.records.table import Row


@dataclass(frozen=True)
class Comparison:
    """difference_db: the mean over the trials of the first method's MSE over the second's.

    low_db, high_db: its 95 % interval by Student's t, which needs two trials.
    trials: those that were compared. left_out: those in which the lab failed for one or both.
    outages: in how many of `trials` the first method failed, and the second. Each counts with the MSE of silence.
    better: the method with the lower MSE, or None if the trials cannot tell the two apart.
    """

    first: str
    second: str
    trials: int
    left_out: int
    difference_db: float | None = None
    low_db: float | None = None
    high_db: float | None = None
    better: str | None = None
    outages: tuple[int, int] = (0, 0)

    def __str__(self) -> str:
        pair, without = f"{self.first} and {self.second}", ""
        for method, count in zip((self.first, self.second), self.outages, strict=True):
            if count:
                without += f"; {counted(count, 'outage')} of {method} counted as silence"
        if self.left_out:
            without += f"; {self.left_out} more left out, in which the lab failed"
        if self.difference_db is None or self.low_db is None or self.high_db is None:
            return f"It takes two trials to tell {pair} apart, and {self.trials} compared both{without}."
        sign = -1 if self.difference_db < 0 else 1
        ahead, behind = (self.first, self.second)[::-sign]
        low, high = sorted([sign * self.low_db, sign * self.high_db])
        figures = f"{abs(self.difference_db):.2f} dB (95 % interval {low:.2f} to {high:.2f}, "
        figures += f"{self.trials} trials{without})"
        if self.better:
            return f"{ahead} beats {behind} by {figures}."
        return f"The trials cannot tell {pair} apart: {ahead} leads by {figures}."


def compare(rows: Iterable[Row]) -> list[Comparison]:
    """Return the paired difference of every two methods."""
    results: dict[str, dict[int, Row]] = {}
    for row in rows:
        results.setdefault(row["method"], {})[row["trial"]] = row
    comparisons = []
    for first, second in combinations(results, 2):
        pairs = [
            (row, results[second][trial]) for trial, row in results[first].items() if trial in results[second]
        ]
        kept = [pair for pair in pairs if all(row["mse_with_outages"] for row in pair)]
        if pairs:
            differences = [
                decibels(one["mse_with_outages"] / other["mse_with_outages"]) for one, other in kept
            ]
            outages = sum(one["outage"] for one, _ in kept), sum(other["outage"] for _, other in kept)
            comparisons.append(
                replace(_paired(first, second, differences, len(pairs) - len(kept)), outages=outages)
            )
    return comparisons


def _paired(first: str, second: str, differences: list[float], left_out: int) -> Comparison:
    count = len(differences)
    if count < 2:
        return Comparison(first, second, count, left_out, differences[0] if differences else None)
    mean = float(np.mean(differences))
    margin = float(stdtrit(count - 1, 0.975) * np.std(differences, ddof=1) / count**0.5)
    better = None if abs(mean) <= margin else first if mean < 0 else second
    return Comparison(first, second, count, left_out, mean, mean - margin, mean + margin, better)
