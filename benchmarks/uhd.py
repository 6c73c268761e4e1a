"""The `b210` lab through the real SoapyUHD and libuhd, over model B210s. About an hour, most of it waiting.

Name parts to run only those: python benchmarks/uhd.py starts
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

from sim_backend.emulators.isolation import isolate

isolate()  # UHD searches the network. NumPy's threads would prevent this, so it comes first.

import numpy as np  # noqa: E402
import yaml  # noqa: E402
from runs import GOOD_LINK, Targets  # noqa: E402

from testbed import load_run  # noqa: E402
from testbed.backend.emulate import EmulatedLab, emulated_lab  # noqa: E402
from testbed.settings import load_settings  # noqa: E402
from testbed.settings.templates import labs  # noqa: E402

COMMAND = [sys.executable, "-m", "testbed"]
ROLES = ("source", "relay", "destination")
AIRS = {"default": (), "usrp": ("sim.profile=usrp", *GOOD_LINK)}
STARTS = 40
OPEN_AND_CLOSE = """
from testbed.backend.lab import open_bench
from testbed.settings import load_settings
with open_bench(load_settings(None)):
    pass
"""


@contextmanager
def b210_lab(*changes: str) -> Iterator[tuple[EmulatedLab, dict]]:
    """Yield the models, and the arguments with which a subprocess uses them."""
    with (
        tempfile.TemporaryDirectory() as folder,
        emulated_lab(load_settings(labs()["b210"], changes), ["uhd"]) as lab,
    ):
        Path(folder, "config.yaml").write_text(yaml.safe_dump(lab.tree))
        yield lab, {"cwd": folder, "env": os.environ | lab.environment, "text": True}


def results(where: dict) -> list[dict]:
    done = subprocess.run([*COMMAND, "run", "--out", "run"], capture_output=True, **where)
    if done.returncode:
        sys.exit(done.stderr)
    return load_run(Path(where["cwd"], "run")).results


def agreement(targets: Targets, air: str) -> None:
    for antennas, rate in product((1, 2), (5e5, 1e6, 2.5e6)):
        sizes = f"sim.antennas={antennas}", f"design.streams={antennas}", f"radio.sample_rate_hz={rate}"
        with b210_lab(*sizes, *AIRS[air]) as (lab, where):
            rows = results(where)
            unsafe = sum(
                device.counts[event]
                for device in lab.bench.devices.values()
                for event in ("gain_raised_on_air", "calibrated_on_air")
            )
        gaps = [abs(row["gap_db"]) for row in rows if not row["flag"]]
        targets.check(
            len(gaps) == len(rows) == 10 and max(gaps) <= 0.4 and not unsafe,
            f"{air} air, {antennas}×{antennas} at {rate / 1e6:g} MS/s: {len(rows) - len(gaps)} of {len(rows)} "
            f"flagged, median gap {np.median(gaps):.2f} dB, largest {max(gaps):.2f} dB, {unsafe} unsafe events",
        )


def three_nodes_start(where: dict) -> bool:
    with ExitStack() as stack:
        nodes = []
        for role in ROLES:
            command = [*COMMAND, "node", role, "--bind", "tcp://127.0.0.1:*", "--json"]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            nodes.append(stack.enter_context(subprocess.Popen(command, **pipes, **where)))
            stack.callback(nodes[-1].terminate)
        return all("address" in json.loads(node.stdout.readline()) for node in nodes)


def starts(targets: Targets) -> None:
    with b210_lab() as (_, where):
        good = sum(
            not subprocess.run([sys.executable, "-c", OPEN_AND_CLOSE], **where).returncode
            for _ in range(STARTS)
        )
        targets.check(good == STARTS, f"{good} of {STARTS} starts by a controller")
        good = sum(three_nodes_start(where) for _ in range(STARTS))
        targets.check(good == STARTS, f"{good} of {STARTS} starts as three `testbed node` processes")


def decimator(targets: Targets) -> None:
    """One stream on a loud loop: the MSE is then low, and rests on the canceller."""
    means, changes = {}, ("sim.gain_rr_db=0", "design.streams=1", "design.methods=pdd")
    for restarts in (True, False):
        with b210_lab(*AIRS["usrp"], *changes) as (lab, where):
            for device in lab.bench.devices.values():
                device.decimator_restarts = restarts
            means[restarts] = np.mean([row["mse_measured"] for row in results(where)])
    difference = 10 * np.log10(means[True] / means[False])
    targets.check(
        abs(difference) <= 0.3,
        f"MSE {means[True]:.4f} with the decimator's restart and {means[False]:.4f} without: {difference:+.2f} dB",
    )


PARTS = {
    "default": lambda targets: agreement(targets, "default"),
    "usrp": lambda targets: agreement(targets, "usrp"),
    "starts": starts,
    "decimator": decimator,
}

if __name__ == "__main__":
    targets = Targets()
    for name in sys.argv[1:] or PARTS:
        PARTS[name](targets)
    sys.exit(bool(targets.missed))
