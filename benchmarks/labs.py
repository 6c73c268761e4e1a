"""Measured against predicted MSE in each ready-made lab, through the real libraries against the emulators.

    python benchmarks/labs.py [LAB ...] [KEY=VALUE ...]

Each lab runs eight trials of its two methods on each of three sets of channels. KEY=VALUE changes its settings.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from runs import GOOD_LINK, Targets

from testbed import load_run

COMMAND = [sys.executable, "-m", "testbed"]
PROFILES = {"pluto": "pluto", "pluto-2x2": "pluto", "b210": "usrp", "mixed": "pluto"}


def results(lab: str, seed: int, changes: list[str]) -> list[dict]:
    air = [f"--set={one}" for one in (f"sim.profile={PROFILES[lab]}", *GOOD_LINK)]
    run = [*COMMAND, "run", "--trials", "8", "--out", "run", *(f"--set={one}" for one in changes)]
    with tempfile.TemporaryDirectory() as folder:
        for command in (
            ["init", lab],
            ["emulate", "--config", "config.yaml", f"--seed={seed}", *air, "--", *run],
        ):
            if (
                done := subprocess.run([*COMMAND, *command], cwd=folder, capture_output=True, text=True)
            ).returncode:
                sys.exit(done.stderr)
        return load_run(Path(folder, "run")).results


if __name__ == "__main__":
    targets, changes = Targets(), [word for word in sys.argv[1:] if "=" in word]
    for lab in [word for word in sys.argv[1:] if word not in changes] or PROFILES:
        rows = [row for seed in range(3) for row in results(lab, seed, changes)]
        gaps = [abs(row["gap_db"]) for row in rows if not row["flag"]]
        inside = sum(bool(row["in_interval"]) for row in rows)
        targets.check(
            len(gaps) == len(rows) and max(gaps) <= 0.4 and inside >= 0.85 * len(rows),
            f"{lab}: {len(rows) - len(gaps)} of {len(rows)} flagged, {inside} inside, "
            f"largest gap {max(gaps, default=0):.2f} dB",
        )
    sys.exit(targets.missed > 0)
