"""Whether the intervals hold and the comparisons are fair, on ten benches. About an hour on one core.

    python benchmarks/rooms.py [BENCH ...] [--trials N] [--jobs N] [--rooms DIR] [--keep DIR]

--rooms: a folder with a settings file for each bench, in place of those that ship.
--keep: a folder for the runs. Those that it holds already are resumed.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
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
    runs |= {name: (path, trials, METHODS) for name, path in rooms.items()}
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


def column(rows, key):
    """An empty cell, as in a flagged trial, counts as infinite."""
    return np.array([np.inf if row[key] is None else row[key] for row in rows], float)


def width_ratio(rows):
    """Return the intervals' median width [dB], and that over the width that holds 95 % of the measured gaps."""
    rows = [row for row in rows if not row["flag"]]
    width = np.median(10 * np.log10(column(rows, "mse_predicted_high") / column(rows, "mse_predicted_low")))
    return width, width / np.ptp(np.quantile(column(rows, "gap_db"), [0.025, 0.975]))


def true_causes(room):
    """Return the flags and diagnoses that can be true of a design that ignores distortion, in this room."""
    causes = {("runaway", "loop_gain"), ("buried", "loop_gain"), ("unsettled", "")}
    return causes | ({("runaway", "ageing")} if room["moving_db"] is not None else set())


def check_room(targets, name, done):
    """Check one bench, and return for each trial whether `pdd` was inside."""
    room = done.info["settings"]["sim"]["room"]
    pdd, unaware = ([row for row in done.results if row["method"] == method] for method in ("pdd", "unaware"))
    inside = [[bool(row["in_interval"]) for row in rows] for rows in (pdd, unaware)]
    flags = [
        Counter((row["flag"], row["diagnosis"]) for row in rows if row["flag"]) for rows in (pdd, unaware)
    ]
    targets.check(
        0.88 <= np.mean(inside[0]) <= 0.99,
        f"{name}, pdd: {sum(inside[0])} of {len(pdd)} inside; flags {dict(flags[0])}",
    )
    targets.check(
        flags[1].keys() <= true_causes(room),
        f"{name}, unaware: {sum(inside[1])} of {len(unaware)} inside; flags {dict(flags[1])}",
    )
    for method, rows in (("pdd", pdd), ("unaware", unaware)):
        width, ratio = width_ratio(rows)
        targets.check(
            ratio <= 1.5, f"{name}, {method}: median width {width:.2f} dB, {ratio:.2f} times that of the gaps"
        )

    measured = [row for row in pdd if not row["flag"]]
    means = {
        key: 10 * np.log10(column(measured, f"mse_{key}").mean())
        for key in ("measured", "predicted", "tracked")
    }
    gap = np.median(np.abs(column(pdd, "gap_db")))
    targets.check(
        gap <= 0.15 if room["moving_db"] is None else abs(means["measured"] - means["predicted"]) <= 0.5,
        f"{name}, pdd: median gap {gap:.3f} dB; mean MSE "
        + ", ".join(f"{db:.2f} dB {key}" for key, db in means.items()),
    )
    hit, captures = (int(column(done.results, key).sum()) for key in ("captures_hit", "captures"))
    targets.check(
        bool(room["wifi_duty_percent"]) or hit <= 0.01 * captures, f"{name}: {hit} of {captures} captures hit"
    )
    if room["moving_db"] is None:
        drift = len({row["trial"] for row in done.results if row["diagnosis"] == "drift"})
        causes = Counter(row["diagnosis"] for row in done.results if row["diagnosis"])
        targets.check(
            drift <= 0.02 * len(pdd), f"{name}: drift named in {drift} trials; all diagnoses {dict(causes)}"
        )
    ages = [np.median(column(rows, "age_s")) for rows in (pdd, unaware)]
    print(
        f"     {name}: median ages {ages[0]:.2f} and {ages[1]:.2f} s. {compare(done.results)[0]}", flush=True
    )
    return inside[0]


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
    given, targets = given_flags(__doc__, trials=100), Targets()
    rooms = {
        path.stem: path
        for path in sorted(given.rooms.glob("*.yaml"))
        if path.stem in (given.benches or [path.stem])
    }
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(given.jobs) as pool:
        runs = {
            name: pool.submit(carry_out, (given.keep or Path(scratch)) / name, *plan)
            for name, plan in planned(rooms, given.trials, max(2, 2 * given.trials // 5)).items()
        }
        inside = [one for name in rooms for one in check_room(targets, name, runs[name].result())]
        targets.check(np.mean(inside) >= 0.93, f"all benches, pdd: {sum(inside)} of {len(inside)} inside")
        for name in ("b210_people", "drift") if "drift" in runs else ():
            check_order(targets, name, runs[name].result(), runs[f"{name}-swapped"].result())
        if "b210_wifi" in runs:
            fits = [row for row in runs["b210_wifi"].result().results if row["method"] == "pdd"]
            coefficients(targets, "with and without Wi-Fi", fits, runs["b210_wifi-off"].result().results)
    sys.exit(targets.missed > 0)
