"""Four benches in both modes, against the figures of commit 153c95a on the same seeds. About 20 minutes on one core.

baseline.json has that commit's measured MSE in each trial, null for a flag, and how many lay inside their interval.
Arguments choose among the cases, as in `b210_office-stream`.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from runs import Targets
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from benches import bench_settings
from sim_backend.world import PROFILES
from testbed import load_run
from testbed.records.migrate import FIRST_PROFILES
from testbed.runs import run
from testbed.settings import settings_from

TRIALS = 30
FEWEST_INSIDE = binom.ppf(0.01, TRIALS, 0.95)  # a true 95 % interval has fewer in under one run of a hundred


def with_first_radios(bench):
    """Return a bench with the simulated radios of that commit, at the same power."""
    profile = bench["sim.profile"]
    first = FIRST_PROFILES[profile]
    lower_db = first["tx_full_scale_dbm"] - PROFILES[profile].tx_full_scale_dbm
    gains = {key: value - lower_db for key, value in bench.items() if key.endswith("tx_gain_db")}
    return bench | gains | {f"sim.impairments.{key}": value for key, value in first.items()}


def check(targets, case, baseline):
    bench, mode = case.split("-")
    settings = settings_from(
        {}, with_first_radios(bench_settings(bench)) | {"measurement.mode": mode, "trials": TRIALS}
    )
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        results = load_run(run.start(settings, Path(folder), lambda _: None)).results
    for method, before in baseline.items():
        rows = [row for row in results if row["method"] == method]
        pairs = [(row["mse_measured"], old) for row, old in zip(rows, before["mse"], strict=True)]
        now, then = np.mean([pair for pair in pairs if all(pair)], axis=0)
        worse_db, inside = 10 * np.log10(now / then), sum(bool(row["in_interval"]) for row in rows)
        flagged = sum(mse is None for mse, _ in pairs), sum(mse is None for _, mse in pairs)
        targets.check(
            worse_db <= (0.5 if "people" in bench else 0.15) and inside >= FEWEST_INSIDE,
            f"{case}, {method}: {worse_db:+.2f} dB; {inside} of {TRIALS} inside, against {before['inside']}; "
            "{} flagged, against {}".format(*flagged),
        )


if __name__ == "__main__":
    targets, cases = Targets(), json.loads(Path(__file__).with_suffix(".json").read_text())
    for case in sys.argv[1:] or cases:
        check(targets, case, cases[case])
    sys.exit(bool(targets.missed))
