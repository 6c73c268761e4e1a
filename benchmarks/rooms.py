"""Whether comparisons are fair in a room that moves, and the fit right under Wi-Fi. About 20 minutes on one core.

    python benchmarks/rooms.py [BENCH ...] [--trials N] [--jobs N] [--rooms DIR] [--keep DIR]

--rooms: a folder with a settings file for each bench, in place of those that ship.
--keep: a folder for the runs. Those that it holds already are resumed.
"""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from runs import Targets, coefficients

from testbed import load_run
from testbed.records.comparison import compare
from testbed.settings.templates import bundled

METHODS, SWAPPED = "design.methods=pdd,unaware", "design.methods=unaware,pdd"
DRIFT = "sim.impairments.drift_percent=2.5"


def planned(rooms, trials, order_trials):
    """Return each run's settings file, trials and changes, the longest runs first."""
    runs = {}
    if "b210_people" in rooms:
        runs["drift"] = bundled("config.yaml"), order_trials, DRIFT, METHODS
        runs["drift-swapped"] = bundled("config.yaml"), order_trials, DRIFT, SWAPPED
    runs |= {name: (rooms[name], trials, METHODS) for name in rooms.keys() & {"b210_people", "b210_wifi"}}
    if "b210_people" in rooms:
        runs["b210_people-swapped"] = rooms["b210_people"], order_trials, SWAPPED
    if "b210_wifi" in rooms:
        runs["b210_wifi-off"] = (
            rooms["b210_wifi"],
            trials,
            "sim.room.wifi_duty_percent=0",
            "design.methods=direct",
        )
    return runs


def carry_out(folder, config, trials, *changes):
    new = ["--config", config, "--trials", str(trials), "--out", folder, *(f"--set={one}" for one in changes)]
    command = [sys.executable, "-m", "testbed", "run", *(["--resume", folder] if folder.exists() else new)]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        sys.exit(done.stderr[-2000:])
    return load_run(folder)


def check_order(targets, name, listed, swapped):
    trials = swapped.info["settings"]["trials"]
    (first,), (second,) = (
        compare(row for row in listed.results if row["trial"] < trials),
        compare(swapped.results),
    )
    moved, margin = first.difference_db + second.difference_db, first.high_db - first.difference_db
    targets.check(
        abs(moved) <= margin,
        f"{name}: swapping the order moves the difference by {moved:+.2f} dB, against ±{margin:.2f}. "
        f"{first} Swapped: {second}",
    )


def given_flags(description, trials):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("benches", nargs="*")
    parser.add_argument("--trials", type=int, default=trials)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--rooms", type=Path, default=bundled("benches"))
    parser.add_argument("--keep", type=Path)
    return parser.parse_args()


if __name__ == "__main__":
    given, targets = given_flags(__doc__, trials=40), Targets()
    rooms = {
        path.stem: path
        for path in sorted(given.rooms.glob("*.yaml"))
        if path.stem in (given.benches or [path.stem])
    }
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(given.jobs) as pool:
        runs = {
            name: pool.submit(carry_out, (given.keep or Path(scratch)) / name, *plan)
            for name, plan in planned(rooms, given.trials, given.trials).items()
        }
        for name in ("b210_people", "drift") if "drift" in runs else ():
            check_order(targets, name, runs[name].result(), runs[f"{name}-swapped"].result())
        if "b210_wifi" in runs:
            fits = [row for row in runs["b210_wifi"].result().results if row["method"] == "pdd"]
            coefficients(targets, "with and without Wi-Fi", fits, runs["b210_wifi-off"].result().results)
    sys.exit(targets.missed > 0)
