"""Measured against predicted MSE in each ready-made lab, through the real libraries against the emulators.

Name labs to run only those: python benchmarks/labs.py pluto
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from runs import GOOD_LINK, Targets

from testbed import load_run

COMMAND = [sys.executable, "-m", "testbed"]
PROFILES = {"pluto": "pluto", "pluto-2x2": "pluto", "b210": "usrp", "mixed": "pluto"}


def results(lab: str, seed: int) -> list[dict]:
    air = [f"--set={one}" for one in (f"sim.profile={PROFILES[lab]}", *GOOD_LINK)]
    run = [*COMMAND, "run", "--trials", "2", "--out", "run"]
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
    targets = Targets()
    for lab in sys.argv[1:] or PROFILES:
        rows = [row for seed in range(3) for row in results(lab, seed)]
        gaps = [abs(row["gap_db"]) for row in rows if not row["flag"]]
        targets.check(
            len(gaps) == len(rows) and max(gaps) <= 0.4,
            f"{lab}: {len(rows) - len(gaps)} of {len(rows)} flagged, largest gap {max(gaps, default=0):.2f} dB",
        )
    sys.exit(targets.missed > 0)
