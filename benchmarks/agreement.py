"""Measured against predicted MSE, and fitted against true distortion, on the simulator. About 25 minutes.

Name parts to run only those: python benchmarks/agreement.py bits
"""

import sys

import numpy as np
from runs import COEFFICIENTS, Targets, run

from testbed.records.run import summarise


def all_at(db: float) -> list[str]:
    return [f"sim.{name}_db={db}" for name in COEFFICIENTS]


def interval(targets: Targets) -> None:
    for db in (-40, -20):
        with run(200, *all_at(db)) as done:
            for method, own in summarise(done.results).items():
                inside = own["in_interval"] / own["trials"]
                targets.check(
                    abs(own["mean_ratio"] - 1) <= 0.02 and 0.90 <= inside <= 0.99,
                    f"{db} dB, {method}: measured/predicted {own['mean_ratio']:.4f}, inside {inside:.1%}, "
                    f"{own['flagged']} of {own['trials']} flagged",
                )


def fit(targets: Targets) -> None:
    truth = dict(zip(COEFFICIENTS, (-45, -32, -38, -25), strict=True))
    settings = [f"sim.{name}_db={db}" for name, db in truth.items()]
    with run(20, "sim.noise_dbm=-80", "design.methods=direct", *settings) as done:
        for name, db in truth.items():
            worst = max(abs(row[f"{name}_db"] - db) for row in done.results)
            targets.check(worst <= 0.5, f"{name} at {db} dB: at worst {worst:.2f} dB off in 20 trials")


def awareness(targets: Targets) -> None:
    with run(30, *all_at(-30)) as done:
        summary = summarise(done.results)
    aware, unaware = summary["pdd"], summary["unaware"]
    targets.check(
        aware["mse_measured"] < unaware["mse_measured"] / 2,
        f"-30 dB: measured MSE {aware['mse_measured']:.3f} for pdd, {unaware['mse_measured']:.3f} for unaware "
        f"({aware['flagged']} and {unaware['flagged']} of 30 flagged)",
    )


def no_relay(targets: Targets) -> None:
    for db in (-60, -40, -20):
        with run(100, "design.methods=pdd,no-relay", *all_at(db)) as done:
            summary = summarise(done.results)
        relayed, alone = ([row["mse_measured"] for row in done.results[first::2]] for first in (0, 1))
        worst = max(abs(row["gap_db"]) for row in done.results[1::2])
        targets.check(
            worst <= 0.3,
            f"{db} dB: measured MSE {np.mean(relayed):.3f} for pdd and {np.mean(alone):.3f} for no-relay "
            f"({min(alone):.3f} to {max(alone):.3f}), which wins {np.less(alone, relayed).sum()} of 100; its largest "
            f"gap is {worst:.2f} dB, inside {summary['no-relay']['in_interval']}",
        )
    for db in (-35, -40, -45):
        with run(30, "design.methods=pdd,no-relay", f"sim.gain_sd_db={db}") as done:
            means = {method: own["mse_measured"] for method, own in summarise(done.results).items()}
        print(
            f"     direct link at {db} dB: {means['pdd']:.3f} for pdd, {means['no-relay']:.3f} for no-relay"
        )


def bits(targets: Targets) -> None:
    methods = "design.methods=pdd,unaware,half-duplex,no-relay"
    for payload, noises_dbm in (
        ("qpsk", (-30, -35, -40)),
        ("16qam", (-40, -45, -50)),
        ("64qam", (-45, -50, -55)),
    ):
        rows = []
        for noise_dbm in noises_dbm:
            with run(10, methods, f"waveform.payload={payload}", f"sim.noise_dbm={noise_dbm}") as done:
                rows += [row for row in done.results if (row["bit_errors"] or 0) >= 100]
        misses = np.abs([row["ber_predicted"] / row["ber_measured"] - 1 for row in rows])
        targets.check(
            misses.max() <= 0.3,
            f"{payload}: in {len(rows)} results with 100 errors or more, the predicted BER is off by "
            f"{np.median(misses):.1%} (median) and {misses.max():.1%} (worst); {np.sum(misses > 0.3)} over 30 %",
        )


if __name__ == "__main__":
    parts, targets = (
        {part.__name__: part for part in (interval, fit, awareness, no_relay, bits)},
        Targets(),
    )
    for name in sys.argv[1:] or parts:
        parts[name](targets)
    sys.exit(targets.missed > 0)
