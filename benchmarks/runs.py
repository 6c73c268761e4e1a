"""Runs the real command for a benchmark, and keeps the score of its targets."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from testbed import Run, load_run

COEFFICIENTS = ("kappa_s", "kappa_r", "beta_r", "beta_d")
# Quiet receivers and a weak direct link, so that the faults of a radio or a driver are not hidden by them.
GOOD_LINK = ("sim.noise_dbm=-55", "sim.gain_sd_db=-50", "sim.gain_rr_db=-15")


@contextmanager
def run(trials: int, *settings: str) -> Iterator[Run]:
    """Yield a simulated run at the defaults but for these KEY=VALUE. It may have ended on flagged trials."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["run", "--trials", str(trials), "--out", "run", *(f"--set={item}" for item in settings)]
        done = subprocess.run(
            [sys.executable, "-m", "testbed", *arguments], cwd=folder, capture_output=True, text=True
        )
        if done.returncode not in (0, 1):
            sys.exit(done.stderr)
        yield load_run(Path(folder, "run"))


class Targets:
    """Prints each figure, and remembers the misses for the exit status."""

    def __init__(self) -> None:
        self.missed = 0

    def check(self, met: bool, text: str) -> None:
        self.missed += not met
        print(f"{'ok  ' if met else 'MISS'} {text}", flush=True)


def coefficients(targets, name, rows, plain):
    """Compare each fit with that of the same trial in `plain`. A bound holds if that fit is not above it."""
    for key in COEFFICIENTS:
        shifts, misses = [], 0
        for row, without in zip(rows, plain, strict=True):
            shift = row[f"{key}_db"] - without[f"{key}_db"]
            if row[f"{key}_kind"] == "upper_bound":
                misses += shift < 0 and without[f"{key}_kind"] != "upper_bound"
            elif without[f"{key}_kind"] == "upper_bound":
                misses += shift > 1.5
            else:
                shifts.append(shift)
                misses += abs(shift) > 1.5
        spread = (
            f"moves by {np.median(shifts):+.2f} dB (median), {np.abs(shifts).max():.2f} at most"
            if shifts
            else ""
        )
        targets.check(
            not misses,
            f"{name}, {key}: {spread}; {len(rows) - len(shifts)} bounds; {misses} of {len(rows)} trials miss",
        )
