"""Streams against blocks, on two still benches and two with people. About 45 minutes on one core.

    python benchmarks/stream_rooms.py [BENCH ...] [--trials N] [--jobs N] [--rooms DIR] [--keep DIR]

The flags are those of rooms.py. Both modes see the same channels in each trial. The benches run their own methods,
and the targets are for `pdd`.
"""

import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from many import width_ratio
from rooms import carry_out, given_flags
from runs import Targets
from scipy import stats

MODES = ("stream", "blocks")
GAINS_DB = {"b210_people": 2.0, "b210_walker": 3.0, "b210_office": None, "pluto_desk": None}
"""How far streams must be ahead of blocks. None: the room is still, and they must agree."""


def column(rows, key):
    """An empty cell, as in a flagged trial, counts as infinite."""
    return np.array([np.inf if row[key] is None else row[key] for row in rows], float)


def mean_db(rows):
    return 10 * np.log10(column([row for row in rows if not row["flag"]], "mse_measured").mean())


def check_room(targets, name, stream, blocks):
    flags = [dict(Counter(row["flag"] for row in rows if row["flag"])) for rows in (stream, blocks)]
    ahead, wanted = mean_db(blocks) - mean_db(stream), GAINS_DB[name]
    pairs = [
        10 * np.log10(other["mse_measured"] / one["mse_measured"])
        for one, other in zip(stream, blocks, strict=True)
        if not (one["flag"] or other["flag"])
    ]
    targets.check(
        abs(ahead) <= 0.5 if wanted is None else ahead >= wanted,
        f"{name}: mean MSE {mean_db(stream):.2f} dB in streams and {mean_db(blocks):.2f} dB in blocks, "
        f"{ahead:+.2f} dB better; trial by trial {np.mean(pairs):+.2f} ± "
        f"{stats.sem(pairs) * stats.t.ppf(0.975, len(pairs) - 1):.2f} dB; flags {flags[0]} and {flags[1]}",
    )
    gap, inside = np.median(np.abs(column(stream, "gap_db"))), sum(bool(row["in_interval"]) for row in stream)
    targets.check(
        wanted is not None or (gap <= 0.2 and inside >= 0.88 * len(stream)),
        f"{name}: median gap {gap:.3f} dB, {inside} of {len(stream)} inside, "
        f"width ratio {width_ratio(stream):.2f}",
    )
    ages = [np.median(column(rows, "age_s")) for rows in (stream, blocks)]
    targets.check(
        ages[0] <= 0.05 or not name.startswith("b210"),
        f"{name}: median age {1e3 * ages[0]:.1f} ms in streams and {ages[1]:.2f} s in blocks; the relay's delay is "
        f"{1e3 * np.median(column(stream, 'relay_delay_s')):.1f} ms; "
        f"{sum(row['frames_lost'] or 0 for row in stream)} frames lost",
    )


if __name__ == "__main__":
    given, targets = given_flags(__doc__, trials=50), Targets()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(given.jobs) as pool:
        runs = {
            (name, mode): pool.submit(
                carry_out,
                (given.keep or Path(scratch)) / f"{name}-{mode}",
                given.rooms / f"{name}.yaml",
                given.trials,
                f"measurement.mode={mode}",
            )
            for mode in MODES
            for name in given.benches or GAINS_DB
        }
        for name in given.benches or GAINS_DB:
            both = [runs[name, mode].result().results for mode in MODES]
            check_room(targets, name, *([row for row in rows if row["method"] == "pdd"] for rows in both))
    sys.exit(targets.missed > 0)
