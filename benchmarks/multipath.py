"""The closed loop in simulated rooms with echoes. About ten minutes.

python benchmarks/multipath.py [BENCH | one_subband ...] [--trials N]
"""

import argparse
import sys
from collections import Counter

import numpy as np
from runs import Targets, coefficients, run

import fdaf
from benches import bench_settings, flags
from fdaf.dsp.waveform import Frame
from sim_backend.channels import LOOP, draw_paths
from sim_backend.faults import FAULTS
from sim_backend.propagation import Scene
from sim_backend.tuning import Tuning
from sim_backend.world import RX_FULL_SCALE_DBM, linear
from testbed.backend.simulated import make_world
from testbed.settings import settings_from

ENDS = {
    "sr": ("source", "relay"),
    "rr": LOOP,
    "rd": ("relay", "destination"),
    "sd": ("source", "destination"),
}
POINTS = 256
WITH_ECHOES = ("b210_office", "b210_wide", "pluto_2x2", "pluto_open")


def optimum(done, row):
    """Return the best MSE for the simulator's true channels, known exactly at 256 frequencies.

    The noise, κ and β are the fitted ones, since the profile's radios add to those that are set.
    """
    world, trial = make_world(settings_from(done.info["settings"])), row["trial"]
    tunings = {name: Tuning(**radio["tuning"]) for name, radio in done.details(trial)["radios"].items()}
    scene = Scene(world, trial, FAULTS["none"], draw_paths(world, trial), tunings, {})
    frequencies, arrays = (
        Frame(4096).frequencies.reshape(POINTS, -1).mean(1),
        done.arrays(trial, row["method"]),
    )
    truth = {key: value for key, value in arrays.items() if not key.startswith(("Crx", "Ctx"))}
    for link, (sender, receiver) in ENDS.items():
        echoes = world.impairments.loop_multipath_db if link == "rr" else world.impairments.multipath_db
        taps, _ = scene.paths[sender, receiver].taps(echoes, tunings[sender].sample_rate_hz)
        nominal_db = (
            world.tx_full_scale_dbm(sender) + tunings[sender].tx_gain_db,
            tunings[receiver].rx_gain_db - RX_FULL_SCALE_DBM,
        )
        gain = scene.gain(sender, "tx", nominal_db[0]) * scene.gain(receiver, "rx", nominal_db[1])
        turns = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(taps))))
        truth[f"H_{link}"] = np.tensordot(turns, taps, 1) * abs(gain) / linear(sum(nominal_db)) ** 0.5
    return fdaf.design(fdaf.Problem.from_arrays(truth), "direct").evaluation.mse


def agreement(targets, name, rows, most_db):
    """Check each method's median gap. A flagged trial counts as an infinite one."""
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        gaps = np.array([np.inf if row["flag"] else abs(row["gap_db"]) for row in own])
        counts = ", ".join(
            f"{K} in {n}" for K, n in sorted(Counter(row["subbands"] or 0 for row in own).items())
        )
        targets.check(
            np.median(gaps) <= most_db,
            f"{name}, {method}: median gap {np.median(gaps):.3f} dB, largest {gaps[gaps < np.inf].max():.2f} dB, "
            f"{sum(bool(row['in_interval']) for row in own)} inside and {np.isinf(gaps).sum()} flagged of {len(own)}; "
            f"sub-bands {counts}",
        )


def bench(targets, name, trials):
    settings = flags(bench_settings(name))
    with run(trials, *settings) as done:
        agreement(targets, name, done.results, 0.2)
        rows = [row for row in done.results if row["method"] == "pdd"]
        best = np.array([optimum(done, row) for row in rows])
    measured = np.array([row["mse_measured"] or np.inf for row in rows])
    losses, of_medians = 10 * np.log10(measured / best), 10 * np.log10(np.median(measured) / np.median(best))
    targets.check(
        max(np.median(losses), of_medians) <= (1.5 if name == "b210_wide" else 1),
        f"{name}, pdd: median MSE {10 * np.log10(np.median(measured)):.2f} dB, {of_medians:.2f} dB over the median "
        f"optimum; trial by trial {np.median(losses):.2f} dB (median) and {losses.max():.2f} at most",
    )
    with run(trials, *settings, "sim.room.delay_spread_ns=0", "design.methods=direct") as plain:
        coefficients(targets, name, rows, plain.results)


def one_subband(targets, trials):
    for name, *settings in (("the paper's setting",), ("noise of -80 dBm", "sim.noise_dbm=-80")):
        with (
            run(
                trials,
                "design.methods=pdd",
                *settings,
                "sim.impairments.multipath_db=-24",
                "waveform.subbands=1",
            ) as done,
            run(trials, "design.methods=direct", *settings) as plain,
        ):
            agreement(targets, f"one sub-band, echoes at -24 dB, {name}", done.results, np.inf)
            coefficients(targets, f"one sub-band, {name}", done.results, plain.results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--trials", type=int, default=12)
    given, targets = parser.parse_args(), Targets()
    for part in given.parts or [*WITH_ECHOES, "one_subband"]:
        if part == "one_subband":
            one_subband(targets, given.trials)
        else:
            bench(targets, part, given.trials)
    sys.exit(targets.missed > 0)
