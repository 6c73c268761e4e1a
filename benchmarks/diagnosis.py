"""How often the diagnosis names the fault that the simulator injected, and how often it accuses a clean lab."""

import sys
from collections import Counter

from runs import Targets

from sim_backend import faults
from testbed.backend.lab import open_bench
from testbed.controller.trial import run_trial
from testbed.settings import settings_from

FAULTS = [name for name in faults.FAULTS if name != "none"]
LABS = {"ideal 4x4": {}, "pluto 2x2": {"sim.profile": "pluto", "design.streams": 1}}


def causes(trials: int, changes: dict[str, object]) -> Counter[str]:
    """Count the diagnoses. `testbed run` would give up after five trials in a row that measure nothing."""
    with open_bench(settings_from({}, {"design.methods": "direct", **changes})) as bench:
        results = [run_trial(bench, number)[0].results[0] for number in range(trials)]
    return Counter(result.diagnosis.cause for result in results if result.diagnosis)


if __name__ == "__main__":
    targets = Targets()
    for lab, changes in LABS.items():
        for fault in FAULTS:
            found = causes(30, {**changes, "sim.fault": fault})
            targets.check(
                found[fault] >= 0.9 * found.total() > 0,
                f"{lab}, {fault}: right in {found[fault]} of the {found.total()} flagged in 30 {dict(found)}",
            )
        found = causes(100, changes)
        named = found.total() - found["unexplained"] - found["chance"]
        targets.check(named <= 5, f"{lab}, clean: a cause named in {named} of 100 {dict(found)}")
    sys.exit(targets.missed > 0)
