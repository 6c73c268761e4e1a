"""Runs simulated trials on all cores, and says how their intervals have held."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from testbed.backend.lab import open_bench
from testbed.controller.trial import run_trial
from testbed.records.table import rows
from testbed.settings import settings_from


def _rows(job):
    changes, number = job
    with threadpool_limits(1), open_bench(settings_from({}, changes)) as bench:
        return rows(run_trial(bench, number)[0], 1)


def results_of(jobs):
    """Yield the rows of each (settings under their dotted keys, trial number), in order."""
    with ProcessPoolExecutor() as pool:
        yield from pool.map(_rows, jobs)


def measured(results):
    return [row for row in results if not row["flag"]]


def inside(results):
    return sum(bool(row["in_interval"]) for row in results)


def troubles(results):
    """Return in words how often each flag and each diagnosis came."""
    counts = Counter(row["flag"] or row["diagnosis"] for row in results if not row["in_interval"])
    return ", ".join(f"{count} {name}" for name, count in counts.most_common()) or "none"


def width_ratio(results):
    """Return the factor by which the intervals are wider than those that would just hold 95 % of the results."""
    low, high, found = np.log(
        [
            [row[f"mse_{key}"] for row in measured(results)]
            for key in ("predicted_low", "predicted_high", "measured")
        ]
    )
    bounded = np.isfinite(high)
    return 1 / np.quantile(np.abs(2 * found - low - high)[bounded] / (high - low)[bounded], 0.95)
